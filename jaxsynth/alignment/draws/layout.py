"""Flatten a batch of problems and their members into one axis of people, and restore it."""

import math
from dataclasses import dataclass

import numpy as np

from jaxsynth._backend.arrays import Array, arange, full, index_dtype, integer_dtype, namespace
from jaxsynth._backend.batches import flatten_batch, restore_batch
from jaxsynth.alignment.draws.flat_population import FlatPopulation
from jaxsynth.alignment.draws.random_numbers import Ids, RandomNumbers
from jaxsynth.alignment.people import People


@dataclass(frozen=True)
class DrawAxes:
    """The leading axes of the draws. A *draw* is one problem of the batch with one key."""

    batch: tuple[int, ...]
    """The leading axes of the problems."""
    keys: Array

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch, broadcast against the keys."""
        return np.broadcast_shapes(self.keys.shape, self.batch)

    def for_each_draw(self, array: Array) -> Array:
        """Broadcast (problems or 1, ...) to (draws, ...)."""
        flat = namespace(array).broadcast_to(array, (math.prod(self.batch), *array.shape[1:]))
        return flatten_batch(restore_batch(flat, self.batch), self.shape, array.ndim - 1)

    def flatten(self, array: Array) -> Array:
        """Flatten (problems, n) to (draws × n,), or (problems, n, k) to (k, draws × n)."""
        flat = namespace(array).reshape(self.for_each_draw(array), (-1, *array.shape[2:]))
        return flat if flat.ndim == 1 else flat.mT

    def by_draw(self, flat: Array) -> Array:
        """Reshape a flat value for each person or group to the shape of the draws."""
        return namespace(flat).reshape(flat, (*self.shape, -1))

    def outcomes(self, drawn: Array, people: People, absent: int) -> Array:
        """Reshape flat outcomes to the draws' shape, with `absent` for those not at risk."""
        xp = namespace(drawn)
        if people.present is not None:
            drawn = xp.where(self.flatten(people.present), drawn, absent)
        return xp.astype(self.by_draw(drawn), integer_dtype(drawn))

    def worst(self, status: Array) -> Array:
        """Return, for each problem's groups, the largest status that any of its draws has."""
        padded = (1,) * (len(self.shape) - len(self.batch)) + self.batch
        shared = tuple(axis for axis, length in enumerate(padded) if length == 1)
        xp, status = namespace(status), self.by_draw(status)
        return xp.reshape(xp.max(status, axis=shared) if shared else status, (*self.batch, -1))

    def randoms(self, ids: Ids | None, people: People) -> RandomNumbers:
        """Return everyone's random numbers. Without ids, a person's id is the row's number."""
        xp, (_, size, outcomes) = namespace(people.values), people.values.shape
        if ids is None:
            low = xp.astype(arange(size, people.values), xp.int32)[None, :]
            high = full((1, 1), 0, low)
        else:
            shape = (1,) if ids.low.ndim == 1 else self.shape
            low, high = (flatten_batch(word, shape, 1) for word in ids.words())
        each = np.broadcast_to(np.arange(self.keys.size).reshape(self.keys.shape), self.shape)
        return RandomNumbers.of(self.keys.ravel()[each.ravel()], low, high, outcomes)

    def population(self, people: People, count: int, randoms: RandomNumbers) -> FlatPopulation:
        """Flatten all draws' people, with `count` groups for each draw and no weights yet."""
        xp, size, draws = namespace(people.values), people.values.shape[1], math.prod(self.shape)
        dtype = index_dtype(people.values, draws * max(size, count) * people.values.shape[2] ** 2)
        groups = full((1, size), 0, randoms.low) if people.groups is None else people.groups
        firsts = xp.astype(arange(draws, groups), dtype)[:, None] * count
        groups = xp.astype(self.for_each_draw(groups), dtype) + firsts
        return FlatPopulation(xp.reshape(groups, (-1,)), draws * count, size, None, randoms)
