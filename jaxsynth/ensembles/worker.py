"""A worker's side of a run on an executor: keep the input, and compute as the caller would."""

import contextlib
import functools
import importlib.metadata
import multiprocessing
import os
import pickle
import socket
import threading
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax

from jaxsynth._backend.errors import InputError
from jaxsynth._version import __version__

_SETTINGS = "enable_x64", "default_prng_impl", "threefry_partitionable", "default_matmul_precision"
"""Those of JAX's settings that change a result. A worker uses the caller's."""
_EARLIER_INPUTS_KEPT = 1
"""A worker keeps this many older inputs, since only Dask can tell it that a run is over."""


class RunHeader(NamedTuple):
    """What goes with every task of one run."""

    token: str
    """A random name for the run, under which a worker keeps its input."""
    process: tuple[str, int]
    """The caller's host name and process id."""
    versions: dict[str, str]
    settings: dict[str, Any]

    @classmethod
    def from_here(cls) -> "RunHeader":
        settings = {name: getattr(jax.config, f"jax_{name}") for name in _SETTINGS}
        return cls(uuid.uuid4().hex, _this_process(), _versions(), settings)


class Reply(NamedTuple):
    """A worker's answer. Without `had_input` it has no value, and the task must be sent again."""

    process: tuple[str, int]
    thread: int
    had_input: bool
    value: Any = None


@dataclass
class Received:
    """A run's input on a worker. The first task to need it unpacks it, and the others wait."""

    packed: bytes
    unpacked: Any = None
    lock: threading.Lock = field(default_factory=threading.Lock)

    def get(self) -> Any:
        with self.lock:
            if self.packed:
                self.unpacked, self.packed = pickle.loads(self.packed), b""
        return self.unpacked


INPUTS: dict[str, Received] = {}
"""What this process holds as a worker, by the run's token."""


def work(
    header: RunHeader,
    attempt: int,
    packed: bytes | None,
    function: Callable[[Any, Any], Any],
    item: Any,
) -> Reply:
    """Run `function(input, item)` on a worker. Reply without a value if it lacks the run's input.

    `packed` is that input, pickled, if this task carries it. `attempt` is not used. It makes the
    arguments of each call differ, since Dask caches by them.
    """
    if header.process != _this_process():
        _require_compatible(header)
    if packed is not None:
        for token in list(INPUTS)[:-_EARLIER_INPUTS_KEPT]:
            INPUTS.pop(token, None)
        received: Received | None = INPUTS.setdefault(header.token, Received(packed))
    else:
        received = INPUTS.get(header.token)
    if received is None:
        return Reply(_this_process(), threading.get_ident(), False)
    with contextlib.ExitStack() as stack:
        for name, value in header.settings.items():
            stack.enter_context(getattr(jax, name)(value))
        return Reply(_this_process(), threading.get_ident(), True, function(received.get(), item))


def _require_compatible(header: RunHeader) -> None:
    """Refuse a worker that has other versions than the caller, or was forked after JAX started."""
    for name, version in _versions().items():
        if version != header.versions[name]:
            raise InputError(
                f"a worker on {socket.gethostname()} has {name} {version}, and the caller has "
                f"{header.versions[name]}. Their results could differ, so install the same in both"
            )
    if _forked_from_jax(os.getpid()):
        raise InputError(
            "this worker was forked from a process that had used JAX, where JAX would hang. Use "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))"
        )


@functools.cache
def _forked_from_jax(pid: int) -> bool:
    """Whether this process was forked from one that had started JAX.

    The answer is cached before the first task, when only the parent can have started it.
    """
    # JAX has no public way to ask without starting.
    from jax._src.xla_bridge import backends_are_initialized

    child = multiprocessing.parent_process() is not None
    return child and multiprocessing.get_start_method() == "fork" and backends_are_initialized()


@functools.cache
def _versions() -> dict[str, str]:
    libraries = "jax", "jaxlib", "numpy", "scipy"
    return {"jaxsynth": __version__} | {x: importlib.metadata.version(x) for x in libraries}


def _this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()
