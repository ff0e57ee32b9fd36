"""Figures, which take and return matplotlib axes, and a report on a run.

The figures are in `zones` (fits and estimates), `distributions`, `comparison` and `sensitivity`,
and all draw with the helpers of `canvas`. `page` writes the report: `report_data` gathers a run's
numbers, and `markup` turns them into HTML.
"""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        "jaxsynth.plot needs matplotlib. Install it with: pip install matplotlib"
    ) from error

from jaxsynth.plot.comparison import distances, shares
from jaxsynth.plot.distributions import joint_tables, p_values, pairs
from jaxsynth.plot.page import report
from jaxsynth.plot.sensitivity import sobol_indices
from jaxsynth.plot.zones import error_by_zone, intervals, target_vs_achieved, validation

__all__ = [
    "distances",
    "error_by_zone",
    "intervals",
    "joint_tables",
    "p_values",
    "pairs",
    "report",
    "shares",
    "sobol_indices",
    "target_vs_achieved",
    "validation",
]
