"""Synthetic populations and microsimulation alignment.

The names in `__all__` are the public API; every other import path is private.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from jaxsynth._backend.errors import (
    ConvergenceError,
    ConvergenceWarning,
    InputError,
    InputWarning,
    Status,
)
from jaxsynth._version import __version__

if TYPE_CHECKING:
    from jaxsynth.alignment.add_individuals import Addition, add_individuals
    from jaxsynth.alignment.draws.draw_event import Event, draw_event
    from jaxsynth.alignment.draws.draw_outcomes import draw_outcomes
    from jaxsynth.alignment.draws.likelihood_ratios import likelihood_ratios
    from jaxsynth.alignment.logit_scale import apply_shifts, logit_scale, logit_scale_binary
    from jaxsynth.alignment.multiplicative_scale import multiplicative_scale
    from jaxsynth.alignment.scaling import Alignment
    from jaxsynth.copulas.gaussian import GaussianCopula, fit_gaussian_copula
    from jaxsynth.copulas.independent import IndependentModel, fit_independent
    from jaxsynth.copulas.margins import Margins
    from jaxsynth.copulas.outcome import OutcomeCopula, fit_outcome_copula
    from jaxsynth.copulas.pca import PCAModel, fit_pca
    from jaxsynth.copulas.ranks import normal_scores
    from jaxsynth.copulas.vines.pairs import PairCopula
    from jaxsynth.copulas.vines.vine import VineCopula, fit_vine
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
    from jaxsynth.frames.alignment.align import AlignedTable, align
    from jaxsynth.frames.comparison.compare import Comparison, compare
    from jaxsynth.frames.files.read_table import read_table
    from jaxsynth.frames.populations.population import Population
    from jaxsynth.frames.populations.problems.prepare import prepare
    from jaxsynth.frames.populations.problems.problem import Problem
    from jaxsynth.frames.populations.problems.results import (
        DrawnPersons,
        PopulationDraw,
        PopulationFit,
    )
    from jaxsynth.frames.populations.synthesize import synthesize
    from jaxsynth.frames.projects.populationsim import populationsim
    from jaxsynth.frames.summaries.simulate import simulate
    from jaxsynth.frames.summaries.summarize import summarize
    from jaxsynth.frames.summaries.summary import Summary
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

__all__ = [
    "Addition",
    "AlignedTable",
    "Alignment",
    "Apportionment",
    "Calibration",
    "Comparison",
    "ConvergenceError",
    "ConvergenceWarning",
    "DrawnPersons",
    "Event",
    "GaussianCopula",
    "IndependentModel",
    "InputError",
    "InputWarning",
    "Margins",
    "OutcomeCopula",
    "PCAModel",
    "PairCopula",
    "Population",
    "PopulationDraw",
    "PopulationFit",
    "Problem",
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
    "add_individuals",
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
    "draw_event",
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
    "likelihood_ratios",
    "logit_scale",
    "logit_scale_binary",
    "lp_fit",
    "mic",
    "multiplicative_scale",
    "normal_scores",
    "pearson",
    "populationsim",
    "prepare",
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

# Each name loads on first use, so that the command can answer --help without JAX.
_MODULES = {
    "alignment.add_individuals": "Addition add_individuals",
    "alignment.draws.draw_event": "Event draw_event",
    "alignment.draws.draw_outcomes": "draw_outcomes",
    "alignment.draws.likelihood_ratios": "likelihood_ratios",
    "alignment.logit_scale": "apply_shifts logit_scale logit_scale_binary",
    "alignment.multiplicative_scale": "multiplicative_scale",
    "alignment.scaling": "Alignment",
    "copulas.gaussian": "GaussianCopula fit_gaussian_copula",
    "copulas.independent": "IndependentModel fit_independent",
    "copulas.margins": "Margins",
    "copulas.outcome": "OutcomeCopula fit_outcome_copula",
    "copulas.vines.pairs": "PairCopula",
    "copulas.pca": "PCAModel fit_pca",
    "copulas.ranks": "normal_scores",
    "copulas.vines.vine": "VineCopula fit_vine",
    "ensembles.run_ensemble": "run_ensemble",
    "ensembles.sobol_indices": "SobolIndices sobol_indices",
    "fitting.cbjf.continuous": "cbjf_continuous",
    "fitting.cbjf.dense": "cbjf",
    "fitting.cbjf.empirical_copula": "empirical_copula",
    "fitting.cbjf.resample": "WeightedRecords cbjf_resample",
    "fitting.cbjf.sparse": "WeightedCells cbjf_sparse",
    "fitting.tables.ipf": "ipf",
    "fitting.tables.lp": "lp_fit",
    "fitting.tables.problem": "TableFit",
    "fitting.tables.qp": "qp_fit",
    "fitting.weights.calibrate": "Calibration calibrate",
    "frames.alignment.align": "AlignedTable align",
    "frames.comparison.compare": "Comparison compare",
    "frames.files.read_table": "read_table",
    "frames.populations.population": "Population",
    "frames.populations.problems.prepare": "prepare",
    "frames.populations.problems.problem": "Problem",
    "frames.populations.problems.results": "DrawnPersons PopulationDraw PopulationFit",
    "frames.populations.synthesize": "synthesize",
    "frames.projects.populationsim": "populationsim",
    "frames.summaries.simulate": "simulate",
    "frames.summaries.summarize": "summarize",
    "frames.summaries.summary": "Summary",
    "integers.apportion": "Apportionment apportion",
    "integers.qiws": "qiws",
    "integers.round_table": "round_table",
    "integers.round_weights": "round_weights",
    "integers.rounding": "Rounding",
    "integers.sampled_tables": "SampledTable",
    "integers.tabulate": "expand tabulate",
    "measures.chi_square": "chi_square",
    "measures.correlations": "kendall pearson spearman",
    "measures.divergences": "relative_entropy total_variation",
    "measures.energy_test": "energy_test",
    "measures.mic": "mic",
    "measures.statistic": "Statistic",
    "quasirandom.sobol": "sobol",
    "trees.sample_trees": "TreeModel sample_trees",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}


# This module adds to the key of JAX's traces. If it were first imported inside a caller's `jit`,
# that function would be compiled again at its second call.
if "jax" in sys.modules:
    importlib.import_module("jaxsynth._backend.platforms")


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxsynth' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"jaxsynth.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)
