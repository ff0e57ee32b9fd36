"""Choose sizes and loop forms for the platform that a kernel is compiled for.

A CPU suits blocks that fit its cache, and loops cost it little. A GPU launches kernels for each
iteration of a loop, so it suits few, large steps. A plain call knows its device. Inside a caller's
transform the platform is not known until the program is lowered, so a kernel whose choices differ
is traced both ways, and the compiler is given only one.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax

from jaxsynth._backend.arrays import Array, is_jax, is_torch, runs_at_once

T = TypeVar("T")

_PLATFORM = jax.make_user_context(None)  # type: ignore[no-untyped-call]
"""The platform being traced for; JAX caches a trace for each. It is `"gpu"` for any accelerator,
`"cpu"`, or `None`. Under `"undecided"` a kernel makes a CPU's choices, but its trace may yet serve
for every platform. Under `"mesh"`, for sharded arrays, it makes a GPU's choices, since each device
would have to gather a whole array to cut it into blocks."""
_CHOICES: contextvars.ContextVar[list[bool] | None] = contextvars.ContextVar("made", default=None)
"""While a kernel is traced, a list that gains an entry for each choice that it makes."""


@contextlib.contextmanager
def compiled_for(platform: str) -> Iterator[None]:
    """Make the choices of `"cpu"` or of `"gpu"`, wherever the result will run."""
    with _PLATFORM(platform):
        yield


def choose(like: Array, cpu: T, gpu: T) -> T:
    """Return `cpu` or `gpu`, by the platform of the kernel that works on this array."""
    if not is_jax(like):
        return gpu if is_torch(like) and not like.is_cpu else cpu
    if cpu != gpu:
        _note_choice()
    return cpu if (_PLATFORM.value or jax.default_backend()) in ("cpu", "undecided") else gpu


def on_gpu(like: Array) -> bool:
    """Whether the kernel that works on this array is compiled for an accelerator."""
    return choose(like, False, True)


def on_mesh() -> bool:
    """Whether the kernel that is being traced was given sharded arrays."""
    return bool(_PLATFORM.value == "mesh")


def either(cpu: Callable[[], T], gpu: Callable[[], T]) -> T:
    """Run the platform's form of a small step on JAX, without tracing its whole kernel twice."""
    if _PLATFORM.value in ("cpu", "gpu", "mesh"):
        return cpu() if _PLATFORM.value == "cpu" else gpu()
    return jax.lax.platform_dependent(cpu=cpu, default=gpu)  # type: ignore[no-any-return]


def platform_of(arguments: Any) -> str | None:
    """Return the platform of a call with some JAX arrays, or `None` if it is not yet known."""
    if _PLATFORM.value:
        return _PLATFORM.value  # type: ignore[no-any-return]
    if any(map(_on_several_devices, jax.tree.leaves(arguments))):
        return "mesh"
    if not runs_at_once(arguments):
        return None
    devices = next((x.devices() for x in jax.tree.leaves(arguments) if is_jax(x)), None)
    platform = next(iter(devices)).platform if devices else jax.default_backend()
    return "cpu" if platform == "cpu" else "gpu"


def _on_several_devices(array: Array) -> bool:
    """Whether the compiler may divide the work on it. Inside `shard_map` that is already done."""
    if not is_jax(array):
        return False
    mesh = jax.typeof(array).sharding.mesh
    return any(mesh.shape[axis] > 1 for axis in mesh.auto_axes)


def settled(compiled: Callable[..., T]) -> Callable[..., T]:
    """Wrap a jitted function to run for its arguments' platform. Call it outside any transform."""

    def run(*args: Any, **kwargs: Any) -> T:
        with _PLATFORM(platform_of(args)):
            return compiled(*args, **kwargs)

    return run


def traced_once(kernel: Callable[..., T]) -> Callable[..., T]:
    """Wrap a kernel that takes too long to trace for both a CPU and a GPU.

    Inside a transform it is traced for JAX's default platform only. The program still runs on any
    other, but with sizes that do not suit it.
    """

    @functools.wraps(kernel)
    def run(*args: Any, **kwargs: Any) -> T:
        if not any(map(is_jax, jax.tree.leaves(args))):
            return kernel(*args, **kwargs)
        default = "cpu" if jax.default_backend() == "cpu" else "gpu"
        with _PLATFORM(platform_of(args) or default):
            return kernel(*args, **kwargs)

    return run


def jit_by_platform(kernel: Callable[..., T], static: Sequence[str]) -> Callable[..., T]:
    """Do `jax.jit` for a kernel that may `choose`, tracing it for both platforms if it must."""

    @functools.wraps(kernel)
    def watched(*args: Any, **kwargs: Any) -> tuple[T, tuple[()] | None]:
        # The second result is () if the kernel made a choice, and else None. That is part of the
        # pytree's structure, so it is known even when JAX reuses a cached trace.
        choices: list[bool] = []
        token = _CHOICES.set(choices)
        try:
            return kernel(*args, **kwargs), () if choices else None
        finally:
            _CHOICES.reset(token)

    compiled = jax.jit(watched, static_argnames=static)

    def on(platform: str, *args: Any, **kwargs: Any) -> T:
        """Run the kernel with the choices of one platform."""
        with _PLATFORM(platform):
            result, chose = compiled(*args, **kwargs)
        if chose is not None:
            _note_choice()
        return result  # type: ignore[no-any-return]

    def undecided(*args: Any, **kwargs: Any) -> T:
        """Trace the kernel for a CPU, and for a GPU too if it turns out to make a choice."""
        cpu, gpu = (functools.partial(on, each, *args, **kwargs) for each in ("undecided", "gpu"))
        with _PLATFORM("undecided"):
            chose = compiled.trace(*args, **kwargs).out_info[1]
        return cpu() if chose is None else jax.lax.platform_dependent(cpu=cpu, default=gpu)

    def run(*args: Any, **kwargs: Any) -> T:
        platform = platform_of(args)
        return on(platform, *args, **kwargs) if platform else undecided(*args, **kwargs)

    return run


def _note_choice() -> None:
    """Record that the kernel being traced, if there is one, depends on the platform."""
    if (choices := _CHOICES.get()) is not None:
        choices.append(True)


def unfused(array: Array) -> Array:
    """Stop XLA from fusing a reshape into a matrix product, which may not compile on a GPU."""
    return jax.lax.optimization_barrier(array) if on_gpu(array) else array  # type: ignore[no-untyped-call]
