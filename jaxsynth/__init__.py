"""Synthetic populations and microsimulation alignment.

The names in `__all__` are the public API; every other import path is private.
"""

from jaxsynth._backend.errors import (
    ConvergenceError,
    ConvergenceWarning,
    InputError,
    InputWarning,
    Status,
)
from jaxsynth._version import __version__
from jaxsynth.quasirandom.points import sobol

__all__ = [
    "ConvergenceError",
    "ConvergenceWarning",
    "InputError",
    "InputWarning",
    "Status",
    "__version__",
    "sobol",
]
