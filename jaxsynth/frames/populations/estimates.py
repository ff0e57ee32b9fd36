"""Small-area estimates from an ensemble."""

import numpy as np
import pandas as pd
import scipy.sparse

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files import limits, numerals
from jaxsynth.frames.files.labels import natural_order
from jaxsynth.frames.populations.run import Run


def estimate(run: Run, column: str, confidence: float, categorical: bool | None) -> pd.DataFrame:
    """See `Population.estimate`."""
    if not 0 < confidence < 1:
        raise InputError(f"confidence must be between 0 and 1, not {confidence}")
    sample, zones = run.study.sample, run.study.geography.levels[0]
    table = next((t for t in sample.tables if t.find(column)), sample.table)
    column = table.column(column)
    # After CBJF an ordinal attribute is not the record's own, so its levels stand in for records.
    axis = next((i for i, each in enumerate(run.study.ordinals) if each.column == column), None)
    table = table if axis is None else run.study.ordinals[axis].levels
    record = sample.household_of if table is sample.persons else np.arange(len(table))
    sources = len(sample.table if axis is None else table)
    values, missing = table.parsed(column), numerals.is_missing(table.text(column))
    if categorical is None:
        categorical = bool((np.isnan(values) & ~missing).any())

    # One column for each quantity that is summed over a zone, and a last one for the divisor.
    if categorical:
        codes, labels = table.categories(column)
        order = natural_order(labels)
        codes, values, counted = np.argsort(order)[codes], np.ones(len(table)), np.ones(len(table))
    else:
        table.take(~missing).numbers(column, negative=True)
        codes, order, values, counted = (
            np.zeros(len(table), int),
            [0],
            np.nan_to_num(values),
            ~missing,
        )
    entries = (
        np.r_[values, counted],
        (np.r_[record, record], np.r_[codes, np.full(len(table), len(order))]),
    )
    by_record = scipy.sparse.csr_array(entries, (sources, len(order) + 1))
    needed = 24.0 * len(run.members) * len(zones) * (len(order) + 1)
    limits.require_memory(f"estimating {column!r}", needed, "Use a column with fewer labels.")

    sums = np.zeros((len(run.members), len(zones), len(order) + 1))
    for member in run.members:
        for draw in run.draws(member):
            source = draw.record if axis is None or draw.levels is None else draw.levels[:, axis]
            copies = scipy.sparse.csr_array(
                (draw.copies, (draw.zone, source)), (len(zones), sources)
            )
            sums[member] += (copies @ by_record).toarray()
    with np.errstate(invalid="ignore"):
        means = pd.DataFrame((sums[..., :-1] / sums[..., -1:]).reshape(len(sums), -1))
    lower, upper = means.quantile([(1 - confidence) / 2, (1 + confidence) / 2]).to_numpy()
    if len(means) == 1:
        lower, upper = np.full((2, len(lower)), np.nan)
    columns = {zones.level: zones.values.take(np.repeat(np.arange(len(zones)), len(order)))}
    if categorical:
        columns["category"] = [labels[i] for i in order] * len(zones)
    return pd.DataFrame(columns | {"mean": means.mean().to_numpy(), "lower": lower, "upper": upper})
