"""Find the gaps that another column explains, as having no job explains missing hours."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxsynth.disclosure.precision import mean_weights, weight_spread
from jaxsynth.disclosure.variables import count_codes, evenly_spaced, with_gaps
from jaxsynth.frames.summaries.columns.column_types import as_number

SHARE_DIGITS = 9
"""A share has enough decimals to tell one record in a billion."""
_CONVINCING = 10
"""If a rule leaves gaps unexplained, each value that it names needs this many gaps per answer."""
_PREVIEW_RECORDS = 2_000


class DescribedColumn(NamedTuple):
    """A column's entry in the summary's file, and its records coded for fitting the copula.

    `codes` gives each record's position in `levels`, or -1 for a gap. Values that the entry does
    not tell apart share one level.
    """

    entry: dict[str, Any]
    levels: np.ndarray
    codes: np.ndarray
    gaps: np.ndarray | None = None
    """If the entry has a share of gaps: 1 for a gap, 0 for a value, and -1 where a rule applies."""
    exceptions: np.ndarray = np.zeros(0, int)
    """The few records that break its gap rule or its labels' nesting. The copula skips them."""
    moved: np.ndarray = np.zeros(0, int)
    """The records whose value was changed to hide them. They are no evidence for a gap rule."""


class _GapRule(NamedTuple):
    """A column is missing wherever the column `source` has one of the values in `causes`."""

    source: str
    causes: list[Any]
    holds: np.ndarray
    """The records that have one of those values."""
    unexplained: int
    """How many gaps lie in other records."""


def with_rules(
    columns: list[DescribedColumn], min_count: int, weights: np.ndarray | None
) -> list[DescribedColumn]:
    """Look for a rule that explains each column's gaps, and write it into the column's entry.

    The rule replaces the entry's share of gaps. If `min_count` or more gaps lie outside the rule,
    the entry also gets their share of the records to which the rule does not apply.
    """
    columns, sources = list(columns), set()
    published = {column.entry["name"]: _published(column) for column in columns}
    # Later columns usually depend on earlier ones, and no rule may rest on another.
    for place in reversed(range(len(columns))):
        entry, _, codes, _, exceptions, moved = columns[place]
        if "missing" not in entry or entry["name"] in sources:
            continue
        gaps = codes < 0
        rules = []
        # Of equally good rules, the first is taken, so sources without gaps are tried first.
        for other in sorted(columns, key=lambda column: "missing" in column.entry):
            if other.entry is entry or "where" in other.entry.get("missing", {}):
                continue
            if rule := _find_rule(other, published[other.entry["name"]], gaps, moved, min_count):
                rules.append(rule)
        if not rules:
            continue
        rule = min(rules, key=lambda rule: rule.unexplained)
        sources.add(rule.source)
        entry["missing"] = {"where": rule.source, "is": rule.causes}
        rest = None
        if rule.unexplained >= min_count:
            rest = with_gaps(gaps.astype(np.int8), rule.holds)
            entry["missing"]["share"] = share_of_gaps(rest, min_count, weights)
        broken = rule.holds != gaps if rest is None else rule.holds & ~gaps
        exceptions = np.r_[exceptions, np.flatnonzero(broken)]
        columns[place] = columns[place]._replace(
            codes=with_gaps(codes, rule.holds), gaps=rest, exceptions=exceptions
        )
    return columns


def share_of_gaps(gaps: np.ndarray, min_count: int, weights: np.ndarray | None) -> float:
    """Return the share of gaps. In `gaps`, 1 is a gap, 0 a value, and -1 a record to leave out."""
    sizes = group_sizes(gaps, 2, min_count, weights)
    return round(float(sizes[1] / sizes.sum()), SHARE_DIGITS)


def group_sizes(
    codes: np.ndarray, groups: int, min_count: int, weights: np.ndarray | None
) -> np.ndarray:
    """Count the records of each code, times their rounded mean weight if they have weights."""
    sizes = count_codes(codes, levels=groups).astype(float)
    if weights is not None:
        largest, used = np.zeros(groups + 1), sizes > 0
        np.maximum.at(largest, codes, weights)
        sums, spread = count_codes(codes, weights, groups), weight_spread(weights, min_count)
        sizes[used] *= mean_weights(sizes[used], sums[used], largest[:-1][used], spread)
    return np.asarray(sizes)


def _published(column: DescribedColumn) -> dict[int, Any]:
    """Map codes to the published values, which alone a rule may name. `None` stands for a gap."""
    entry, levels = column.entry, column.levels
    if "labels" in entry:
        values: dict[int, Any] = dict(enumerate(entry["labels"]))
    else:
        # Two knots with the same value mark a point mass.
        masses = [a for a, b in pairwise(value for _, value in entry["quantiles"]) if a == b]
        numbers = np.array([as_number(entry["kind"], value) for value in masses])
        codes = np.searchsorted(levels, numbers).clip(max=len(levels) - 1)
        candidates = zip(codes.tolist(), masses, levels[codes] == numbers, strict=True)
        values = {code: value for code, value, is_level in candidates if is_level}
    return values | ({-1: None} if "missing" in entry else {})


def _find_rule(
    source: DescribedColumn,
    published: dict[int, Any],
    gaps: np.ndarray,
    moved: np.ndarray,
    min_count: int,
) -> _GapRule | None:
    """Find the values of `source` that nearly always go with a gap, if they explain most gaps.

    `gaps` marks the gaps of the column to be explained, and `moved` lists its changed records.
    `published` is the result of `_published` for `source`.
    """
    named = np.array(list(published), int)

    def counts(records: slice | np.ndarray) -> list[np.ndarray]:
        """Count each named value's records without a gap, and those with one."""
        codes, size = source.codes[records].astype(np.intp), len(source.levels) + 1
        return [
            np.bincount(codes[x] % size, minlength=size)[named]
            for x in (~gaps[records], gaps[records])
        ]

    # A preview rules out most columns, whose values occur with and without a gap.
    preview = evenly_spaced(len(gaps), _PREVIEW_RECORDS)
    answered, skipped = counts(preview)
    if 4 * skipped[answered < min_count].sum() < gaps[preview].sum():
        return None
    unmoved = np.delete(np.arange(len(gaps)), np.r_[moved, source.moved])
    answered, skipped = counts(slice(None))[0], counts(unmoved)[1]
    causes, total = (skipped >= min_count) & (answered == 0), int(gaps[unmoved].sum())
    if skipped[causes].sum() < total:
        convincing = np.maximum(_CONVINCING * np.maximum(answered, 1), min_count)
        causes = (answered < min_count) & (skipped >= convincing)
        explained = skipped[causes].sum()
        # Where nearly every record is a gap, a value can have only gaps by chance.
        by_chance = 2 * (total - explained) > len(gaps) - explained
        if answered[causes].sum() >= min_count or 2 * explained < total or by_chance:
            return None
    holds = np.isin(source.codes, named[causes])
    if not causes.any() or np.count_nonzero((~holds & ~gaps)[unmoved]) < min_count:
        return None
    values = [published[code] for code in named[causes].tolist()]
    return _GapRule(source.entry["name"], values, holds, total - int(skipped[causes].sum()))
