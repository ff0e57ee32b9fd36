"""Check the reading of the control tables by its effects, as a careful person would.

Nothing here knows a layout or a language. Each check compares what was read with the sample, or
with itself, so it also catches the misreadings that the reader has no rule for. Records
that lie in no category of a table are told of in `unlisted`, which also decides their targets.
"""

import re
from collections.abc import Sequence

import numpy as np

from jaxsynth._backend.checks import number
from jaxsynth.frames.controls.margins.keys import attribute_of, holds_bands
from jaxsynth.frames.controls.margins.read import Margin
from jaxsynth.frames.controls.margins.vocabulary import Vocabulary
from jaxsynth.frames.controls.sample import Sample
from jaxsynth.frames.controls.sets import ControlSet
from jaxsynth.frames.controls.zones import unnamed_ids
from jaxsynth.frames.files.assumptions import doubt
from jaxsynth.frames.files.labels import flag, fold, listing
from jaxsynth.frames.files.numerals import SCALES
from jaxsynth.frames.files.table import UNNAMED
from jaxsynth.frames.files.total_rows import adds_up

UNLIKE, FACTOR = "is very unlike the sample", "a factor of about"
_APART = 0.45
"""A table is unlike the sample if this share of it, beyond chance, is in other categories."""
_TELL_TALES = {1e-6: 0.15, 1e-3: 0.15, 2: 0.06, 3: 0.06, 100: 0.06, 1e3: 0.15, 1e6: 0.15}
"""Ratios of a population to the sample's weights, and how near to them counts. Few are below 1,
since a sample is often that of a larger area."""
_FAR_FEWER = 0.02
"""Fractions that add up to a smaller share of the weights than this are in some other unit."""
_LEAST_TOTAL = 100
"""A smaller zone is about the sum of others too often by chance."""
_LEAST_EXPANSION = 2
"""Weights with a smaller mean are relative, and say nothing of the population's size."""


def check_reading(
    sets: Sequence[ControlSet], sample: Sample, weights: np.ndarray, population: float | None
) -> None:
    """Doubt each table that is unlike the sample under `weights`, which are scaled to the zones."""
    # Kish's effective size says how far chance alone may take the sample from the truth.
    effective = weights.sum() ** 2 / (weights @ weights) if weights.any() else 1.0
    for each in sets:
        ours = np.bincount(each.codes, weights, len(each.names) if each.entries is None else 0)
        ours = ours if each.entries is None else ours @ each.entries[: len(ours)]
        if each.counts_all:
            _check_shares(each, ours, effective)
        elif population and each.importance.any():
            _check_amount(each, float(ours[0]), population, effective)


def _check_shares(each: ControlSet, ours: np.ndarray, effective: float) -> None:
    """Compare the table's shares, over all zones, with those of the records that it lists."""
    listed = ~np.isnan(each.targets).all(axis=0)
    listed &= True if each.unlisted is None else ~each.unlisted.controls
    complete = each.targets[~np.isnan(each.targets[:, listed]).any(axis=1)]
    theirs, ours = complete[:, listed].sum(axis=0), ours[listed]
    if not (theirs.any() and ours.any()):
        return
    chance = np.sqrt(len(ours) / min(effective, theirs.sum()))
    theirs, ours = theirs / theirs.sum(), ours / ours.sum()
    if np.abs(theirs - ours).sum() / 2 > _APART + chance / 2:
        worst = int(np.argmax(np.abs(theirs - ours)))
        doubt(
            f"{each.table.name}: {each.title} {UNLIKE}. "
            f"{np.array(each.names)[listed][worst]} is {theirs[worst]:.0%} of the table, but "
            f"{ours[worst]:.0%} of the sample. If they use their labels for other things, say "
            "what the table calls the sample's values (--recode)."
        )


def _check_amount(each: ControlSet, ours: float, population: float, effective: float) -> None:
    """Compare a control of a spec with what the sample would give a population of that size."""
    theirs = each.targets.sum()
    apart = abs(theirs - ours) / max(abs(theirs), abs(ours), population)
    if apart > _APART + 2 / np.sqrt(min(effective, population)):
        doubt(
            f"{each.table.name}: {each.title} {UNLIKE}. It adds up to "
            f"{number(theirs)}, where the sample would give {number(round(ours))}. Check its "
            "expression, its control_field and their units."
        )


def check_size(first: ControlSet, sample: Sample, population: float, remedy: str) -> None:
    """Compare the population, which the `first` table sets, with the sum of the weights."""
    weights = sample.weights.sum()
    said = (
        f"{first.table.name} adds up to {number(round(population, 1))}, and the sample's weights "
        f"to {number(round(weights))}"
    )
    near = [x for x, slack in _TELL_TALES.items() if abs(population / weights / x - 1) < slack]
    if near and sample.weights[sample.weights > 0].mean() >= _LEAST_EXPANSION:
        factor = round(max(near[0], 1 / near[0]))
        question = "Is everyone counted once?" if factor < 10 else "Are they in the same unit?"
        doubt(f"{said}: {FACTOR} {number(factor)}. {question} If not, correct the table{remedy}.")
    elif population < _FAR_FEWER * weights and (first.targets % 1 > 0).mean() > 0.5:
        doubt(f"{said}. If its fractions are of thousands or the like, multiply them{remedy}.")


def check_scale(sets: Sequence[ControlSet], margins: Sequence[Margin], remedy: str) -> None:
    """Doubt counts whose title, unit or header says that they are in thousands or millions."""
    for name, table in {each.table.name: each.table for each in sets}.items():
        used = {header for each in margins if each.table.name == name for header in each.sources}
        texts = [*table.units(), *(column for column in table.columns if column in used)]
        for factor, pattern in SCALES.items():
            if text := next((x for x in texts if re.search(pattern, fold(x))), None):
                doubt(
                    f"{name} says {text!r}, but its counts are used as they are. Multiply them "
                    f"by {number(factor)} and remove that unit{remedy}."
                )


def check_zone_labels(margins: Sequence[Margin], vocabulary: Vocabulary) -> None:
    """Doubt zones that are bands of a column of the sample or, if they have no header, labels."""
    table, zones = margins[0].table, margins[0].zones
    taken = [name for each in margins for name in each.attributes]
    column = table.find(zones.level) or unnamed_ids(table)
    if not column or len(zones) < 2 or not (column in UNNAMED or holds_bands(table, column)):
        return
    if attribute := attribute_of(table, column, taken, vocabulary):
        doubt(
            f"{table.name}: {column!r} is taken for zones, but {listing(zones.labels, 3)} fit the "
            f"sample's {attribute!r}. Name it for that ({flag('rename', f'{column}={attribute}')}) "
            f"or say that it holds the zones ({flag('zone', column)})."
        )


def check_zones(sets: Sequence[ControlSet]) -> None:
    """Doubt the largest zone, and any copies of it, if it is about the sum of all the others."""
    zones, counts = sets[0].zones, np.nan_to_num(np.hstack([each.targets for each in sets]))
    whole = counts[np.argmax(counts.sum(axis=1))]
    largest = np.isclose(counts, whole, rtol=0.02).all(axis=1)
    others = counts[~largest & counts.any(axis=1)]
    if len(others) > 2 and whole.sum() >= _LEAST_TOTAL and adds_up(whole, others):
        labels = [zones.labels[i] for i in np.flatnonzero(largest)]
        doubt(
            f"{sets[0].table.name}: {zones.level} {labels[0]!r} is about the sum of the other "
            'zones, and is used like them. If it is their total, label it "Total" or remove it.'
            + (f" The same goes for {listing(labels[1:])}." if labels[1:] else "")
        )
