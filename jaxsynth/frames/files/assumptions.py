"""Record each assumption about the input: what was dropped, rescaled or left uncontrolled.

A *note* is an assumption that is safe, and a *doubt* is one that may be wrong and gives a warning.
"""

import contextlib
import re
from collections.abc import Iterable, Iterator, Sequence
from contextvars import ContextVar
from typing import NamedTuple

from jaxsynth._backend.errors import ConvergenceError, InputError, InputWarning, warn
from jaxsynth.frames.files.labels import as_names, flag


class Assumption(NamedTuple):
    """One decision about how to read the input."""

    message: str
    """It names the table, and the row, column or zone."""
    doubtful: bool
    """Whether the data leave room for another reading, and the caller has not accepted this one."""
    stops: bool = True
    """Whether a strict run stops at it, if it is doubtful."""


class _Record(NamedTuple):
    assumptions: list[Assumption]
    accepted: list[str]
    quiet: bool


_record: ContextVar[_Record | None] = ContextVar("assumptions", default=None)


@contextlib.contextmanager
def recorded(
    accept: str | Sequence[str] | None = None, quiet: bool = False
) -> Iterator[list[Assumption]]:
    """Collect the assumptions that are made inside the `with` block, in order.

    A doubt whose message contains any of the texts in `accept` is no longer doubtful. With `quiet`,
    the doubts that would stop a strict run are left for the caller to report. If an `InputError`
    comes first, they are issued as warnings after all, since they may be its cause.
    """
    if not all(isinstance(text, str) and text.strip() for text in as_names(accept)):
        raise InputError(f"accept takes words from the warnings that it settles, not {accept!r}")
    record = _Record([], as_names(accept), quiet)
    token = _record.set(record)
    try:
        yield record.assumptions
    except InputError:
        if quiet:
            for message in _stopping(record.assumptions):
                warn(message, InputWarning)
        raise
    finally:
        _record.reset(token)


def note(message: str) -> None:
    """Record an assumption that the data leave in no doubt."""
    tell(Assumption(message, False))


def doubt(message: str, stops: bool = True) -> None:
    """Record an assumption that may be wrong, and warn of it.

    Pass `stops=False` if correct tables often raise the same doubt, so that a strict run goes on.
    """
    tell(Assumption(message, True, bool(stops)))


def tell(assumption: Assumption) -> None:
    """Record an assumption, and warn of a new one that is doubtful."""
    record = _record.get() or _Record([], [], False)
    if any(text in assumption.message for text in record.accepted):
        assumption = assumption._replace(doubtful=False)
    if assumption not in record.assumptions:
        record.assumptions.append(assumption)
        if assumption.doubtful and not (record.quiet and assumption.stops):
            warn(assumption.message, InputWarning)


def doubts(assumptions: Iterable[Assumption]) -> list[str]:
    """Return the messages of the doubtful assumptions."""
    return [each.message for each in assumptions if each.doubtful]


def _stopping(assumptions: Iterable[Assumption]) -> list[str]:
    return doubts(each for each in assumptions if each.stops)


def require_settled(assumptions: Iterable[Assumption], misses: Sequence[str] = ()) -> None:
    """Raise `ConvergenceError` for a strict run that has unaccepted doubts, or any `misses`."""
    lines = [
        f"{message}\n  A strict run stops at this doubt, unless you accept it ({_flag(message)})."
        for message in _stopping(assumptions)
    ]
    if lines or misses:
        raise ConvergenceError("\n".join([*lines, *misses]))


def _flag(message: str) -> str:
    """Return the `--accept` flag for a doubt, which quotes its whole first sentence."""
    # The name of a file may hold full stops, so the search for the end starts after it.
    extension = re.search(r"\.[^\W\d]\w*\b", message)
    end = re.compile(r"[.?] [A-Z]|\.?$").search(message, extension.end() if extension else 0)
    return flag("accept", message[: end.start() if end else None])
