"""Processes that share one job: who does what, and how a failure in one stops the others."""

import contextlib
import os
import socket
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax

from jaxsynth._backend.errors import InputError

_FAILED = "jaxsynth/failed"
_POLL_SECONDS = 0.2


@dataclass(frozen=True)
class Team:
    """A process's number (`rank`) among the `size` that share a job. By default it is alone."""

    rank: int = 0
    size: int = 1
    store: Any = None
    """The coordinator's key-value store."""

    def share(self, count: int) -> slice:
        """Return this process's slice of `count` pieces of work."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def check(self) -> None:
        """Raise if another process has failed."""
        if self.store is not None and (failures := self.store.key_value_dir_get(_FAILED)):
            raise InputError(min(message for _, message in failures))

    def meet(self, name: str, message: str = "") -> str:
        """Wait until every process has called this with `name`. Return process 0's `message`."""
        if self.store is None:
            return message
        self.store.key_value_set(f"jaxsynth/{name}/{self.rank}", message)
        # Unlike a barrier, polling notices failures and Ctrl-C, and has no time limit.
        while len(messages := self.store.key_value_dir_get(f"jaxsynth/{name}")) < self.size:
            self.check()
            time.sleep(_POLL_SECONDS)
        return str(dict(messages)[f"jaxsynth/{name}/0"])


@contextlib.contextmanager
def joined(coordinator: str, size: int, rank: int, timeout: int) -> Iterator[Team]:
    """Join the others through `jax.distributed`. The process must not have used JAX yet.

    An error in the body is passed on to the others. If a process never joins, or dies without
    reporting it, JAX ends the others after about `timeout` seconds.
    """
    # Without an address to bind to, JAX would listen on every interface.
    listen = os.environ.get("JAX_COORDINATOR_BIND_ADDRESS", coordinator)
    if rank == 0:
        _require_free(listen)
    # No array passes between processes, so Gloo need not open ports. The preemption service would
    # swallow the SIGTERM with which a scheduler cancels a job.
    jax.config.update("jax_cpu_collectives_implementation", None)  # type: ignore[no-untyped-call]
    jax.config.update("jax_enable_preemption_service", False)  # type: ignore[no-untyped-call]
    jax.distributed.initialize(
        coordinator,
        size,
        rank,
        cluster_detection_method="deactivate",
        coordinator_bind_address=listen,
        initialization_timeout=timeout,
        heartbeat_timeout_seconds=timeout,
        shutdown_timeout_seconds=timeout,
    )
    # JAX has no public access to the key-value store.
    from jax._src.distributed import global_state

    store: Any = global_state.client
    try:
        # Starting the backend waits for every process, so it comes before anything that can fail.
        jax.local_devices()
        yield Team(rank, size, store)
    except BaseException as error:
        if not store.key_value_dir_get(_FAILED):
            cause = str(error).encode(errors="replace").decode() or type(error).__name__
            store.key_value_set(f"{_FAILED}/{rank}", f"process {rank} stopped: {cause}")
        raise
    finally:
        jax.distributed.shutdown()  # type: ignore[no-untyped-call]


def _require_free(address: str) -> None:
    """Check that an address is free, since JAX's coordinator would crash with no useful message."""
    host, _, port = address.rpartition(":")
    family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
    try:
        socket.create_server((host.strip("[]"), int(port)), family=family).close()
    except (OSError, ValueError, OverflowError) as error:
        raise InputError(f"process 0 cannot listen on {address}: {error}") from None
