"""The common step of a column's values, as 100 is that of rounded incomes."""

import numpy as np

_PRIMES = [n for n in range(2, 100) if all(n % divisor for divisor in range(2, n))]
_MOST_UNITS = 2**50
_GLANCE = 256


def convincing(min_count: int) -> int:
    """So many records would break a rule by chance, if one that few break is to be believed."""
    return 2 * min_count + 5


def common_step(units: np.ndarray, counts: np.ndarray, min_count: int) -> tuple[int, int]:
    """The largest step, and an offset, that fewer than `min_count` records do not keep to.

    `units` are the distinct values, as whole numbers, and `counts` their records. The step is
    built up from primes. Where nothing is hidden, any common divisor is a step.
    """
    if len(units) < 2 or np.abs(units).max() >= _MOST_UNITS:
        return 1, 0
    units = np.rint(units).astype(np.int64)
    step, offset = int(np.gcd.reduce(units)) if min_count == 1 else 1, 0
    # The commonest value keeps to any step, so only the other records are evidence.
    evidence, spare = counts.sum() - counts.max(), min_count - 1
    for prime in _PRIMES:
        while evidence * (1 - 1 / prime) >= convincing(min_count):
            glance = slice(_GLANCE)
            if _commonest(units[glance] // step % prime, counts[glance])[1] > spare:
                break
            remainders = units // step % prime
            remainder, others = _commonest(remainders, counts)
            if others > spare:
                break
            units, counts = units[remainders == remainder], counts[remainders == remainder]
            step, offset, spare = step * prime, offset + remainder * step, spare - others
            evidence = counts.sum() - counts.max()
    return step, offset


def _commonest(remainders: np.ndarray, counts: np.ndarray) -> tuple[int, int]:
    """The commonest remainder, and how many records have another."""
    sizes = np.bincount(remainders, counts)
    return int(np.argmax(sizes)), int(sizes.sum() - sizes.max())
