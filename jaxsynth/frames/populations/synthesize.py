"""`synthesize`: whole populations that match every zone's totals."""

import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from jaxsynth.ensembles.remote import require_executor
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.read_table import Source
from jaxsynth.frames.populations.costs import bytes_of_a_member
from jaxsynth.frames.populations.options import Options
from jaxsynth.frames.populations.population import Population
from jaxsynth.frames.populations.run import Run
from jaxsynth.frames.populations.study import read_study


def synthesize(
    sample: Source | None,
    controls: Sequence[Source] | Mapping[str, Source],
    *,
    zone: str | None = None,
    weight: str | None = None,
    count: str | None = None,
    rename: Mapping[str, str] | None = None,
    method: str = "entropy",
    ordinal: Sequence[str] | Mapping[str, Sequence[Any] | None] | None = None,
    members: int = 1,
    seed: int = 0,
    variation: str = "rounding",
    spec: Source | None = None,
    persons: Source | None = None,
    household_id: str | None = None,
    crosswalk: Source | None = None,
    sample_zone: str | None = None,
    bounds: tuple[float, float] | None = None,
    strict: bool = False,
    backend: str = "jax",
    total: float | Source | None = None,
    drop: str | Sequence[str] | None = None,
    weights_only: bool = False,
    progress: bool = False,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    max_expansion: float | None = None,
    polish: bool = False,
    columns: str | Sequence[str] | None = None,
    recode: Mapping[str, Mapping[Any, Any]] | Source | None = None,
    unanswered: str = "drop",
    where: Mapping[str, Any] | None = None,
    standard_errors: Sequence[Source | None] | Mapping[str, Source] | None = None,
    margins_of_error: bool = False,
    replicate_weights: str | Sequence[str] | None = None,
    misses: str = "least",
    earlier: Population | str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    accept: str | Sequence[str] | None = None,
) -> Population:
    """Make whole people, or households, who match the control tables in every zone.

    A table is a path, a pandas DataFrame, or anything with the Arrow stream interface.

    Parameters
    ----------
    sample
        A row for each record. With `None`, people are drawn from the control tables alone.
    controls
        Tables that are long (zone, attributes, a count) or wide (zone, a column for each
        category). Categories are labels of the sample, or bands of its numbers. The first table
        sets each zone's population. With `spec`, a table for each level.
    zone
        The column of zones; by default one named `zone`. Without any, the rows of a wide table are
        zones 1, 2, 3, ... and a long table is one zone.
    weight
        The sample's column of starting weights.
    count
        The column of counts in long tables, if it cannot be told from the table.
    rename
        Old column names and their new ones, in whichever table holds them.
    method, ordinal
        `"entropy"` reweights the records. `"cbjf"` also moves them along the `ordinal` attributes,
        keeping their rank dependence; give a list of those, or a dict of their labels in order.
    members, seed
        How many populations to draw. Member i depends on the seed and on i alone.
    variation
        What differs between members: only the `"rounding"`, or with `"bootstrap"` also the sample.
    spec
        Controls as expressions, in the form of PopulationSim's `controls.csv`.
    persons, household_id
        The persons of the sample's households, and the column that links the two.
    crosswalk
        A row for each finest zone and a column for each level, for controls at several levels.
    sample_zone
        A column of the sample that keeps each record within its own zone or larger area.
    bounds
        The least and the most that a weight may be, as multiples of its starting weight scaled to
        the zone's population.
    strict
        Raise `ConvergenceError` for an unmet control, or for a doubt about how a table was read,
        where the default is a warning.
    backend
        `"jax"`; `"numpy"`, which has no compile time and so is quicker for a small job; or
        `"auto"`, which turns to JAX once there is enough work to repay compiling.
    total
        Each zone's population, as a number or a table. The control tables are then read as shares.
        A table that counts persons is read that way only if it holds fractions or percentages.
    drop
        Columns to leave out of the control tables, whose counts are added up over them. One that no
        control table has is left out of the sample and its persons.
    weights_only
        Fit fractional weights and draw nobody, as in survey weighting.
    progress
        Show a progress bar on standard error if the run is long.
    encoding, delimiter, decimal
        As in `read_table`.
    max_expansion
        Over all the zones that it serves, a record is used at most this many times its starting
        weight, scaled to those zones' population.
    polish
        Finish the zones that still miss after rounding with an integer program. It is slow.
    columns
        The columns of the sample and its persons that the results hold; by default all.
    recode
        What the tables call the sample's values: `{column: {value: label}}`, or a table with the
        columns `column`, `value` and `label`. The results keep the sample's own values.
    unanswered
        What to do with a record whose value is missing in a column that a table controls. With
        `"keep"` it keeps a weight, and that table's shares are met among the other records. With
        `"drop"` such records have a target of 0.
    where
        `{column: label}`: of the control tables that have such a column, use only those rows.
    standard_errors
        Tables shaped and passed like `controls`, for targets that are estimates. The larger a
        target's standard error, the further the fit may depart from it. It counts as met within
        1.645 standard errors. A target stays exact if its error is 0, if its column is left out,
        or if its table is `None` or left out of the dict.
    margins_of_error
        Take the errors from the control tables' own columns, as a census download has them.
    replicate_weights
        Columns of the sample, or a pattern such as `"WGTP*"`. Member i starts from the i-th. With
        `weights_only`, each is fitted, and becomes a column of the weights.
    misses
        What gives way where controls clash. `"least"` has the least absolute error, which may all
        fall on one category. `"proportional"` scales each table to its zone's total, and misses
        what still cannot be met in proportion to the targets, and in inverse proportion to their
        importance. Controls that can all be met are met either way.
    earlier
        A `Population`, or a folder of results, that was drawn from the same sample. As many of its
        households as the controls allow keep their zone, record and id, and their persons' ids.
        Member i follows its member i, or its only one.
    executor
        Fit and draw the blocks of zones on the workers of a `concurrent.futures.Executor`, such as
        Dask's `client.get_executor()`. They need no shared disk, and the result is the same.
    accept
        Words, such as a table's name, that pick out warnings about how the tables were read. Use it
        for warnings that you have checked. They are then only recorded, and do not stop a strict
        run.

    Raises
    ------
    InputError
        For an unreadable table, an unknown label, a bad count, or totals that differ grossly.

    Examples
    --------
    >>> import pandas as pd
    >>> sample = pd.DataFrame({"sex": ["f", "m", "m"], "income": [30, 20, 50]})
    >>> sexes = pd.DataFrame({"zone": ["north", "south"], "f": [2, 0], "m": [2, 2]})
    >>> synthesize(sample, [sexes], backend="numpy").individuals()
        zone sex  income
    0  north   f      30
    1  north   f      30
    2  north   m      20
    3  north   m      50
    4  south   m      20
    5  south   m      50
    """
    given = {**locals(), "earlier": earlier._run if isinstance(earlier, Population) else earlier}
    require_executor(executor)
    options = Options.named(given, has_sample=sample is not None)
    study = read_study(sample, controls, options)
    design = study.design
    # A member stores one entry for each record that a zone uses. A zone cannot use more records
    # than its population, or than the sample has.
    sizes = design.levels[0].targets[:, 0] if design.sized else np.inf
    entries = np.broadcast_to(np.minimum(sizes, len(design.kind)), len(design.zone_ids)).sum()
    limits.require_memory(
        f"keeping {len(study.fits):,} member(s)",
        len(study.fits) * bytes_of_a_member(design, entries),
        "The jaxsynth command keeps them on disk instead.",
    )
    run = Run(study, study.fits, progress)
    run.carry_out(executor)
    return Population(run)
