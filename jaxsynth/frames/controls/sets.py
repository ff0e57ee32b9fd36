"""Controls tied to the sample: what each record adds to each, and each zone's targets."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsynth._backend.errors import InputError
from jaxsynth._backend.indexed.codes import combined_codes
from jaxsynth.frames.controls.margins.read import Margin
from jaxsynth.frames.controls.sample import Sample
from jaxsynth.frames.controls.zones import Zones
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.assumptions import doubt
from jaxsynth.frames.files.labels import fold, listing, match, natural_order
from jaxsynth.frames.files.numerals import MISSING
from jaxsynth.frames.files.table import Table


class Unlisted(NamedTuple):
    """The labels of the sample that a table lacks, and how many rows have them."""

    labels: str
    """As text for a message."""
    rows: int
    controls: np.ndarray
    """Which controls count them."""
    gaps: np.ndarray
    """Which of those count a missing answer."""


@dataclass(frozen=True)
class ControlSet:
    """Some controls of one level, from one table, with their targets and their incidence.

    The incidence is stored compactly, as `codes` and `entries`, and `dense` expands it. `title` is
    how messages refer to the set.
    """

    table: Table
    title: str
    zones: Zones
    names: list[str]
    targets: np.ndarray
    """(zones, controls), with NaN where a cell is uncontrolled."""
    importance: np.ndarray
    codes: np.ndarray
    """For each record of the sample, its row of `entries`."""
    entries: np.ndarray | None
    """`None` if each record adds 1 to the control of its code, and nothing to the others."""
    counts_all: str | None = None
    """`records` or `persons` if each of those counts toward exactly one of the controls."""
    stated: np.ndarray | None = None
    """Each zone's total, if the table gives it."""
    unlisted: Unlisted | None = None
    variances: np.ndarray | None = None
    """The squares of the targets' standard errors, if they have any."""
    about: frozenset[str] = frozenset()
    """For a control of a spec, the columns that its expression reads."""
    made_up: dict[int, float] = field(default_factory=dict)
    """For a control of a spec, what each made-up row adds to it (see `specs.made_up`)."""

    @property
    def uncertain(self) -> bool:
        return self.variances is not None and bool(self.variances.any())

    @property
    def all_variances(self) -> np.ndarray:
        return np.zeros_like(self.targets) if self.variances is None else self.variances

    def dense(self, records: np.ndarray | slice) -> np.ndarray:
        """Return what these records add to each control, as (records, controls)."""
        codes = self.codes[records]
        if self.entries is None:
            return np.asarray(codes[:, None] == np.arange(len(self.names)), float)
        return np.asarray(self.entries[codes])

    def sparse(self, records: np.ndarray) -> Any:
        """Return the same matrix as `dense`, as a SciPy sparse array."""
        import scipy.sparse

        if self.entries is None:
            return scipy.sparse.eye_array(len(self.names), format="csr")[self.codes[records]]
        return scipy.sparse.csr_array(self.entries)[self.codes[records]]

    def added(self, controls: np.ndarray) -> np.ndarray:
        """What each record adds to these controls together."""
        by_code = controls if self.entries is None else self.entries[:, controls].sum(axis=1)
        return np.asarray(by_code[self.codes], float)

    def share(self, controls: np.ndarray, weights: np.ndarray) -> float:
        """Return these controls' share of all that the weighted sample adds to the set."""
        return float(weights @ self.added(controls) / (weights @ self.added(controls | True)))


def bind_margin(margin: Margin, sample: Sample) -> ControlSet:
    """Match a margin's categories, by label, to the sample's records or to their persons."""
    of_persons = any(attribute not in sample.table.columns for attribute in margin.attributes)
    _remark_on_shared_columns(margin, sample)
    in_use = sample.in_use(of_persons)

    # Number the combinations of labels that occur in the table or in the sample, and no others.
    cells = len(margin.cells)
    spellings = {}
    # Sorted, so that the order of a table's columns changes nothing.
    for attribute in sorted(margin.attributes, key=fold):
        axis = margin.attributes.index(attribute)
        codes, known = margin.codings.get(attribute) or sample.table.categories(attribute)
        if of_persons and attribute in sample.table.columns:
            codes = codes[sample.household_of]
        given = [cell[axis] for cell in margin.cells]
        spellings[attribute] = _common_codes(given, codes, known)
    columns = [codes for codes, _ in spellings.values()]
    combined = combined_codes(columns or [np.zeros(cells + len(in_use), int)])
    first = np.unique(combined, return_index=True)[1]
    what = f"the number of categories of {margin.title}"
    limits.require_at_most(what, len(first), limits.CONTROLS)
    if len(np.unique(combined[:cells])) < cells:
        twice = margin.cells[int(np.argmax(pd.Series(combined[:cells]).duplicated()))]
        raise InputError(f"{margin.table.name} gives the category {', '.join(twice)!r} twice")
    names = [
        ", ".join(f"{name}={labels[codes[i]]}" for name, (codes, labels) in spellings.items())
        or "total"
        for i in first
    ]
    order = natural_order(names)
    combined = np.argsort(order)[combined]

    def by_control(values: np.ndarray) -> np.ndarray:
        cells_by_zone = np.zeros((len(margin.zones), len(names)))
        cells_by_zone[:, combined[:cells]] = values
        return cells_by_zone

    codes, entries = combined[cells:], None
    if of_persons:
        slots = len(sample.table) * len(names)
        limits.require_memory(margin.title, 24.0 * slots, "Merge categories.")
        persons = np.bincount(sample.household_of * len(names) + codes, minlength=slots)
        by_household = persons.reshape(-1, len(names)).astype(float)
        entries, codes = np.unique(by_household, axis=0, return_inverse=True)
    return ControlSet(
        margin.table,
        margin.title,
        margin.zones,
        [names[i] for i in order],
        by_control(margin.counts),
        np.ones(len(names)),
        codes,
        entries,
        "persons" if of_persons else "records",
        margin.stated,
        _unlisted(margin, spellings, first[order], in_use),
        None if margin.variances is None else by_control(margin.variances),
    )


def _unlisted(
    margin: Margin,
    spellings: dict[str, tuple[np.ndarray, list[str]]],
    examples: np.ndarray,
    in_use: np.ndarray,
) -> Unlisted | None:
    """Find the labels that the sample has and the table lacks.

    Each attribute's codes in `spellings` are those of the table's cells, followed by those of the
    sample's rows. `examples` has one position in these codes for each control.
    """
    cells, shown = len(margin.cells), []
    lost, gaps = np.zeros((2, cells + len(in_use)), bool)
    for attribute, (codes, labels) in spellings.items():
        absent = ~np.isin(np.arange(len(labels)), codes[:cells])
        lost |= absent[codes]
        gaps |= (absent & [fold(label) in MISSING for label in labels])[codes]
        used = absent & (np.bincount(codes[cells:][in_use], minlength=len(labels)) > 0)
        if used.any():
            shown.append(f"{attribute} {listing([labels[i] for i in np.flatnonzero(used)])}")
    rows = int(np.count_nonzero(lost[cells:] & in_use))
    return Unlisted(" or ".join(shown), rows, lost[examples], gaps[examples]) if rows else None


def _remark_on_shared_columns(margin: Margin, sample: Sample) -> None:
    """Warn if households and persons both have an attribute's column, with different values."""
    if sample.persons is None:
        return
    for attribute in margin.attributes:
        if all(attribute in table.columns for table in sample.tables):
            ours, theirs = (np.asarray(table.text(attribute), object) for table in sample.tables)
            if (ours[sample.household_of] != theirs).any():
                doubt(
                    f"{margin.table.name}: households and persons both have a column "
                    f"{attribute!r}, and the households' is used. To count persons, drop or "
                    "rename the households'."
                )


def _common_codes(
    given: list[str], codes: np.ndarray, known: list[str]
) -> tuple[np.ndarray, list[str]]:
    """Give one numbering to a table's labels and the sample's, so that those that match agree.

    `given` has the label of each of the table's cells. `codes` has, for each row of the sample, a
    position in `known`. Return the new codes of the cells followed by those of the rows, and the
    label of each new code.
    """
    of_cell, distinct = pd.factorize(np.array(given, dtype=object))
    labels = list(distinct)
    forward, backward = match(labels, known), match(known, labels)
    backward[forward[forward >= 0]] = np.flatnonzero(forward >= 0)
    of_cell = np.where(forward >= 0, backward[forward], np.arange(len(labels)))[of_cell]
    absent = np.flatnonzero(backward < 0)
    backward[absent] = len(labels) + np.arange(len(absent))
    return np.concatenate([of_cell, backward[codes]]), labels + [known[i] for i in absent]
