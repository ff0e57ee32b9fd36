"""Keep a caller's strict or lossy settings from reaching the library's own arithmetic."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
R = TypeVar("R")


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Allow rank promotion and host transfers, and turn off PyTorch's autocast.

    The kernels broadcast and transfer their options on purpose, and need full precision.
    """
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.numpy_rank_promotion("allow"))
        stack.enter_context(jax.transfer_guard("allow"))
        if torch := sys.modules.get("torch"):
            for device in filter(torch.is_autocast_enabled, ("cpu", "cuda", "mps", "xpu")):
                stack.enter_context(torch.autocast(device, enabled=False))
        yield


def with_own_settings(function: Callable[P, R]) -> Callable[P, R]:
    """Run a function under `own_settings`: a public one, or a derivative rule JAX calls later."""

    @functools.wraps(function)
    def entered(*args: P.args, **kwargs: P.kwargs) -> R:
        with own_settings():
            return function(*args, **kwargs)

    return entered
