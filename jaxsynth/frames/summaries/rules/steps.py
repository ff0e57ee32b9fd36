"""The common step of a column's values, as 100 is that of rounded incomes."""

import numpy as np

_PRIMES = 2, 3, 5, 7, 11, 13, 17, 19
_MOST_UNITS = 2**50
_PREVIEW_VALUES = 256


def chance_breaches_needed(min_count: int) -> int:
    """Return how many records would have to break a rule by chance for the rule to be believed."""
    return 2 * min_count + 5


def common_step(units: np.ndarray, counts: np.ndarray, min_count: int) -> tuple[int, int]:
    """Find the largest step, with its offset, that fewer than `min_count` records depart from.

    `units` are the distinct values, as whole numbers, and `counts` their numbers of records. The
    step is built up a factor at a time. With a `min_count` of 1, it starts as the values' greatest
    common divisor, with no test against chance.
    """
    # A value too large for a float to show its step counts as off it.
    exact = np.abs(units) < _MOST_UNITS
    exceptions_left = min_count - 1 - counts[~exact].sum()
    units, counts = np.rint(units[exact]).astype(np.int64), counts[exact]
    if len(units) < 2 or exceptions_left < 0:
        return 1, 0
    step = int(np.gcd.reduce(units)) if min_count == 1 else 1
    offset = 0
    # Fewer than `min_count` records are off the step, so one of `min_count` groups has none. The
    # greatest common divisor of that group's differences is a multiple of the step.
    groups = (units[start::min_count] // step for start in range(min(min_count, len(units))))
    divisors = {int(np.gcd.reduce(np.diff(group[:_PREVIEW_VALUES]))) for group in groups}
    evidence = counts.sum() - counts.max()
    for factor in [*sorted(divisors - {0, 1}, reverse=True), *_PRIMES]:
        # The commonest value keeps to any step, so only the other records are evidence.
        while evidence * (1 - 1 / factor) >= chance_breaches_needed(min_count):
            preview = slice(_PREVIEW_VALUES)
            if (
                _commonest_remainder(units[preview] // step % factor, counts[preview])[1]
                > exceptions_left
            ):
                break
            remainders = units // step % factor
            remainder, others = _commonest_remainder(remainders, counts)
            if others > exceptions_left:
                break
            units, counts = units[remainders == remainder], counts[remainders == remainder]
            step, offset, exceptions_left = (
                step * factor,
                offset + remainder * step,
                exceptions_left - others,
            )
            evidence = counts.sum() - counts.max()
    return step, offset


def _commonest_remainder(remainders: np.ndarray, counts: np.ndarray) -> tuple[int, int]:
    """Return the commonest remainder, and how many records have another."""
    distinct, codes = np.unique(remainders, return_inverse=True)
    sizes = np.bincount(codes, counts)
    return int(distinct[np.argmax(sizes)]), int(sizes.sum() - sizes.max())
