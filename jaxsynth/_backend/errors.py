"""How a call says that it failed."""

import os
import sys
import warnings
from enum import IntEnum
from types import FrameType

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class Status(IntEnum):
    """Why a solver stopped. Results hold these as integers, one for each problem of a batch."""

    CONVERGED = 0
    """Every target is met."""
    MAX_ITER = 1
    """The steps ran out, or stopped making progress, before the targets were met."""
    INFEASIBLE = 2
    """No solution meets every target."""
    INCONSISTENT = 3
    """The targets contradict each other, as margins with unequal totals do."""
    INVALID = 4
    """The input holds a value that is not allowed, such as NaN or a negative count."""
    OVERFLOW = 5
    """The result has more rows than the `size` that was given for it."""


class InputError(ValueError):
    """The input has a wrong shape, value or label."""


class InputWarning(UserWarning):
    """The input is usable, but part of it was ignored or does not quite agree with the rest."""


class ConvergenceWarning(UserWarning):
    """A result misses its targets."""


class ConvergenceError(RuntimeError):
    """A result misses its targets, and the caller asked for that to be an error."""


def warn(message: str, category: type[Warning]) -> None:
    """Emit a warning that points at the caller's line, however deep in the package it arose."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
