"""`Problem`: a region as a pytree, whose methods are pure functions."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsynth._backend.arrays import (
    Array,
    ArrayLike,
    is_jax,
    is_traced,
    namespace,
    resolve,
    to_numpy,
)
from jaxsynth._backend.batches import flatten_batch, restore_batch
from jaxsynth._backend.calls.checks import (
    batch_shape,
    require_axes,
    require_integer,
    require_non_negative,
    require_values,
)
from jaxsynth._backend.calls.labels import follow_labels
from jaxsynth._backend.calls.results import report, result
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.control import tree_leaves, tree_map
from jaxsynth._backend.errors import ConvergenceWarning, InputError, warn
from jaxsynth._backend.randomness.random import Key, as_keys, member_keys
from jaxsynth.frames.populations.population import Population
from jaxsynth.frames.populations.problems import kernels
from jaxsynth.frames.populations.problems.kernels import Arrays
from jaxsynth.frames.populations.problems.labels import Labels
from jaxsynth.frames.populations.problems.results import DrawnPersons, PopulationDraw, PopulationFit
from jaxsynth.synthesis.layout.padding import for_jax
from jaxsynth.synthesis.layout.perturbation import MOST_CONTROLS

_MOST_ROWS = 2**31 - 2
_SPARE_DEVIATIONS = 6
"""Where the number of rows is random, the default size adds this many standard deviations."""


@result
class Problem:
    """A sample and its controls as arrays, made by `prepare`.

    It is a pytree: pass it to a jitted function as an argument, which compiles much sooner than
    closing over it. Its methods work under `jit`, `vmap` and `grad`, take leading batch axes, and
    need JAX's 64-bit mode. On NumPy arrays they compile nothing.

    Attributes
    ----------
    targets
        The targets of all levels in one flat array, with NaN where a cell is uncontrolled.
    weights
        The records' starting weights.
    """

    targets: Array
    weights: Array
    _arrays: Arrays = dataclasses.field(repr=False)
    _labels: Labels = dataclasses.field(repr=False, metadata={"static": True})

    @property
    def labels(self) -> pd.DataFrame:
        """The `level`, `zone` and `control` of each target."""
        return self._labels.targets.copy()

    @property
    def zones(self) -> pd.DataFrame:
        """A row for each finest zone, and a column for each level."""
        return self._labels.zones.copy()

    def column(self, name: str, persons: bool = False) -> Array:
        """A column of the sample, or of its `persons`, as an array.

        Numbers are floats, with NaN for a gap. Labels become their places in `categories`, with -1
        for a gap. Inside `jit` the array is a constant.
        """
        values = self._labels.column(name, persons)[0]
        return jax.device_put(values) if is_jax(self.targets) else values

    def categories(self, name: str, persons: bool = False) -> list[Any]:
        """The labels of a column in the order of their codes, or none if it holds numbers."""
        return self._labels.column(name, persons)[1]

    @with_own_settings
    def fit(
        self, targets: ArrayLike | None = None, weights: ArrayLike | None = None
    ) -> PopulationFit:
        """Fit the fractional weights of every record in every zone.

        Parameters
        ----------
        targets : (..., targets), optional
            These replace the problem's own. A zone's size changes with the table that sets it.
        weights : (..., records), optional
            Starting weights, such as a replicate's. A record that `prepare` left out, since its
            weight was 0, cannot be given one.

        Returns
        -------
        PopulationFit
            Differentiable in the targets and the weights. At a target of 0 the derivative is the
            one-sided one. A fit that misses warns, or inside a transform only sets its status.
        """
        problem, (targets, weights) = self._on_one_backend(
            targets=self.targets if targets is None else _in_order("targets", targets),
            weights=self.weights if weights is None else _in_order("weights", weights),
        )
        require_axes("targets", targets, targets=self.targets.shape[-1])
        require_axes("weights", weights, records=self.weights.shape[-1])
        if not is_traced(problem._arrays):
            self._labels.require_usable(targets, weights)
        batch = batch_shape(targets=targets.shape[:-1], weights=weights.shape[:-1])
        if 0 in batch:
            raise InputError(f"the batch of problems is empty: its shape is {batch}")
        given = flatten_batch(targets, batch, 1), flatten_batch(weights, batch, 1)
        fit = restore_batch(kernels.fit(problem._arrays, *given), batch)
        return report(fit, "fit", lambda at: self._labels.explain(fit, fit._solution.targets, at))

    @with_own_settings
    def totals(self, fit: PopulationFit, values: ArrayLike, persons: bool = False) -> Array:
        """Add up values of the records by finest zone, under a fit's fractional weights.

        `values` are (records, ...), or with `persons` have a row for each person of the sample. The
        result is (*batch, zones, ...), and is differentiable in the values and through the fit. It
        is NaN for a fit of invalid input.
        """
        _require_result("fit", fit, PopulationFit)
        problem, (values,) = self._on_one_backend(fit, values=_in_order("values", values))
        rows = len(self._labels.table(persons))
        if not values.ndim or len(values) != rows:
            what = "person" if persons else "record"
            raise InputError(
                f"values must have a row for each {what}, {rows:,} in all, but its shape is "
                f"{tuple(values.shape)}"
            )
        batch, flat = fit.status.shape, values.reshape(rows, math.prod(values.shape[1:]))
        totals = kernels.totals(problem._arrays, _flat(fit, batch), flat, persons=persons)
        return totals.reshape(*batch, totals.shape[1], *values.shape[1:])

    @with_own_settings
    def perturb(self, key: Key, error: ArrayLike) -> Array:
        """Random targets, each off by about the share `error` of itself.

        They agree with each other as well as the problem's own do: a table that added up to its
        zone's size still does, at every level. Sizes are whole numbers, zeros stay 0, and NaN stays
        NaN. Keys and errors may have batch axes.
        """
        problem, (error,) = self._on_one_backend(key, error=error)
        if problem._arrays.relations is None:
            raise InputError(f"perturb takes at most {MOST_CONTROLS:,} controls")
        require_non_negative("error", error)
        require_values("error", error, error <= 1, "it must be a share from 0 to 1, such as 0.03")
        keys = as_keys(key, namespace(error))
        batch = batch_shape(key=keys.shape, error=error.shape)
        given = flatten_batch(keys, batch, 0), flatten_batch(error, batch, 0)
        return restore_batch(kernels.perturb(problem._arrays, problem.targets, *given), batch)

    @with_own_settings
    def draw(
        self,
        key: Key,
        fit: PopulationFit,
        size: int | None = None,
        members: int | None = None,
        start: PopulationDraw | None = None,
    ) -> PopulationDraw:
        """Round a fit to whole households.

        Parameters
        ----------
        key
            An integer or a JAX key. The same key may also have been used for `perturb`.
        size : int, optional
            The number of rows. By default it is the fit's number of households or, inside a
            transform, that of the problem's own targets; or the rows of `start`, if more.
        members : int, optional
            Draw this many, along a new first axis. Member i depends on the key and on i alone.
            Without bounds, a cap or a start, it is member i of `synthesize` with that seed.
        start : PopulationDraw, optional
            An earlier draw of the same records and zones. As many of its households as the fit
            allows stay in their rows, and new ones take the rows that are free.

        Returns
        -------
        PopulationDraw
            If the households do not fit in `size` rows, it has the first of them and sets
            `overflow`.
        """
        _require_result("fit", fit, PopulationFit)
        if start is not None:
            _require_result("start", start, PopulationDraw)
        problem, _ = self._on_one_backend(key, fit, start)
        *start_batch, rows = (0,) if start is None else start.record.shape
        # A start that is itself a draw of these members has their axis already.
        has_members = start_batch[:1] == [members]
        axes = max(fit.status.ndim, len(start_batch) - 1 if has_members else len(start_batch))
        keys = member_keys(as_keys(key, namespace(problem.targets)), members, axes)
        if size is None:
            count = self._labels.households if is_traced(fit) else self._labels.households_of(fit)
            size = max(_default_size(count, self._labels.study.design.sized), rows)
        batch = batch_shape(key=keys.shape, fit=fit.status.shape, start=tuple(start_batch))
        keys, size = _flat(keys, batch, keys.shape), _checked_size(size)
        fits = _flat(fit, batch, fit.status.shape) if fit.status.ndim else fit
        starts = start and _flat(problem._rows_of(start, size), batch, tuple(start_batch))
        draw = restore_batch(kernels.draw(problem._arrays, fits, keys, starts, size=size), batch)
        return report(draw, "draw", lambda at: self._labels.explain(draw, draw._source.targets, at))

    @with_own_settings
    def persons(self, draw: PopulationDraw, size: int | None = None) -> DrawnPersons:
        """The persons of a draw's households, household after household.

        `size` is the number of rows. By default it is the draw's number of persons or, inside a
        transform, a quarter more than its rows would hold at the sample's mean household size.
        """
        _require_result("draw", draw, PopulationDraw)
        problem, _ = self._on_one_backend(draw)
        sizes, rows = self._labels.household_sizes, draw.record.shape[-1]
        if size is None and is_traced(draw):
            size = _default_size(
                1.25 * rows * np.average(sizes, weights=self._labels.weights), False
            )
        elif size is None:
            size = max(int(np.append(sizes, 0)[to_numpy(draw.record)].sum(axis=-1).max()), 1)
        batch, size = draw.status.shape, _checked_size(size)
        records, overflow = _flat((draw.record, draw.overflow), batch)
        persons = restore_batch(
            kernels.persons(problem._arrays, records, overflow, size=size), batch
        )
        if not is_traced(persons) and (to_numpy(persons.overflow) & ~to_numpy(draw.overflow)).any():
            warn(
                f"the persons do not fit in {size:,} rows. Give a larger size.", ConvergenceWarning
            )
        return persons

    def population(self, draw: PopulationDraw) -> Population:
        """A draw as the `Population` that `synthesize` would return, with its tables and files.

        This runs on the host, outside any transform. A batch of draws becomes the members, which
        must all have been fitted to the same targets.
        """
        _require_result("draw", draw, PopulationDraw)
        if is_traced(draw):
            raise InputError("population() makes tables; call it outside jit, vmap and grad")
        return self._labels.population(tree_map(to_numpy, _flat(draw, draw.status.shape)))

    def _rows_of(self, start: PopulationDraw, size: int) -> kernels.Start:
        """Return the zones and records of an earlier draw, padded to `size` rows."""
        xp, (*batch, rows) = namespace(self.targets), start.record.shape
        if size < rows:
            raise InputError(f"size is {size:,}, but start has {rows:,} rows, which must all stay")
        source, zones = start._source, len(self._labels.zones)
        theirs = source.weights.shape[-1], source.fitted.shape[-2]
        if theirs != (records := self.weights.shape[-1], zones):
            raise InputError(
                f"start was drawn from {theirs[0]:,} records for {theirs[1]:,} zones, but this "
                f"problem has {records:,} and {zones:,}. synthesize(earlier=) matches them by label"
            )
        padding = [(0, 0)] * len(batch) + [(0, size - rows)]
        zone, record = (xp.pad(x, padding, constant_values=-1) for x in (start.zone, start.record))
        return zone, record

    def _on_one_backend(self, *others: Any, **given: ArrayLike) -> tuple["Problem", list[Array]]:
        """Return the problem and the `given` arrays in float64, on JAX if any argument is.

        The `others`, such as a key or a fit, only help to choose the backend.
        """
        backend = resolve(self.targets, *given.values())
        if backend.xp.__name__.endswith("torch"):
            raise InputError("a Problem works on NumPy or JAX arrays; convert the tensors first")
        leaves = [x for x in tree_leaves(others) if is_traced(x) or not _is_key(x)]
        on_jax = any(map(is_jax, [self.targets, *leaves])) or backend.xp is jax.numpy
        if on_jax:
            require_64_bits()
        convert: Callable[[Array], Array] = jax.numpy.asarray if on_jax else np.asarray
        backend = dataclasses.replace(resolve(convert(np.zeros(0))), device=None)
        arrays = [backend.floats(value, name) for name, value in given.items()]
        return (tree_map(convert, for_jax(self)) if on_jax else self), arrays


def require_64_bits() -> None:
    if not jax.enable_x64.value:
        raise InputError(
            "a Problem needs float64 on JAX. Start the program with "
            'jax.config.update("jax_enable_x64", True), or set JAX_ENABLE_X64=1. Outside jit, '
            'prepare(backend="numpy") works without it'
        )


def _require_result(name: str, value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a {kind.__name__}, not a {type(value).__name__}")


def _in_order(name: str, values: ArrayLike) -> ArrayLike:
    """Put a pandas argument in the problem's order of rows.

    Targets are reordered by their index, which is taken as row numbers of `Problem.labels`. Other
    values cannot be, as the sample's own index is not known. If their row numbers are out of order,
    they only get a warning.
    """
    if not isinstance(values, pd.Series | pd.DataFrame):
        return values
    rows = pd.Series(np.zeros(len(values)))
    axes = ("rows", "columns")[: values.ndim]
    given = (name, values, axes), ("the problem's rows", rows, ("rows",))
    return follow_labels(*given, numbered=["rows"] if name == "targets" else [])[0]


def _is_key(value: Any) -> bool:
    """Whether a value is a JAX key, typed or raw. A concrete key alone does not select JAX."""
    return is_jax(value) and (value.dtype == np.uint32 or not isinstance(value.dtype, np.dtype))


def _flat(tree: Any, batch: tuple[int, ...], leading: tuple[int, ...] | None = None) -> Any:
    """Flatten each leaf's batch axes into one.

    `leading` is the leaves' present batch shape, if they must first be broadcast to `batch`.
    """
    axes = len(batch if leading is None else leading)
    return tree_map(lambda x: flatten_batch(x, batch, x.ndim - axes), tree)


def _default_size(count: float, exact: bool) -> int:
    """Return how many rows to allow for `count` items, with some spare unless it is `exact`."""
    return max(math.ceil(count if exact else count + _SPARE_DEVIATIONS * (1 + math.sqrt(count))), 1)


def _checked_size(size: int) -> int:
    if require_integer("size", size, 1) > _MOST_ROWS:
        raise InputError(f"size is {size:,}, and the limit is {_MOST_ROWS:,} rows")
    return int(size)
