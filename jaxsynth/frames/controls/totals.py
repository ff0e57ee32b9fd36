"""Settle each zone's population, and say where a table's cells fall short of it."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from jaxsynth._backend.calls.checks import number
from jaxsynth._backend.errors import InputError
from jaxsynth.frames.controls.sets import ControlSet
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.assumptions import doubt, note
from jaxsynth.frames.files.labels import listing
from jaxsynth.frames.files.total_rows import common_unit


def zone_sizes(sets: Sequence[ControlSet], whole: bool) -> np.ndarray | None:
    """Return each zone's number of records, or `None` if no set of controls gives it.

    It comes from the most important set that counts every record and has no standard errors. Where
    that has an empty cell, its stated total is used, or else the next such set. With `whole`, the
    result is rounded to whole numbers.
    """
    for unit in dict.fromkeys(each.counts_all for each in reversed(sets) if each.counts_all):
        first = next(each for each in sets if each.counts_all == unit)
        has_fractions = (first.targets % 1 > 0).any()
        if whole and has_fractions and np.allclose(first.targets.sum(axis=1), 1, atol=0.02):
            name = first.table.name
            raise InputError(
                f"{name} holds shares, not counts. Give each zone's population (--total)"
            )
    counting = _exact_counts(sets)
    if not counting:
        return None
    sizes = np.full(len(counting[0].zones), np.nan)
    for each in counting:
        sizes = np.where(np.isnan(sizes), each.targets.sum(axis=1), sizes)
        sizes = sizes if each.stated is None else np.where(np.isnan(sizes), each.stated, sizes)
    if (unknown := np.flatnonzero(np.isnan(sizes))).size:
        known_sums = [np.nansum(each.targets[unknown], axis=1) for each in counting]
        sizes[unknown] = np.max(known_sums, axis=0)
        zones = counting[0].zones
        doubt(
            "No table gives the whole population of zone(s) "
            f"{listing([zones.labels[i] for i in unknown], 5, str)}. "
            f"It is taken to be the sum of the known cells: {number(sizes[unknown[0]])} for the "
            "first."
        )
    limits.require_at_most("the largest zone's population", sizes.max(), limits.ZONE_POPULATION)
    first = counting[0]
    if whole and (split := np.flatnonzero(np.abs(sizes - sizes.round()) > 1e-6)).size:
        note(
            f"{first.table.name}, {first.zones.name(split[0])}: the population of "
            f"{number(sizes[split[0]])} is rounded to whole people, as in {split.size:,} zone(s)."
        )
    return np.floor(sizes + 0.5) if whole else sizes


def sizing_cells(sets: Sequence[ControlSet]) -> np.ndarray:
    """Mark the cells that `zone_sizes` adds up, as (zones, controls of all the sets)."""
    counting = _exact_counts(sets)
    chosen = np.full(len(sets[0].zones), -1)
    if counting:
        whole = np.array([~np.isnan(each.targets).any(axis=1) for each in counting])
        largest = np.argmax([np.nansum(each.targets, axis=1) for each in counting], axis=0)
        chosen = np.where(whole.any(axis=0), whole.argmax(axis=0), largest)
    ranks = {id(each): rank for rank, each in enumerate(counting)}
    used = [(chosen == ranks.get(id(each), -2))[:, None] & ~np.isnan(each.targets) for each in sets]
    return np.hstack(used)


def _exact_counts(sets: Sequence[ControlSet]) -> list[ControlSet]:
    """Return the sets that count every record and have no standard errors, most important first."""
    return by_rank([each for each in sets if each.counts_all == "records" and not each.uncertain])


def by_rank(sets: Sequence[ControlSet]) -> list[ControlSet]:
    """Sort sets with the most important first, and otherwise in the order given."""
    return sorted(sets, key=lambda each: -each.importance.min())


def with_partitions(sets: Sequence[ControlSet], in_use: np.ndarray) -> list[ControlSet]:
    """Join consecutive controls of a spec into one set, if they count every record exactly once.

    Such a run can then be treated like a control table. `in_use` marks the records with a weight.
    An *empty* control, which no record has, fits in any run. It is joined only if it is a further
    category of that run, since its target then adds to the population.
    """
    totals = [each for each in sets if (each.dense(in_use) == 1).all()]
    joined, waiting = list[ControlSet](), list(sets)
    while waiting:
        run, covered = [], np.zeros(int(in_use.sum()))
        for each in waiting:
            values = each.dense(in_use)[:, 0]
            counts_once = (values >= 0).all() and np.isin(values + covered, (0, 1)).all()
            if each.zones is not waiting[0].zones or not counts_once or not each.importance[0]:
                break
            run.append(each)
            covered += values
        chosen = _categories(run, in_use, totals) if covered.all() else []
        first_is_category = 0 in chosen
        if first_is_category:
            joined.append(_as_one([run[i] for i in chosen]))
            waiting[: len(run)] = [each for i, each in enumerate(run) if i not in chosen]
        else:
            joined.append(waiting.pop(0))
    return joined


def _categories(run: list[ControlSet], in_use: np.ndarray, totals: list[ControlSet]) -> list[int]:
    """Return the positions of the controls in a run that are categories of one table.

    All that count some record are. An empty control is too if it reads one of their columns and
    does not overlap them, which is tested on the rows that were made up for it. `totals` are the
    controls that count every record.
    """
    chosen = [i for i, each in enumerate(run) if each.dense(in_use).any()]
    empty = [i for i in range(len(run)) if i not in chosen]
    if len(chosen) == 1:
        # A control that counts everyone and is more important than its neighbours is their total.
        rank = run[chosen[0]].importance[0]
        empty = [i for i in empty if rank <= run[i].importance[0] and rank < np.inf]
    columns = frozenset[str]().union(*(run[i].about for i in chosen))
    counted = {row for i in chosen for row in run[i].made_up}
    may_be_table = len(chosen) > 1
    # The widest goes first, so that "4 or more" is preferred to "exactly 5".
    for i in sorted(empty, key=lambda i: -len(run[i].made_up)):
        about, rows = run[i].about, run[i].made_up
        shares_a_column = bool(about & columns)
        can_be_judged = bool(rows) or about <= columns
        counts_new_rows_once = counted.isdisjoint(rows) and set(rows.values()) <= {1}
        if shares_a_column and can_be_judged and counts_new_rows_once:
            chosen.append(i)
            counted.update(rows)

    def adds_up(positions: Iterable[int]) -> bool:
        sums = sum(run[i].targets for i in positions)
        return any(s.zones is run[0].zones and np.allclose(s.targets, sums) for s in totals)

    # Categories that each have a column of their own are known only by adding up to a total.
    if may_be_table and not adds_up(chosen) and adds_up(range(len(run))):
        return list(range(len(run)))
    return sorted(chosen)


def _as_one(run: list[ControlSet]) -> ControlSet:
    """Join single controls that count every record once into one set."""
    return replace(
        run[0],
        title=run[0].title if len(run) == 1 else f"{run[0].title} to {run[-1].title}",
        names=[each.names[0] for each in run],
        targets=np.hstack([each.targets for each in run]),
        importance=np.concatenate([each.importance for each in run]),
        codes=np.argmax([each.dense(slice(None))[:, 0] for each in run], axis=0),
        entries=None,
        variances=np.hstack([each.all_variances for each in run]),
        counts_all="records",
    )


def total_control(sets: Sequence[ControlSet], in_use: np.ndarray) -> ControlSet | None:
    """Return the control of a spec that states a level's population, or `None`.

    That control counts every record once, and is the most important of those that count anyone.
    This does not rely on `with_partitions`, so it can serve as an independent check on a result.
    """
    first = next((each for each in by_rank(sets) if each.dense(in_use).any()), None)
    if first is None or first.uncertain or (first.dense(in_use) != 1).any():
        return None
    rank = first.importance[0]
    # If an equally important empty control reads the same column, this may be just a category.
    has_peer = any(
        each.importance[0] >= rank and each.about & first.about and not each.dense(in_use).any()
        for each in sets
    )
    return None if not rank or (has_peer and rank < np.inf) else first


def report_gaps(sets: Sequence[ControlSet]) -> None:
    """Warn of cells that do not add up to their table's stated total, and of empty cells."""
    for each in sets:
        sums = each.targets.sum(axis=1)
        if each.stated is not None and (off := np.abs(sums - each.stated) > 0.999).any():
            zone = int(np.nanargmax(np.abs(sums - each.stated)))
            # Some offices round every count, and the total apart, to a multiple of 3, 5 or 10.
            unit = common_unit(np.nan_to_num(np.column_stack([each.targets, each.stated])))
            most = unit * (len(each.names) + 1) / 2
            rounded = unit in (3, 5, 10) and abs(sums[zone] - each.stated[zone]) <= most
            doubt(
                f"{each.table.name}, {each.zones.name(zone)}: {each.title} adds up to "
                f"{number(sums[zone])}, not to its stated total of {number(each.stated[zone])}. "
                f"The cells are used, as in {off.sum():,} such zone(s).",
                stops=not rounded,
            )
        if (gaps := np.argwhere(np.isnan(each.targets))).size:
            places = [f"{each.zones.name(zone)}, {each.names[i]}" for zone, i in gaps[:4]]
            doubt(
                f"{each.table.name} has {len(gaps):,} empty or suppressed cell(s), which are left "
                f"uncontrolled: {'; '.join(places)}{('; ...' if len(gaps) > 4 else '')}."
            )
