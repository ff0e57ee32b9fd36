"""Run array kernels from the host: on which backend, and in programs of one fixed shape."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxsynth._backend.batches import block_size
from jaxsynth._backend.control import tree_map
from jaxsynth._backend.large_kernels import on_one_core
from jaxsynth._backend.sparse import Sparse

# Pairs of a zone and a class that NumPy gets through in the time that compiling takes.
_WORTH_COMPILING = 1_000_000
_MORE_ON_NUMPY = 4
_MOST_ROWS = 256
_ALIGNED = 64


@dataclass(frozen=True)
class Kernels:
    """Calls a kernel from and to host arrays."""

    compiled: bool

    @classmethod
    def choose(cls, backend: str, cells: int, member: int) -> "Kernels":
        """`"auto"` turns to JAX at the first member by which compiling has paid for itself.

        The choice looks at the member's index and not at their number, so that it cannot make a
        member depend on how many there are.
        """
        worth_it = cells * (member + 1) > _WORTH_COMPILING
        return cls(backend == "jax" or (backend == "auto" and worth_it))

    @property
    def xp(self) -> Any:
        return jax.numpy if self.compiled else np

    def place(self, arrays: Any) -> Any:
        """Host arrays on the backend, for many calls to share."""
        if not self.compiled:
            return arrays
        return tree_map(lambda x: jax.device_put(x) if isinstance(x, np.ndarray) else x, arrays)

    def pad(self, rows: np.ndarray, count: int, value: float = 0) -> np.ndarray:
        """With rows added, if that lets every batch run the same compiled program."""
        return padded(rows, count, value) if self.compiled else rows

    def pad_sparse(self, matrix: Sparse, count: int) -> Sparse:
        """Likewise, with rows added, and zeros that bring its entries to one of a few numbers."""
        if not self.compiled:
            return matrix
        step = 1 << max(len(matrix.values).bit_length() - 3, 0)
        size = (len(matrix.values) // step + 1) * step
        rows, columns = padded(matrix.rows, size, count - 1), padded(matrix.columns, size)
        return Sparse(padded(matrix.values, size), rows, columns, None, (count, matrix.shape[1]))

    def frame(self, table: np.ndarray, rows: int, columns: int) -> np.ndarray:
        """Likewise, with rows and columns of zeros. XLA takes aligned memory without a copy."""
        if not self.compiled:
            return table
        memory = np.empty(rows * columns * table.itemsize + _ALIGNED, np.uint8)
        first = -memory.ctypes.data % _ALIGNED
        whole = memory[first : first - _ALIGNED].view(table.dtype).reshape(rows, columns)
        height, width = table.shape
        whole[:height, :width], whole[:height, width:], whole[height:] = table, 0, 0
        return whole

    def batch_size(self, problems: int | None, width: int) -> int:
        """How many problems of `width` values to hand to a kernel at once, of so many or any.

        NumPy takes more, since each of its steps costs as much again in Python.
        """
        width = max(width if self.compiled else width // _MORE_ON_NUMPY, 1)
        size = block_size(problems or 2**20, width, self.place(np.zeros(0)))
        return size if problems or not self.compiled else min(size, _MOST_ROWS)

    def __call__(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        if self.compiled:
            return tree_map(np.asarray, on_one_core(kernel)(*arguments))
        # Kernels compute both sides of a `where`.
        with np.errstate(all="ignore"):
            return kernel(*arguments)


def padded(rows: np.ndarray, count: int, value: float = 0) -> np.ndarray:
    """With rows of one value added."""
    if len(rows) == count:
        return rows
    return np.concatenate([rows, np.full((count - len(rows), *rows.shape[1:]), value, rows.dtype)])
