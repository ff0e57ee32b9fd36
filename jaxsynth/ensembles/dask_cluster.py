"""What is special to Dask: connecting to a scheduler, and handing a run's input to its workers."""

import contextlib
import logging
import sys
from collections.abc import Iterator
from concurrent.futures import CancelledError, Executor
from typing import Any

from jaxsynth._backend.errors import InputError
from jaxsynth.ensembles.worker import INPUTS, Received

try:
    import distributed
except ImportError:
    raise InputError(
        "a scheduler needs Dask. Install jaxsynth's extra `dask`, or pip install distributed"
    ) from None


@contextlib.contextmanager
def connected(address: str) -> Iterator[Executor]:
    """Yield the executor of a running cluster, and turn the cluster's failures into messages."""
    # Dask would log a traceback for each attempt to reach a scheduler that has gone.
    for library in "distributed", "tornado":
        logging.getLogger(library).setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    except MemoryError:
        # Dask takes the first bytes of any reply for the length of a message.
        raise InputError(f"what answers at {address} is no Dask scheduler") from None
    with client:
        if not client.nthreads():
            print(f"Waiting for the first worker of {address}.", file=sys.stderr)
        try:
            yield client.get_executor()
        except distributed.KilledWorker:
            raise InputError(
                "every worker that took one of the tasks has died. They may need more memory"
            ) from None
        except (CancelledError, distributed.comm.CommClosedError):
            raise InputError(f"the scheduler at {address} has gone") from None


@contextlib.contextmanager
def on_every_worker(executor: Any, token: str, packed: bytes) -> Iterator[None]:
    """Have the scheduler give a run's input to each worker, and to any that joins or restarts.

    `packed` is the pickled input that all the run's tasks share. Workers keep it in `INPUTS` under
    `token`, which identifies the run, until the context ends.
    """
    client, name = executor._client, f"jaxsynth-{token}"
    client.register_plugin(_InputPlugin(token, packed), name=name)
    try:
        yield
    finally:
        # If the scheduler has gone, the error that says so is already on its way.
        if client.status == "running":
            with contextlib.suppress(OSError):
                client.unregister_worker_plugin(name)


class _InputPlugin(distributed.WorkerPlugin):  # type: ignore[misc]
    """A Dask plugin that keeps a run's input on each worker for as long as it is registered."""

    def __init__(self, token: str, packed: bytes) -> None:
        self.token, self.packed = token, packed

    def setup(self, worker: Any) -> None:
        INPUTS[self.token], self.packed = Received(self.packed), b""

    def teardown(self, worker: Any) -> None:
        INPUTS.pop(self.token, None)
