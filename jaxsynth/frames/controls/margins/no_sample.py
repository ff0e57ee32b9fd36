"""Read a wide table's headers when there is no sample to say what they are."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.controls.margins.names import ANY, Name, is_constant_year, names_of
from jaxsynth.frames.controls.margins.roles import Roles
from jaxsynth.frames.controls.margins.sorting import Cell, Group, Sorter
from jaxsynth.frames.controls.margins.vocabulary import Vocabulary
from jaxsynth.frames.files.assumptions import doubt
from jaxsynth.frames.files.labels import flag, fold, listing

# Headers of a first column that suggest zones, and headers of any column that suggest a code.
_ZONE_NAME = re.compile(r"(\b|_)(id|code|zone|tract|ward|area|taz|block|district|region|geoid)$")
_CODE_NAME = re.compile(r"(\b|_)(id|code|geoid|fips)$")


def attributes_from_headers(
    roles: Roles, vocabulary: Vocabulary, counts: np.ndarray
) -> list[tuple[str, Group]]:
    """Group the columns of counts by attribute, and return each attribute's name and columns.

    A header such as `age=0-15` names its attribute. The others belong to one that is named after
    the file. `counts` has the shape (columns, observations).
    """
    table, names = roles.table, names_of(roles.values)
    vocabulary.unnamed += 1
    default = Path(table.name.rpartition("#")[2]).stem
    default = default if table.sha256 else f"attribute_{vocabulary.unnamed}"
    if len(names) > 1 and "=" not in roles.values[0] and not (roles.zone or roles.keys):
        _require_no_ids(roles, counts[0])
    attributes: dict[str, dict[int, Name]] = {}
    for at in _without_ids_and_dates(roles, counts):
        attribute, name = _apart(names[at], names)
        attributes.setdefault(attribute or default, {})[at] = name
    sorter, margins = Sorter(table.name, names, counts), []
    sorter.undecided = [at for headers in attributes.values() for at in headers]
    for attribute, headers in attributes.items():
        if not all(name.is_total for name in headers.values()):
            group = sorter.take_all(labels_from_names(headers))
            if attribute == default:
                _require_one_attribute(roles, list(group.cells), counts)
            margins.append((vocabulary.named(attribute), group))
    sorter.explain()
    sorter.record()
    return margins


def labels_from_names(names: dict[int, Name]) -> dict[int, Cell]:
    """Label each category by its last part, or by all of its parts if the last is not unique."""
    is_hierarchy = len({name.parts[0] for name in names.values() if name.parts}) < len(names)
    if not is_hierarchy:
        return {at: (name.text,) for at, name in names.items()}
    last = [name.last for name in names.values()]
    return {
        at: (x.last if last.count(x.last) == 1 else ": ".join(x.parts),) for at, x in names.items()
    }


def _apart(name: Name, names: Sequence[Name]) -> tuple[str, Name]:
    """Split a header into the attribute that it begins with, if any, and the rest."""
    upper, named, lower = name.text.partition("=")
    if named and upper[-1:] not in "<>" and name.parts[:1] == Name.of(upper).parts[:1]:
        return upper.strip(), Name.of(lower.strip())
    firsts = {each.parts[:1] for each in names}
    if len(firsts) == 1 and name.path[0] != ANY and all(len(each.parts) > 1 for each in names):
        return name.parts[0], name
    return "", name


def _without_ids_and_dates(roles: Roles, counts: np.ndarray) -> list[int]:
    """Return the columns of counts, less those that look like a code or a year."""
    odd = [
        at
        for at, header in enumerate(map(fold, roles.values))
        if is_constant_year(counts[at]) or ("=" not in header and _CODE_NAME.search(header))
    ]
    if 0 < len(odd) < len(counts):
        headers = listing([roles.values[at] for at in odd])
        doubt(f"{roles.table.name}: {headers} looks like a date or a code, and is left out.")
        return [at for at in range(len(counts)) if at not in odd]
    return list(range(len(counts)))


def _require_no_ids(roles: Roles, first: np.ndarray) -> None:
    """Refuse a first column that looks like ids of zones, by its header or its values."""
    steps, (header, *others) = np.diff(first), roles.values
    if _ZONE_NAME.search(fold(header)) or (steps.size > 1 and (steps == 1).all()):
        raise InputError(
            f"{roles.table.name}: is column {header!r} a category? If it holds zones, say so "
            f"({flag('zone', header)}); if labels, name the counts ({flag('count', others[-1])}); "
            "if counts, write the headers as attribute=label"
        )


def _require_one_attribute(roles: Roles, columns: list[int], counts: np.ndarray) -> None:
    """Refuse `columns` whose first few add up to the same as the rest, as two attributes would."""
    running = np.cumsum(counts[columns], axis=0)
    for cut in range(2, len(columns) - 1):
        if (2 * running[cut - 1] == running[-1]).all():
            said = (
                f"{roles.table.name}: the columns from {roles.values[columns[cut]]!r} on add up to "
                "the same as those before. If they are another attribute, write the headers as "
                "attribute=label"
            )
            if len(set(running[-1])) > 1:
                raise InputError(said)
            if len(set(counts[columns].ravel())) == counts[columns].size and running[-1].max() > 30:
                doubt(f"{said}.")
