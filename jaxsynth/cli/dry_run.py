"""Say how a synthesis's files were read, and what the run would cost."""

from collections.abc import Iterator

import numpy as np

from jaxsynth._backend.checks import number
from jaxsynth.frames.files.labels import listing, several
from jaxsynth.frames.populations.costs import expected_costs
from jaxsynth.frames.populations.study import Study

_MOST_MATCHES = 200


def dry_run(study: Study, members: range, format: str) -> str:
    """Each table with its zones, matches and totals; then what was assumed; then the costs."""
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


def _tables(study: Study) -> Iterator[str]:
    sources = {(x.table.name, x.title): x.sources for x in study.margins}
    tables = {each.table.name: each for each in study.sets}
    for name, first in tables.items():
        zones = first.zones
        source = f"from the column {zones.level!r}" if first.table.find(zones.level) else "unnamed"
        named = f", with the names in {listing(list(zones.names))}" * bool(zones.names)
        shown = listing(zones.labels, 3)
        yield f"\n{name}: {several(len(zones), 'zone')}, {source}{named}: {shown}"
        for each in (each for each in study.sets if each.table.name == name):
            total = number(round(float(np.nansum(each.targets)), 3))
            yield f"  {each.title}: {several(len(each.names), 'control')}, adding up to {total}"
            matches = list(sources.get((name, each.title), {}).items())
            yield from (f"    {header} -> {meaning}" for header, meaning in matches[:_MOST_MATCHES])
            if len(matches) > _MOST_MATCHES:
                yield f"    and {len(matches) - _MOST_MATCHES:,} more"


def _assumed(study: Study) -> Iterator[str]:
    lines = [f"  {'warning: ' * each.doubtful}{each.message}" for each in study.assumptions]
    lines += [f"  warning: {remark}" for remark in study.remarks]
    yield from (
        ["\nLeft out or assumed:", *lines] if lines else ["\nNothing was left out or assumed."]
    )


def _costs(study: Study, members: range, format: str) -> str:
    costs = expected_costs(study, len(members), format)
    seconds = costs.seconds
    time = f"{seconds:,.0f} s" if seconds < 120 else f"{seconds / 60:,.0f} min"
    return (
        f"\n{several(len(members), 'member')} of about {several(round(costs.records), 'record')}. "
        f"Expect about {time} on this machine's cores, {costs.memory / 1e9:,.1f} GB of memory and "
        f"{costs.disk / 1e6:,.0f} MB of files; zones that cannot be met take longer."
    )
