"""Synthetic populations and microsimulation alignment.

The names in `__all__` are the public API; every other import path is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxsynth._backend.errors import (
    ConvergenceError,
    ConvergenceWarning,
    InputError,
    InputWarning,
    Status,
)
from jaxsynth._version import __version__
from jaxsynth.alignment.draws.draw_outcomes import draw_outcomes
from jaxsynth.alignment.logit_scale import apply_shifts, logit_scale, logit_scale_binary
from jaxsynth.alignment.multiplicative_scale import multiplicative_scale
from jaxsynth.alignment.scaling import Alignment
from jaxsynth.copulas.gaussian import GaussianCopula, fit_gaussian_copula
from jaxsynth.copulas.independent import IndependentModel, fit_independent
from jaxsynth.copulas.margins import Margins
from jaxsynth.copulas.outcome import OutcomeCopula, fit_outcome_copula
from jaxsynth.copulas.pairs import PairCopula
from jaxsynth.copulas.pca import PCAModel, fit_pca
from jaxsynth.copulas.ranks import normal_scores
from jaxsynth.copulas.vine import VineCopula, fit_vine
from jaxsynth.ensembles.run_ensemble import run_ensemble
from jaxsynth.ensembles.sobol_indices import SobolIndices, sobol_indices
from jaxsynth.fitting.cbjf.continuous import cbjf_continuous
from jaxsynth.fitting.cbjf.dense import cbjf
from jaxsynth.fitting.cbjf.empirical_copula import empirical_copula
from jaxsynth.fitting.cbjf.resample import WeightedRecords, cbjf_resample
from jaxsynth.fitting.cbjf.sparse import WeightedCells, cbjf_sparse
from jaxsynth.fitting.tables.ipf import ipf
from jaxsynth.fitting.tables.lp import lp_fit
from jaxsynth.fitting.tables.problem import TableFit
from jaxsynth.fitting.tables.qp import qp_fit
from jaxsynth.fitting.weights.calibrate import Calibration, calibrate
from jaxsynth.integers.apportion import Apportionment, apportion
from jaxsynth.integers.qiws import qiws
from jaxsynth.integers.round_table import round_table
from jaxsynth.integers.round_weights import round_weights
from jaxsynth.integers.rounding import Rounding
from jaxsynth.integers.sampled_tables import SampledTable
from jaxsynth.integers.tabulate import expand, tabulate
from jaxsynth.measures.chi_square import chi_square
from jaxsynth.measures.correlations import kendall, pearson, spearman
from jaxsynth.measures.divergences import relative_entropy, total_variation
from jaxsynth.measures.energy_test import energy_test
from jaxsynth.measures.mic import mic
from jaxsynth.measures.statistic import Statistic
from jaxsynth.quasirandom.sobol import sobol
from jaxsynth.trees.sample_trees import TreeModel, sample_trees

if TYPE_CHECKING:
    from jaxsynth.frames.alignment.align import AlignedTable, align
    from jaxsynth.frames.comparison.compare import Comparison, compare
    from jaxsynth.frames.files.read_table import read_table
    from jaxsynth.frames.populations.population import Population
    from jaxsynth.frames.populations.synthesize import synthesize
    from jaxsynth.frames.projects.populationsim import populationsim
    from jaxsynth.frames.summaries.simulate import simulate
    from jaxsynth.frames.summaries.summarize import summarize
    from jaxsynth.frames.summaries.summary import Summary

__all__ = [
    "AlignedTable",
    "Alignment",
    "Apportionment",
    "Calibration",
    "Comparison",
    "ConvergenceError",
    "ConvergenceWarning",
    "GaussianCopula",
    "IndependentModel",
    "InputError",
    "InputWarning",
    "Margins",
    "OutcomeCopula",
    "PCAModel",
    "PairCopula",
    "Population",
    "Rounding",
    "SampledTable",
    "SobolIndices",
    "Statistic",
    "Status",
    "Summary",
    "TableFit",
    "TreeModel",
    "VineCopula",
    "WeightedCells",
    "WeightedRecords",
    "__version__",
    "align",
    "apply_shifts",
    "apportion",
    "calibrate",
    "cbjf",
    "cbjf_continuous",
    "cbjf_resample",
    "cbjf_sparse",
    "chi_square",
    "compare",
    "draw_outcomes",
    "empirical_copula",
    "energy_test",
    "expand",
    "fit_gaussian_copula",
    "fit_independent",
    "fit_outcome_copula",
    "fit_pca",
    "fit_vine",
    "ipf",
    "kendall",
    "logit_scale",
    "logit_scale_binary",
    "lp_fit",
    "mic",
    "multiplicative_scale",
    "normal_scores",
    "pearson",
    "populationsim",
    "qiws",
    "qp_fit",
    "read_table",
    "relative_entropy",
    "round_table",
    "round_weights",
    "run_ensemble",
    "sample_trees",
    "simulate",
    "sobol",
    "sobol_indices",
    "spearman",
    "summarize",
    "synthesize",
    "tabulate",
    "total_variation",
]

# These need pandas, so they load on first use.
_LABELLED = {
    "AlignedTable": "jaxsynth.frames.alignment.align",
    "Comparison": "jaxsynth.frames.comparison.compare",
    "Population": "jaxsynth.frames.populations.population",
    "Summary": "jaxsynth.frames.summaries.summary",
    "align": "jaxsynth.frames.alignment.align",
    "compare": "jaxsynth.frames.comparison.compare",
    "populationsim": "jaxsynth.frames.projects.populationsim",
    "read_table": "jaxsynth.frames.files.read_table",
    "simulate": "jaxsynth.frames.summaries.simulate",
    "summarize": "jaxsynth.frames.summaries.summarize",
    "synthesize": "jaxsynth.frames.populations.synthesize",
}


def __getattr__(name: str) -> Any:
    if name not in _LABELLED:
        raise AttributeError(f"module 'jaxsynth' has no attribute {name!r}")
    return getattr(importlib.import_module(_LABELLED[name]), name)


def __dir__() -> list[str]:
    return list(__all__)
