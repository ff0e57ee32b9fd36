"""Fit the copula that a summary stores as `dependence`, and apply it to uniform points."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsynth._backend.ops import matmul
from jaxsynth._backend.special import normal_cdf, uniform_to_normal
from jaxsynth.copulas.correlation import nearest_valid, triangular_root
from jaxsynth.copulas.vines.families import NAMES
from jaxsynth.copulas.vines.pairs import PairCopula
from jaxsynth.copulas.vines.vine import fit_vine, join
from jaxsynth.disclosure.cells import coarsen
from jaxsynth.disclosure.correlations import completed_scores, latent_correlation
from jaxsynth.disclosure.exposure import without_exposed
from jaxsynth.disclosure.precision import correlation_step, round_dof, round_parameter
from jaxsynth.frames.files.assumptions import doubt

DECIMALS = 6
_LARGE_REPAIR = 0.15


def fit_dependence(
    variables: list[np.ndarray], method: str, min_count: int, weights: np.ndarray | None
) -> dict[str, Any]:
    """Fit the copula to the ranks of the records that do not stand out, and round it.

    Each variable has an integer code for each record, with -1 for a gap. If the correlations of the
    pairs are not a valid matrix together they are repaired, and a large repair gives a warning.
    """
    if method == "independent":
        return {}
    safe = without_exposed(variables, min_count)
    correlation, repair = latent_correlation(variables, safe, min_count, weights)
    if repair > _LARGE_REPAIR and min_count > 1:
        # Rounding makes small contradictions of its own, which no choice of columns would mend.
        repair = min(repair, latent_correlation(variables, variables, 1, weights)[1])
    if repair > _LARGE_REPAIR:
        doubt(
            "the correlations of the pairs of columns contradict each other, and were moved "
            f"by up to {repair:.2f}. Dropping columns that are derived from others helps"
        )
    if method == "gaussian":
        return {"correlation": _rounded(correlation)}
    if method == "pca":
        # Records drawn by weight would repeat, and fewer than `min_count` could fill a cell.
        return _fit_pca(completed_scores(safe, correlation), correlation, min_count)
    return _fit_rounded_vine(completed_scores(safe, correlation, weights), safe, min_count)


def dependence_map(method: str, dependence: dict[str, Any]) -> Callable[[np.ndarray], Any]:
    """Return the function that makes uniform points (rows, variables) dependent.

    With PCA its results are not quite uniform.
    """
    if method == "gaussian":
        root = triangular_root(nearest_valid(np.array(dependence["correlation"], float))[0])
        return lambda points: normal_cdf(matmul(uniform_to_normal(points), root.T))
    if method == "pca":
        loadings = np.array(dependence["loadings"])
        quantile_functions = [np.transpose(knots) for knots in dependence["components"]]

        def from_components(points: np.ndarray) -> Any:
            pairs = zip(points.T, quantile_functions, strict=True)
            components = [np.interp(p, *knots) for p, knots in pairs]
            return normal_cdf((loadings @ components).T)

        return from_components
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
        return lambda points: join(points, pairs, order, dependence["structure"], len(order) - 1)
    return lambda points: points


def _fit_pca(scores: np.ndarray, correlation: np.ndarray, min_count: int) -> dict[str, Any]:
    """Fit principal components, and return their loadings and the quantiles of each.

    The loadings and variances come from the rounded `correlation`. Only the shape of each
    component's distribution comes from `scores`, which are the records' normal scores.
    """
    variances, loadings = (np.flip(x, axis=-1) for x in np.linalg.eigh(correlation))
    # Libraries differ in the signs of eigenvectors.
    loadings = loadings * np.sign(loadings[np.abs(loadings).argmax(0), np.arange(len(loadings))])
    components = []
    for values, variance in zip((scores @ loadings).T, np.maximum(variances, 0), strict=True):
        shape = _standard_shape(values, min_count)
        components.append(_rounded(shape * [1, np.sqrt(variance)]))
    return {"loadings": _rounded(loadings), "components": components}


def _standard_shape(values: np.ndarray, min_count: int) -> np.ndarray:
    """Return the (probability, value) knots of the values' quantiles, at mean 0 and variance 1.

    If there are too few records to publish a shape, it is that of a uniform distribution.
    """
    knots = coarsen(values, min_count, 0.0)[0]
    if len(np.unique(knots[:, 1])) < 2:
        knots = np.array([[0.0, 0.0], [1.0, 1.0]])
    places, levels = knots.T
    levels = levels - np.trapezoid(levels, places)
    low, high = levels[:-1], levels[1:]
    # This integrates the square of the quantile function, which is linear between knots.
    variance = np.diff(places) @ (low**2 + low * high + high**2) / 3
    return np.column_stack([places, levels / np.sqrt(variance)])


def _fit_rounded_vine(
    scores: np.ndarray, variables: list[np.ndarray], min_count: int
) -> dict[str, Any]:
    """Fit a vine and round its parameters. A pair with too few records is independent."""
    vine = fit_vine(scores, order="auto", independence_level=None)
    step = float(correlation_step(len(scores), min_count))
    pairs = []
    fields = vine.pairs.names, vine.pairs.rotation, vine.pairs.parameter, vine.pairs.dof
    present = [variables[j] >= 0 for j in vine.order]
    listed = zip(vine.edges, *(x.tolist() for x in fields), strict=True)
    for (u, v), name, rotation, parameter, dof in listed:
        if np.count_nonzero(present[u] & present[v]) < min_count:
            name, parameter = "independence", 0.0
        if min_count > 1 and name != "independence":
            parameter = round_parameter(name, parameter, step)
            if name == "student":
                dof = round_dof(dof, step)
        pair = {"family": name, "rotation": rotation, "parameter": round(parameter, DECIMALS)}
        if name == "student":
            pair["dof"] = round(dof, DECIMALS)
        pairs.append(pair if parameter or name == "student" else {"family": "independence"})
    return {"structure": vine.structure, "order": vine.order.tolist(), "pairs": pairs}


def _rounded(array: np.ndarray) -> Any:
    """Round an array into lists for the file. Adding 0 turns -0 into 0."""
    return (np.round(array, DECIMALS) + 0.0).tolist()
