"""The processes that share a run."""

import argparse
import contextlib

from jaxsynth._backend.errors import InputError
from jaxsynth.ensembles.processes import Team, joined


def team(arguments: argparse.Namespace) -> contextlib.AbstractContextManager[Team]:
    """The processes that the flags describe."""
    given = address, size, rank = arguments.coordinator, arguments.processes, arguments.process_id
    if given == (None, None, None):
        return contextlib.nullcontext(Team())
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
