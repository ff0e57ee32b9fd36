"""The parts of a self-contained HTML page. All text is escaped, by `_text`."""

import base64
import html
import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure

from jaxsynth._backend.calls.checks import number

_MOST_ROWS = 100
_LONGEST_TEXT = 2_000

# Text stays text, for the browser's fonts to draw; the salt fixes ids that are otherwise random.
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "jaxsynth"}

_HEAD = """\
<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff;
 max-width: 54rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.2rem; font-size: 1.25rem }
p { overflow-wrap: anywhere }
.met, .warning { border-left: 4px solid; padding: .6rem 1rem; white-space: pre-wrap }
.met { border-color: #0072b2; background: #eef6fb }
.warning { border-color: #d55e00; background: #fdf3ec }
img { max-width: 100% }
.table { overflow-x: auto }
table { border-collapse: collapse; font-size: .9rem; margin-bottom: 1rem }
th, td { padding: .25rem .7rem; border-bottom: 1px solid #ddd; text-align: left;
 max-width: 36rem; overflow-wrap: break-word }
.number { text-align: right; font-variant-numeric: tabular-nums }
</style>"""


def document(title: str, sections: Iterable[str]) -> str:
    """Join a title and sections into a whole page."""
    opening = f"<title>{_text(title)}</title>\n</head>\n<body>\n<h1>{_text(title)}</h1>"
    return "\n".join([_HEAD, opening, *sections, "</body>\n</html>\n"])


def heading(text: str) -> str:
    return f"<h2>{_text(text)}</h2>"


def _text(value: object) -> str:
    """Make a user's text safe for HTML, and cut it if it is very long."""
    text = str(value)
    text = text if len(text) <= _LONGEST_TEXT else text[:_LONGEST_TEXT] + "…"
    return html.escape("".join(c if c.isprintable() or c == "\n" else " " for c in text))


def paragraph(text: str, kind: str = "note") -> str:
    return f'<p class="{kind}">{_text(text)}</p>'


def table(header: Sequence[str], rows: Sequence[Sequence[Any]], most: int = _MOST_ROWS) -> str:
    """Write the first `most` rows as a table. Numbers are rounded, and aligned to the right."""
    styles = ["" if isinstance(value, str) else ' class="number"' for value in rows[0]]

    def line(tag: str, values: Iterable[Any]) -> str:
        texts = (x if isinstance(x, str) else number(round(x, 3)) for x in values)
        cells = (f"<{tag}{s}>{_text(x)}</{tag}>" for s, x in zip(styles, texts, strict=True))
        return f"<tr>{''.join(cells)}</tr>"

    lines = [line("th", header), *(line("td", row) for row in rows[:most])]
    rest = paragraph(f"And {len(rows) - most:,} more.") if len(rows) > most else ""
    return '<div class="table"><table>\n' + "\n".join(lines) + "\n</table></div>" + rest


def picture(description: str, size: tuple[float, float], draw: Callable[[Figure], object]) -> str:
    """Return an `<img>` of the figure that `draw` fills in, whose `size` is in inches.

    The SVG is embedded as an image, so that a browser runs no script in it and loads nothing.
    """
    file = io.BytesIO()
    with matplotlib.style.context(["default", _SVG]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure = Figure(size, layout="constrained")
        draw(figure)
        figure.savefig(file, format="svg", dpi=150, metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode()
    return f'<img alt="{_text(description)}" src="{source}">'
