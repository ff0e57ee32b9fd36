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
    unusual_rows, first_unusual = 0, None
    chunks = _points(rows, members, source.width, seed, quasirandom, share_chunks=fixed is None)
    for in_chunk, start, points in chunks:
        size, points = points.shape[1], points.reshape(-1, source.width)
        if fixed is None:
            drawn = in_order(content, source.rules, source.values(points), {}, len(in_chunk))
        else:
            given, rng = fixed.rows(start, size), np.random.default_rng([seed, in_chunk[0], start])
            drawn, unusual = source.values_given(points, given.values, rng)
            known = {name: np.where(x == UNKNOWN, np.nan, x) for name, x in given.values.items()}
            drawn = in_order(content, source.rules, drawn, known)
            # Every member is given the same values, so only the first is counted.
            if unusual.any() and in_chunk[0] == 0:
                unusual_rows += unusual.sum()
                first_unusual = first_unusual or start + int(np.argmax(unusual)) + 1
        frame = pd.DataFrame({c["name"]: restore(c, drawn[c["name"]]) for c in content["columns"]})
        frame = frame if fixed is None else given.joined(frame)
        if members > 1:
            frame.insert(0, "member", np.repeat(in_chunk, size))
        yield frame
    if fixed and unusual_rows:
        where = ""
        if fixed.each_row:
            where = f", in {several(int(unusual_rows), 'row')} from row {first_unusual}"
        doubt(
            f"the summary seldom or never has the given values together{where}. The other columns "
            "suit them only in part."
        )


def _points(
    rows: int, members: int, width: int, seed: int, quasirandom: bool, share_chunks: bool
) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
    """Yield each chunk's members, its first row, and its uniform points (members, rows, width).

    A chunk is part of one member or, with `share_chunks`, several whole members.
    """
    chunk_rows = max(_CHUNK_VALUES // width, 1)
    chunk_members = max(chunk_rows // rows, 1) if share_chunks else 1
    for first in range(0, members, chunk_members):
        in_chunk = np.arange(first, min(first + chunk_members, members))
        keys = fold_in(as_keys(seed), in_chunk)
        for chunk, start in enumerate(range(0, rows, chunk_rows)):
            size = min(chunk_rows, rows - start)
            if quasirandom:
                points = sobol(size, width, skip=start, key=keys, dtype=np.float64, xp=np)
            else:
                chunk_keys = fold_in(keys, np.array(chunk)) if chunk else keys
                points = uniform(chunk_keys, (size, width), np.zeros(()))
            yield in_chunk, start, points
