"""`implicit_root` for PyTorch. Imported only once a caller has brought a tensor."""

from typing import Any

import jax

from jaxsynth._backend.arrays import Array, is_torch
from jaxsynth._backend.calls.settings import with_own_settings


def torch_root(equations: Any, solve: Any, root: Array, parameters: Any) -> Array:
    """See `implicit_root`."""
    import torch

    leaves, structure = jax.tree.flatten(parameters)
    moving = [i for i, leaf in enumerate(leaves) if is_torch(leaf) and leaf.requires_grad]
    if not moving:
        return root

    def with_values(values: Any) -> Any:
        replaced = dict(zip(moving, values, strict=True))
        return jax.tree.unflatten(
            structure, [replaced.get(i, leaf) for i, leaf in enumerate(leaves)]
        )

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
            adjoint = torch_root(
                linear_equations,
                lambda right_side, _, given: solve(right_side, *given[1:]),
                adjoint,
                (cotangent, at, with_values(values)),
            )
            return torch.func.vjp(lambda *v: equations(at, with_values(v)), *values)[1](-adjoint)

    return Root.apply(*(leaves[i] for i in moving))
