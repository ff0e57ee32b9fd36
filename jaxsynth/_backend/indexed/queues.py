"""Draws without replacement, many at once, for a GPU, where each step of a loop is costly."""

from jaxsynth._backend.arrays import Array, full, namespace
from jaxsynth._backend.control import while_loop


def below_boundaries(boundaries: Array, tickets: Array, guess: Array) -> Array:
    """Decide a sequence of draws from an urn, where each hit leaves one item fewer to hit.

    `tickets` is (turns, ...): the position in the urn that each turn draws. `boundaries` is how
    many items there are to hit before the first turn. A ticket is a hit if it is below its boundary
    minus the number of earlier hits. Returns which are hits.

    All turns are decided at once from a `guess` at the answer, and that is repeated until nothing
    changes. Each round settles at least the first turn that was wrong, so the result is exactly
    that of taking turns. A wrong turn misleads few later ones, so a few dozen rounds are enough.
    """
    xp = namespace(tickets)

    def decide(state: tuple[Array, Array]) -> tuple[Array, Array]:
        taken = xp.astype(state[0], xp.int32)
        below = tickets < boundaries - (xp.cumulative_sum(taken, axis=0, dtype=xp.int32) - taken)
        return below, xp.any(below != state[0])

    return while_loop(lambda state: state[1], decide, (guess, full((), True, guess)))[0]
