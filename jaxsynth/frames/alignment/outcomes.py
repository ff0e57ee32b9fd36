"""Draw an outcome for each row of a table whose probabilities have been aligned."""

import hashlib
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxsynth._backend.calls.checks import number
from jaxsynth._backend.errors import InputError
from jaxsynth.alignment.draws.draw_outcomes import draw_outcomes
from jaxsynth.frames.alignment.columns import Columns
from jaxsynth.frames.alignment.groups import Groups
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.table import Table

DRAWN = "drawn", "drawn_min", "drawn_max"
"""The columns that a draw adds to the fit. One member has only the first."""

_WHOLE = re.compile(r"(0|-?[1-9]\d{0,17})(\.0)?", re.ASCII)


@dataclass(frozen=True)
class DrawOptions:
    """How to draw, and what the table says about each individual."""

    method: str
    members: int
    seed: int
    ids: np.ndarray | None
    scores: np.ndarray | None
    weights: np.ndarray | None


def read_draw(
    people: Table, columns: Columns, weights: np.ndarray, method: str, members: int, seed: int
) -> DrawOptions:
    """Gather the options of a draw, and read the ids and the scores."""
    ids = None if columns.id is None else _read_ids(people, columns.id)
    scores = None
    if columns.scores:
        scores = np.column_stack([people.numbers(name, negative=True) for name in columns.scores])
        # Only "sort" uses scores, so giving them replaces the default method.
        method = "sort" if method == "pivotal" else method
    return DrawOptions(
        method, members, seed, ids, scores, None if columns.weight is None else weights
    )


def _read_ids(people: Table, column: str) -> np.ndarray:
    """Turn each row's id into an integer that is the same in any table and any format."""
    codes, labels = people.categories(column)
    if "" in labels and (empty := codes == labels.index("")).any():
        raise InputError(f"{people.place(int(np.argmax(empty)), column)}: the id is empty")
    ids = np.fromiter(map(_as_integer, labels), np.int64, len(labels))[codes]
    if (repeated := pd.Index(ids).duplicated()).any():
        row = int(np.argmax(repeated))
        raise InputError(
            f"{people.place(row, column)}: the id {labels[codes[row]]!r} is also that of row "
            f"{people.rows[np.argmax(ids == ids[row])]}. Every individual needs an id of their own"
        )
    return np.asarray(ids)


def _as_integer(label: str) -> int:
    """Return a whole number as it is, and a hash of any other label."""
    if whole := _WHOLE.fullmatch(label):
        return int(whole[1])
    digest = hashlib.blake2b(label.encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


def with_outcomes(
    frame: pd.DataFrame, columns: Columns, groups: Groups, expected: np.ndarray, draw: DrawOptions
) -> tuple[pd.DataFrame, np.ndarray]:
    """Draw outcomes that meet `expected`, the aligned counts of each group.

    Return the rows, repeated for each member, with a new column `outcome`. Also return the counts
    that were drawn, as (members, groups, outcomes).
    """
    names, members = columns.outcomes, draw.members
    bytes_needed = members * (frame.memory_usage().sum() + len(frame) * (200 + 60 * len(names)))
    limits.require_memory("drawing the outcomes", bytes_needed, "Ask for fewer members.")
    if draw.weights is None:
        # The solver meets a whole-number target only to its tolerance. Remove that error, so that
        # the draw meets the target exactly.
        near = np.abs(expected - np.round(expected)) <= 2e-10 * groups.totals[:, None]
        whole = (near | columns.is_free).all(axis=1, keepdims=True)
        expected = np.where(whole, np.round(expected), expected)
    # A binary event has no axis of outcomes.
    part = 0 if columns.binary else slice(None)
    drawn = draw_outcomes(
        draw.seed,
        frame[names].to_numpy()[:, part],
        counts=expected[:, part],
        groups=groups.of_individual,
        members=members,
        binary=columns.binary,
        method=draw.method,
        round_counts=True,
        ids=draw.ids,
        weights=draw.weights,
        scores=None if draw.scores is None else draw.scores[:, part],
        free=columns.is_free if columns.free else None,
    )
    codes = 1 if columns.binary else np.arange(len(names))
    counts = np.stack([groups.sums(row[:, None] == codes, draw.weights) for row in drawn])
    if members > 1:
        frame = frame.iloc[np.tile(np.arange(len(frame)), members)]
        frame.insert(0, "member", np.repeat(np.arange(members), drawn.shape[1]))
    outcome = drawn.ravel() if columns.binary else pd.Categorical.from_codes(drawn.ravel(), names)
    return frame.assign(outcome=outcome), counts


def drawn_columns(counts: np.ndarray) -> dict[str, np.ndarray]:
    """Return the members' mean count and, if there are several, their least and greatest."""
    if len(counts) == 1:
        return {DRAWN[0]: counts.mean(axis=0)}
    figures = counts.mean(axis=0), counts.min(axis=0), counts.max(axis=0)
    return dict(zip(DRAWN, figures, strict=True))


def describe_draw(counts: np.ndarray, expected: np.ndarray, columns: Columns) -> str:
    """Say how far the worst member is from the aligned counts."""
    miss = round(float(np.abs(counts - expected)[..., ~columns.is_free].max()), 3)
    if miss == 0:
        return "The drawn counts are the aligned ones."
    return f"The drawn counts are within {number(miss)} of the aligned ones."
