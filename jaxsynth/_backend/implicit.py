"""Derivatives of a solver's answer, taken at the solution and not through its iterations."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxsynth._backend.arrays import Array, is_jax, is_torch
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.control import tree_map

Tree = TypeVar("Tree")


def detach(tree: Tree) -> Tree:
    """Return the arrays as constants, so that a solver's loop is never differentiated."""

    def as_constant(leaf: Any) -> Any:
        if is_jax(leaf):
            return jax.lax.stop_gradient(leaf)
        return leaf.detach() if is_torch(leaf) else leaf

    return tree_map(as_constant, tree)


def implicit_root(
    equations: Callable[[Array, Any], Array],
    solve: Callable[[Array, Array, Any], Array],
    root: Array,
    parameters: Any,
) -> Array:
    """Give `root`, found on detached inputs, the derivatives that keep its equations at zero.

    Parameters
    ----------
    equations
        `equations(root, parameters)`, shaped like `root`. Its Jacobian in `root` must be
        symmetric, as that of a gradient is.
    solve
        `solve(right_side, root, parameters)` applies that Jacobian's inverse, or a symmetric
        generalised inverse if it is singular. It is never differentiated, so it may loop.
    root
        The solution.
    parameters
        A tuple of every array that the two functions use; they must close over none.

    Returns
    -------
    The value of `root`, differentiable to any order: forward and reverse on JAX, reverse on
    PyTorch.
    """
    if is_jax(root):
        return _jax_root(equations, solve, root, parameters)
    if is_torch(root):
        return _torch_root(equations, solve, root, parameters)
    return root


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _jax_root(equations: Any, solve: Any, root: Array, parameters: Any) -> Array:
    return root


@_jax_root.defjvp
@with_own_settings
def _jax_root_jvp(equations: Any, solve: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    parameters = primals[1]
    root = _jax_root(equations, solve, *primals)
    _, residual_change = jax.jvp(lambda p: equations(root, p), (parameters,), (tangents[1],))
    # JAX would trace these anew when it lowers them, and inside `shard_map` with the wrong types.
    times = jax.jit(lambda v, r, p: jax.jvp(lambda r: equations(r, p), (r,), (v,))[1])
    inverse = jax.jit(lambda right_side, r, p: solve(right_side, r, p))
    change = jax.lax.custom_linear_solve(
        lambda v: times(v, root, parameters),
        -residual_change,
        lambda _, right_side: inverse(right_side, root, parameters),
        symmetric=True,
    )
    return root, change


def _torch_root(equations: Any, solve: Any, root: Array, parameters: Any) -> Array:
    """Do `implicit_root` for PyTorch, which is imported only once a caller has brought a tensor."""
    import torch

    leaves, structure = jax.tree.flatten(parameters)
    tracked = [i for i, leaf in enumerate(leaves) if is_torch(leaf) and leaf.requires_grad]
    if not tracked:
        return root

    def with_values(values: Any) -> Any:
        replaced = dict(zip(tracked, values, strict=True))
        merged = [replaced.get(i, leaf) for i, leaf in enumerate(leaves)]
        return jax.tree.unflatten(structure, merged)

    def linear_equations(change: Array, given: Any) -> Array:
        right_side, at, fixed = given
        return torch.func.vjp(lambda r: equations(r, fixed), at)[1](change)[0] - right_side

    class Root(torch.autograd.Function):  # type: ignore[misc]
        @staticmethod
        def forward(context: Any, *values: Array) -> Array:
            result = root.clone()
            context.save_for_backward(result, *values)
            return result

        @staticmethod
        @with_own_settings
        def backward(context: Any, cotangent: Array) -> Any:
            at, *values = context.saved_tensors
            with torch.no_grad():
                adjoint = solve(cotangent, at, with_values(values))
            # The adjoint is itself a root, which is what makes higher orders work.
            adjoint = _torch_root(
                linear_equations,
                lambda right_side, _, given: solve(right_side, *given[1:]),
                adjoint,
                (cotangent, at, with_values(values)),
            )
            return torch.func.vjp(lambda *v: equations(at, with_values(v)), *values)[1](-adjoint)

    return Root.apply(*(leaves[i] for i in tracked))


def with_derivatives_of(
    surrogate: Callable[[Array, Any], Array], value: Array, inputs: Any
) -> Array:
    """Return `value`, with the derivatives of `surrogate(value, inputs)`, which must equal it."""
    if is_jax(value):
        return _on_jax(surrogate, value, inputs)
    if is_torch(value) and any(leaf.requires_grad for leaf in jax.tree.leaves(inputs)):
        return surrogate(value, inputs)
    return value


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _on_jax(surrogate: Any, value: Array, inputs: Any) -> Array:
    return value


@_on_jax.defjvp
@with_own_settings
def _on_jax_jvp(surrogate: Any, primals: Any, tangents: Any) -> Any:
    value, inputs = primals
    return jax.jvp(functools.partial(surrogate, value), (inputs,), (tangents[1],))
