"""Check that the control tables, as they were read, are plausible.

Nothing here knows a layout or a language. Each check compares what was read with the sample, or
with itself, so it also catches the misreadings that the reader has no rule for. Records that lie in
no category of a table are reported by `unlisted`, which also decides their targets.
"""

from collections.abc import Sequence

import numpy as np

from jaxsynth._backend.calls.checks import number
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth.frames.controls.margins.keys import attribute_of, holds_bands
from jaxsynth.frames.controls.margins.read import Margin
from jaxsynth.frames.controls.margins.spellings import read_band
from jaxsynth.frames.controls.margins.vocabulary import Vocabulary
from jaxsynth.frames.controls.sample import Sample
from jaxsynth.frames.controls.sets import ControlSet
from jaxsynth.frames.controls.zones import unnamed_ids
from jaxsynth.frames.files.assumptions import doubt
from jaxsynth.frames.files.labels import flag, listing
from jaxsynth.frames.files.numerals import scale_in
from jaxsynth.frames.files.table import UNNAMED
from jaxsynth.frames.files.total_rows import adds_up

UNLIKE, FACTOR = "is very unlike the sample", "a factor of about"
_APART = 0.45
"""A table is unlike the sample if this share of it, beyond chance, is in other categories."""
_TELL_TALES = {1e-6: 0.15, 1e-3: 0.15, 2: 0.06, 3: 0.06, 100: 0.06, 1e3: 0.15, 1e6: 0.15}
"""Ratios of the population to the sum of the weights that suggest a mistake, and their tolerances.

Few are below 1, since a sample is often that of a larger area.
"""
_FAR_FEWER = 0.02
"""Fractions that add up to a smaller share of the weights than this are in some other unit."""
_LEAST_TOTAL = 100
"""A smaller zone is about the sum of others too often by chance."""
_LEAST_EXPANSION = 2
"""Weights with a smaller mean are relative, and say nothing of the population's size."""
_SAME = 1.25
"""Weights that add up to within this factor of the population stand for it."""
_FEW_CELLS = 6
"""In a smaller table, the number of decimals is no sign of its unit."""
_A_LITTLE_ABOVE, _FAR_ABOVE = 1.1, 10
"""A total may be a little above its zones' sum, if some people have no zone, or far above it.

The second is the case of a country that is listed with a few of its districts.
"""


def check_reading(
    sets: Sequence[ControlSet], sample: Sample, weights: np.ndarray, population: float | None
) -> None:
    """Warn of each table that is unlike the sample under `weights`, scaled to the zones."""
    # Kish's effective size says how far chance alone may take the sample from the truth.
    effective = weights.sum() ** 2 / (weights @ weights) if weights.any() else 1.0
    # A few zones may be unlike their country, and an unweighted sample unlike anything.
    mistaken_size = _tell_tale(_to_weights(sample, population))
    same_people = weights_agree(sample, population) or bool(mistaken_size)
    for each in sets:
        ours = np.bincount(each.codes, weights, len(each.names) if each.entries is None else 0)
        ours = ours if each.entries is None else ours @ each.entries[: len(ours)]
        if each.counts_all:
            _check_shares(each, ours, effective, same_people)
        elif population and each.importance.any():
            _check_amount(each, float(ours[0]), population, effective)


def _to_weights(sample: Sample, population: float | None) -> float:
    """Return the population over the sum of the weights, or NaN if the weights are relative."""
    expands = sample.weights[sample.weights > 0].mean() >= _LEAST_EXPANSION
    return float(population / sample.weights.sum()) if population and expands else np.nan


def _tell_tale(ratio: float) -> float | None:
    """Return the suspicious ratio, such as 2 or 1,000, that `ratio` is near, if any."""
    return next((x for x, slack in _TELL_TALES.items() if abs(ratio / x - 1) < slack), None)


def _check_shares(each: ControlSet, ours: np.ndarray, effective: float, same_people: bool) -> None:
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
        coded = all(name.rpartition("=")[2].isdecimal() for name in np.array(each.names)[listed])
        doubt(
            f"{each.table.name}: {each.title} {UNLIKE}. "
            f"{np.array(each.names)[listed][worst]} is {theirs[worst]:.0%} of the table, but "
            f"{ours[worst]:.0%} of the sample. If they use their labels for other things, say "
            "what the table calls the sample's values (--recode).",
            stops=same_people or coded,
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
    if near := _tell_tale(_to_weights(sample, population)):
        factor = round(max(near, 1 / near))
        question = "Is everyone counted once?" if factor < 10 else "Are they in the same unit?"
        doubt(f"{said}: {FACTOR} {number(factor)}. {question} If not, correct the table{remedy}.")
        return
    # Statistical offices give counts in thousands with one or two decimals. Projections have many
    # decimals, and halves come from splitting a count.
    counts = first.targets[first.targets > 0]
    tenths, hundredths = (np.allclose(counts, counts.round(n), 0, 1e-6) for n in (1, 2))
    per_cent = np.allclose(first.targets.sum(axis=1), 100, atol=1)
    if not hundredths or (counts % 0.5 > 0).sum() <= len(counts) / 2:
        return
    unweighted = np.isnan(_to_weights(sample, population))
    question = f"If its fractions are of thousands or the like, multiply them{remedy}."
    if population < _FAR_FEWER * weights:
        doubt(f"{said}. {question}", stops=1e3 * population < _SAME * weights)
    elif tenths and unweighted and len(counts) >= _FEW_CELLS and not per_cent:
        # A title may give the unit in words that are not known.
        doubt(f"{first.table.name} has one decimal. {question}", bool(first.table.captions))


def check_scale(
    sets: Sequence[ControlSet], margins: Sequence[Margin], borne_out: bool, remedy: str
) -> None:
    """Warn of counts whose title, unit or header says that they are in thousands or millions.

    `borne_out` says that the sample's weights agree with the counts. A strict run then goes on.
    """
    for name, table in {each.table.name: each.table for each in sets}.items():
        texts = table.units()
        for margin in (each for each in margins if each.table.name == name):
            headers = [column for column in table.columns if column in margin.sources]
            # In a band, as `1000 ou mais`, a thousand is a unit only if every band has it.
            bands = [x for x in headers if read_band(x.rpartition("=")[2])]
            everywhere = all(map(scale_in, bands))
            texts += [x for x in headers if everywhere or x not in bands]
        for text in texts:
            if factor := scale_in(text):
                doubt(
                    f"{name} says {text!r}, but its counts are used as they are. Multiply them "
                    f"by {number(factor)} and remove that unit{remedy}.",
                    stops=not borne_out,
                )
                break


def weights_agree(sample: Sample, population: float | None) -> bool:
    """Whether the sample's weights add up to about the population."""
    return 1 / _SAME < _to_weights(sample, population) < _SAME


def check_zone_labels(margins: Sequence[Margin], vocabulary: Vocabulary) -> None:
    """Warn if the zones look like an attribute's bands or, with no header, like its labels."""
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
    """Warn if the largest zone, or a copy of it, looks like a total of all the others."""
    zones, counts = sets[0].zones, np.hstack([each.targets for each in sets])
    top = int(np.argmax(np.nansum(counts, axis=1)))
    counts = counts[:, ~np.isnan(counts[top])]
    whole, gaps = counts[top], np.isnan(counts)
    # Fill each suppressed cell with the share of its zone that it has in the largest zone.
    sizes = divide_or_zero(np.nansum(counts, axis=1), ~gaps @ whole)
    counts = np.where(gaps, np.outer(sizes, whole), counts)
    largest = np.isclose(counts, whole, rtol=0.02).all(axis=1)
    others = counts[~largest & counts.any(axis=1)]
    if len(others) < 3 or whole.sum() < _LEAST_TOTAL:
        return
    labels = [zones.labels[i] for i in np.flatnonzero(largest)]
    said = f"{sets[0].table.name}: {zones.level} {labels[0]!r} is"
    advice = 'zones, and is used like them. If it is their total, label it "Total" or remove it.'
    advice += f" The same goes for {listing(labels[1:])}." if labels[1:] else ""
    at_an_end = zones.rows[top] in (zones.rows.min(), zones.rows.max())
    # In a table made by hand, all the zones may be multiples of one row.
    spread = np.ptp(others / others.sum(axis=1, keepdims=True), axis=0).max()
    if adds_up(whole, others):
        doubt(f"{said} about the sum of the other {advice}", spread > 1e-9 or len(whole) == 1)
    elif at_an_end and not labels[0].isdecimal() and _is_above(whole, others):
        times = whole.sum() / others.sum()
        # A large city can dwarf the other zones too, but its shares differ from theirs.
        same_shares = np.allclose(whole, times * others.sum(axis=0), rtol=1e-3, atol=1)
        stops = same_shares and spread > 0.01
        doubt(f"{said} {times:,.2f} times all the other {advice}", stops)


def _is_above(whole: np.ndarray, others: np.ndarray) -> bool:
    """Whether a row is a little above the sum of others in every cell, or else far above it."""
    sums = others.sum(axis=0)
    a_little = (sums <= whole).all() and (whole <= _A_LITTLE_ABOVE * sums + 1).all()
    far = len(others) > 3 and (whole >= _FAR_ABOVE * sums).all()
    return bool((a_little or far) and np.median(others.sum(axis=1)) >= _LEAST_TOTAL)
