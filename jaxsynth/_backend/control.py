"""Compilation, loops and branches: traced on JAX, plain Python elsewhere."""

import functools
import inspect
import operator
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxsynth._backend.arrays import Array, is_jax, namespace
from jaxsynth._backend.platforms import jit_by_platform, on_gpu

P = ParamSpec("P")
R = TypeVar("R")
State = TypeVar("State")
T = TypeVar("T")


def jit(kernel: Callable[P, R]) -> Callable[P, R]:
    """Compile a kernel when it is given JAX arrays. Its keyword-only arguments are static.

    Elsewhere it runs as it is, without NumPy's floating-point warnings: kernels compute both
    sides of a `where`, and report trouble through a status.
    """
    parameters = inspect.signature(kernel).parameters.values()
    static = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    compiled = jit_by_platform(kernel, static)

    @functools.wraps(kernel)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        if _on_jax(args):
            return compiled(*args, **kwargs)
        with np.errstate(all="ignore"):
            return kernel(*args, **kwargs)

    return run


def while_loop(
    proceed: Callable[[State], Array], step: Callable[[State], State], state: State
) -> State:
    """Apply `step` while `proceed` holds. The state is an array, or a tuple of arrays."""
    if _on_jax(state):
        return jax.lax.while_loop(proceed, step, _varying_like(step, state))
    while bool(proceed(state)):
        state = step(state)
    return state


def while_any(
    needed: Callable[[State], Array], step: Callable[[State], State], state: State
) -> State:
    """Apply `step` while any value is `needed`. A step that is not needed must do no harm.

    Under `vmap` all members step together, which spares a copy of the state in each step.
    """

    def proceed(state: State) -> Array:
        flags = needed(state)
        return _any_member(flags) if is_jax(flags) else namespace(flags).any(flags)

    return while_loop(proceed, step, state)


def scan(
    step: Callable[[State, Any], tuple[State, Any]],
    state: State,
    inputs: Any,
    checkpoint: bool = False,
) -> tuple[State, Any]:
    """Carry a state along the first axis of `inputs`, and stack what each step puts out.

    With `checkpoint`, a reverse derivative computes each step anew rather than keep its values.
    """
    if _on_jax((state, inputs)):
        state = _varying_like(lambda s: step(s, tree_map(lambda x: x[0, ...], inputs))[0], state)
        return jax.lax.scan(jax.checkpoint(step) if checkpoint else step, state, inputs)
    outputs = []
    for i in range(jax.tree.leaves(inputs)[0].shape[0]):
        state, output = step(state, tree_map(operator.itemgetter((i, ...)), inputs))
        outputs.append(output)
    return state, jax.tree.map(lambda *parts: namespace(parts[0]).stack(parts), *outputs)


def one_at_a_time(function: Callable[..., R], *arguments: Any) -> R:
    """Call `function(*arguments)`. Under `vmap`, a CPU runs it for one member after another.

    Otherwise all members wait for the slowest in each loop. It has no derivatives.
    """
    leaves = list(filter(is_jax, jax.tree.leaves(arguments)))
    if not leaves or on_gpu(leaves[0]):
        return function(*arguments)
    return cast(R, jax.custom_batching.sequential_vmap(function)(*arguments))  # type: ignore[no-untyped-call]


def switch(index: Array, makers: Sequence[Callable[[], Array]]) -> Array:
    """Return `makers[index]()`, using the last maker if `index` is too large.

    JAX calls all the makers and selects one result, so each should be cheap.
    """
    if not is_jax(index):
        return makers[min(int(index), len(makers) - 1)]()
    chosen = makers[-1]()
    for place, make in enumerate(makers[:-1]):
        chosen = jnp.where(index == place, make(), chosen)
    return chosen


def tree_map(function: Callable[..., Any], tree: State, *others: State) -> State:
    """Apply a function to each array of a tuple or result, on any backend."""
    return cast(State, jax.tree.map(function, tree, *others))


def tree_where(mask: Array, if_true: State, if_false: State) -> State:
    """Take each array of a tuple or result from `if_true` where `mask` holds, else from `if_false`.

    The mask lines up with the leading axes of each array, so it can choose whole problems.
    """
    xp = namespace(mask)

    def select(one: Array, other: Array) -> Array:
        shape = (*mask.shape, *(1,) * (one.ndim - mask.ndim))
        return xp.where(xp.reshape(mask, shape), one, other)

    return tree_map(select, if_true, if_false)


def tree_leaves(tree: Any) -> list[Any]:
    """Return the arrays of a tuple, a result or a model."""
    return jax.tree.leaves(tree)


def named_leaves(tree: Any, is_leaf: Callable[[Any], bool] | None = None) -> dict[str, Any]:
    """Return the arrays of a pytree by their paths, as `a.b`. A bare array has an empty path."""
    paths = jax.tree.leaves_with_path(tree, is_leaf)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in paths}


def with_leaves(tree: Any, leaves: list[Any], is_leaf: Callable[[Any], bool] | None = None) -> Any:
    """Return the same pytree with other arrays, given in the order of `named_leaves`."""
    return jax.tree.unflatten(jax.tree.structure(tree, is_leaf), leaves)


def _on_jax(tree: Any) -> bool:
    return any(map(is_jax, jax.tree.leaves(tree)))


def _varying_like(step: Callable[[State], State], state: State) -> State:
    """Return a loop's first state, with the types that `step` gives it inside `shard_map`.

    There an array's type says whether it varies by device, and a loop may not change that.
    Selecting the old value over the new changes only its type; the compiler drops the work.
    """
    while jax.sharding.get_abstract_mesh().manual_axes:
        promoted = tree_map(lambda old, new: jnp.where(True, old, new), state, step(state))
        if tree_map(jax.typeof, promoted) == tree_map(jax.typeof, state):
            break
        state = promoted
    return state


def if_any(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """Return `compute()` if any value is `needed`, and else `otherwise`.

    Under `vmap` it is computed for all members if one needs it, so use only the needed values.
    """
    if not is_jax(needed):
        return compute() if bool(namespace(needed).any(needed)) else otherwise
    if jax.sharding.get_abstract_mesh().manual_axes:
        # Inside `shard_map` both branches need the same types: see `_varying_like`.
        otherwise = tree_map(lambda old, new: jnp.where(True, old, new), otherwise, compute())
    return jax.lax.cond(_any_member(needed), compute, lambda: otherwise)  # type: ignore[no-any-return]


@jax.custom_batching.custom_vmap
def _any_member(needed: Array) -> Array:
    """Return `any(needed)`. Under `vmap` it is a single value, over all the members."""
    return jnp.any(needed)


@_any_member.def_vmap
def _any_member_of_batch(size: int, batched: Any, needed: Array) -> tuple[Array, bool]:
    return _any_member(needed), False


def materialised(tables: list[Array]) -> list[Array]:
    """Force XLA to store the arrays, where it would compute an entry anew at each read.

    XLA does not fuse across a branch, so the arrays pass through one. They come out unchanged,
    unless all of the first is NaN, when all of them are NaN.
    """
    if not is_jax(tables[0]):
        return tables
    return if_any(~jnp.isnan(tables[0]), lambda: tables, [x + jnp.nan for x in tables])
