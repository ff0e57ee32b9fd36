"""Each person's own random numbers. They depend on the key and the id, and on nothing else."""

from dataclasses import dataclass

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.calls.results import result
from jaxsynth._backend.indexed.indexing import take_rows
from jaxsynth._backend.randomness.random import bits_to_uniform, random_bits, stir
from jaxsynth._backend.randomness.words import GOLDEN

ORDER, COIN, NOISE = range(3)
"""The random streams: one for ordering, one for coin tosses, and one for each outcome's noise."""


@result
class Ids:
    """Integers of up to 64 bits, as (..., individuals)."""

    low: Array
    """The ids themselves or, if `high` is given, their lower 32 bits."""
    high: Array | None
    """The upper 32 bits of ids from the host, which JAX would drop outside its 64-bit mode."""

    def words(self) -> tuple[Array, Array]:
        """Return the lower and upper 32 bits as int32, the same whatever the ids' dtype."""
        xp = namespace(self.low)
        low, limits = xp.astype(self.low, xp.int32), xp.iinfo(self.low.dtype)
        if self.high is not None:
            return low, xp.astype(self.high, xp.int32)
        if limits.bits > 32:
            return low, xp.astype(self.low >> 32, xp.int32)
        return low, low >> 31 if limits.min < 0 else xp.zeros_like(low)


@dataclass(frozen=True)
class RandomNumbers:
    """The random numbers of all problems' people, end to end: (problems × individuals,)."""

    seeds: Array
    """(problems, streams, 2)."""
    low: Array
    """The ids' words: (problems, individuals), where an axis of length 1 is shared."""
    high: Array

    @staticmethod
    def of(keys: Array, low: Array, high: Array, outcomes: int) -> "RandomNumbers":
        """Make the random numbers from a key for each problem."""
        return RandomNumbers(random_bits(keys, (NOISE + outcomes, 2), low), low, high)

    def subset(self, rows: Array) -> "RandomNumbers":
        """Select the people in these rows, each of whom becomes a problem of one."""
        xp = namespace(rows)
        words = (xp.reshape(word, (-1, 1)) for word in (self.low, self.high))
        seeds = take_rows(self.seeds, rows // self.low.shape[1])
        return RandomNumbers(seeds, *(take_rows(word, rows % word.shape[0]) for word in words))

    def bits(self, stream: int) -> Array:
        """Return 32 bits for each person. Two ids with the same upper half never get the same."""
        return self._streams(stream, stream + 1)[0, :]

    def uniform(self, stream: int, like: Array) -> Array:
        """Return a value strictly between 0 and 1 for each person."""
        return bits_to_uniform(self.bits(stream), like)

    def noise(self, like: Array) -> Array:
        """Return a uniform value for each outcome and person."""
        return bits_to_uniform(self._streams(NOISE, self.seeds.shape[1]), like)

    def _streams(self, start: int, stop: int) -> Array:
        """Hash each id with the seeds of some streams, giving (streams, people) int32."""
        xp = namespace(self.seeds)
        first, second = (self.seeds[:, start:stop, k].mT[..., None] for k in range(2))
        mixed = stir(first + self.low[None, ...] * GOLDEN) ^ stir(second ^ self.high[None, ...])
        return xp.reshape(stir(mixed), (stop - start, -1))


def fresh_bits(bits: Array, turn: Array) -> Array:
    """Return random bits that are unrelated to `bits`, and to those of any other `turn`."""
    xp = namespace(bits)
    return stir(stir(bits + (xp.astype(turn, xp.int32) + 1) * GOLDEN))
