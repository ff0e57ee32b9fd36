"""The one record of what was dropped, rescaled, reinterpreted or left uncontrolled."""

import contextlib
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from typing import NamedTuple

from jaxsynth._backend.errors import InputWarning, warn


class Assumption(NamedTuple):
    message: str
    """It names the table, and the row, column or zone."""
    doubtful: bool
    """Whether the data leave room for another reading, so that the caller was warned."""


_record: ContextVar[list[Assumption] | None] = ContextVar("assumptions", default=None)


@contextlib.contextmanager
def recorded() -> Iterator[None]:
    """Collect what is assumed meanwhile, in order."""
    token = _record.set([])
    try:
        yield
    finally:
        _record.reset(token)


def so_far() -> list[Assumption]:
    """What the innermost `recorded` has collected."""
    return list(_record.get() or ())


def note(message: str) -> None:
    """Record a reading that the data settle."""
    _add(Assumption(message, False))


def doubt(message: str) -> None:
    """Record a reading that may be wrong, and warn of it."""
    if _add(Assumption(message, True)):
        warn(message, InputWarning)


def doubts(assumptions: Iterable[Assumption]) -> list[str]:
    """The messages that were warnings."""
    return [each.message for each in assumptions if each.doubtful]


def _add(assumption: Assumption) -> bool:
    """False if it was there already."""
    if (found := _record.get()) is None:
        return True
    if new := assumption not in found:
        found.append(assumption)
    return new
