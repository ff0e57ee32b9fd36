"""`run_ensemble`: one function of a key, for many members."""

import collections
import numbers
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxsynth._backend.arrays import Array
from jaxsynth._backend.calls.checks import require_choice, require_integer
from jaxsynth._backend.calls.results import report
from jaxsynth._backend.errors import InputError
from jaxsynth._backend.randomness.random import Key, as_keys
from jaxsynth.ensembles import moments
from jaxsynth.ensembles.batches import Batches, filled, solver_results
from jaxsynth.ensembles.scenarios import read_scenarios


def run_ensemble(
    fn: Callable[..., Any],
    key: Key,
    members: int,
    over: Any = None,
    *,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    executor: Executor | None = None,
    reduce: str | float | Sequence[str | float] | None = None,
    progress: bool = False,
) -> Any:
    """Call `fn` with a key for each member, in batches of bounded memory, compiling it once.

    Member i gets `jax.random.fold_in(key, i)`, as with `members=` in the other functions, whatever
    the scenario, the batch size and the devices. A repeated call traces `fn` again, but compiles
    it only if its operations have changed.

    Parameters
    ----------
    fn
        Takes one JAX key, and returns an array or any pytree of arrays. JAX must be able to trace
        and `vmap` it.
    key
        An integer or one JAX key.
    members
        How many. They need not divide into the batches or the devices.
    over
        Scenarios: a pytree of arrays with one leading axis, a list of numbers, or a data frame with
        a row for each. `fn` then takes `(key, scenario)`, and is run for every pair of the two.
    batch_size
        The most members at a time, over all devices; each device takes at least one. By default,
        as many as make the largest array in `fn` about 16 MB on each device.
    mesh
        Devices to share each batch among, over all of the mesh's axes. If it spans processes, each
        must make the same call, and each gets the whole result.
    executor
        A `concurrent.futures.Executor`, such as Dask's `client.get_executor()`. Each batch is one
        task, so give a `batch_size` that leaves work for every worker.
    reduce
        `"mean"`, `"variance"` (divided by members − 1), `"min"`, `"max"`, `"median"`, a quantile
        such as `0.95`, or a list of those. The first four keep only running figures, so memory does
        not grow with the members. Quantiles are exact, as NumPy's, and so keep every result.
    progress
        Show a bar on standard error.

    Returns
    -------
    pytree
        What `fn` returns, in JAX arrays with a leading axis of members. With `reduce`, without that
        axis; and for a list, a dict with such a pytree for each entry. With `over`, an axis of
        scenarios comes first.

    Warns
    -----
    ConvergenceWarning
        If `fn` returns a solver's result and a member did not converge. Of a result that `fn` keeps
        to itself nothing can be seen, so return its `.converged` too.

    Examples
    --------
    >>> def dice(key):
    ...     return jax.random.randint(key, (2,), 1, 7).sum()
    >>> run_ensemble(dice, 0, 5).shape
    (5,)
    >>> extremes = run_ensemble(dice, 0, 1000, reduce=["min", "max"])
    >>> int(extremes["min"]), int(extremes["max"])
    (2, 12)
    >>> run_ensemble(lambda key, bonus: dice(key) + bonus, 0, 1000, over=[0, 10], reduce=0.5)
    Array([ 7., 17.], dtype=float...)
    """
    if not callable(fn):
        raise InputError(f"fn must be a function of a key, not {fn!r}")
    members, keys = require_integer("members", members, 1), as_keys(key, jnp)
    if keys.shape:
        raise InputError(f"key must be one key, not an array of shape {keys.shape}")
    several = isinstance(reduce, list | tuple) or np.ndim(reduce) > 0  # type: ignore[arg-type]
    names = [] if reduce is None else _statistics(reduce, several, members)
    scenarios, count = (None, 1) if over is None else read_scenarios(over)

    def evaluate(index: Array) -> Any:
        if scenarios is None:
            return fn(jax.random.fold_in(keys, index))
        scenario, member = jnp.divmod(index, members)
        return fn(jax.random.fold_in(keys, member), jax.tree.map(lambda x: x[scenario], scenarios))

    batches = Batches(evaluate, count * members, batch_size, mesh, progress, executor)
    if reduce is None:
        stack = batches.stacked()
        if over is not None:
            stack = jax.tree.map(lambda x: x.reshape(count, members, *x.shape[1:]), stack)
        for solved in solver_results(stack):
            report(solved, "a solver in run_ensemble")
        return stack
    reduced = _reduced(batches, names, members)
    if over is None:
        reduced = {name: jax.tree.map(lambda x: x[0], tree) for name, tree in reduced.items()}
    if not several:
        return reduced[names[0]]
    # JAX sorts the keys of a plain dict, which it cannot do with both names and numbers.
    return reduced if len(set(map(type, names))) == 1 else collections.OrderedDict(reduced)


def _statistics(reduce: Any, several: bool, members: int) -> list[str | float]:
    """Check the entries of `reduce`, and return them as a list."""
    names: list[Any] = list(reduce) if several and len(reduce) else [reduce]
    for name in names:
        if isinstance(name, bool) or not isinstance(name, numbers.Real):
            require_choice("reduce", name, (*moments.STATISTICS, "median"))
        elif not 0 <= float(name) <= 1:
            raise InputError(f"a quantile in reduce must be from 0 to 1, not {name}")
    if "variance" in names and members == 1:
        raise InputError("a variance needs at least 2 members")
    return [name if isinstance(name, str) else float(name) for name in names]


def _reduced(batches: Batches, names: list[str | float], members: int) -> dict[Any, Any]:
    """Compute each statistic, as a pytree with a leading axis of scenarios."""
    if solved := solver_results(batches.shapes):
        raise InputError(
            f"fn returns a {type(solved[0]).__name__}, whose status cannot be reduced. "
            "Return the arrays that you want from it, and its .converged"
        )
    scenarios, running = batches.count // members, set(names) & set(moments.STATISTICS)
    state: Any = None
    stack: Any = None
    for index, leaves in batches:
        if running:
            state = moments.start(leaves, scenarios) if state is None else state
            state = moments.add_batch(state, index, leaves, np.int32(members))
        if running != set(names):
            stack = filled(stack, batches.count, index, leaves)

    def statistic(name: str | float) -> list[Array]:
        if name in running:
            return [each.statistic(name, members) for each in state]
        by_scenario = (x.reshape(scenarios, members, *x.shape[1:]) for x in stack)
        level = 0.5 if name == "median" else float(name)
        return [jnp.quantile(x.astype(moments.real_dtype(x)), level, axis=1) for x in by_scenario]

    return {name: batches.unflatten(statistic(name)) for name in names}
