"""With no sample, every combination of the tables' labels is a record."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.controls.margins.read import Margin
from jaxsynth.frames.controls.sample import Sample
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.compatibility import TEXT
from jaxsynth.frames.files.labels import match, natural_order, suggest
from jaxsynth.frames.files.table import Table


def cross_product(margins: Sequence[Margin]) -> Sample:
    """Build a sample with one record for each cell of the full table, last attribute fastest."""
    labels: dict[str, list[str]] = {}
    for margin in margins:
        for axis, attribute in enumerate(margin.attributes):
            given = [cell[axis] for cell in margin.cells]
            listed = list(dict.fromkeys(given))
            known = labels.setdefault(attribute, [listed[i] for i in natural_order(listed)])
            has_counts = np.nansum(margin.counts, axis=0) > 0
            if (unknown := np.flatnonzero((match(given, known) < 0) & has_counts)).size:
                label = given[unknown[0]]
                raise InputError(
                    f"{margin.table.name} has {attribute} {label!r}, which an earlier table lacks. "
                    + suggest(label, known)
                )
    if not labels:
        raise InputError("with no sample, at least one table must have categories")
    shape = [len(known) for known in labels.values()]
    cells = math.prod(shape)
    limits.require_memory(
        f"the full table of {' × '.join(map(str, shape))} cells",
        32.0 * cells * (sum(len(margin.cells) for margin in margins) + len(shape)),
        "Use fewer attributes, or give a sample.",
    )
    codes = np.unravel_index(np.arange(cells), shape)
    frame = pd.DataFrame(
        {a: pd.array(labels[a], TEXT).take(c) for a, c in zip(labels, codes, strict=True)}
    )
    return Sample(Table("the tables", frame, np.arange(cells), is_text=True), np.ones(cells))
