"""Add up a column over the members of an ensemble, holding only a few blocks at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from jaxsynth._backend.ops import divide_or_zero
from jaxsynth.synthesis.layout.design import Design
from jaxsynth.synthesis.streamed.reweighting import Reweighting
from jaxsynth.synthesis.streamed.schedule import Parts


class Ensemble(NamedTuple):
    """The members of a synthesis, as the parts that were drawn for each block."""

    engine: Reweighting
    parts: Parts
    members: range
    design: Design
    """Its records are the sample's, whereas an engine may fit groups of them."""


class Quantities(NamedTuple):
    """What is estimated: the mean or total of one amount, or of each of several categories."""

    amounts: Any
    """Sparse (records, quantities): what each record adds to each."""
    counted: np.ndarray
    """What each record adds to the divisor of a mean, such as its persons who answered."""
    total: bool
    """Whether totals are wanted, rather than means."""
    shares: bool
    """Whether the quantities add up to 1."""
    axis: int | None = None
    """If the column is an ordered attribute along which CBJF has moved records, its index among
    those attributes. The rows of `amounts` and `counted` are then its levels, not records."""


class MemberSummary(NamedTuple):
    """For each zone of a level, figures over the members. A zone with nobody counted has 0."""

    mean: np.ndarray
    """(zones, quantities): the amount per person counted, even where a total is wanted."""
    spread: np.ndarray
    """The variance of that among the members."""
    residual: np.ndarray
    """The same mean of the records' residuals."""
    size: np.ndarray
    """The divisor of that mean, such as the number of persons, averaged over the members."""
    effective: np.ndarray
    """Kish's effective size of the records that stand for them, in all the members together."""
    local_share: np.ndarray
    """The share of them that are copies of the zone's own respondents."""
    factor_variance: float
    """The variance of the factors on the members' starting weights. The bootstrap's is 1."""

    def of(self, quantity: int) -> "MemberSummary":
        """Return the figures of one quantity."""
        return self._replace(
            mean=self.mean[:, quantity],
            spread=self.spread[:, quantity],
            residual=self.residual[:, quantity],
        )


def member_quantiles(
    ensemble: Ensemble, column: Quantities, of_zone: np.ndarray, confidence: float
) -> np.ndarray:
    """Return the members' mean and two quantiles, as (3, zones, quantities).

    `of_zone` says in which zone each finest zone lies. A mean of nobody is NaN, as are the
    quantiles of one member.
    """
    figures = np.full((3, of_zone.max() + 1, column.amounts.shape[1]), np.nan)
    tails = (1 - confidence) / 2, (1 + confidence) / 2
    for zones, members in _connected_blocks(ensemble, column, of_zone):
        values = np.stack([_value(copies, column, np.nan) for copies in members])
        gaps = np.isnan(values[:, :, 0])
        whole, some = ~gaps.any(axis=0), ~gaps.all(axis=0)
        figures[0, zones[some]] = np.nanmean(values[:, some], axis=0)
        if len(values) > 1:
            # nanquantile loops over the zones in Python, so it gets only those that need it.
            for quantile, chosen in (np.quantile, whole), (np.nanquantile, some & ~whole):
                if chosen.any():
                    figures[1:, zones[chosen]] = quantile(values[:, chosen], tails, axis=0)
    return figures


def summarize_members(
    ensemble: Ensemble,
    column: Quantities,
    of_zone: np.ndarray,
    residuals: np.ndarray,
    home: np.ndarray | None,
) -> MemberSummary:
    """Add up the members one at a time, so that memory does not grow with their number.

    `home` is each record's own zone, or -1.
    """
    count, shape = len(ensemble.members), (of_zone.max() + 1, column.amounts.shape[1])
    mean, squares, residual = np.zeros((3, *shape))
    size, members_present, squared_copies, cross_copies, local = np.zeros((5, shape[0]))
    for zones, members in _connected_blocks(ensemble, column, of_zone):
        previous = None
        for copies in members:
            counted, value = copies @ column.counted, _value(copies, column, 0.0)
            present = (counted > 0) | column.total
            members_present[zones] += present
            # Welford's running mean and sum of squares.
            step = (value - mean[zones]) * present[:, None]
            mean[zones] += divide_or_zero(step, members_present[zones, None])
            squares[zones] += step * (value - mean[zones])
            size[zones] += counted / count
            residual[zones] += copies @ residuals / count
            squared_copies[zones] += copies.multiply(copies) @ column.counted / count
            if previous is not None:
                cross_copies[zones] += copies.multiply(previous) @ column.counted / (count - 1)
            if home is not None:
                local[zones] += _local_copies(copies, zones, home) @ column.counted / count
            previous = copies
    spread = squares / np.maximum(members_present - 1, 1)[:, None]
    if column.total:
        mean = divide_or_zero(mean, size[:, None])
        spread = divide_or_zero(spread, size[:, None] ** 2)
    # This estimates Σ(mean copies)² over the records. That needs the product of every pair of
    # members, for which the products of consecutive members stand in.
    concentration = squared_copies / count + cross_copies * (1 - 1 / count)
    return MemberSummary(
        mean,
        spread,
        divide_or_zero(residual, size[:, None]),
        size,
        divide_or_zero(size**2, concentration),
        divide_or_zero(local, size),
        _factor_variance(ensemble),
    )


def _factor_variance(ensemble: Ensemble) -> float:
    """Return the variance, among the members, of a record's starting weight over its own weight.

    It is 1 for the bootstrap. Replicates are scaled in many ways: the ACS's give a quarter.
    """
    design = ensemble.design
    if design.replicates is None or len(ensemble.members) < 2:
        return 1.0
    used = design.expected > 0
    members = slice(ensemble.members.start, ensemble.members.stop)
    factors = design.replicates[members, used] / design.weights[used]
    variance = np.average(factors.var(axis=0, ddof=1), weights=design.expected[used] ** 2)
    return float(variance) or 1.0


def _value(copies: Any, column: Quantities, empty: float) -> np.ndarray:
    """Return one member's total or mean in each zone. A mean of nobody is `empty`."""
    sums = np.asarray((copies @ column.amounts).toarray())
    if column.total:
        return sums
    counted = (copies @ column.counted)[:, None]
    return np.where(counted > 0, divide_or_zero(sums, counted), empty)


def _local_copies(copies: Any, zones: np.ndarray, home: np.ndarray) -> Any:
    """Keep only the copies of each record that lie in the zone where it lives."""
    at_home = home[copies.indices] == np.repeat(zones, np.diff(copies.indptr))
    entries = copies.data * at_home, copies.indices, copies.indptr
    return scipy.sparse.csr_array(entries, copies.shape)


def _connected_blocks(
    ensemble: Ensemble, column: Quantities, of_zone: np.ndarray
) -> Iterator[tuple[np.ndarray, Iterator[Any]]]:
    """Group the blocks that share any of the zones in `of_zone`, so that no zone is split.

    For each group, yield its zones and an iterator over the members. That gives each member's
    copies of the records, as a sparse (zones, records) matrix.
    """
    blocks = ensemble.engine.blocks
    touched = [np.unique(of_zone[block.zones]) for block in blocks]
    block = np.repeat(np.arange(len(blocks)), [len(zones) for zones in touched])
    links = scipy.sparse.csr_array((np.ones(len(block)), (block, np.concatenate(touched))))
    count, component = connected_components(links @ links.T)

    def copies(numbers: np.ndarray, zones: np.ndarray, member: int) -> Any:
        whole = scipy.sparse.csr_array((len(zones), len(column.counted)))
        for number in numbers.tolist():
            draw = ensemble.parts[number, member]
            moved = column.axis is not None and draw.levels is not None
            source = np.asarray(draw.levels)[:, column.axis] if moved else draw.record
            cells = np.searchsorted(zones, of_zone[draw.zone]), source
            whole += scipy.sparse.csr_array((draw.copies.astype(float), cells), whole.shape)
        return whole

    for numbers in (np.flatnonzero(component == each) for each in range(count)):
        zones = np.unique(np.concatenate([touched[number] for number in numbers]))
        yield zones, (copies(numbers, zones, member) for member in ensemble.members)
