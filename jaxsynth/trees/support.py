"""The values that a column can take, such as the working hours of some years."""

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.calls.results import result
from jaxsynth._backend.indexed.indexing import searchsorted, take_rows

_SLACK = 1e-4
"""A value within this many steps of one in the support differs from it only by rounding error."""


@result
class Support:
    """Rising intervals, in each of which the values are `step` apart, from `low` to `high`.

    The values are numbered consecutively. A value's number is its *place*.
    """

    low: Array
    high: Array
    first_place: Array
    """The place of each `low`."""
    step: Array
    """A scalar. If it is 0, an interval holds every number in it, and places are not defined."""

    def place_of(self, values: Array) -> Array:
        """Return the places of values of the support."""
        xp, interval = namespace(self.low), _last_at_most(self.low, values + self.step / 2)
        steps = xp.round((values - take_rows(self.low, interval)) / self.step)
        return take_rows(self.first_place, interval) + steps

    def value_at(self, places: Array) -> Array:
        """Invert `place_of`."""
        interval = _last_at_most(self.first_place, places)
        steps = places - take_rows(self.first_place, interval)
        return take_rows(self.low, interval) + steps * self.step

    def round_down(self, values: Array) -> Array:
        """Return the greatest value of the support that is not above each.

        A value below the whole support is rounded as if the steps went on downward.
        """
        xp = namespace(self.low)
        interval = _last_at_most(self.low, values + _SLACK * self.step)
        high = take_rows(self.high, interval)
        return xp.minimum(self._on_step(values, interval, up=False), high)

    def round_up(self, values: Array) -> Array:
        """Return the least value of the support that is not below each.

        A value above the whole support is rounded as if the steps went on upward.
        """
        xp = namespace(self.low)
        beyond = searchsorted(self.high, values - _SLACK * self.step)
        interval = xp.clip(beyond, max=self.low.shape[0] - 1)
        return xp.maximum(self._on_step(values, interval, up=True), take_rows(self.low, interval))

    def clip(self, values: Array) -> Array:
        """Move values that lie beyond the support to its ends."""
        xp = namespace(self.low)
        return xp.minimum(xp.maximum(values, self.low[0]), self.high[-1])

    def _on_step(self, values: Array, interval: Array, up: bool) -> Array:
        """Round values up or down to whole steps from the start of their intervals."""
        xp, low = namespace(self.low), take_rows(self.low, interval)
        steps = (values - low) / xp.where(self.step > 0, self.step, xp.ones_like(self.step))
        whole = xp.ceil(steps - _SLACK) if up else xp.floor(steps + _SLACK)
        return xp.where(self.step > 0, low + whole * self.step, values)


def _last_at_most(edges: Array, values: Array) -> Array:
    """Find the last edge that is not above each value, or else the first edge."""
    return namespace(edges).clip(searchsorted(edges, values, right=True) - 1, min=0)
