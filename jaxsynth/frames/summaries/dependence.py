"""A summary's `dependence`: fitted to its variables, and used to join uniform points."""

from typing import Any

import numpy as np

from jaxsynth._backend.errors import InputWarning, warn
from jaxsynth._backend.special import normal_cdf
from jaxsynth.copulas.correlation import nearest_valid
from jaxsynth.copulas.disclosure import coarsen
from jaxsynth.copulas.families import FAMILIES, NAMES
from jaxsynth.copulas.gaussian import correlate
from jaxsynth.copulas.incomplete import completed_scores, latent_correlation
from jaxsynth.copulas.pairs import PairCopula
from jaxsynth.copulas.pca import fit_pca
from jaxsynth.copulas.vine import fit_vine, join

METHODS = ("gaussian", "vine", "pca", "independent")
DECIMALS = 6
_LARGE_REPAIR = 0.15


def fit_dependence(variables: np.ndarray, method: str, min_count: int) -> dict[str, Any]:
    """Everything here comes from ranks, so no extreme value leaves a trace."""
    if method == "independent":
        return {}
    correlation, repair = latent_correlation(variables, min_count)
    if repair > _LARGE_REPAIR:
        warn(
            "the correlations of the pairs of columns contradict each other, and were moved "
            f"by up to {repair:.2f}. Dropping columns that are derived from others helps",
            InputWarning,
        )
    if method == "gaussian":
        return {"correlation": _rounded(correlation)}
    scores = completed_scores(variables, correlation)
    if method == "pca":
        model = fit_pca(scores)
        components = [_rounded(_component(values, min_count)) for values in model.margins.values]
        return {"loadings": _rounded(model.loadings), "components": components}
    vine = fit_vine(scores, order="auto", independence_level=None)
    pairs = []
    fields = vine.pairs.names, vine.pairs.rotation, vine.pairs.parameter, vine.pairs.dof
    for name, rotation, parameter, dof in zip(*(x.tolist() for x in fields), strict=True):
        pair: dict[str, Any] = {"family": name}
        if name in FAMILIES:
            pair |= {"rotation": rotation, "parameter": round(parameter, DECIMALS)}
        pairs.append(pair | ({"dof": round(dof, DECIMALS)} if name == "student" else {}))
    return {"structure": vine.structure, "order": vine.order.tolist(), "pairs": pairs}


def joined(points: np.ndarray, method: str, dependence: dict[str, Any]) -> np.ndarray:
    """Independent uniform (rows, variables) made dependent. PCA's are not quite uniform."""
    if method == "gaussian":
        return np.asarray(
            correlate(points, nearest_valid(np.array(dependence["correlation"], float))[0])
        )
    if method == "pca":
        knots = map(np.transpose, dependence["components"])
        components = [np.interp(p, *line) for p, line in zip(points.T, knots, strict=True)]
        return np.asarray(normal_cdf((np.array(dependence["loadings"]) @ components).T))
    if method == "vine":
        listed = dependence["pairs"]
        pairs = PairCopula(
            np.array([NAMES.index(pair["family"]) for pair in listed], int),
            np.array([pair.get("rotation", 0) for pair in listed], int),
            np.array([pair.get("parameter", 0) for pair in listed], float),
            np.array([pair.get("dof", 0) for pair in listed], float),
            NAMES,
        )
        order = np.array(dependence["order"])
        return np.asarray(join(points, pairs, order, dependence["structure"], len(order) - 1))
    return points


def _component(values: np.ndarray, min_count: int) -> Any:
    """A component's quantiles or, from too few records, a uniform distribution of its variance."""
    knots, end = coarsen(values, min_count, 0.0)[0], 3**0.5 * values.std()
    return knots if len(np.unique(knots[:, 1])) > 1 else np.array([[0, -end], [1, end]])


def _rounded(array: np.ndarray) -> Any:
    return (np.round(array, DECIMALS) + 0.0).tolist()
