"""Independent draws by the Gumbel-max trick, also known as an exponential race.

Each outcome's probability is divided by its own exponential noise, and the largest wins. That is
Gumbel noise on the logits. If one probability rises, people move only to that outcome.
"""

import math

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth.alignment.draws.flat_population import first_largest
from jaxsynth.alignment.draws.random_numbers import NOISE, RandomNumbers


def noisy_logits(randoms: RandomNumbers, values: Array, logits: bool) -> Array:
    """Add Gumbel noise to the logits. Returns (outcomes, people), with -∞ where impossible."""
    xp, noise = namespace(values), _noise(randoms, values)
    return values - xp.log(noise) if logits else xp.log(values / noise)


def noisy_odds(randoms: RandomNumbers, first: Array, second: Array, logits: bool) -> Array:
    """Return the noisy odds of the second outcome against the first, or with `logits` their log.

    Only their order is used, so either form will do.
    """
    xp, u = namespace(first), randoms.uniform(NOISE, first)
    return second - first + xp.log(u / (1 - u)) if logits else second * u / (first * (1 - u))


def winners(
    randoms: RandomNumbers, values: Array, logits: bool, among: Array | None = None
) -> Array:
    """Draw each person's outcome, from only the outcomes `among` if those are given."""
    speeds = noisy_logits(randoms, values, True) if logits else values / _noise(randoms, values)
    return first_largest(
        speeds if among is None else namespace(values).where(among, speeds, -math.inf)
    )


def _noise(randoms: RandomNumbers, values: Array) -> Array:
    """Return exponential noise for each outcome and person, or for two outcomes its equivalent."""
    xp = namespace(values)
    if values.shape[0] != 2:
        return -xp.log(randoms.noise(values))
    # Only the ratio of two exponentials matters, and it is that of u to 1 - u.
    u = randoms.uniform(NOISE, values)
    return xp.stack([u, 1 - u])
