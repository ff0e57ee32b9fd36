"""See whether the tables, and the levels of geography, agree about each zone's totals.

Here a *gap* is the difference between two totals, and a *run* is some adjacent controls of a spec.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxsynth._backend.calls.checks import number
from jaxsynth._backend.errors import InputError
from jaxsynth.frames.controls.geography import Geography
from jaxsynth.frames.controls.sets import ControlSet
from jaxsynth.frames.controls.totals import by_rank
from jaxsynth.frames.files.labels import listing

_GROSS, _FEW_PEOPLE = 0.2, 10
"""Two totals differ grossly if the gap is over this share of the larger, and over this many."""
# A table is refused if its smaller gaps add up, with their signs, to over this share of the total.
_DRIFT = 0.1
# It is also refused if it differs grossly in over this many zones, and over this share of them.
_FEW_ZONES, _FEW_SHARE = 3, 0.1
# Within a level, runs whose sums differ by over this share may not count the same records.
_INFERRED_GAP = 0.05
# At most this many of a level's controls are searched for runs that count the same records.
_LONGEST_RUN = 300
PROPORTIONAL = (
    "To scale such tables and share the misses out, use misses='proportional' (--misses)."
)


class _ZoneSums(NamedTuple):
    """The sum of some controls of one level, in each zone."""

    title: str
    table: str
    level: int
    totals: np.ndarray
    """The sum of each zone's known cells. `complete` marks the zones that have no unknown cell."""
    complete: np.ndarray
    of_records: bool
    """Whether it counts every record once."""


def disagreements(
    sets: Sequence[ControlSet],
    geography: Geography,
    sizes: np.ndarray | None,
    in_use: np.ndarray,
    inferred: bool,
    proportional: bool,
) -> tuple[list[np.ndarray], list[str]]:
    """Return the miss that unequal totals force on each level's zones, and messages about it.

    `sizes` has the finest zones' populations, if known, and `in_use` marks the records with weight.
    `proportional` says that tables will be scaled to agree, so that this need not be advised.

    A table that differs grossly in many zones is refused, unless `inferred`. That means that the
    controls come from a spec, so only the sample says that they count the same records, and the
    sample may be at fault. A large gap within a level is then reported like any other miss.
    """
    # Estimates are expected to differ, from each other and from exact totals.
    sets = [each for each in sets if not each.uncertain]
    pairs = list(_pairs_of_tables(sets, geography, sizes))
    if inferred:
        pairs += _pairs_of_runs(sets, geography, in_use)

    unavoidable = [np.zeros(len(zones)) for zones in geography.levels]
    reported, scaling_helps = set[tuple[int, str]](), False
    # One message for each level and each table that others are compared with.
    messages: dict[tuple[int, str], str] = {}
    for first, other in pairs:
        zones, across_levels = geography.levels[other.level], first.level < other.level
        ours, gap = _gaps(first, other, geography)
        if inferred and not across_levels:
            gap *= np.abs(gap) <= _INFERRED_GAP * ours
        if not gap.any() or (other.level, other.title) in reported:
            continue
        reported.add((other.level, other.title))
        can_be_scaled = other.of_records and sizes is not None and not proportional
        scaling_helps |= can_be_scaled

        gross = np.abs(gap) > np.maximum(_GROSS * np.maximum(ours, other.totals), _FEW_PEOPLE)
        worst = int(np.argmax(np.abs(gap) * (gross if gross.any() else 1)))
        within = f" in its {geography.levels[first.level].level} zones" if across_levels else ""
        example = (
            f"{zones.name(worst)}: {first.title} adds up to {number(ours[worst])}{within} but "
            f"{other.title} to {number(other.totals[worst])}"
        )
        if not inferred and _is_mistaken(gap, gross, ours):
            hint = _hint(ours[worst], other.totals[worst], across_levels)
            advice = f". {PROPORTIONAL.rstrip('.')}" if can_be_scaled else ""
            raise InputError(f"{example} ({other.table}). {hint}{advice}")

        unavoidable[other.level] += np.abs(gap)
        key, names = (other.level, first.title), [zones.labels[i] for i in np.flatnonzero(gap)]
        if key in messages:
            messages[key] += f" {other.title} differs too, in {len(names):,} zone(s)."
        else:
            messages[key] = (
                f"The {'levels disagree' if across_levels else 'totals differ'} in {len(names):,} "
                f"zone(s): {listing(names, 10, str)}. In {example}. The first sets the population, "
                f"and {other.title} is met as closely as it can be."
            )
    lines = [*messages.values(), *([PROPORTIONAL] if scaling_helps else [])]
    return unavoidable, ["\n  ".join(lines)] if lines else []


def _gaps(first: _ZoneSums, other: _ZoneSums, geography: Geography) -> tuple[np.ndarray, ...]:
    """Return the sums of `first` in the zones of `other`, and by how much `other` exceeds them.

    A gap is 0 if it is less than one person, or if unknown cells on the smaller side could fill it.
    """
    zones, finest = np.unique(geography.of_zone[first.level], return_index=True)
    parents, count = geography.of_zone[other.level][finest], len(other.totals)
    ours = np.bincount(parents, first.totals[zones], count)
    complete = np.bincount(parents, ~first.complete[zones], count) == 0
    gap = other.totals - ours
    return ours, gap * np.where(gap > 0, complete, other.complete) * (np.abs(gap) > 0.999)


def _is_mistaken(gap: np.ndarray, gross: np.ndarray, totals: np.ndarray) -> bool:
    """Whether the gaps suggest a wrong table: gross in many zones, or large in their sum."""
    filled = np.count_nonzero((totals > 0) | (gap != 0))
    if gross.sum() > max(_FEW_ZONES, _FEW_SHARE * filled) or 2 * gross.sum() >= filled:
        return True
    return bool(abs(gap[~gross].sum()) > max(_DRIFT * totals[~gross].sum(), 2))


def _hint(ours: float, theirs: float, across_levels: bool) -> str:
    """Suggest why two totals differ grossly."""
    if abs(max(ours, theirs) / max(min(ours, theirs), 1e-9) - 2) < 0.05:
        return 'Is a "Total" row being counted?'
    return (
        ("The levels disagree: is the crosswalk right? " if across_levels else "")
        + "Do the tables cover the same people? A table of some of them needs a spec, and shares "
        "need a total"
    )


def _summed(sets: Sequence[ControlSet], geography: Geography) -> _ZoneSums:
    """Add up some sets of one level, zone by zone."""
    targets, first = np.hstack([each.targets for each in sets]), sets[0]
    title = first.title if len(sets) == 1 else f"{first.title} to {sets[-1].title}"
    level = [zones.level for zones in geography.levels].index(first.zones.level)
    complete = ~np.isnan(targets).any(axis=1)
    of_records = len(sets) == 1 and first.counts_all == "records"
    totals = np.nansum(targets, axis=1)
    return _ZoneSums(title, first.table.name, level, totals, complete, of_records)


def _pairs_of_tables(
    sets: Sequence[ControlSet], geography: Geography, sizes: np.ndarray | None
) -> Iterator[tuple[_ZoneSums, _ZoneSums]]:
    """Pair the first set that counts all records, or all persons, with each later one that does."""
    for unit in "records", "persons":
        counting = [_summed([s], geography) for s in by_rank(sets) if s.counts_all == unit]
        counting.sort(key=lambda each: each.level)
        if counting and unit == "records" and sizes is not None:
            counting[0] = counting[0]._replace(totals=sizes, complete=np.ones(len(sizes), bool))
        yield from ((counting[0], other) for other in counting[1:])


def _pairs_of_runs(
    sets: Sequence[ControlSet], geography: Geography, in_use: np.ndarray
) -> Iterator[tuple[_ZoneSums, _ZoneSums]]:
    """Pair the shortest runs of a spec's controls that count the same records at two levels.

    A control's hash is a random weighted sum of what the records add to it. A run's hash is then
    the sum of its controls' hashes, and two runs that count the same records have the same one.
    """
    multipliers = np.random.default_rng(0).integers(1, 2**62, np.count_nonzero(in_use))
    finer_runs: dict[int, Sequence[ControlSet]] = {}
    for zones in geography.levels:
        controls = [s for s in sets if s.zones is zones and not s.counts_all and s.importance.all()]
        values = (s.dense(in_use)[:, 0] for s in controls[:_LONGEST_RUN])
        hashes = [int(np.round(x * 1024).astype(np.int64) @ multipliers) for x in values]
        runs, start = dict[int, Sequence[ControlSet]](), 0
        for stop in range(1, len(hashes) + 1):
            for first in reversed(range(stop)):
                run, key = controls[first:stop], sum(hashes[first:stop]) % 2**64
                runs.setdefault(key, run)
                ends_count = hashes[first] and hashes[stop - 1]
                if key and key in finer_runs and first >= start and ends_count:
                    yield _summed(finer_runs[key], geography), _summed(run, geography)
                    start = stop
        finer_runs = runs | finer_runs
