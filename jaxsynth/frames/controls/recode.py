"""Read the option `recode`, which maps the sample's values to the control tables' labels."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.controls.sample import Sample
from jaxsynth.frames.files.assumptions import doubt
from jaxsynth.frames.files.labels import as_label, listing, match
from jaxsynth.frames.files.table import Table


def read_recode(
    given: Mapping[Any, Any] | Table | None, sample: Sample
) -> dict[str, dict[str, str]]:
    """Return, for each recoded column of the sample or its persons, the label of each value."""
    recode: dict[str, dict[str, str]] = {}
    for name, value, label in _triples(given):
        table = next((each for each in sample.tables if each.find(name)), sample.table)
        labels = recode.setdefault(table.column(name, "recode"), {})
        if labels.setdefault(value, label) != label:
            raise InputError(f"recode gives {name} {value!r} both {labels[value]!r} and {label!r}")
    for column, labels in recode.items():
        table = next(each for each in sample.tables if column in each.columns)
        values = [*table.categories(column)[1], *table.value_labels.get(column, {}).values()]
        if (match(values, list(labels)) < 0).all():
            doubt(
                f"recode changes nothing in {column!r}, which has {listing(values)} and not "
                f"{listing(list(labels))}."
            )
    return recode


def _triples(given: Mapping[Any, Any] | Table | None) -> Sequence[tuple[str, str, str]]:
    """List a recode, given as a table or a mapping, as (column, value, label)."""
    if isinstance(given, Table):
        cells = (given.text(given.column(x)).to_pylist() for x in ("column", "value", "label"))
        return list(zip(*cells, strict=True))
    if not all(isinstance(labels, Mapping) for labels in (given or {}).values()):
        example = {"sex": {"M": "Male"}}
        raise InputError(f"recode must be like {example}, or a table, not {given!r}")
    return [
        (str(column), "" if value is None or value != value else as_label(value), as_label(label))
        for column, labels in (given or {}).items()
        for value, label in labels.items()
    ]
