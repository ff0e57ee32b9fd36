"""Compile long kernels sooner on a CPU, where their first call is mostly compiling."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import jax
import numpy as np

from jaxsynth._backend.arrays import is_jax, runs_at_once
from jaxsynth._backend.control import jit
from jaxsynth._backend.platforms import platform_of, settled
from jaxsynth._backend.sparse import Sparse

P = ParamSpec("P")
R = TypeVar("R")

# Solvers' loops run no slower without LLVM's costlier passes.
_SINGLE: dict[str, Any] = {"xla_backend_optimization_level": 1}
# Summing as a tree compiles two or three loops for each sum. Only float32 needs its accuracy.
# YNNPACK packs a float64 matrix anew for each product, which takes longer than the product.
_DOUBLE = _SINGLE | {
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# XLA's threads gain little on small arrays, and spin on the cores that other programs need.
_ONE_CORE = _DOUBLE | {
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
}
# XLA's older emitters compile in little over half the time, and only their scatters run slower.
_OLD_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
_DENSE = _ONE_CORE | _OLD_EMITTERS
_FEW_VALUES = 2**14


def jit_large(kernel: Callable[P, R]) -> Callable[P, R]:
    """Do `jit`, with less optimisation where the kernel is compiled as a program of its own."""
    plain, tuned = jit(kernel), _with_options(kernel)

    @functools.wraps(kernel)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        floats = [x for x in jax.tree.leaves(args) if is_jax(x) and x.dtype in ("f4", "f8")]
        # Only the outermost jit may have options.
        if not floats or not runs_at_once(args) or platform_of(args) != "cpu":
            return plain(*args, **kwargs)
        options = _DOUBLE if all(x.dtype == np.float64 for x in floats) else _SINGLE
        return cast(R, tuned(tuple(options.items()), tuple(kwargs))(*args, **kwargs))

    return run


def soon_if_small(kernel: Callable[P, R]) -> Callable[P, R]:
    """Wrap a solver under `jit` or `jit_large`, so that a small problem compiles quickly.

    Such a problem is solved in microseconds, so compiling is all that anybody waits for.
    """
    tuned = _with_options(kernel)

    @functools.wraps(kernel)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        arrays = list(filter(is_jax, jax.tree.leaves(args)))
        small = 0 < sum(x.size for x in arrays) <= _FEW_VALUES
        if not small or not runs_at_once(args) or platform_of(args) != "cpu":
            return kernel(*args, **kwargs)
        options = _DENSE if all(x.dtype != np.float32 for x in arrays) else _SINGLE | _OLD_EMITTERS
        return cast(R, tuned(tuple(options.items()), tuple(kwargs))(*args, **kwargs))

    return run


def jit_from_host(kernel: Callable[P, R]) -> Callable[P, R]:
    """Do `jit` for a float64 kernel that the host calls from several threads at once.

    Outside a transform it runs on one core and returns NumPy arrays, so that the small steps
    between two kernels need no compiling.
    """
    plain, tuned = jit(kernel), _with_options(kernel)

    @functools.wraps(kernel)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        if not any(map(is_jax, jax.tree.leaves(args))) or not runs_at_once(args):
            return plain(*args, **kwargs)
        parts = jax.tree.leaves(args, is_leaf=lambda part: isinstance(part, Sparse))
        sparse = any(isinstance(part, Sparse) for part in parts)
        options = {} if platform_of(args) != "cpu" else _ONE_CORE if sparse else _DENSE
        result = tuned(tuple(options.items()), tuple(kwargs))(*args, **kwargs)
        return cast(R, jax.tree.map(np.asarray, result))

    return run


def _with_options(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """Return a cached function that jits the kernel, given compiler options and static names.

    Options that this version of XLA does not know are dropped.
    """

    @functools.cache
    def compiled(options: tuple[tuple[str, Any], ...], static: tuple[str, ...]) -> Any:
        known = options if _accepted(options) else [x for x in options if _accepted((x,))]
        return settled(jax.jit(kernel, static_argnames=static, compiler_options=dict(known)))

    return compiled


@functools.cache
def _accepted(options: tuple[tuple[str, Any], ...]) -> bool:
    """Whether this XLA knows the options; they come and go between releases."""
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
