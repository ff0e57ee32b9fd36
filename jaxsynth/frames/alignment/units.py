"""Decide whether an event's targets are counts, shares, per cent or some other rate.

The evidence is the header, and the *model*: the events that the unaligned probabilities predict.
"""

import math
import re
from typing import NamedTuple

import numpy as np

from jaxsynth._backend.calls.checks import number
from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files import numerals
from jaxsynth.frames.files.assumptions import doubt
from jaxsynth.frames.files.table import Table

_FAR = math.log(3)
"""The `_Evidence.distance` beyond which a reading is far from the model: a factor of 3."""
_NOTABLE = math.log(1.25)
"""A reading that is nearer to the model than this is never doubted."""
_SAMPLE = re.compile(r"\b\d\d?([.,]\d+)? ?(%|per ?cent)(?=[ -]\w)", re.I)
"""Matches a percentage that describes a noun, as in `1% microcensus`, and so names no unit."""


class Unit(NamedTuple):
    """One way to read a target."""

    name: str
    size: float
    """What a 1 stands for: a share of the group if this is a `rate`, and else people."""
    rate: bool
    heading: str = ""
    """For a rate, the pattern by which a header names it."""

    def is_named(self, text: str) -> bool:
        """Say whether a header or a caption names this unit."""
        if not self.rate:
            return numerals.scale_in(text) == self.size
        return bool(self.heading and re.search(self.heading, _SAMPLE.sub("", text), re.I))

    def counts(self, values: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """Turn targets in this unit into numbers of people, given the groups' totals."""
        return np.asarray(values * self.size * (totals if self.rate else 1))


_COUNTS = Unit("counts", 1, False)
_SHARES = Unit("shares", 1, True)
_PER_CENT = Unit(
    "per cent", 1e-2, True, r"%|per ?cent(?!ile)|\bpct\b|per (100|hundred)\b(?![ ,.](000|thousand))"
)
_RARE_UNITS = (
    Unit("rates per 1,000", 1e-3, True, r"‰|per ?mille|per (1[ ,.]?000|thousand)\b(?![ ,.]000)"),
    Unit("rates per 100,000", 1e-5, True, r"per (100[ ,.]?000|100k|hundred thousand)\b"),
    Unit("thousands", 1e3, False),
    Unit("millions", 1e6, False),
)
_UNITS = (_COUNTS, _SHARES, _PER_CENT, *_RARE_UNITS)


def read_event_targets(
    source: Table, column: str, totals: np.ndarray, expected: np.ndarray, shares: bool | None
) -> tuple[np.ndarray, bool]:
    """Return the targets as counts, and whether they were given as rates.

    `totals` has each group's weight, and `expected` its events under the model.
    """
    source = source.without_flags([column])
    values = source.numbers(column)
    has_percent_sign = shares is None and numerals.matches(source.text(column), ".*%").any()
    if has_percent_sign or shares is False:
        unit = _SHARES if has_percent_sign else _COUNTS
    else:
        unit = _choose(_Evidence(source, column, values, totals, expected), bool(shares))
    if unit is _SHARES and (values > 1).any():
        row = int(np.argmax(values > 1))
        raise InputError(f"{source.place(row, column)}: a share must be from 0 to 1")
    return unit.counts(values, totals), unit.rate


class _Evidence(NamedTuple):
    """A column of targets, beside what the model expects."""

    table: Table
    column: str
    values: np.ndarray
    totals: np.ndarray
    expected: np.ndarray

    def distance(self, unit: Unit) -> float:
        """Return the mean |log(target / model)| over the events, or infinity for a rate above 1."""
        if unit.rate and (self.values[self.totals > 0] * unit.size > 1).any():
            return math.inf
        comparable = (self.values > 0) & (self.expected > 0)
        if not comparable.any():
            return 0.0
        model = self.expected[comparable]
        ratios = unit.counts(self.values, self.totals)[comparable] / model
        return float(np.average(np.abs(np.log(ratios)), weights=model))

    def events(self, unit: Unit) -> str:
        """Say how many events the targets make in this unit, for a message."""
        return f"{number(unit.counts(self.values, self.totals).sum())} events"

    def differ(self, unit: Unit, other: Unit) -> bool:
        """Say whether two units give different counts to any group that has people."""
        first, second = (x.counts(self.values, self.totals)[self.totals > 0] for x in (unit, other))
        return not np.allclose(first, second, rtol=1e-9, atol=0)

    @property
    def whole(self) -> bool:
        """Whether the target of every group that has people is a whole number."""
        return bool((self.values[self.totals > 0] % 1 == 0).all())


def _choose(given: _Evidence, are_shares: bool) -> Unit:
    """Choose the header's unit if the model agrees, or else counts or shares. Warn of any doubt."""
    plain = _SHARES if are_shares else _counts_or_shares(given)
    said = f"{given.table.name}, column {given.column!r}: the targets were read as"
    model = f"The model expects {number(given.expected.sum())}."
    settle = "Settle it with shares (--shares or --no-shares)"
    texts = [given.column.replace("_", " "), *given.table.units()]
    stated = [u for u in _UNITS if any(map(u.is_named, texts))]
    stated = [u for u in stated if given.differ(u, plain) and (u.rate or not are_shares)]
    if stated and given.distance(stated[0]) < given.distance(plain):
        doubt(
            f"{said} {stated[0].name}, as the header says, which makes {given.events(stated[0])}. "
            f"{model} If they are counts, pass shares=False (--no-shares)",
            # The header and the model settle it, unless the plain reading is credible too.
            stops=given.distance(plain) < _FAR or given.distance(stated[0]) > _FAR,
        )
        return stated[0]
    if are_shares:
        return plain
    nearest = min(_UNITS, key=given.distance)
    rivals = [nearest] if _is_far_nearer(given, nearest, plain) else []
    rivals += [unit for unit in stated if plain is _COUNTS or not unit.rate]
    if rivals:
        advice = "Give counts, shares from 0 to 1, or numbers with a % sign"
        doubt(
            f"{said} {plain.name}, which makes {given.events(plain)}, but as {rivals[0].name} they "
            f"would make {given.events(rivals[0])}. {model} {advice}. {settle}",
            stops=given.distance(rivals[0]) < given.distance(plain) + _FAR
            or given.distance(plain) > _FAR,
        )
    elif _could_be_shares(given) and abs(given.distance(_COUNTS) - given.distance(_SHARES)) < _FAR:
        doubt(
            f"{given.table.name}: the values could be counts or shares, and were read as "
            f"{plain.name}. {settle}"
        )
    return plain


def _could_be_shares(given: _Evidence) -> bool:
    """Say whether shares are a possible reading, which the model can tell from counts."""
    possible = given.distance(_SHARES) < math.inf and not given.whole
    return possible and given.differ(_COUNTS, _SHARES) and bool(given.expected.any())


def _counts_or_shares(given: _Evidence) -> Unit:
    """Choose counts or shares. Targets of at most 1 get the reading that is nearer to the model."""
    return min((_COUNTS, _SHARES), key=given.distance) if _could_be_shares(given) else _COUNTS


def _is_far_nearer(given: _Evidence, other: Unit, chosen: Unit) -> bool:
    """Return whether the unit `other` fits the model so much better as to cast doubt on `chosen`.

    Its distance must be under a third of the chosen unit's, or less than that by log 3. Some unit
    is often near by chance, so a rare unit casts doubt on whole counts only if those are far from
    the model. Reading whole numbers as shares would give everyone the event, so that needs the
    first test.
    """
    near, far = given.distance(other), given.distance(chosen)
    doubtful = far > (_FAR if given.whole and other in _RARE_UNITS else _NOTABLE)
    everyone = given.whole and other is _SHARES
    return doubtful and (3 * near < far or (near + _FAR < far and not everyone))
