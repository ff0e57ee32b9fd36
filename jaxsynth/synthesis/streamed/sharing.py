"""Share each kind's count among the records of that kind, on the host."""

import numpy as np

from jaxsynth._backend.indexed.segments import enumerate_runs
from jaxsynth._backend.randomness.random import bits_to_uniform, expand_bits


class Pools:
    """Records grouped into pools, within which any may stand for any other."""

    def __init__(self, pool: np.ndarray, weights: np.ndarray, pools: int) -> None:
        """`pool` gives each record's pool, or -1; records of weight zero are left out."""
        kept = np.flatnonzero((pool >= 0) & (weights > 0))
        self.records = kept[np.argsort(pool[kept], kind="stable")]
        pool, weights = pool[self.records], weights[self.records]
        self.weights = np.bincount(pool, weights, pools)
        self.sizes = np.bincount(pool, minlength=pools)
        self.firsts = np.cumsum(self.sizes) - self.sizes
        self.shares = weights / self.weights[pool]
        # Each record's share is an interval of 0 to 1, and a pool's last ends at exactly 1.
        running = np.cumsum(self.shares)
        ends = np.minimum(running - (running - self.shares)[self.firsts[pool]], 1)
        ends[(self.firsts + self.sizes - 1)[self.sizes > 0]] = 1
        self._ends = ends
        # Adding the pool's number lets one search serve all the pools.
        self._edges = pool + ends

    def members(self, pools: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each record of these pools, its index into `pools` and into `records`."""
        which, offset = enumerate_runs(self.sizes[pools])
        return which, self.firsts[pools][which] + offset

    def share(
        self, pools: np.ndarray, counts: np.ndarray, uniforms: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Divide each count among its pool's records by systematic sampling.

        `pools`, `counts` and `uniforms` have an entry for each count. Each record gets the floor or
        ceiling of its share, without bias. For each record that gets any, this returns an index
        into `pools`, the record, and its copies. The work is the lesser of the count and the pool's
        size.
        """
        # A small count places each of its units, at evenly spaced points.
        few = np.flatnonzero(counts <= self.sizes[pools])
        which, rank = enumerate_runs(counts[few])
        which = few[which]
        points = pools[which] + (rank + uniforms[which]) / counts[which]
        slot = self._slots(pools[which], points)
        new = np.flatnonzero(np.diff(slot, prepend=-1) | np.diff(which, prepend=-1))
        by_unit = which[new], slot[new], np.diff(new, append=len(slot))

        # A large count finds how many of those points lie in each record's share.
        many = np.flatnonzero(counts > self.sizes[pools])
        which, slot = self.members(pools[many])
        which = many[which]
        reached = np.ceil(counts[which] * self._ends[slot] - uniforms[which]).astype(np.int64)
        reached = np.where(self._ends[slot] == 1, counts[which], reached)
        copies = np.where(slot == self.firsts[pools[which]], reached, np.diff(reached, prepend=0))
        by_record = which[copies > 0], slot[copies > 0], copies[copies > 0]

        which, slot, copies = map(np.concatenate, zip(by_unit, by_record, strict=True))
        return which, self.records[slot], copies

    def _slots(self, pools: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the index into `records` of the record whose share each point falls in."""
        slots, sizes = self.firsts[pools], self.sizes[pools]
        several = np.flatnonzero(sizes > 1)
        first = slots[several]
        places = np.searchsorted(self._edges, points[several])
        slots[several] = places.clip(first, first + sizes[several] - 1)
        return np.asarray(slots)


def uniforms_at(seeds: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Return the uniforms at these positions of the random streams that the `seeds` start."""
    return np.asarray(bits_to_uniform(expand_bits(seeds, index), np.empty(0)))
