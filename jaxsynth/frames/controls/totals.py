"""Settle each zone's population, and see whether the tables agree about it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxsynth._backend.checks import number
from jaxsynth._backend.errors import InputError, InputWarning, warn
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth.frames.controls.geography import Geography
from jaxsynth.frames.controls.sets import ControlSet
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.labels import listing, match
from jaxsynth.frames.files.table import Table
from jaxsynth.integers.apportion import apportion
from jaxsynth.synthesis.design import Level


def zone_sizes(sets: Sequence[ControlSet], whole: bool) -> np.ndarray | None:
    """The number of records in each zone, from the first of these sets that counts them all."""
    for first in {each.counts_all: each for each in reversed(sets) if each.counts_all}.values():
        if (
            (first.targets % 1 > 0).any()
            and whole
            and np.allclose(first.targets.sum(axis=1), 1, atol=0.02)
        ):
            raise InputError(
                f"{first.table.name} holds shares, not counts. Give the population (--total)"
            )
    counting = _by_rank([each for each in sets if each.counts_all == "records"])
    if not counting:
        return None
    sizes = np.full(len(counting[0].zones), np.nan)
    for each in counting:
        sizes = np.where(np.isnan(sizes), each.targets.sum(axis=1), sizes)
        sizes = sizes if each.stated is None else np.where(np.isnan(sizes), each.stated, sizes)
    if (unknown := np.flatnonzero(np.isnan(sizes))).size:
        sizes[unknown] = np.max(
            [np.nansum(each.targets[unknown], axis=1) for each in counting], axis=0
        )
        zones = counting[0].zones
        warn(
            "No table gives the whole population of zone(s) "
            f"{listing([zones.labels[i] for i in unknown], 5, str)}. "
            f"It is taken to be the sum of the known cells: {number(sizes[unknown[0]])} for the "
            "first.",
            InputWarning,
        )
    limits.require_at_most("the largest zone's population", sizes.max(), limits.ZONE_POPULATION)
    return np.floor(sizes + 0.5) if whole else sizes


def _by_rank(sets: Sequence[ControlSet]) -> list[ControlSet]:
    """The most important first, and otherwise in the order given."""
    return sorted(sets, key=lambda each: -each.importance.min())


def with_partitions(sets: Sequence[ControlSet], in_use: np.ndarray) -> list[ControlSet]:
    """Join each run of a spec's controls that counts every record exactly once into one set."""
    joined: list[ControlSet] = []
    start = 0
    while start < len(sets):
        run, covered = [], np.zeros(int(in_use.sum()))
        for each in sets[start:]:
            values = each.entries[each.codes[in_use], 0]
            if (
                each.zones is not sets[start].zones
                or not np.isin(values + covered, (0, 1)).all()
                or (values < 0).any()
                or not each.importance[0]
            ):
                break
            if covered.all() and values.any():
                break
            run.append(each)
            covered += values
        if covered.all():
            codes = np.argmax([each.entries[each.codes, 0] for each in run], axis=0)
            joined.append(
                replace(
                    run[0],
                    title=run[0].title if len(run) == 1 else f"{run[0].title} to {run[-1].title}",
                    names=[each.names[0] for each in run],
                    targets=np.hstack([each.targets for each in run]),
                    importance=np.concatenate([each.importance for each in run]),
                    codes=codes,
                    entries=np.eye(len(run)),
                    counts_all="records",
                )
            )
            start += len(run)
        else:
            joined.append(sets[start])
            start += 1
    return joined


def _apportioned(each: ControlSet, totals: np.ndarray, whole: bool) -> ControlSet:
    """A set's targets read as shares, and turned into counts with these totals."""
    empty = np.isnan(each.targets).any(axis=1) | ((each.targets.sum(axis=1) == 0) & (totals > 0))
    if empty.any():
        zone = each.zones.name(int(np.argmax(empty)))
        raise InputError(f"{each.table.name}, {zone}: shares must be complete, and not all 0")
    scaled = each.targets * divide_or_zero(totals, each.targets.sum(axis=1))[:, None]
    counts = apportion(each.targets, totals).counts.astype(float) if whole else scaled
    return replace(each, targets=counts, stated=None)


def disagreements(
    sets: Sequence[ControlSet], geography: Geography, sizes: np.ndarray | None, inferred: bool
) -> tuple[list[np.ndarray], list[str]]:
    """By how much each level's zones must miss because totals differ, and what to say of it.

    A gross difference is an error. But if it was only `inferred` from the sample that the sets
    count everyone, it may be the sample that is lacking, so their misses are reported as any other.
    """
    names = [zones.level for zones in geography.levels]
    unavoidable = [np.zeros(len(zones)) for zones in geography.levels]
    messages = []
    for unit in "records", "persons":
        counting = sorted(
            _by_rank([s for s in sets if s.counts_all == unit]),
            key=lambda s: names.index(s.zones.level),
        )
        if not counting or counting[0].zones.level != names[0]:
            continue
        first = counting[0]
        finest = sizes if unit == "records" and sizes is not None else first.targets.sum(axis=1)
        for each in counting[1:]:
            level = names.index(each.zones.level)
            ours = Level(each.targets, geography.of_zone[level]).totals(finest[:, None])[:, 0]
            theirs = np.nansum(each.targets, axis=1)
            gap = np.where(
                np.isnan(each.targets).any(axis=1),
                np.maximum(theirs - ours, 0),
                np.abs(theirs - ours),
            )
            gap = np.where((gap > 0.999) & ((gap <= 0.05 * ours) | (not inferred)), gap, 0)
            if not gap.any():
                continue
            worst = int(np.argmax(gap))
            gross = gap > np.maximum(0.2 * np.maximum(ours, theirs), 10)
            worst = int(np.argmax(gross)) if gross.any() else worst
            said = (
                f"{each.zones.name(worst)}: {first.title} adds up to {number(ours[worst])} but "
                f"{each.title} to {number(theirs[worst])}"
            )
            drift = abs((np.sign(theirs - ours) * gap).sum())
            if gross.any() or drift > max(0.1 * np.nansum(ours), 2):
                ratio = max(ours[worst], theirs[worst]) / max(min(ours[worst], theirs[worst]), 1e-9)
                hint = (
                    'Is a "Total" row being counted?'
                    if abs(ratio - 2) < 0.05
                    else (
                        "Do the tables cover the same people? A table of some of them needs a "
                        "spec, and shares need a total"
                    )
                )
                raise InputError(f"{said} ({each.table.name}). {hint}")
            zones = listing([each.zones.labels[i] for i in np.flatnonzero(gap)], 10, str)
            messages.append(
                f"The totals differ in {np.count_nonzero(gap):,} zone(s): {zones}. In {said}. "
                f"The first sets the population, and {each.title} is met as closely as it can be."
            )
            unavoidable[level] += gap
    return unavoidable, messages


def as_shares(
    sets: list[ControlSet], geography: Geography, total: float | Table, whole: bool
) -> list[ControlSet]:
    """Apportion each table of records to the stated population of its zones."""
    zones = geography.levels[0]
    if not any(each.counts_all == "records" for each in sets):
        raise InputError(
            "total counts the sample's rows, but no table gives shares of those; tables of "
            "persons must hold counts"
        )
    if isinstance(total, Table):
        column = total.find(zones.level)
        values = [c for c in total.columns if c != column]
        if len(values) != 1:
            raise InputError(
                f"{total.name} must have one column of totals beside {zones.level!r}, not "
                f"{listing(values)}"
            )
        labels = (
            total.text(column).to_pylist() if column else [str(i + 1) for i in range(len(total))]
        )
        rows = match(zones.labels, labels, ids=True)
        if (rows < 0).any():
            raise InputError(f"{total.name} lacks {zones.name(int(np.argmax(rows < 0)))}")
        total.require_plain_counts(values)
        sizes = np.floor(total.numbers(values[0])[rows] + 0.5)
    else:
        sizes = np.full(len(zones), float(total))
    limits.require_at_most("the largest zone's population", sizes.max(), limits.ZONE_POPULATION)
    totals = {
        level.level: np.bincount(of_zone, sizes, len(level))
        for level, of_zone in zip(geography.levels, geography.of_zone, strict=True)
    }
    return [
        _apportioned(s, totals[s.zones.level], whole) if s.counts_all == "records" else s
        for s in sets
    ]


def report_gaps(sets: Sequence[ControlSet]) -> None:
    for each in sets:
        sums = each.targets.sum(axis=1)
        if each.stated is not None and (off := np.abs(sums - each.stated) > 0.999).any():
            zone = int(np.argmax(off))
            warn(
                f"{each.table.name}, {each.zones.name(zone)}: {each.title} adds up to "
                f"{number(sums[zone])}, not to its stated total of {number(each.stated[zone])}. "
                "The cells are used.",
                InputWarning,
            )
        if (gaps := np.argwhere(np.isnan(each.targets))).size:
            places = [f"{each.zones.name(zone)}, {each.names[i]}" for zone, i in gaps[:4]]
            warn(
                f"{each.table.name} has {len(gaps):,} empty or suppressed cell(s), which are left "
                f"uncontrolled: {'; '.join(places)}{'; ...' * (len(gaps) > 4)}.",
                InputWarning,
            )
