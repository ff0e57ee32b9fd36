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
from jaxsynth.integers.apportionment import Apportionment, apportion
from jaxsynth.integers.populations import SampledTable
from jaxsynth.integers.sampling import qiws
from jaxsynth.measures.goodness import chi_square
from jaxsynth.measures.statistic import Statistic
from jaxsynth.quasirandom.points import sobol

__all__ = [
    "Apportionment",
    "ConvergenceError",
    "ConvergenceWarning",
    "InputError",
    "InputWarning",
    "SampledTable",
    "Statistic",
    "Status",
    "__version__",
    "apportion",
    "chi_square",
    "qiws",
    "sobol",
]
