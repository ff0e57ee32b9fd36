"""Check that the control tables, as they were read, are plausible.

Nothing here knows a layout or a language. Each check compares what was read with the sample, or
with itself, so it also catches the misreadings that the reader has no rule for. `zone_checks` looks
for rows that were wrongly read as zones. Records that lie in no category of a table are reported by
`unlisted`, which also decides their targets.
"""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from jaxsynth._backend.calls.checks import number
from jaxsynth.frames.controls.margins.read import Margin
from jaxsynth.frames.controls.margins.spellings import read_band
from jaxsynth.frames.controls.sample import Sample
from jaxsynth.frames.controls.sets import ControlSet
from jaxsynth.frames.files.assumptions import doubt
from jaxsynth.frames.files.numerals import scale_in

UNLIKE, FACTOR = "is very unlike the sample", "a factor of about"
_APART = 0.45
"""A table is unlike the sample if this share of it, beyond chance, is in other categories."""
_TELL_TALES = {
    **dict.fromkeys([0.1, 4], 0.03),
    **dict.fromkeys([0.01, 2, 3, 100], 0.06),
    **dict.fromkeys([1e-6, 1e-3, 1e3, 1e6], 0.15),
}
"""Ratios of the population to the sum of the weights that suggest a mistake, and their tolerances.

Few are below 1, since a sample is often that of a larger area.
"""
_FAR_FEWER = 0.02
"""Fractions that add up to a smaller share of the weights than this are in some other unit."""
_LEAST_EXPANSION = 2
"""Weights with a smaller mean are relative, and say nothing of the population's size."""
_SAME = 1.25
"""Weights that add up to within this factor of the population stand for it."""
_SEVERAL_ZONES = 5
"""This many zones of exactly 100 are worth a warning, even with no other sign of percentages."""
_PER_CENT = re.compile(r"%|‰|per ?cent|\bper 1[ ,.]?000\b", re.IGNORECASE)
_FEW_CELLS = 6
"""In a smaller table, the number of decimals is no sign of its unit."""


def check_reading(
    sets: Sequence[ControlSet], sample: Sample, weights: np.ndarray, population: float | None
) -> None:
    """Warn of each table that is very unlike the sample.

    `weights` are the sample's weights, scaled to the zones. `population` is the total of all the
    zones, if it is known.
    """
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
    return population / weighted_population(sample) if population else np.nan


def weighted_population(sample: Sample) -> float:
    """Return the population that the sample's weights stand for, or NaN if they are relative."""
    expands = sample.weights[sample.weights > 0].mean() >= _LEAST_EXPANSION
    return float(sample.weights.sum()) if expands else np.nan


def _tell_tale(ratio: float) -> float | None:
    """Return the suspicious ratio, such as 2 or 1,000, that `ratio` is near, if any."""
    return next((x for x, slack in _TELL_TALES.items() if abs(ratio / x - 1) < slack), None)


def _check_shares(each: ControlSet, ours: np.ndarray, effective: float, same_people: bool) -> None:
    """Warn if a table's shares, over all zones, are far from those of the sample's counts `ours`.

    `effective` is the sample's effective size. `same_people` says that the sample stands for this
    very population, so that a difference should stop a strict run.
    """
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
    """Warn if a spec's control adds up to far more or less than `ours`, the sample's total."""
    theirs = each.targets.sum()
    apart = abs(theirs - ours) / max(abs(theirs), abs(ours), population)
    if apart > _APART + 2 / np.sqrt(min(effective, population)):
        doubt(
            f"{each.table.name}: {each.title} {UNLIKE}. It adds up to "
            f"{number(theirs)}, where the sample would give {number(round(ours))}. Check its "
            "expression, its control_field and their units."
        )


def check_size(first: ControlSet, sample: Sample, population: float, remedy: str) -> None:
    """Warn if the population, which the `first` table sets, seems to be in the wrong unit.

    The signs are a telling ratio to the sum of the weights, such as 2 or 1,000, or counts with one
    or two decimals. `remedy` is further advice to end the message with.
    """
    weights = sample.weights.sum()
    said = (
        f"{first.table.name} adds up to {number(round(population, 1))}, and the sample's weights "
        f"to {number(round(weights))}"
    )
    if near := _tell_tale(_to_weights(sample, population)):
        factor = round(max(near, 1 / near))
        question = "Is everyone counted once?" if factor < 10 else "Are they in the same unit?"
        doubt(
            f"{said}: {FACTOR} {number(factor)}. {question} If not, correct the table{remedy}.",
            # A region is often about a tenth of the area that its sample covers.
            stops=near != 0.1,
        )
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


def check_percentages(first: ControlSet, borne_out: bool) -> None:
    """Warn if the table that sets the population adds up as percentages or rates per 1,000 do.

    `borne_out` says that the sample's weights agree with the counts.
    """
    if borne_out:
        return
    cells, table = first.targets[~np.isnan(first.targets).any(axis=1)], first.table
    has_fractions = bool((cells % 1 > 0).any())
    for whole, axis in itertools.product([100, 1000], [1, 0]):
        sums, terms = cells.sum(axis=axis), cells.shape[axis]
        # Each share may be rounded to a whole number, or else to one decimal.
        rounding = 0.5 if has_fractions else min(np.sqrt(terms), 4)
        if terms < 2 or len(sums) < 2 or np.abs(sums - whole).max() > rounding:
            continue
        said = any(map(_PER_CENT.search, [*table.units(), *table.columns]))
        # A table made by hand often has exactly 100 or 1,000 people in each zone.
        is_rounded = np.ptp(sums) > 0 and len(sums) >= (3 if whole == 100 else _SEVERAL_ZONES)
        likely = said or (has_fractions and whole == 100) or is_rounded
        if likely or (whole == 100 and len(sums) >= _SEVERAL_ZONES):
            remedy = "give each zone's population (--total)" if axis else "give the counts instead"
            doubt(
                f"{table.name} adds up to {whole:,} in every {'zone' if axis else 'category'}, and "
                f"is read as counts. If it holds percentages or other shares, {remedy}.",
                stops=likely,
            )
            return


def check_decimal_points(each: ControlSet) -> None:
    """Warn of a few tiny fractions among whole hundreds, as where 1,012 was stored as 1.012."""
    counts = each.targets[each.targets > 0]
    whole, split = counts[counts % 1 == 0], counts[counts % 1 > 0]
    if not (split.size and whole.size >= _FEW_CELLS):
        return
    three_decimals = np.allclose(split, split.round(3), 0, 1e-9) and (split.round(2) != split).any()
    if (
        three_decimals
        and split.min() > 1
        and split.max() < 100 < np.median(whole) < whole.max() < 1e3
    ):
        doubt(
            f"{each.table.name} has {number(split[0])} among whole numbers below 1,000, and it is "
            "used as it is. If its point separates thousands, write such numbers without one."
        )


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
