"""Write measured figures into the docs, between a pair of markers."""

import re
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def _section(page, name):
    text = (DOCS / page).read_text(encoding="utf-8")
    found = re.search(f"<!-- {name} -->\n(.*?)<!-- /{name} -->", text, re.DOTALL)
    if not found:
        raise LookupError(f"{page} has no <!-- {name} --> ... <!-- /{name} --> section")
    return text, found


def read_section(page, name):
    return _section(page, name)[1][1]


def write_section(page, name, content):
    text, found = _section(page, name)
    updated = text[: found.start(1)] + content.strip() + "\n" + text[found.end(1) :]
    (DOCS / page).write_text(updated, encoding="utf-8")
