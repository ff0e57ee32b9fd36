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

_held: ContextVar[list[Assumption] | None] = ContextVar("held", default=None)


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
    tell(Assumption(message, False))


def doubt(message: str) -> None:
    """Record a reading that may be wrong, and warn of it."""
    tell(Assumption(message, True))


def tell(assumption: Assumption) -> None:
    """Record an assumption, and warn of a new one that is doubtful."""
    if (held := _held.get()) is not None:
        held.append(assumption)
    elif _add(assumption) and assumption.doubtful:
        warn(assumption.message, InputWarning)


@contextlib.contextmanager
def held_back() -> Iterator[list[Assumption]]:
    """Keep what a thread assumes, so that its caller can `tell` it in a fixed order."""
    held: list[Assumption] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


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
