"""Check the reading of the control tables by its effects, as a careful person would.

Nothing here knows a layout or a language. Each check compares what was read with the sample, or
with itself, so it also catches the misreadings that the reader has no rule for. Records
that lie in no category of a table are told of in `unlisted`, which also decides their targets.
"""

from collections.abc import Sequence

import numpy as np

from jaxsynth._backend.checks import number
from jaxsynth.frames.controls.margins.keys import attribute_of
from jaxsynth.frames.controls.margins.read import Margin
from jaxsynth.frames.controls.margins.vocabulary import Vocabulary
from jaxsynth.frames.controls.sample import Sample
from jaxsynth.frames.controls.sets import ControlSet
from jaxsynth.frames.controls.sums import adds_up
from jaxsynth.frames.controls.zones import unnamed_ids
from jaxsynth.frames.files.assumptions import doubt
from jaxsynth.frames.files.labels import flag, listing

UNLIKE = "is very unlike the sample"
_APART = 0.45
"""A table is unlike the sample if this share of it, beyond chance, is in other categories."""
_TELL_TALES = {
    2: (0.04, "Is everyone counted twice, or only half of them?"),
    3: (0.04, "Are totals counted with their parts?"),
    1e3: (0.15, "Is one of them in thousands?"),
    1e6: (0.15, "Is one of them in millions?"),
}
"""Factors between a population and the sample's weights, how near to them counts, and why."""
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


def check_size(first: ControlSet, sample: Sample, population: float) -> None:
    """Compare the population, which the `first` table sets, with the sum of the weights."""
    said = f"{first.table.name} adds up to {number(round(population, 1))}"
    ratio = population / sample.weights.sum()
    if population and sample.weights[sample.weights > 0].mean() >= _LEAST_EXPANSION:
        for factor, (tolerance, question) in _TELL_TALES.items():
            if abs(max(ratio, 1 / ratio) / factor - 1) < tolerance:
                doubt(
                    f"{said}, and the sample's weights to {number(round(sample.weights.sum()))}: "
                    f"a factor of about {number(factor)}. {question} To use only the table's "
                    "shares, give the population (--total)."
                )


def check_zone_labels(margins: Sequence[Margin], vocabulary: Vocabulary) -> None:
    """Doubt zones that no header names, if their labels are those of a column of the sample."""
    table, zones = margins[0].table, margins[0].zones
    taken = [name for each in margins for name in each.attributes]
    column = None if table.find(zones.level) else unnamed_ids(table)
    attribute = column and len(zones) > 1 and attribute_of(table, column, taken, vocabulary)
    if attribute:
        doubt(
            f"{table.name}: its first column is taken for zones, but {listing(zones.labels, 3)} "
            f"fit the sample's {attribute!r}. Name it for that "
            f"({flag('rename', f'{column}={attribute}')}), or for the zones "
            f"({flag('rename', f'{column}={zones.level}')})."
        )


def check_zones(sets: Sequence[ControlSet]) -> None:
    """Doubt the largest zone, and any copies of it, if it is about the sum of all the others."""
    zones, counts = sets[0].zones, np.nan_to_num(np.hstack([each.targets for each in sets]))
    whole = counts[np.argmax(counts.sum(axis=1))]
    largest = np.isclose(counts, whole, rtol=0.01).all(axis=1)
    others = counts[~largest & counts.any(axis=1)]
    if len(others) > 2 and whole.sum() >= _LEAST_TOTAL and adds_up(whole, others):
        labels = listing([zones.labels[i] for i in np.flatnonzero(largest)])
        doubt(
            f"{sets[0].table.name}: {zones.level} {labels} is about the sum of the other zones, "
            'and is used like them. If it is their total, label it "Total" or remove it.'
        )
