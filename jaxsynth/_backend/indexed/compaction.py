"""Find the few true values of a long mask, so that later steps can work on those rows alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsynth._backend.arrays import Array, is_jax, namespace
from jaxsynth._backend.indexed.indexing import searchsorted, take_rows
from jaxsynth._backend.indexed.orders import WORD


class IndexedMask(NamedTuple):
    """A mask, indexed so that its n-th true value can be found quickly."""

    totals: Array
    """The number of true values up to each row or, on JAX, up to the end of each word."""
    words: Array | None
    """On JAX, the mask packed as 32 bits to an int32, as a CPU is slow to total it row by row."""

    @staticmethod
    def of(mask: Array) -> "IndexedMask":
        """Index a boolean vector."""
        if not is_jax(mask):
            xp = namespace(mask)
            return IndexedMask(xp.cumulative_sum(xp.astype(mask, xp.int64)), None)
        blocks = jnp.pad(mask, (0, -len(mask) % WORD)).reshape(-1, WORD)
        bits = blocks.astype(jnp.int32) << jnp.arange(WORD, dtype=jnp.int32)
        words = jnp.sum(bits, axis=1, dtype=jnp.int32)
        return IndexedMask(jnp.cumsum(jax.lax.population_count(words), dtype=jnp.int32), words)

    @property
    def count(self) -> Array:
        """The number of true values."""
        return self.totals[-1]

    def rows(self, ranks: Array) -> Array:
        """Return the row of the n-th true value for each n in `ranks`, from 0; or 0 if none."""
        xp = namespace(ranks)
        exists = ranks < self.count
        places = xp.where(exists, searchsorted(self.totals, ranks, right=True), 0)
        if self.words is None:
            return places
        # Bisect the word for the bit that has `from_top` set bits from itself upwards.
        word, from_top = take_rows(self.words, places), take_rows(self.totals, places) - ranks
        bit = jnp.zeros_like(word)
        for step in 16, 8, 4, 2, 1:
            above = jax.lax.population_count(jax.lax.shift_right_logical(word, bit + step))
            bit = jnp.where(above >= from_top, bit + step, bit)
        return jnp.where(exists, places * WORD + bit, 0)
