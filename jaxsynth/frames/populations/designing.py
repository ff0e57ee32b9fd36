"""Build a `Design`, the arrays that the engine fits, from a sample and its matched controls."""

import functools
import zlib
from typing import Any

import numpy as np
import pandas as pd

from jaxsynth._backend.indexed.codes import combined_codes
from jaxsynth.fitting.sparsity import goes_sparse
from jaxsynth.frames.controls.geography import Geography, areas
from jaxsynth.frames.controls.sample import Sample
from jaxsynth.frames.controls.sets import ControlSet
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.assumptions import doubt
from jaxsynth.frames.files.labels import fold
from jaxsynth.frames.files.table import Table
from jaxsynth.frames.populations.options import Options
from jaxsynth.synthesis.layout.design import Design, Level

_FULLEST = 1 / 8
"""An incidence is built sparse only if at most this share of its cells is nonzero. One that is
built dense may still be fitted as a sparse one: see `Design.is_sparse`."""
_MANY_CONTROLS, _MANY_CELLS, _MOST_CELLS = 512, 2**24, 2**27
"""An incidence may be sparse if it has over `_MOST_CELLS` cells, or if it has over `_MANY_CELLS`
cells and over `_MANY_CONTROLS` controls."""
_CELLS_A_ZONE, _SOME_CONTROLS = 2**20, 48
"""It may also be sparse with this many cells for each zone, and at least this many controls.

Raking a large survey is such a case. The dense form takes longer to prepare, and only repays that
over many zones.
"""


def design_of(
    sample: Sample,
    sets: list[ControlSet],
    geography: Geography,
    sizes: np.ndarray | None,
    lookups: list[Table],
    options: Options,
) -> Design:
    """Group the records into kinds, and build the arrays that the engine fits.

    `sizes` is the number of records that each finest zone should get, if that is known. It becomes
    the first control. `lookups` are the tables that may say in which area a zone lies.
    """
    finest = geography.levels[0]
    filled = np.ones(len(finest), bool) if sizes is None else sizes > 0
    area, zone_area = areas(sample, options.sample_zone, finest, lookups, filled)
    used = np.flatnonzero((sample.weights > 0) & (area >= 0))
    if not used.size:
        used, area = np.flatnonzero(sample.weights), np.zeros_like(area)
    traits = [area[used], *(each.codes[used] for each in sets)]
    if options.bounds is not None:
        # A kind's count is divided among its records. That keeps each within its bounds only if
        # their weights are equal and no copies are kept from an earlier population. So kinds are
        # split by weight, or into single records if the weights may change or copies are kept.
        one_record_each = options.resampled or options.prepared or options.earlier is not None
        traits.append(used if one_record_each else pd.factorize(sample.weights[used])[0])
    kind = np.full(len(sample.table), -1)
    kind[used] = combined_codes(traits, sort=True)
    # Each kind is represented by its first record.
    examples = np.full(kind.max() + 1, len(kind))
    np.minimum.at(examples, kind[used], used)

    incidence = _incidence(sets, examples, len(finest), sizes is not None, not options.ordinal)
    if sizes is None and (ignored := abs(incidence).sum(axis=1) == 0).any():
        doubt(
            f"{sample.table.place(examples[np.argmax(ignored)])} counts toward no control, like "
            f"{np.count_nonzero(ignored[kind[used]]):,} record(s) in all, and no control counts "
            "every record. They are used at their starting weights, on top of the targets."
        )
    levels = [
        _level([s for s in sets if s.zones.level == zones.level], of_zone, None if i else sizes)
        for i, (zones, of_zone) in enumerate(zip(geography.levels, geography.of_zone, strict=True))
    ]
    labels = (fold(label).removesuffix(".0").encode(errors="replace") for label in finest.labels)
    replicates = list(sample.replicates.values())
    if options.weights_only:
        replicates.insert(0, sample.weights)
    size_importance = [] if sizes is None else [np.inf]
    return Design(
        incidence=incidence,
        importance=np.concatenate([size_importance, *(each.importance for each in sets)]),
        levels=tuple(levels),
        sized=sizes is not None,
        kind=kind,
        weights=sample.weights,
        kind_area=area[examples],
        zone_area=zone_area,
        zone_ids=np.array(list(map(zlib.crc32, labels)), np.uint32),
        bounds=options.bounds,
        max_expansion=options.max_expansion,
        replicates=np.array(replicates) if sample.replicates else None,
        proportional=options.misses == "proportional",
    )


def _incidence(
    sets: list[ControlSet], records: np.ndarray, zones: int, sized: bool, may_be_sparse: bool
) -> Any:
    """Return what each of `records` adds to each control, as a dense or a sparse matrix.

    With `sized`, a first column of ones counts the records. `zones` is the number of finest zones.
    """
    controls = sum(len(each.names) for each in sets)
    limits.require_at_most("the number of controls", controls, limits.CONTROLS)
    ones = [np.ones((len(records), 1))] if sized else []

    @functools.cache
    def sparse() -> Any:
        import scipy.sparse

        parts = [*map(scipy.sparse.csr_array, ones), *(each.sparse(records) for each in sets)]
        return scipy.sparse.csr_array(scipy.sparse.hstack(parts, "csr"))

    if may_be_sparse and (
        controls > limits.DENSE_CONTROLS
        or goes_sparse(
            (len(records), controls),
            lambda: sparse().nnz,
            fullest=_FULLEST,
            fewest_cells=_most_dense_cells(controls, zones) + 1,
        )
    ):
        return sparse()
    limits.require_at_most("with cbjf, the number of controls", controls, limits.DENSE_CONTROLS)
    limits.require_memory(
        f"fitting {len(records):,} kinds of record to {controls:,} controls",
        8.0 * controls * (6 * len(records) + 16 * controls),
        "Use fewer categories.",
    )
    return np.hstack([*ones, *(each.dense(records) for each in sets)])


def _most_dense_cells(controls: int, zones: int) -> int:
    """Return the size up to which an incidence is built dense, however empty it is."""
    most = _MANY_CELLS if controls > _MANY_CONTROLS else _MOST_CELLS
    return min(most, _CELLS_A_ZONE * zones) if controls >= _SOME_CONTROLS else most


def _level(sets: list[ControlSet], of_zone: np.ndarray, sizes: np.ndarray | None) -> Level:
    """Gather one level's targets and standard errors, after the zones' `sizes` if given."""
    first = [] if sizes is None else [sizes[:, None]]
    targets = np.hstack([*first, *(each.targets for each in sets)])
    if not any(each.uncertain for each in sets):
        return Level(targets, of_zone)
    variances = np.hstack([*map(np.zeros_like, first), *(each.all_variances for each in sets)])
    return Level(targets, of_zone, np.where(np.isnan(targets), 0, np.sqrt(variances)))
