"""Map a function over 0, 1, 2, ... in batches of one shape, on one device or a mesh."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from tqdm import tqdm

from jaxsynth._backend.arrays import Array, is_traced
from jaxsynth._backend.checks import require_integer
from jaxsynth._backend.errors import InputError

# The default batch makes the function's largest array about this big on each device.
_BYTES = 2**24


class Batches:
    """`function(i)` for each i below `count`. All that it returns has a leading axis of `size`."""

    def __init__(
        self,
        function: Callable[[Array], Any],
        count: int,
        batch_size: int | None,
        mesh: Mesh | None,
        progress: bool,
    ) -> None:
        if mesh is not None and not isinstance(mesh, Mesh):
            raise InputError(f"mesh must be a jax.sharding.Mesh, not {mesh!r}")
        if count > 2**30:
            raise InputError(f"at most 2**30 evaluations can be numbered, not {count:,}")
        self.count, self.mesh, self.progress = count, mesh, progress
        self.function = jax.jit(function)
        traced = self.function.trace(np.int32(0))
        self.shapes = traced.out_info
        """The shapes and dtypes of one result."""
        devices = 1 if mesh is None else mesh.size
        if batch_size is None:
            most = devices * max(_BYTES // _largest_array(traced.jaxpr), 1)
        else:
            most = devices * max(require_integer("batch_size", batch_size, 1) // devices, 1)
        # As few batches as fit, but of even size, so that the last is not mostly padding.
        self.per_device = math.ceil(count / (math.ceil(count / most) * devices))
        self.size = self.per_device * devices

    def __iter__(self) -> Iterator[tuple[Array, Any]]:
        """Each batch's indices and results. Indices from `count` on are padding."""
        evaluate = jax.jit(self._evaluate if self.mesh is None else self._sharded(self.mesh))
        shown = self.progress and jax.process_index() == 0
        with tqdm(total=self.count, disable=not shown, unit="") as bar:
            for start in range(0, self.count, self.size):
                values = evaluate(np.int32(start))
                if not is_traced(values):
                    # Without waiting, JAX would queue batches, each with memory of its own.
                    values = jax.block_until_ready(values)  # type: ignore[no-untyped-call]
                    if self.mesh is not None:
                        values = jax.tree.map(lambda x: x.addressable_data(0), values)
                yield np.arange(start, start + self.size, dtype=np.int32), values
                bar.update(min(self.size, self.count - start))

    def stacked(self) -> Any:
        """All the results, along a leading axis."""
        stack = jax.tree.map(lambda x: jnp.zeros((self.count, *x.shape), x.dtype), self.shapes)
        for index, values in self:
            stack = _fill(stack, index, values)
        return stack

    def _evaluate(self, start: Array) -> Any:
        index = start + jnp.arange(self.per_device, dtype=jnp.int32)
        return jax.vmap(self.function)(jnp.minimum(index, self.count - 1))

    def _sharded(self, mesh: Mesh) -> Callable[[Array], Any]:
        """Each device evaluates its part alone, and then every device is given the whole batch."""

        def on_device(start: Array) -> Any:
            values = self._evaluate(start + self.per_device * jax.lax.axis_index(mesh.axis_names))
            return jax.lax.all_gather(values, mesh.axis_names, tiled=True)

        # The check would refuse any loop in the function whose state starts as a constant.
        whole = jax.P()  # type: ignore[no-untyped-call]
        return jax.shard_map(on_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)


@functools.partial(jax.jit, donate_argnums=0)
def _fill(stack: Any, index: Array, values: Any) -> Any:
    return jax.tree.map(lambda rows, new: rows.at[index].set(new, mode="drop"), stack, values)


def _largest_array(program: Any) -> int:
    """The bytes of the largest array that a traced program makes, in its loops and calls too."""
    sizes = [variable.aval for variable in getattr(program, "jaxpr", program).outvars]
    inner = [8]
    for equation in program.eqns:
        sizes += [variable.aval for variable in equation.outvars]
        inner += [_largest_array(x) for x in jax.tree.leaves(equation.params) if hasattr(x, "eqns")]
    return max(inner + [x.size * x.dtype.itemsize for x in sizes if hasattr(x, "dtype")])
