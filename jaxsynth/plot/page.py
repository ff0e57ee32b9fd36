"""One self-contained HTML page about a run. Every text passes through `_text`."""

import base64
import html
import io
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from jaxsynth._backend.checks import number
from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files.folder import Results
from jaxsynth.frames.populations.population import Population
from jaxsynth.frames.populations.provenance import synthesis_record
from jaxsynth.frames.populations.run import Run
from jaxsynth.plot.digest import Digest, first_joint
from jaxsynth.plot.distributions import joint_tables
from jaxsynth.plot.zones import error_by_zone, target_vs_achieved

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
<title>Synthesis report</title>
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
</style>
</head>
<body>
<h1>Synthesis report</h1>"""


def report(population: Population, path: str | os.PathLike[str], *, force: bool = False) -> None:
    """Write the page that `jaxsynth synthesize --report` writes. Only `force` replaces a file."""
    if not isinstance(population, Population):
        raise InputError(f"report takes a Population, not a {type(population).__name__}")
    run = population._run
    results = Results.one_file(path, force, [table.name for table in run.study.inputs])
    with results.staged() as scratch:
        text = page(run, synthesis_record(run.study, run.members, {}))
        (scratch / results.names[0]).write_bytes(text.encode())


def page(run: Run, record: dict[str, Any]) -> str:
    """The page, which depends on the run and the libraries' versions alone."""
    return "\n".join([_HEAD, *_sections(run, record), "</body>\n</html>\n"])


def _sections(run: Run, record: dict[str, Any]) -> Iterator[str]:
    assessment, digest = run.assessment, Digest.of(run)
    yield _paragraph(assessment.summary(), "met" if assessment.exact else "warning")
    for message in run.warnings():
        yield _paragraph(message, "warning")
    yield from _fit(digest, run.study.design.uncertain)

    yield "<h2>The sample</h2>" if run.study.options.has_sample else "<h2>The population</h2>"
    if run.study.options.has_sample and digest.copies.any():
        copies = digest.copies
        yield _paragraph(
            f"{np.count_nonzero(copies):,} of the {len(copies):,} records are used. The most used "
            f"stands for {number(round(copies.max(), 1))}, against a mean of "
            f"{number(round(copies.mean(), 1))}. Over all zones, the effective sample size "
            f"(Kish's) is {copies.sum() ** 2 / (copies**2).sum():,.0f}."
        )
    if tables := first_joint(run, digest.copies):
        yield _picture(
            "Two columns crossed, over all zones",
            (2 + 3 * len(tables), 4),
            lambda figure: joint_tables(tables, axes=figure.subplots(1, len(tables))),
        )

    if not run.study.options.weights_only:
        yield "<h2>Members</h2>"
        rows = [(m, assessment.sizes[m], assessment.errors[m]) for m in run.members]
        yield _table(["Member", "Size", "Total absolute error"], rows)

    yield "<h2>How it was made</h2>"
    inputs = [(table["name"], table["rows"], table["sha256"]) for table in record["inputs"]]
    yield _table(["Input", "Rows", "SHA-256"], inputs)
    if settled := [[each.message] for each in run.study.assumptions if not each.doubtful]:
        yield _table(["Assumed in reading them, beside the warnings above"], settled, len(settled))
    options = [(name, str(x)) for name, x in record["options"].items() if x is not None]
    yield _table(["Option", "Value"], options)
    yield _paragraph(", ".join(f"{name} {x}" for name, x in record["versions"].items()))


def _fit(digest: Digest, uncertain: bool) -> Iterator[str]:
    yield "<h2>Target against achieved</h2>"
    met = "within its margin of error of the line" if uncertain else "on the line"
    yield _paragraph(f"Each control in each zone and member. One that is met lies {met}.")
    yield _picture(
        "Achieved totals against their targets",
        (5, 4.6),
        lambda figure: target_vs_achieved(digest.points, ax=figure.subplots()),
    )
    worst = digest.zones[digest.zones["error"] >= 1e-3]
    if len(worst):
        yield "<h2>The zones with most error</h2>"
        what = "What lies beyond the margins of error, added" if uncertain else "Added"
        yield _paragraph(f"{what} up over a zone's controls, and averaged over the members.")
        yield _picture(
            "The total absolute error of the worst zones",
            (7, 1 + 0.24 * len(worst)),
            lambda figure: error_by_zone(worst, ax=figure.subplots()),
        )
    yield "<h2>Controls</h2>"
    yield _paragraph("Added up over the zones and averaged over the members, the worst first.")
    worst_first = ["missed"] * uncertain + ["error"]
    controls = digest.controls.round({"error": 3})
    missed = "Zones beyond the margin of error" if uncertain else "Zones off by 1 or more"
    yield _table(
        ["Level", "Control", "Target", "Absolute error", "Largest miss", missed],
        [
            *controls.sort_values(worst_first, ascending=False, kind="stable").itertuples(
                index=False
            )
        ],
    )


def _text(value: object) -> str:
    text = str(value)
    text = text if len(text) <= _LONGEST_TEXT else text[:_LONGEST_TEXT] + "…"
    return html.escape("".join(c if c.isprintable() or c == "\n" else " " for c in text))


def _paragraph(text: str, kind: str = "note") -> str:
    return f'<p class="{kind}">{_text(text)}</p>'


def _table(header: Sequence[str], rows: Sequence[Sequence[Any]], most: int = _MOST_ROWS) -> str:
    styles = ["" if isinstance(value, str) else ' class="number"' for value in rows[0]]

    def line(tag: str, values: Iterable[Any]) -> str:
        texts = (x if isinstance(x, str) else number(round(x, 3)) for x in values)
        cells = (f"<{tag}{s}>{_text(x)}</{tag}>" for s, x in zip(styles, texts, strict=True))
        return f"<tr>{''.join(cells)}</tr>"

    lines = [line("th", header), *(line("td", row) for row in rows[:most])]
    rest = _paragraph(f"And {len(rows) - most:,} more.") * (len(rows) > most)
    return '<div class="table"><table>\n' + "\n".join(lines) + "\n</table></div>" + rest


def _picture(description: str, size: tuple[float, float], draw: Callable[[Figure], object]) -> str:
    """A figure as an image, inside which a browser runs and loads nothing."""
    file = io.BytesIO()
    with matplotlib.style.context(["default", _SVG]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure = Figure(size, layout="constrained")
        draw(figure)
        figure.savefig(file, format="svg", dpi=150, metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode()
    return f'<img alt="{_text(description)}" src="{source}">'
