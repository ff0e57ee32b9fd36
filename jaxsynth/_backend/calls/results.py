"""What functions return: frozen pytrees, and the fields and checks that solvers share."""

import contextlib
import contextvars
import dataclasses
import json
import math
from collections.abc import Callable, Iterator
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxsynth._backend.arrays import Array, default_tolerance, full, is_traced, namespace, to_numpy
from jaxsynth._backend.calls.checks import first_index, number, subscript
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.errors import (
    ConvergenceError,
    ConvergenceWarning,
    InputError,
    InputWarning,
    Status,
    warn,
)

T = TypeVar("T")

USE_FLOAT64 = "Work in float64 (on JAX, enable jax_enable_x64)."

_REPORTING = contextvars.ContextVar("reporting", default=True)

_FLOAT32_COUNTS_TO = 2**24
MOST_PEOPLE = 1e12
"""A larger total is taken for an amount in small units, of which a whole one does not matter."""

REMEDIES = {
    Status.MAX_ITER: "Allow more steps, or loosen the tolerance.",
    Status.INFEASIBLE: "No solution meets every target; relax or merge some of them.",
    Status.INCONSISTENT: "The targets contradict each other; make their totals agree.",
    Status.INVALID: "The input holds a value that is not allowed, such as NaN or a negative.",
    Status.OVERFLOW: "The result does not fit in its rows; give a larger size.",
}


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def result(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree, with a `repr` that fits on a screen.

    A field declared with `dataclasses.field(metadata={"static": True})` is not a leaf. `jax.export`
    can save a function that takes or returns one. What it saves holds the class's name, which
    must therefore be unique in the library.
    """
    cls.__repr__ = _repr  # type: ignore[method-assign]
    cls = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
    return jax.export.register_pytree_node_serialization(
        jax.tree_util.register_dataclass(cls),
        serialized_name=f"jaxsynth.{cls.__name__}",
        serialize_auxdata=lambda fields: json.dumps(fields).encode(),
        deserialize_auxdata=lambda text: _with_tuples(json.loads(text)),
    )


def exportable(cls: type[T]) -> type[T]:
    """Let `jax.export` save a named tuple that a result holds, under its name as `result` does."""
    name = f"jaxsynth.{cls.__name__}"
    return jax.export.register_namedtuple_serialization(cls, serialized_name=name)


def _with_tuples(value: Any) -> Any:
    """Turn lists into tuples, since static fields must be hashable and JSON has only lists."""
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value


def static(cls: type[T]) -> type[T]:
    """Let the instances of a hashable class pass into compiled code as constants."""
    return jax.tree_util.register_static(cls)


def _repr(self: Any) -> str:
    """Show a field on each line: statuses by name, and a large array by its dtype and shape."""

    def show(name: str, value: Any) -> str:
        if not hasattr(value, "shape") or is_traced(value):
            return repr(value)
        if name == "status":
            codes, counts = np.unique(to_numpy(value), return_counts=True)
            tally = [f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True)]
            return ", ".join(tally) if value.shape else Status(codes[0]).name
        if np.prod(value.shape) > 8:
            return f"<{value.dtype} {tuple(value.shape)}>"
        return " ".join(np.array2string(to_numpy(value), precision=4, separator=", ").split())

    names = [field.name for field in dataclasses.fields(self) if field.repr]
    lines = "".join(f"    {name}={show(name, getattr(self, name))},\n" for name in names)
    return f"{type(self).__name__}(\n{lines})"


@result
class SolverResult:
    """The fields of every solver's result, each with one value for each problem of the batch.

    Attributes
    ----------
    status
        `Status` codes.
    iterations
        Steps taken.
    residual
        The largest miss of any target, divided by the total, measured on what is returned.
    """

    status: Array
    iterations: Array
    residual: Array

    @property
    @with_own_settings
    def converged(self) -> Array:
        """Which problems met their targets."""
        return self.status == int(Status.CONVERGED)

    def check(self) -> Self:
        """Return this result, or raise `ConvergenceError` if any problem missed its targets."""
        if is_traced(self.status):
            raise InputError("check() needs concrete values; call it outside jit, vmap and grad")
        if to_numpy(self.status).any():
            raise ConvergenceError(vars(self).get("_failure") or _describe(self, "the solver"))
        return self


Solved = TypeVar("Solved", bound=SolverResult)


def status_of(*causes: tuple[Array, Status]) -> Array:
    """Return the status of the first cause that holds for each problem, or else `MAX_ITER`."""
    xp = namespace(causes[0][0])
    status = full((), int(Status.MAX_ITER), causes[0][0], xp.int32)
    for holds, code in reversed(causes):
        status = xp.where(holds, full((), int(code), status), status)
    return status


def allowed_miss(targets: Array, total: Array, tol: Array, slack: float) -> Array:
    """Return by how many people a converged result may miss each target.

    It is normally `slack`, a fraction of one person. If `total` is too large for the dtype to count
    in whole people, it is the target times a tenth of the default tolerance, where that is more. If
    `tol` is looser than the default, it is infinite.
    """
    xp = namespace(targets)
    default = default_tolerance(xp, targets.dtype)
    most = MOST_PEOPLE if targets.dtype == xp.float64 else _FLOAT32_COUNTS_TO
    allowed = xp.clip(xp.where(total > most, default / 10 * xp.abs(targets), 0.0), min=slack)
    return xp.where(tol + full((), 0, targets) > default, math.inf, allowed)


def warn_if_uncountable(function: str, counts: Array, ndim: int, tol: float | None = None) -> None:
    """Warn if float32 `counts` add up, over their last `ndim` axes, to more than it can count."""
    xp = namespace(counts)
    if counts.dtype != xp.float32 or not _REPORTING.get() or is_traced(counts, tol):
        return
    if tol is not None and tol > default_tolerance(xp, counts.dtype):
        return
    totals = to_numpy(counts).sum(axis=tuple(range(-ndim, 0)), dtype=float)
    if (beyond := (totals > _FLOAT32_COUNTS_TO) & (totals <= MOST_PEOPLE)).any():
        warn(
            f"{function} has a total of {number(totals[first_index(beyond)])}, but float32 cannot "
            f"count past {_FLOAT32_COUNTS_TO:,}, so a large target may be missed by whole people. "
            + USE_FLOAT64,
            InputWarning,
        )


def report(
    solved: Solved, function: str, explain: Callable[[tuple[int, ...]], str] | None = None
) -> Solved:
    """Warn if a concrete result missed its targets, and keep the message for `check()`.

    `explain` is given the position of the first failed problem, and returns sentences that name
    the place, the numbers and the remedy.
    """
    if _REPORTING.get() and not is_traced(solved) and to_numpy(solved.status).any():
        message = _describe(solved, function, explain)
        # Not a field: a message in the pytree's structure would make results unstackable.
        vars(solved)["_failure"] = message
        warn(message, ConvergenceWarning)
    return solved


@contextlib.contextmanager
def unreported() -> Iterator[None]:
    """Silence `report`, for a caller that reads the status. Unlike a filter, it is thread-safe."""
    token = _REPORTING.set(False)
    try:
        yield
    finally:
        _REPORTING.reset(token)


def _describe(
    solved: SolverResult, function: str, explain: Callable[[tuple[int, ...]], str] | None = None
) -> str:
    """Say how many problems failed, and why the first one did."""
    status = to_numpy(solved.status)
    place = first_index(status != 0)
    cause = Status(status[place])
    which = (
        f" for {np.count_nonzero(status):,} of {status.size:,} problems, first {subscript(place)}"
        if place
        else ""
    )
    return (
        f"{function} did not converge{which}: {cause.name}, "
        f"residual {to_numpy(solved.residual)[place]:.3g}. "
        + (explain(place) if explain else REMEDIES[cause])
    )
