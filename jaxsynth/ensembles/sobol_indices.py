"""Sobol's indices: the shares of an output's variance that its inputs account for."""

import dataclasses
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from tqdm import tqdm

from jaxsynth._backend.arrays import Array, ArrayLike, is_traced, namespace
from jaxsynth._backend.calls.checks import first_index, require_integer, subscript
from jaxsynth._backend.calls.results import result
from jaxsynth._backend.control import named_leaves, with_leaves
from jaxsynth._backend.errors import InputError
from jaxsynth._backend.randomness.random import Key, as_keys
from jaxsynth.ensembles.batches import Batches, solver_results
from jaxsynth.ensembles.factors import read_box, read_named, sample_pairs
from jaxsynth.ensembles.scenarios import as_jax

if TYPE_CHECKING:
    import pandas as pd

_HOST_BATCH = 4096
_CHANCE = "chance"
_ODD_STRIDE = 2_654_435_761
"""The multiplier that sets the seeds of neighbouring keys far apart."""


@result
class SobolIndices:
    """The result of `sobol_indices`, in NumPy arrays. Leading axes are those of the output.

    If the output is a pytree, each field but `inputs` is a pytree like it.

    Attributes
    ----------
    first_order : (..., inputs)
        The share of the variance that is due to each input alone.
    total_order : (..., inputs)
        The share that is due to each input, with all its interactions.
    first_order_interval, total_order_interval : (2, ..., inputs)
        The lower and the upper ends.
    mean, variance : (...)
        Of the output.
    inputs
        The names along the last axis: those in `bounds` or else positions, and then `"chance"`.
    """

    first_order: Any
    total_order: Any
    first_order_interval: Any
    total_order_interval: Any
    mean: Any
    variance: Any
    inputs: tuple[str | int, ...] = dataclasses.field(default=(), metadata={"static": True})

    def to_frame(self) -> "pd.DataFrame":
        """A row for each `output` and `input`, with both indices and the ends of their intervals.

        An output is named by its place in what `fn` returns, such as `poor[3, 0]`. If any is an
        array, `axis_0`, `axis_1` and so on repeat those positions as numbers.
        """
        import pandas as pd

        frames = []
        for number, (name, first) in enumerate(_named_outputs(self.first_order).items()):
            *places, factor = np.indices(first.shape).reshape(first.ndim, -1)
            outputs = [name + subscript(place) for place in np.ndindex(first.shape[:-1])]
            columns: dict[str, Any] = {
                "output": np.repeat(outputs, first.shape[-1]),
                "input": [self.inputs[i] if self.inputs else i for i in factor],
            }
            for order in "first_order", "total_order":
                index = jax.tree.leaves(getattr(self, order))[number]
                lower, upper = jax.tree.leaves(getattr(self, f"{order}_interval"))[number]
                columns[order] = index.ravel()
                columns |= {f"{order}_lower": lower.ravel(), f"{order}_upper": upper.ravel()}
            columns |= {f"axis_{i}": pd.array(place, "Int64") for i, place in enumerate(places)}
            frames.append(pd.DataFrame(columns))
        return pd.concat(frames, ignore_index=True)


def sobol_indices(
    key: Key,
    fn: Callable[..., Any],
    bounds: tuple[ArrayLike, ArrayLike] | Mapping[str, Any],
    n: int,
    *,
    random: bool = False,
    confidence: float = 0.95,
    vectorized: bool = False,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> SobolIndices:
    """First-order and total sensitivity indices of `fn`, for independent inputs.

    A repeated call traces `fn` again, but compiles it only if its operations have changed.

    Parameters
    ----------
    key
        Scrambles the Sobol points, and gives a random model its keys.
    fn
        Maps one point to a number, an array or a pytree of arrays. JAX must be able to trace it.
    bounds
        A dict from names to `(lower, upper)` or to SciPy's distributions; a point is then a dict.
        Ends or parameters that are arrays make an array of independent values, which is one factor
        with one index. A discrete distribution gives integers.
        Or else `(lower, upper)`, each (inputs,) or one of them a number; a point is then a vector.
    n
        The number of base points, best a power of 2. `fn` is evaluated at n·(factors + 2) points,
        and all its outputs are kept.
    random
        `fn` takes `(key, point)`, and its key is one more factor, `"chance"`.
    confidence
        The level of the intervals. They treat the points as independent, which errs on the wide
        side: Sobol points are more even than that.
    vectorized
        `fn` instead takes many points, along a first axis of NumPy arrays, and returns a row for
        each. With `random` it gets integer seeds for keys. It may be any Python function.
    batch_size, mesh, executor, progress
        As in `run_ensemble`. A base point, with its factors + 2 evaluations, counts as a member.

    Returns
    -------
    SobolIndices
        An estimate may fall a little outside [0, 1]. A constant output has indices of 0.

    Raises
    ------
    InputError
        For bad bounds, and if `fn` is not finite at a point, which the message gives.

    References
    ----------
    Saltelli et al. (2010), Variance based sensitivity analysis of model output: its estimator of
    the first-order index, and Jansen's of the total one.

    Examples
    --------
    >>> def model(key, x):
    ...     return x["a"] + x["b"].sum() + jax.random.uniform(key)
    >>> bounds = {"a": (0, 1), "b": (0, np.ones(2))}
    >>> indices = sobol_indices(0, model, bounds, 2**16, random=True)
    >>> indices.inputs, indices.total_order.round(2)
    (('a', 'b', 'chance'), array([0.25, 0.5 , 0.25]))
    """
    if not callable(fn):
        raise InputError(f"fn must be a function of a point, not {fn!r}")
    if not 0 < confidence < 1:
        raise InputError(f"confidence must be between 0 and 1, not {confidence}")
    if vectorized and (mesh is not None or executor is not None):
        raise InputError("a vectorized fn runs as it is, so it cannot use a mesh or an executor")
    if is_traced(key, bounds) or as_keys(key).shape:
        raise InputError("sobol_indices needs one key and concrete bounds, outside jit and vmap")
    n = require_integer("n", n, 2)
    design = _SaltelliDesign.of(key, bounds, n, random)
    if batch_size is not None:
        batch_size = require_integer("batch_size", batch_size, 1) * design.runs

    if vectorized:
        outputs = _on_host(fn, design, key, batch_size or _HOST_BATCH * design.runs, progress)
    else:
        model = _traceable(fn, design, as_keys(key, jnp))
        batches = Batches(model, n * design.runs, batch_size, mesh, progress, executor)
        if solved := solver_results(batches.shapes):
            raise InputError(
                f"fn returns a {type(solved[0]).__name__}. Return the arrays that you want from it"
            )
        outputs = batches.stacked()

    z, estimates = NormalDist().inv_cdf((1 + confidence) / 2), []
    for name, leaf in _named_outputs(outputs).items():
        values = np.asarray(leaf, float)
        _require_finite(name, values, design)
        estimates.append(_estimate(values.reshape(n, design.runs, *values.shape[1:]), z))
    if not estimates:
        raise InputError("fn returns nothing")
    fields = (with_leaves(outputs, list(leaves)) for leaves in zip(*estimates, strict=True))
    return SobolIndices(*fields, inputs=design.names)  # type: ignore[misc]


class _SaltelliDesign(NamedTuple):
    """Saltelli's design. Each base point is a pair of independent points, A and B.

    It has `runs` evaluations: at A, at B, and at A with each factor in turn taken from B.
    """

    pairs: Any
    """A and B: an array (n, 2, inputs), or a dict of arrays (n, 2, ...)."""
    names: tuple[str | int, ...]
    n: int
    random: bool

    @classmethod
    def of(cls, key: Key, bounds: Any, n: int, random: bool) -> "_SaltelliDesign":
        """Read the bounds, and sample the `n` base points."""
        chance = (_CHANCE,) if random else ()
        if not isinstance(bounds, Mapping):
            (pairs,) = sample_pairs(key, [read_box(bounds)], n)
            return cls(pairs, (*range(pairs.shape[2]), *chance), n, random)
        inputs = read_named(bounds)
        if random and _CHANCE in inputs:
            raise InputError(f"with random=True, no input may be named {_CHANCE!r}")
        if not inputs and not random:
            raise InputError("bounds has no input")
        samples = sample_pairs(key, list(inputs.values()), n)
        return cls(dict(zip(inputs, samples, strict=True)), (*inputs, *chance), n, random)

    @property
    def runs(self) -> int:
        return len(self.names) + 2

    def point(self, evaluation: Array) -> tuple[Array, Any]:
        """Return the number of the random key to use and the inputs, for one evaluation or many.

        An evaluation's number is its base point's × `runs`, plus its place among those runs.
        """
        xp, (base, run) = namespace(evaluation), divmod(evaluation, self.runs)
        factors = np.arange(len(self.names), dtype=np.int32)
        from_b = xp.astype((run[..., None] == 1) | (run[..., None] == factors + 2), xp.int32)
        stream = 2 * base + from_b[..., -1]
        if isinstance(self.pairs, dict):
            named = enumerate(self.pairs.items())
            return stream, {name: xp.asarray(x)[base, from_b[..., i]] for i, (name, x) in named}
        a, b = (xp.asarray(self.pairs)[base, side] for side in (0, 1))
        return stream, xp.where(from_b[..., : a.shape[-1]], b, a)


def _traceable(
    fn: Callable[..., Any], design: _SaltelliDesign, key: Array
) -> Callable[[Array], Any]:
    """Wrap `fn` as a function of an evaluation's number."""
    if isinstance(design.pairs, dict):
        pairs = {name: as_jax(f"the input {name!r}", x) for name, x in design.pairs.items()}
        design = design._replace(pairs=pairs)

    def model(evaluation: Array) -> Any:
        stream, point = design.point(evaluation)
        output = fn(jax.random.fold_in(key, stream), point) if design.random else fn(point)
        return jnp.asarray(output) if _is_listed_vector(output, design) else output

    return model


def _on_host(
    fn: Callable[..., Any], design: _SaltelliDesign, key: Key, size: int, progress: bool
) -> Any:
    """Evaluate a vectorized function at all the points, `size` at a time."""
    count, batches = design.n * design.runs, []
    for start in tqdm(range(0, count, size), disable=not progress):
        streams, points = design.point(np.arange(start, min(start + size, count)))
        # Seeds are distinct, and below 2**31 so that any generator takes them.
        seeds = (int(as_keys(key)) * _ODD_STRIDE % 2**31 + streams) % 2**31
        output = fn(seeds, points) if design.random else fn(points)
        output = np.asarray(output) if _is_listed_vector(output, design) else output
        batches.append(jax.tree.map(lambda leaf: np.asarray(leaf, float), output))
        for name, values in _named_outputs(batches[-1]).items():
            if values.shape[:1] != seeds.shape:
                raise InputError(
                    f"a vectorized fn must give a row for each point, but for {len(seeds):,} "
                    f"points its {name} has the shape {values.shape}"
                )
    return jax.tree.map(lambda *parts: np.concatenate(parts), *batches)


def _is_listed_vector(output: Any, design: _SaltelliDesign) -> bool:
    """Whether an output is one vector given as a list, which only a function of a vector may do."""
    return isinstance(output, list | tuple) and not isinstance(design.pairs, dict)


def _named_outputs(tree: Any) -> dict[str, Any]:
    """Return the arrays of a result by name, such as `poor.north`, or `output` for a bare array."""
    return {name or "output": leaf for name, leaf in named_leaves(tree).items()}


def _require_finite(name: str, values: np.ndarray, design: _SaltelliDesign) -> None:
    """Refuse an output that is not finite, and name the point at which it is not."""
    if not np.isfinite(values).all():
        place = first_index(~np.isfinite(values))
        point = design.point(np.asarray(place[0]))[1]
        shown = jax.tree.map(lambda x: x.tolist() if x.size <= 20 else ..., point)
        output = name + subscript(place[1:])
        raise InputError(f"fn gives {values[place]} at {shown}, but its {output} must be finite")


def _estimate(values: np.ndarray, z: float) -> tuple[np.ndarray, ...]:
    """Estimate the fields of `SobolIndices` from one output's values, of shape (n, runs, ...).

    `z` is the half-width of the intervals, in standard errors.
    """
    # Subtracting a first value leaves a constant output at exactly 0, which its mean would not.
    origin = values[0, 0]
    values = np.moveaxis(values - origin, 1, -1)
    mean = values[..., :2].mean(axis=(0, -1))
    values -= mean[..., None]
    a, b, change = values[..., :1], values[..., 1:2], values[..., 2:] - values[..., :1]
    spread = (a**2 + b**2) / 2
    variance = spread.mean(axis=0)
    divisor = np.where(variance > 0, variance, np.inf)

    def share(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean of the terms as a share of the variance, and its interval."""
        index = terms.mean(axis=0) / divisor
        # The delta method for a ratio of two means.
        error = ((terms - index * spread) / divisor).std(axis=0, ddof=1) / np.sqrt(len(terms))
        return index, np.stack([index - z * error, index + z * error])

    (first, first_ends), (total, total_ends) = share(b * change), share(change**2 / 2)
    return first, total, first_ends, total_ends, mean + origin, variance[..., 0]
