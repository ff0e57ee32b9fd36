"""Compile long kernels sooner on a CPU, where their first call is mostly compiling."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import jax
import numpy as np

from jaxsynth._backend.arrays import is_jax, runs_at_once
from jaxsynth._backend.control import jit

P = ParamSpec("P")
R = TypeVar("R")

# Solvers' loops run no slower without LLVM's costlier passes.
_SINGLE: dict[str, Any] = {"xla_backend_optimization_level": 1}
# Summing as a tree compiles two or three loops for each sum. Only float32 needs its accuracy.
_DOUBLE = _SINGLE | {"xla_disable_hlo_passes": "tree_reduction_rewriter"}


def jit_large(kernel: Callable[P, R]) -> Callable[P, R]:
    """`jit`, with less effort from the compiler where the kernel is a program of its own."""
    plain = jit(kernel)

    @functools.cache
    def lighter(double: bool, static: tuple[str, ...]) -> Any:
        options = _DOUBLE if double else _SINGLE
        known = _accepted(tuple(options.items()))
        return jax.jit(kernel, static_argnames=static, compiler_options=options) if known else plain

    @functools.wraps(kernel)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        floats = [x for x in jax.tree.leaves(args) if is_jax(x) and x.dtype in ("f4", "f8")]
        # Only the outermost jit may have options.
        if not floats or jax.default_backend() != "cpu" or not runs_at_once(args):
            return plain(*args, **kwargs)
        double = all(x.dtype == np.float64 for x in floats)
        return cast(R, lighter(double, tuple(kwargs))(*args, **kwargs))

    return run


@functools.cache
def _accepted(options: tuple[tuple[str, Any], ...]) -> bool:
    """Whether this XLA knows the options; they come and go between releases."""
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
