"""Give a kernel's large result the huge pages that NumPy asks Linux for, and XLA does not.

A fresh array costs one fault for each page that is touched, and at 4 kB a page that can take longer
than the arithmetic. Huge pages must be requested before the first touch. So a callback allocates
the buffer, `madvise` marks it, and it is donated to the kernel, which itself holds no callback.
"""

import ctypes
import functools
import math
import mmap
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import jax

from jaxsynth._backend.arrays import Array, DType, is_jax, runs_at_once
from jaxsynth._backend.platforms import settled

P = ParamSpec("P")
R = TypeVar("R")

_LARGE = 2**23
_MADV_HUGEPAGE = 14
_DEBUGGING = "jax_debug_nans", "jax_debug_infs", "jax_disable_jit"
_SETTING = Path("/sys/kernel/mm/transparent_hugepage/enabled")


def on_huge_pages(
    kernel: Callable[P, R], shape: tuple[int, ...], like: Array, dtype: DType = None
) -> Callable[P, R]:
    """Wrap a kernel to write its result of `shape` and `dtype` (or `like`'s) on huge pages."""
    dtype = like.dtype if dtype is None else dtype
    if not is_jax(like) or math.prod(shape) * dtype.itemsize < _LARGE:
        return kernel
    if (advise := _adviser()) is None:
        return kernel

    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        if not _plain_call(args):
            return kernel(*args, **kwargs)
        blank = _blank(shape, dtype)().block_until_ready()
        advise(blank.unsafe_buffer_pointer(), blank.nbytes)
        return cast(R, _donating(kernel, tuple(kwargs))(blank, *args, **kwargs))

    return run


def _plain_call(args: Any) -> bool:
    """Whether the call will run at once, compiled and with no debugging, on the default CPU."""
    if not runs_at_once(args) or not jax.sharding.get_abstract_mesh().empty:
        return False
    if any(jax.config.values[flag] for flag in _DEBUGGING):
        return False
    default = jax.device_put(False).sharding
    on_cpu = all(device.platform == "cpu" for device in default.device_set)
    return on_cpu and all(x.sharding == default for x in jax.tree.leaves(args) if is_jax(x))


@functools.cache
def _adviser() -> Callable[[int, int], None] | None:
    """Return a function that asks for huge pages, or `None` unless Linux gives them on request."""
    try:
        import jax.experimental.buffer_callback  # noqa: F401

        if "[madvise]" not in _SETTING.read_text():
            return None
    except (ImportError, OSError):
        return None
    madvise = ctypes.CDLL(None).madvise
    madvise.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int

    def advise(address: int, size: int) -> None:
        skipped = -address % mmap.PAGESIZE
        madvise(address + skipped, size - skipped, _MADV_HUGEPAGE)

    return advise


@functools.lru_cache(maxsize=64)
def _blank(shape: tuple[int, ...], dtype: DType) -> Any:
    """Return a function that makes untouched arrays. On a CPU, `jax.lax.empty` writes zeros."""
    from jax.experimental.buffer_callback import buffer_callback

    wanted = jax.ShapeDtypeStruct(shape, dtype)  # type: ignore[no-untyped-call]
    return jax.jit(buffer_callback(lambda context, out: None, wanted))


@functools.cache
def _donating(kernel: Callable[..., Any], static: tuple[str, ...]) -> Any:
    """Compile the kernel with an unused first argument, whose buffer XLA reuses for the result."""

    def into(blank: Array, *args: Any, **options: Any) -> Any:
        return kernel(*args, **options)

    return settled(jax.jit(into, static_argnames=static, donate_argnums=0, keep_unused=True))
