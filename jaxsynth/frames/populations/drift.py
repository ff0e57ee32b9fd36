"""Warn of a population that has drifted far from the sample where no control asked for it."""

from collections.abc import Iterator

import numpy as np

from jaxsynth._backend.ops import divide_or_zero
from jaxsynth._backend.sparse import dense
from jaxsynth.frames.files.labels import listing, several
from jaxsynth.frames.populations.study import Study

_TOO_COMMON, _NOTICEABLE = 2.0, 0.01
"""Records outside a table have drifted at so many times their share of the sample, if they have
also gained this share of the population."""
_TOO_FEW = 0.05
"""A category rests on too few records at this share of the effective size that it could have."""
_FEWEST = 50
"""Fewer households than this show no drift."""


def drifts(study: Study, used: np.ndarray) -> list[str]:
    """A line for each kind of drift. `used` is how often each record is."""
    if not study.options.has_sample:
        return []
    return [*_outside_tables(study, used), *_resting_on_few(study, used)]


def _outside_tables(study: Study, used: np.ndarray) -> Iterator[str]:
    design = study.design
    drawn, start = (design.scaling.by_kind(x)[:-1] for x in (used, design.expected))
    for table in study.tables:
        outside = dense(design.incidence[:, table.columns]).sum(axis=1) == 0
        have, had = (divide_or_zero(x @ outside, x.sum()) for x in (drawn, start))
        if have < max(_TOO_COMMON * had, had + _NOTICEABLE) or drawn @ outside < _FEWEST:
            continue
        # A control that counts none but such records has asked for them.
        counted = design.incidence != 0
        if not ((outside * 1.0 @ counted > 0) & (~outside * 1.0 @ counted == 0)).any():
            yield (
                f"{have:.1%} lie in no category of {table.title}, against {had:.1%} of the sample."
            )


def _resting_on_few(study: Study, used: np.ndarray) -> Iterator[str]:
    design, counted = study.design, study.design.incidence != 0

    def effective_sizes(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each control's total of the records that it counts, and Kish's size of that."""
        sums, squares = (design.scaling.by_kind(x)[:-1] @ counted for x in (weights, weights**2))
        return sums, divide_or_zero(sums**2, squares)

    (totals, have), (_, had) = effective_sizes(used), effective_sizes(design.expected)
    shares = divide_or_zero(have, np.minimum(had, totals))
    few = np.flatnonzero(((shares < _TOO_FEW) & (totals >= _FEWEST))[design.sized :])
    if few.size:
        names = [name for each in study.sets for name in each.names]
        few = few[np.argsort(shares[few + design.sized])]
        worst = few[0] + design.sized
        others = f" So do {listing([names[i] for i in few[1:]], 3)}." if few[1:].size else ""
        yield (
            f"{names[few[0]]!r} rests on an effective {several(round(have[worst]), 'record')}, "
            f"against {had[worst]:,.0f} in the sample.{others}"
        )
