"""Make counts exact where rounding errors have left them out by a little.

In float32 the probabilities of a million individuals may add up to one more or less than meant.
Each step here moves one individual, along a shortest chain of outcomes from one with too many to
one with too few. That also decides, in whole numbers, whether the counts can be met at all.
"""

from jaxsynth._backend.arrays import Array, arange, full, namespace
from jaxsynth._backend.control import while_loop
from jaxsynth._backend.segments import segment_max, segment_sum


def repair(
    drawn: Array, claims: Array, groups: Array, low: Array, high: Array, wanted: Array
) -> tuple[Array, Array]:
    """Outcomes whose counts are from `low` to `high`, and for which groups that was achieved.

    `claims` (problems, individuals, outcomes) is positive where an outcome is possible, and the
    individual with the largest claim moves. Only the `wanted` groups are touched.
    """
    xp, (problems, count, outcomes) = namespace(drawn), low.shape
    index, person = arange(outcomes, drawn), arange(drawn.shape[1], drawn) + 1

    def tally(drawn: Array) -> Array:
        cells = segment_sum(xp.ones_like(drawn), groups * outcomes + drawn, count * outcomes)
        return xp.reshape(cells, low.shape)

    def wrong(counts: Array) -> Array:
        return xp.any((counts < low) | (counts > high), axis=-1)

    def own(by_group: Array) -> Array:
        return xp.take_along_axis(by_group, groups, axis=1)

    def move(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        drawn, counts, hopeful = state
        short = xp.any(counts < low, axis=-1, keepdims=True)
        sources, sinks = counts > xp.where(short, low, high), counts < xp.where(short, low, high)
        cells = (groups * outcomes + drawn)[:, None, :]
        links = segment_sum(xp.astype(claims.mT > 0, drawn.dtype), cells, count * outcomes).mT
        links = xp.reshape(links, (problems, count, outcomes, outcomes)) > 0
        distance = _distances(links, sinks)
        from_sources = xp.where(sources, distance, outcomes)
        hopeful = hopeful & (~wrong(counts) | (xp.min(from_sources, axis=-1) < outcomes))
        source = xp.argmin(from_sources, axis=-1)
        onward = xp.any(links & (index == source[..., None])[..., None], axis=2)
        goal = own(xp.argmin(xp.where(onward, distance, outcomes), axis=-1))
        claim = xp.take_along_axis(claims, goal[..., None], axis=2)[..., 0]
        claim = xp.where(own(hopeful & wrong(counts)) & (drawn == own(source)), claim, 0.0)
        best = xp.where((claim > 0) & (claim == own(segment_max(claim, groups, count))), person, 0)
        drawn = xp.where(person == own(segment_max(best, groups, count)), goal, drawn)
        return drawn, tally(drawn), hopeful

    drawn, _, met = while_loop(
        lambda state: xp.any(state[2] & wrong(state[1])), move, (drawn, tally(drawn), wanted)
    )
    return drawn, met


def _distances(links: Array, sinks: Array) -> Array:
    """The fewest links from each outcome to a sink; the number of outcomes stands for no way."""
    xp, outcomes = namespace(links), sinks.shape[-1]
    far = full(sinks.shape, outcomes, sinks, xp.int32)

    def relax(state: tuple[Array, Array]) -> tuple[Array, Array]:
        step = xp.min(xp.where(links, state[1][..., None, :], outcomes), axis=-1) + 1
        return state[0] + 1, xp.minimum(state[1], step)

    start = full((), 1, far), xp.where(sinks, 0, far)
    return while_loop(lambda state: state[0] < outcomes, relax, start)[1]
