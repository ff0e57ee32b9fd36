"""Vine copulas: a cascade of pair copulas, each with a family of its own."""

import dataclasses
from collections.abc import Sequence
from numbers import Real

import numpy as np

from jaxsynth._backend.arrays import Array, ArrayLike, arange, constant, full, namespace
from jaxsynth._backend.calls.checks import (
    batch_shape,
    require_axes,
    require_choice,
    require_integer,
    require_values,
)
from jaxsynth._backend.calls.results import result
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.control import jit, tree_map
from jaxsynth._backend.errors import InputError
from jaxsynth._backend.implicit import detach
from jaxsynth._backend.randomness.random import Key, as_keys
from jaxsynth._backend.tuning.large_kernels import jit_large
from jaxsynth.copulas.correlation import fitted_correlation
from jaxsynth.copulas.draws import SampleOptions, on_one_backend, read_sample_options
from jaxsynth.copulas.latent import draw_latent
from jaxsynth.copulas.margins import Margins, margins_of, quantiles, require_interpolation
from jaxsynth.copulas.ranks import all_finite, as_data, correlations, rank
from jaxsynth.copulas.vines.families import NAMES
from jaxsynth.copulas.vines.pair_fit import Selection, fit_pair
from jaxsynth.copulas.vines.pairs import PairCopula, evaluate
from jaxsynth.copulas.vines.walks import choose_order, climb, descend, edges_of, over_rows


@result
class VineCopula:
    """What `fit_vine` returns.

    Attributes
    ----------
    margins
        The columns' distributions.
    order
        (..., columns): the columns as they stand in the vine.
    pairs
        (..., edges): a `PairCopula` for each of `edges`.
    log_likelihood
        (...): the copula's, at the pseudo-observations rank / (rows + 1).
    structure, trees
        `"c"` or `"d"`, and the number of trees.
    """

    margins: Margins
    order: Array
    pairs: PairCopula
    log_likelihood: Array
    structure: str = dataclasses.field(metadata={"static": True})
    trees: int = dataclasses.field(metadata={"static": True})

    @property
    @with_own_settings
    def edges(self) -> list[tuple[int, int]]:
        """The positions in `order` of each pair's U and V, tree by tree.

        They are joined given the columns before U in a C-vine, and between the two in a D-vine.
        """
        return edges_of(self.structure, self.order.shape[-1], self.trees)

    @with_own_settings
    def sample(
        self, key: Key, n: int, *, members: int | None = None, quasirandom: bool = False
    ) -> Array:
        """Draw ([members,] ..., n, columns), from scrambled Sobol points if `quasirandom`."""
        model, backend = on_one_backend(self, key=key)
        keys, options = read_sample_options(
            key, backend, n, members, quasirandom, model=self.order.shape[:-1]
        )
        return _sample(model, keys, options=options)

    @with_own_settings
    def log_density(self, u: ArrayLike) -> Array:
        """The copula's log-density (..., n) at points (..., n, columns) of the unit cube."""
        model, backend = on_one_backend(self, u)
        u = backend.floats(u, "u")
        require_axes("u", u, n=None, columns=self.order.shape[-1])
        batch_shape(model=self.order.shape[:-1], u=u.shape[:-2])
        require_values("u", u, (u >= 0) & (u <= 1), "it must be from 0 to 1")
        return _log_density(model, u)


@with_own_settings
def fit_vine(
    data: ArrayLike,
    *,
    structure: str = "d",
    families: Sequence[str] | None = None,
    order: Sequence[int] | str | None = None,
    criterion: str = "aic",
    independence_level: float | None = 0.05,
    trees: int | None = None,
    interpolation: str = "linear",
    key: Key | None = None,
) -> VineCopula:
    """Fit a C- or D-vine to the ranks, tree by tree, by maximum likelihood.

    Parameters
    ----------
    data
        (..., rows, columns).
    structure
        `"d"` joins the columns in a path, and `"c"` in a star around each in turn.
    families
        Some of `"independence"`, `"gaussian"`, `"student"`, `"clayton"`, `"gumbel"`, `"frank"`
        and `"joe"`; by default all. Rotations are always tried.
    order
        The columns' positions, or `"auto"` to put the strongest rank correlations in the first
        trees. By default the columns stay as they are.
    criterion
        `"aic"` or `"bic"`, by which each pair's family is chosen.
    independence_level
        If `"independence"` is among the families, a pair is independent unless a test of Kendall's
        τ rejects that at this level. `None` leaves it to the criterion.
    trees
        How many trees to fit; the pairs of later ones are independent. By default all.
    interpolation
        `"step"`, `"linear"` or `"cubic"`: see `Margins`.
    key
        Give one if columns have many ties. They are then broken by a draw from the Gaussian copula,
        which keeps the dependence. Without it they get mid-ranks, which weaken it.

    Raises
    ------
    InputError
        If a value is not finite. Where a trace hides that, the samples are NaN.

    References
    ----------
    Cugliari and Rolland, Simulating new multicriteria data from a given data set, section 2.3.

    Examples
    --------
    >>> import numpy as np
    >>> u, w = np.random.default_rng(0).random((2, 500))
    >>> v = PairCopula.of("gumbel", 3.0, rotation=90).h1_inverse(u, w)
    >>> model = fit_vine(np.column_stack([u, v]))
    >>> model.pairs.names.tolist(), model.pairs.rotation.tolist()
    (['gumbel'], [90])
    """
    require_choice("structure", structure, ("c", "d"))
    require_interpolation(interpolation)
    selection = _selection(families, criterion, independence_level)
    data = as_data(data, key=key)
    d = data.shape[-1]
    return _fit(
        data,
        None if key is None else as_keys(key, namespace(data)),
        structure=structure,
        order=_order(order, d),
        trees=d - 1 if trees is None else min(require_integer("trees", trees, 1), d - 1),
        selection=selection,
        interpolation=interpolation,
    )


def _selection(families: Sequence[str] | None, criterion: str, level: float | None) -> Selection:
    """Check the options of `fit_vine` that choose each pair's family."""
    require_choice("criterion", criterion, ("aic", "bic"))
    if level is not None and not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"independence_level must be between 0 and 1, or None, not {level!r}")
    families = NAMES if families is None else families
    given = [families] if isinstance(families, str) else list(families)
    if not given:
        raise InputError("families must name at least one family")
    for name in given:
        require_choice("each of families", name, NAMES)
    return Selection(tuple(name for name in NAMES if name in given), criterion, level)


def _order(order: Sequence[int] | str | None, columns: int) -> tuple[int, ...] | None:
    """Return the positions, or `None` if they are to be chosen."""
    if isinstance(order, str):
        require_choice("order", order, ("auto",))
        return None
    given = range(columns) if order is None else order
    positions = tuple(require_integer("each position in order", j) for j in given)
    if sorted(positions) != list(range(columns)):
        raise InputError(f"order must hold each of 0 to {columns - 1} once, not {list(positions)}")
    return positions


@jit_large
def _fit(
    data: Array,
    keys: Array | None,
    *,
    structure: str,
    order: tuple[int, ...] | None,
    trees: int,
    selection: Selection,
    interpolation: str,
) -> VineCopula:
    """Rank the columns, put them in order, and fit the pairs from the lowest tree up."""
    xp = namespace(data)
    n = data.shape[-2]
    ranking = rank(data.mT)
    margins = margins_of(ranking.values, interpolation)
    finite = all_finite(data)[..., 0, 0]
    if keys is not None:
        lower, upper = (
            ranking.unsort(xp.astype(x, data.dtype) / n) for x in (ranking.start, ranking.stop)
        )
        ranking = rank(draw_latent(keys, fitted_correlation(ranking)[0], lower, upper))
    # The pseudo-observations are the mid-ranks, counted from 1, over n + 1.
    doubled_ranks = xp.astype(ranking.start + ranking.stop + 1, data.dtype)
    u = detach(ranking.unsort(doubled_ranks / (2 * n + 2)))
    if order is None:
        positions = choose_order(xp.abs(correlations(u)), structure)
    else:
        positions = xp.broadcast_to(constant(order, arange(0, u)), u.shape[:-1])

    def visit(first: Array, second: Array, _: None) -> tuple[PairCopula, tuple[PairCopula, Array]]:
        pair, likelihood = fit_pair(first, second, selection)
        return pair, (pair, likelihood)

    if trees:
        fitted = climb(visit, _in_order(u, positions), None, structure, trees)
        pairs, likelihoods = tree_map(lambda x: xp.moveaxis(x, 0, -1), fitted)
    else:
        likelihoods = full((*u.shape[:-2], 0), 0, u)
        codes = xp.astype(likelihoods, xp.int32)
        pairs = PairCopula(codes, codes, likelihoods, likelihoods, selection.families)
    likelihood = xp.where(finite, xp.sum(likelihoods, axis=-1), xp.nan)
    return VineCopula(margins, positions, pairs, likelihood, structure, trees)


def _in_order(columns: Array, order: Array) -> Array:
    """Take the columns of (..., columns, n) in `order`, and make them the first axis."""
    xp = namespace(columns)
    columns, index = xp.broadcast_arrays(columns, order[..., None])
    return xp.moveaxis(xp.take_along_axis(columns, index[..., :1], axis=-2), -2, 0)


def _by_edge(pairs: PairCopula, batch: tuple[int, ...]) -> PairCopula:
    """Make the edges of (..., edges) the first axis, followed by as many axes as `batch`."""
    xp = namespace(pairs.parameter)
    missing = len(batch) + 1 - pairs.parameter.ndim
    return tree_map(lambda x: xp.moveaxis(x[(None,) * missing + (...,)], -1, 0), pairs)


def join(points: Array, pairs: PairCopula, order: Array, structure: str, trees: int) -> Array:
    """Turn independent uniform points (..., n, columns) into draws from the vine copula."""
    xp = namespace(points)
    batch = np.broadcast_shapes(tuple(points.shape[:-2]), tuple(order.shape[:-1]))
    columns = xp.moveaxis(xp.broadcast_to(points, (*batch, *points.shape[-2:])), -1, 0)
    if trees:
        columns = descend(_by_edge(pairs, batch), columns, structure, trees)
    back = xp.argsort(order, axis=-1)
    return xp.moveaxis(_in_order(xp.moveaxis(columns, 0, -2), back), 0, -1)


@jit
def _sample(model: VineCopula, keys: Array, *, options: SampleOptions) -> Array:
    """Make uniform points dependent by the vine, and take those quantiles of the margins."""
    points = options.points(keys, model.order.shape[-1], model.margins.values)
    u = join(points, model.pairs, model.order, model.structure, model.trees)
    return quantiles(model.margins, u)


@jit
def _log_density(model: VineCopula, u: Array) -> Array:
    """Add up the log-densities of all the pairs, each at its conditional values."""
    xp = namespace(u)
    columns = _in_order(u.mT, model.order)

    def visit(first: Array, second: Array, pair: PairCopula) -> tuple[PairCopula, Array]:
        return pair, evaluate(over_rows(pair), "log_density", first, second)

    total = xp.zeros_like(columns[0, ...])
    if model.trees:
        pairs = _by_edge(model.pairs, tuple(columns.shape[1:-1]))
        total = xp.sum(climb(visit, columns, pairs, model.structure, model.trees), axis=0)
    return xp.where(xp.all((u >= 0) & (u <= 1), axis=-1), total, xp.nan)
