"""Warn of a population that has drifted far from the sample where no control asked for it."""

from collections.abc import Iterator

import numpy as np

from jaxsynth._backend.ops import divide_or_zero
from jaxsynth._backend.sparse import dense
from jaxsynth.frames.files.labels import listing, several
from jaxsynth.frames.populations.judging.scaled_tables import control_names
from jaxsynth.frames.populations.study import Study

_TOO_COMMON, _NOTICEABLE = 2.0, 0.01
"""The records that a table does not count have drifted if their share of the population is at least
`_TOO_COMMON` times their share of the sample, and exceeds it by at least `_NOTICEABLE`."""
_TOO_FEW = 0.05
"""A control rests on too few records if their effective size is below this share of what it could
be: the lesser of their effective size in the sample and the number drawn."""
_FEWEST = 50
"""A group of fewer drawn households than this is never reported."""
_MOST_CONTROLS = 20
"""Only this many of the controls that rest on too few records are examined, worst first."""


def drifts(study: Study, used: np.ndarray) -> list[str]:
    """Return a line for each kind of drift. `used` is how often each record was drawn."""
    if not study.options.has_sample:
        return []
    return [*_outside_tables(study, used), *_resting_on_few(study, used)]


def _outside_tables(study: Study, used: np.ndarray) -> Iterator[str]:
    """Yield a line for each table whose uncounted records have become far too common."""
    design = study.design
    drawn, start = (design.scaling.by_kind(x)[:-1] for x in (used, design.expected))
    for table in study.tables:
        outside = dense(design.incidence[:, table.columns]).sum(axis=1) == 0
        have, had = (divide_or_zero(x @ outside, x.sum()) for x in (drawn, start))
        if have < max(_TOO_COMMON * had, had + _NOTICEABLE) or drawn @ outside < _FEWEST:
            continue
        # The growth is wanted if some control counts only such records.
        counted = design.incidence != 0
        counts_outside = outside.astype(float) @ counted > 0
        counts_inside = (~outside).astype(float) @ counted > 0
        if not (counts_outside & ~counts_inside).any():
            yield (
                f"{have:.1%} lie in no category of {table.title}, against {had:.1%} of the sample."
            )


def _resting_on_few(study: Study, used: np.ndarray) -> Iterator[str]:
    """Yield a line about the controls that are met by copying very few records."""
    design, counted = study.design, study.design.incidence != 0

    powers = np.stack([used, design.expected, used**2, design.expected**2])
    by_kind = design.scaling.by_kind(powers)[:, :-1]
    sums, squares = np.split(by_kind @ counted, 2)
    # Kish's effective size, of the records that each control counts: drawn, and in the sample.
    have, had = divide_or_zero(sums**2, squares)
    shares = divide_or_zero(have, np.minimum(had, sums[0]))
    few = (shares < _TOO_FEW) & (sums[0] >= _FEWEST)
    wanted = np.concatenate([np.nansum(level.targets, axis=0) for level in design.levels])
    as_wanted = ~few & (by_kind[0] @ design.incidence <= _TOO_COMMON * wanted)

    def is_asked_for(control: int) -> bool:
        """Whether a control's low effective size is explained by the target of a rarer one.

        It is if the rarer control's records hold most of the sum of squared counts, which is what
        makes an effective size low, and were not drawn far more often than its target asks.
        """
        squared_counts = by_kind[2] * dense(counted[:, [control]])[:, 0]
        carrying = squared_counts @ counted > squared_counts.sum() / 2
        return bool((carrying & as_wanted & (had < had[control] / 2)).any())

    order = np.flatnonzero(few)[np.argsort(shares[few])][:_MOST_CONTROLS]
    if unexplained := [c for c in order if c >= design.sized and not is_asked_for(c)]:
        every = control_names(design, study.sets)
        (name, *others), worst = (every[control] for control in unexplained), unexplained[0]
        yield (
            f"{name!r} rests on an effective {several(round(have[worst]), 'record')}, against "
            f"{had[worst]:,.0f} in the sample."
            + (f" So do {listing(others, 3)}." if others else "")
        )
