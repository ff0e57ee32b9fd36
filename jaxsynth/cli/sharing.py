"""The flags that share a run among processes."""

import argparse
import contextlib

from jaxsynth._backend.errors import InputError
from jaxsynth.ensembles.processes import Team, joined


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "one run in several processes (all must see the same --out)"
    ).add_argument
    add("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    add("--processes", type=int, metavar="N", help="how many there are")
    add("--process-id", type=int, metavar="I", help="which this is, from 0")
    add(
        "--process-timeout",
        type=int,
        default=300,
        metavar="SECONDS",
        help="how long to wait for a process that is missing or silent (default: 300)",
    )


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
