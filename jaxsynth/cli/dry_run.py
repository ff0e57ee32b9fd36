"""Say how a synthesis's files were read, and what the run would cost."""

from collections.abc import Iterator

import numpy as np

from jaxsynth._backend.calls.checks import number
from jaxsynth.frames.controls.sets import ControlSet
from jaxsynth.frames.files.labels import listing, several
from jaxsynth.frames.populations.costs import expected_costs
from jaxsynth.frames.populations.study import Study

_MOST_MATCHES, _MOST_SETS = 200, 3


def dry_run(study: Study, members: range, format: str) -> str:
    """Describe each table's zones, matches and totals, then the assumptions, then the costs."""
    return "\n".join(
        [*_sample(study), *_tables(study), *_assumed(study), _costs(study, members, format)]
    )


def _sample(study: Study) -> Iterator[str]:
    sample = study.sample
    if study.options.has_sample:
        weighted = f"weighted by {sample.weight!r}" if sample.weight else "not weighted"
        yield f"{sample.table.name}: {several(len(sample.table), 'record')}, {weighted}"
    if sample.persons is not None:
        linked = f"linked by {sample.household_id!r}"
        yield f"{sample.persons.name}: {several(len(sample.persons), 'person')}, {linked}"


def readings(study: Study) -> str:
    """Return a line for each control table, with its layout, zones, categories and total."""
    return "\n".join(_reading(study, sets) for sets in _by_table(study))


def _by_table(study: Study) -> list[list[ControlSet]]:
    """Group the sets of controls by the table and the level that they came from."""
    tables: dict[tuple[str, str], list[ControlSet]] = {}
    for each in study.sets:
        tables.setdefault((each.table.name, each.zones.level), []).append(each)
    return list(tables.values())


def _reading(study: Study, sets: list[ControlSet]) -> str:
    table, zones = sets[0].table, sets[0].zones
    source = f"from the column {zones.level!r}" if table.find(zones.level) else "with no column"
    layout = next((x.layout for x in study.margins if x.table.name == table.name), "by the spec")
    shares = ", as shares" if study.options.total is not None else ""
    parts = [_categories(each) for each in sets[:_MOST_SETS]]
    if others := sum(len(each.names) for each in sets[_MOST_SETS:]):
        parts.append(several(others, "more control"))
    return (
        f"{table.name}: {several(len(zones), 'zone')}, {source} ({listing(zones.labels, 2, str)}); "
        f"read {layout}{shares}; {'; '.join(parts)}."
    )


def _categories(each: ControlSet) -> str:
    """Describe a set of controls by its title, its size, its total and its first names."""
    total = number(round(float(np.nansum(each.targets)), 3))
    summary = f"{each.title}: {several(len(each.names), 'control')}, adding up to {total}"
    return f"{summary} ({listing(each.names, 2)})" if len(each.names) > 1 else summary


def _tables(study: Study) -> Iterator[str]:
    """Yield each table's reading, and below it what each of its headers was matched to."""
    sources = {(x.table.name, x.title): x.sources for x in study.margins}
    for sets in _by_table(study):
        yield f"\n{_reading(study, sets)}"
        if names := list(sets[0].zones.names):
            yield f"  The zones have their names in {listing(names)}."
        for each in sets:
            if len(sets) > 1:
                yield f"  {_categories(each)}"
            matches = list(sources.get((each.table.name, each.title), {}).items())
            yield from (f"    {header} -> {meaning}" for header, meaning in matches[:_MOST_MATCHES])
            if len(matches) > _MOST_MATCHES:
                yield f"    and {len(matches) - _MOST_MATCHES:,} more"


def _assumed(study: Study) -> Iterator[str]:
    lines = [f"  {'warning: ' if x.doubtful else ''}{x.message}" for x in study.assumptions]
    lines += [f"  warning: {remark}" for remark in study.remarks]
    yield "\nLeft out or assumed:" if lines else "\nNothing was left out or assumed."
    yield from lines


def _costs(study: Study, members: range, format: str) -> str:
    costs = expected_costs(study, len(members), format)
    seconds = costs.seconds
    time = f"{seconds:,.0f} s" if seconds < 120 else f"{seconds / 60:,.0f} min"
    return (
        f"\n{several(len(members), 'member')} of about {several(round(costs.records), 'record')}. "
        f"Expect about {time} on this machine's cores, {costs.memory / 1e9:,.1f} GB of memory and "
        f"{costs.disk / 1e6:,.0f} MB of files; zones that cannot be met take longer."
    )
