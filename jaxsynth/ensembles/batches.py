"""Map a function over 0, 1, 2, ... in batches of one shape: on a device, a mesh or an executor."""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding
from tqdm import tqdm

from jaxsynth._backend.arrays import Array, is_traced, runs_at_once
from jaxsynth._backend.calls.checks import require_integer
from jaxsynth._backend.calls.results import SolverResult
from jaxsynth._backend.errors import InputError
from jaxsynth.ensembles.programs import Program, fingerprint, trace
from jaxsynth.ensembles.remote import Remote, require_executor

_BYTES = 2**24
"""The default batch makes the function's largest array about this big on each device."""
_PROGRAMS_KEPT = 16

Evaluate: TypeAlias = Callable[[Array], list[Array]]
"""A function from a batch's first index to the leaves of its results."""


class Batches:
    """Evaluates `function(i)` for each i below `count`, in batches of `size` results."""

    def __init__(
        self,
        function: Callable[[Array], Any],
        count: int,
        batch_size: int | None,
        mesh: Mesh | None,
        progress: bool,
        executor: Executor | None = None,
    ) -> None:
        require_executor(executor)
        if mesh is not None and not isinstance(mesh, Mesh):
            raise InputError(f"mesh must be a jax.sharding.Mesh, not {mesh!r}")
        if mesh is not None and executor is not None:
            raise InputError("a mesh and an executor are two ways to share the work; give one")
        if count > 2**30:
            raise InputError(f"at most 2**30 evaluations can be numbered, not {count:,}")
        self.function, self.count = function, count
        self.mesh, self.executor, self.progress = mesh, executor, progress
        self.program, self.arrays, self.shapes = trace(function)
        """`shapes` has the shapes and dtypes of one result."""
        if executor is not None and is_traced(self.arrays):
            raise InputError("an executor cannot be used inside jit, vmap or grad")
        devices = 1 if mesh is None else mesh.size
        if batch_size is None:
            most = devices * max(_BYTES // self.program.signature.largest, 1)
        else:
            most = devices * max(require_integer("batch_size", batch_size, 1) // devices, 1)
        # Use as few batches as fit, of equal size, so that the last is not mostly padding.
        self.per_device = math.ceil(count / (math.ceil(count / most) * devices))
        self.size = self.per_device * devices

    def __iter__(self) -> Iterator[tuple[Array, list[Array]]]:
        """Yield each batch's indices and result leaves. Indices from `count` on are padding."""
        starts = range(0, self.count, self.size)
        shown = self.progress and jax.process_index() == 0
        with contextlib.ExitStack() as stack:
            bar = stack.enter_context(tqdm(total=self.count, disable=not shown, unit=""))
            if self.executor is None:
                results = self._evaluated_here(starts)
            else:
                job = _RemoteBatches(
                    self.function, self.count, self.size, fingerprint(self.function)
                )
                remote = stack.enter_context(Remote.started(self.executor, job))
                results = remote.each(_RemoteBatches.evaluate, starts)
            for start, leaves in zip(starts, results, strict=True):
                yield np.arange(start, start + self.size, dtype=np.int32), leaves
                bar.update(min(self.size, self.count - start))

    def stacked(self) -> Any:
        """Evaluate every batch, and return all the results along a leading axis."""
        stack = None
        for index, leaves in self:
            stack = filled(stack, self.count, index, leaves)
        return self.unflatten(stack)

    def unflatten(self, leaves: Any) -> Any:
        """Put arrays, one for each leaf of a result, into the result's structure."""
        return jax.tree.unflatten(jax.tree.structure(self.shapes), leaves)

    def _evaluated_here(self, starts: range) -> Iterator[list[Array]]:
        """Yield the result leaves of each batch, computed on a local device or on the mesh."""
        if self.mesh is None:
            evaluate = _batched(self.program, self.arrays, self.size, self.count)
        else:
            evaluate = _sharded(self.function, self.mesh, self.per_device, self.count)
        for start in starts:
            leaves = evaluate(np.int32(start))
            if not is_traced(leaves):
                # Without waiting, JAX would queue batches, each with memory of its own.
                leaves = jax.block_until_ready(leaves)  # type: ignore[no-untyped-call]
                if self.mesh is not None:
                    leaves = [leaf.addressable_data(0) for leaf in leaves]
            yield leaves


def filled(stack: list[Array] | None, count: int, index: Array, leaves: list[Array]) -> list[Array]:
    """Write a batch into its rows of a stack of `count` results, creating the stack if `None`."""
    if stack is None:
        stack = [jnp.zeros((count, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
    return list(_fill(stack, index, leaves))


def solver_results(tree: Any) -> list[SolverResult]:
    """Return the solvers' results that a pytree holds, without flattening them."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, SolverResult))
    return [node for node in nodes if isinstance(node, SolverResult)]


@dataclass
class _RemoteBatches:
    """What an executor's workers are sent. Each traces the function for itself."""

    function: Callable[[Array], Any]
    count: int
    size: int
    fingerprint: str

    @functools.cached_property
    def _batch(self) -> Evaluate:
        if fingerprint(self.function) != self.fingerprint:
            raise InputError(
                "fn computes something else on a worker than here. A worker imports your modules "
                "anew, so it does not see changes to their variables, and may have another version "
                "of them. Pass such values by functools.partial or in over, and restart old workers"
            )
        program, arrays, _ = trace(self.function)
        return _batched(program, arrays, self.size, self.count)

    def evaluate(self, start: int) -> Any:
        return jax.device_get(self._batch(np.int32(start)))


def _batched(program: Program, arrays: list[Array], size: int, count: int) -> Evaluate:
    """Return a function that evaluates the `size` indices from a given first one.

    `arrays` are those that the program closes over. They go to the device once, not for each batch.
    """

    def batch(arrays: list[Array], count: Array, start: Array) -> list[Array]:
        return jax.vmap(program.__call__, (None, 0))(arrays, _indices(start, size, count))

    given = arrays, np.int32(count)
    if not is_traced(given):
        given = jax.device_put(given)
    return _compiled((program.signature, size), batch, given)


def _sharded(function: Callable[[Array], Any], mesh: Mesh, size: int, count: int) -> Evaluate:
    """Return the evaluator of a batch on a mesh.

    Each device evaluates `size` indices alone, and then gathers the whole batch.
    """

    def on_device(start: Array) -> Any:
        index = _indices(start + size * jax.lax.axis_index(mesh.axis_names), size, count)
        return jax.lax.all_gather(jax.vmap(function)(index), mesh.axis_names, tiled=True)

    # `check_vma` would refuse any loop in the function whose state starts as a constant.
    whole = jax.P()  # type: ignore[no-untyped-call]
    batch = jax.shard_map(on_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    program, arrays, _ = trace(batch)
    # Across processes, JAX treats each one's local arrays as replicas of the same array.
    if not is_traced(arrays) and not mesh.is_multi_process:
        arrays = jax.device_put(arrays, NamedSharding(mesh, whole))
    return _compiled((program.signature, mesh), program.__call__, (arrays,))


def _indices(start: Array, size: int, count: Array) -> Array:
    """Return a batch's indices, padded by repeating the last valid one."""
    return jnp.minimum(start + jnp.arange(size, dtype=jnp.int32), count - 1)


def _compiled(name: Hashable, function: Callable[..., Any], given: tuple[Any, ...]) -> Evaluate:
    """Bind `given` to a compiled function, which is kept under its `name` for later calls.

    Only the executable is kept. A kept trace would hold on to JAX's converted copy of a NumPy
    array, and JAX would go on using that copy after the array had been changed.
    """
    if not runs_at_once(given) or jax.config.values["jax_disable_jit"]:
        return functools.partial(jax.jit(function), *given)
    places = tuple(getattr(array, "sharding", None) for array in jax.tree.leaves(given))
    kept = _kept_under(name, places, jax.config.values["jax_enable_x64"])
    if not kept:
        kept.append(jax.jit(function).lower(*given, np.int32(0)).compile())
    return functools.partial(kept[0], *given)


@functools.lru_cache(maxsize=_PROGRAMS_KEPT)
def _kept_under(*key: Hashable) -> list[Any]:
    """Return the list that holds a key's executable. It is empty until one has been compiled."""
    return []


@functools.partial(jax.jit, donate_argnums=0)
def _fill(stack: Any, index: Array, values: Any) -> Any:
    return jax.tree.map(lambda rows, new: rows.at[index].set(new, mode="drop"), stack, values)
