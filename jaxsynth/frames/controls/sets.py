"""Controls tied to the sample: what each record adds to each, and each zone's targets."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxsynth._backend.errors import InputError, InputWarning, warn
from jaxsynth.frames.controls.margins import Margin
from jaxsynth.frames.controls.sample import Sample
from jaxsynth.frames.controls.zones import Zones
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.labels import fold, listing, match, natural_order, suggest
from jaxsynth.frames.files.table import Table


@dataclass(frozen=True)
class ControlSet:
    """Some controls of one level, from one table."""

    table: Table
    title: str
    zones: Zones
    names: list[str]
    targets: np.ndarray
    """(zones, controls), with NaN where a cell is uncontrolled."""
    importance: np.ndarray
    codes: np.ndarray
    """For each record of the sample, its row of `entries`."""
    entries: np.ndarray
    counts_all: str | None = None
    """`records` or `persons` if each of those counts toward exactly one of the controls."""
    stated: np.ndarray | None = None
    """Each zone's total, if the table has a column for it."""


def bind_margin(margin: Margin, sample: Sample) -> ControlSet:
    """Match a margin's categories, by label, to the sample's records or to their persons."""
    of_persons = any(attribute not in sample.table.columns for attribute in margin.attributes)
    _remark_on_shared_columns(margin, sample)
    size = len(sample.household_of) if of_persons else len(sample.table)
    in_use = (sample.weights > 0)[sample.household_of] if of_persons else sample.weights > 0
    wanted = np.nansum(margin.counts, axis=0) > 0

    # Number the combinations of labels that occur in the table or in the sample, and no others.
    cells = len(margin.cells)
    combined, spellings = np.zeros(cells + size, int), []
    # Sorted, so that the order of a table's columns changes nothing.
    attributes = sorted(margin.attributes, key=fold)
    for attribute in attributes:
        axis = margin.attributes.index(attribute)
        codes, known = sample.categories(attribute, of_persons)
        given = [cell[axis] for cell in margin.cells]
        codes, labels = _common_codes(margin, attribute, given, wanted, codes, known, in_use)
        spellings.append(np.array(labels, dtype=object)[codes])
        combined = pd.factorize(combined * len(labels) + codes)[0]
    first = np.unique(combined, return_index=True)[1]
    limits.require_at_most(
        f"the number of categories of {margin.title}", len(first), limits.CONTROLS
    )
    if len(np.unique(combined[:cells])) < cells:
        twice = margin.cells[int(np.argmax(pd.Series(combined[:cells]).duplicated()))]
        raise InputError(f"{margin.table.name} gives the category {', '.join(twice)!r} twice")
    names = [
        ", ".join(f"{a}={labels[i]}" for a, labels in zip(attributes, spellings, strict=True))
        or "total"
        for i in first
    ]
    order = natural_order(names)
    combined = np.argsort(order)[combined]
    targets = np.zeros((len(margin.zones), len(names)))
    targets[:, combined[:cells]] = margin.counts

    codes, entries = combined[cells:], np.eye(len(names))
    if of_persons:
        limits.require_memory(
            margin.title, 24.0 * len(sample.table) * len(names), "Merge categories."
        )
        tally = np.bincount(
            sample.household_of * len(names) + codes, minlength=len(sample.table) * len(names)
        )
        entries, codes = np.unique(
            tally.reshape(-1, len(names)).astype(float), axis=0, return_inverse=True
        )
    return ControlSet(
        margin.table,
        margin.title,
        margin.zones,
        [names[i] for i in order],
        targets,
        np.ones(len(names)),
        codes,
        entries,
        "persons" if of_persons else "records",
        margin.stated,
    )


def _remark_on_shared_columns(margin: Margin, sample: Sample) -> None:
    for attribute in margin.attributes:
        if sample.persons is not None and all(
            attribute in table.columns for table in sample.tables
        ):
            ours, theirs = (
                np.asarray(table.text(attribute), dtype=object) for table in sample.tables
            )
            if (ours[sample.household_of] != theirs).any():
                warn(
                    f"{margin.table.name}: households and persons both have a column "
                    f"{attribute!r}, and the households' is used. To count persons, drop or "
                    "rename the households'.",
                    InputWarning,
                )


def _common_codes(
    margin: Margin,
    attribute: str,
    given: list[str],
    wanted: np.ndarray,
    codes: np.ndarray,
    known: list[str],
    in_use: np.ndarray,
) -> tuple[np.ndarray, list[str]]:
    """Codes for the table's labels followed by the sample's, equal where the labels match."""
    of_cell, distinct = pd.factorize(np.array(given, dtype=object))
    labels = list(distinct)
    forward, backward = match(labels, known), match(known, labels)
    backward[forward[forward >= 0]] = np.flatnonzero(forward >= 0)
    for position in np.setdiff1d(of_cell[wanted], backward):
        if forward[position] < 0:
            raise InputError(
                f"{margin.table.name}: no record of the sample has {attribute} "
                f"{labels[position]!r}. {suggest(labels[position], known)} If the sample truly "
                "lacks it, merge it with another category"
            )
    of_cell = np.where(forward >= 0, backward[forward], np.arange(len(labels)))[of_cell]
    absent = np.flatnonzero(backward < 0)
    if (lost := np.isin(codes, absent) & in_use).any():
        shown = [known[i] for i in np.unique(codes[lost])]
        warn(
            f"{margin.table.name} never lists {attribute} {listing(shown)}, so the {lost.sum():,} "
            "sample row(s) with that have a target of 0.",
            InputWarning,
        )
    backward[absent] = len(labels) + np.arange(len(absent))
    return np.concatenate([of_cell, backward[codes]]), labels + [known[i] for i in absent]
