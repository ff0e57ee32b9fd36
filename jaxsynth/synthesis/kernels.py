"""Run array kernels from the host: on which backend, and in programs of one fixed shape."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxsynth._backend.control import tree_map

# Pairs of a zone and a kind that NumPy gets through in the time that compiling takes.
_WORTH_COMPILING = 1_000_000
# As many pairs as cost what Python itself does in one run of a solver.
_OVERHEAD = 20_000


@dataclass(frozen=True)
class Kernels:
    """Calls a kernel from and to host arrays."""

    compiled: bool
    member: int

    @classmethod
    def choose(cls, backend: str, cells: int, member: int) -> "Kernels":
        """`"auto"` turns to JAX at the first member by which compiling has paid for itself.

        The choice looks at the member's index and not at their number, so that it cannot make a
        member depend on how many there are.
        """
        worth_it = cells * (member + 1) > _WORTH_COMPILING
        return cls(backend == "jax" or (backend == "auto" and worth_it), member)

    def for_stragglers(self, cells: int) -> "Kernels":
        """For a second solver, which a few zones need: compiled only once that pays by itself."""
        return self.choose("auto", cells + _OVERHEAD, self.member) if self.compiled else self

    def place(self, value: Any) -> Any:
        """A host array on the backend; anything else as it is."""
        return jax.device_put(value) if self.compiled and isinstance(value, np.ndarray) else value

    def __call__(self, kernel: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
        return tree_map(np.asarray, kernel(*tree_map(self.place, arguments), **static))


def padded(rows: np.ndarray, count: int) -> np.ndarray:
    """With rows of zeros added, so that every block runs the same compiled program."""
    if len(rows) == count:
        return rows
    return np.concatenate([rows, np.zeros((count - len(rows), *rows.shape[1:]), rows.dtype)])
