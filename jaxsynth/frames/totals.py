"""Settle each zone's population, and see whether the tables agree about it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxsynth._backend.checks import number
from jaxsynth._backend.errors import InputError
from jaxsynth.ensembles.design import Level
from jaxsynth.frames import limits
from jaxsynth.frames.controls import ControlSet
from jaxsynth.frames.geography import Geography
from jaxsynth.frames.labels import listing
from jaxsynth.integers.apportionment import apportion


def zone_sizes(sets: Sequence[ControlSet], weights: np.ndarray) -> np.ndarray | None:
    """The number of records in each zone, from the first of these sets that counts them all."""
    counting = [each for each in sets if each.counts_all == "records"]
    if not counting:
        return None
    first = counting[0]
    sizes = first.targets.sum(axis=1)
    # With a suppressed cell, fall back on a stated total, on a later table, and at last on the
    # sample's share of the categories that are known.
    in_sample = (
        np.bincount(first.codes, weights, len(first.entries)) @ first.entries / weights.sum()
    )
    known = ~np.isnan(first.targets) @ in_sample
    guess = np.nansum(first.targets, axis=1) / np.where(known > 0, known, np.nan)
    for fallback in first.stated, *(each.targets.sum(axis=1) for each in counting[1:]), guess:
        sizes = sizes if fallback is None else np.where(np.isnan(sizes), fallback, sizes)
    if np.isnan(sizes).any():
        zone = first.zones.name(int(np.argmax(np.isnan(sizes))))
        raise InputError(f"{first.table.name}, {zone}: no table gives this zone's population")
    fractional = (first.targets % 1 > 0).any()
    if fractional and (
        np.allclose(sizes, 1, atol=0.02) or ((sizes > 0).all() and sizes.max() < 0.5)
    ):
        raise InputError(
            f"{first.table.name} holds shares, not counts. Give the population (--total)"
        )
    limits.require_at_most("the largest zone's population", sizes.max(), limits.ZONE_POPULATION)
    return np.asarray(np.floor(sizes + 0.5))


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


def apportioned(each: ControlSet, totals: np.ndarray) -> ControlSet:
    """A set's targets read as shares, and turned into whole counts with these totals."""
    empty = np.isnan(each.targets).any(axis=1) | ((each.targets.sum(axis=1) == 0) & (totals > 0))
    if empty.any():
        zone = each.zones.name(int(np.argmax(empty)))
        raise InputError(f"{each.table.name}, {zone}: shares must be complete, and not all 0")
    return replace(each, targets=apportion(each.targets, totals).counts.astype(float), stated=None)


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
            (s for s in sets if s.counts_all == unit), key=lambda s: names.index(s.zones.level)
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
