"""Draw a table from the content of a summary, a chunk at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxsynth._backend.randomness.random import as_keys, fold_in, uniform
from jaxsynth.frames.files.assumptions import doubt
from jaxsynth.frames.files.labels import several
from jaxsynth.frames.summaries.columns.column_types import restore
from jaxsynth.frames.summaries.copulas.draw import CopulaRows
from jaxsynth.frames.summaries.given import UNKNOWN, FixedColumns
from jaxsynth.frames.summaries.rules.apply import in_order
from jaxsynth.frames.summaries.trees.draw import TreeRows
from jaxsynth.quasirandom.sobol import sobol

_CHUNK_VALUES = 2**21
"""Each chunk has random numbers of its own, so changing this changes the rows of a seed."""


def draw_chunks(
    content: dict[str, Any],
    rows: int,
    members: int,
    seed: int,
    quasirandom: bool,
    fixed: FixedColumns | None = None,
) -> Iterator[pd.DataFrame]:
    """Yield the rows of one member after another. With several, the first column is `member`."""
    source = TreeRows(content) if content["method"] == "trees" else CopulaRows(content)
    strange, first = 0, None
    chunks = _points(rows, members, source.width, seed, quasirandom, mixed=not fixed)
    for numbers, start, points in chunks:
        size, points = points.shape[1], points.reshape(-1, source.width)
        if fixed is None:
            drawn = in_order(content, source.rules, source.values(points), {}, len(numbers))
        else:
            given, rng = fixed.rows(start, size), np.random.default_rng([seed, numbers[0], start])
            drawn, odd = source.values_given(points, given.values, rng)
            known = {name: np.where(x == UNKNOWN, np.nan, x) for name, x in given.values.items()}
            drawn = in_order(content, source.rules, drawn, known)
            if odd.any() and not numbers[0]:
                strange += odd.sum()
                first = first or start + int(np.argmax(odd)) + 1
        frame = pd.DataFrame({c["name"]: restore(c, drawn[c["name"]]) for c in content["columns"]})
        frame = frame if fixed is None else given.joined(frame)
        if members > 1:
            frame.insert(0, "member", np.repeat(numbers, size))
        yield frame
    if fixed and strange:
        where = f", in {several(int(strange), 'row')} from row {first}" if fixed.each_row else ""
        doubt(
            f"the summary seldom or never has the given values together{where}. The other columns "
            "suit them only in part."
        )


def _points(
    rows: int, members: int, width: int, seed: int, quasirandom: bool, mixed: bool
) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
    """Yield each chunk's members, its first row, and its uniform points (members, rows, width).

    They are part of one member or, if members may be `mixed`, several whole ones.
    """
    most = max(_CHUNK_VALUES // width, 1)
    together = max(most // rows, 1) if mixed else 1
    for first in range(0, members, together):
        numbers = np.arange(first, min(first + together, members))
        keys = fold_in(as_keys(seed), numbers)
        for chunk, start in enumerate(range(0, rows, most)):
            size = min(most, rows - start)
            if quasirandom:
                yield (
                    numbers,
                    start,
                    sobol(size, width, skip=start, key=keys, dtype=np.float64, xp=np),
                )
            else:
                chunk_keys = fold_in(keys, np.array(chunk)) if chunk else keys
                yield numbers, start, uniform(chunk_keys, (size, width), np.zeros(()))
