"""The processes that share a run: a Dask cluster's workers, or a team that was started by hand."""

import argparse
import contextlib
from concurrent.futures import Executor

from jaxsynth._backend.errors import InputError
from jaxsynth.ensembles.processes import Team, joined


def executor(arguments: argparse.Namespace) -> contextlib.AbstractContextManager[Executor | None]:
    """Connect to the cluster that `--scheduler` names, if any. A dry run does not connect."""
    if arguments.scheduler is None or arguments.dry_run:
        return contextlib.nullcontext()
    from jaxsynth.ensembles.dask_cluster import connected

    return connected(arguments.scheduler)


def team(arguments: argparse.Namespace) -> contextlib.AbstractContextManager[Team]:
    """Join the processes that the flags describe, or else work alone."""
    given = address, size, rank = arguments.coordinator, arguments.processes, arguments.process_id
    if given == (None, None, None):
        return contextlib.nullcontext(Team())
    if arguments.scheduler is not None:
        raise InputError("--scheduler and --coordinator are two ways to share a run; use one")
    if None in given:
        raise InputError("--coordinator, --processes and --process-id go together")
    host, _, port = address.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(f"--coordinator takes HOST:PORT, not {address!r}")
    if not 0 <= rank < size <= 100_000:
        raise InputError(
            f"--process-id must be from 0 to --processes − 1, and --processes at most 100,000; "
            f"they are {rank} and {size}"
        )
    if not 0 < arguments.process_timeout <= 86_400:
        raise InputError(
            f"--process-timeout must be from 1 to 86,400, not {arguments.process_timeout}"
        )
    return joined(address, size, rank, arguments.process_timeout)
