"""Draw each member in each block of zones, on the devices of this process or on an executor."""

import collections
import contextlib
import itertools
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, TypeAlias, cast

import jax

from jaxsynth._backend.calls.settings import own_settings
from jaxsynth._backend.machine import usable_cores
from jaxsynth._backend.tuning.blas import ONE_BLAS_THREAD
from jaxsynth.ensembles.remote import Remote
from jaxsynth.synthesis.layout.arrays import Each
from jaxsynth.synthesis.layout.design import BlockDraw
from jaxsynth.synthesis.streamed.reweighting import Fit, Resample, Reweighting
from jaxsynth.synthesis.streamed.sharing import Pools

_MOST_CPU_THREADS = 8
_WORTH_THREADS = 50_000
"""With fewer pairs of a zone and a class to a block, over all members, NumPy's threads mostly wait
for the interpreter: on the `wasatch` data, two took 1.6 times as long as one."""
_FITS_AHEAD = 16
"""How many fits each thread runs ahead. They are small, and fill the time that compiling takes."""
_REMOTE_TASKS, _MEMBERS_A_TASK = 64, 16
"""An executor gets at least `_REMOTE_TASKS` tasks if there are that many parts, and no task has
more than `_MEMBERS_A_TASK` members."""


class Parts(Protocol):
    """Where draws are kept, by block and member: a dict, or a directory."""

    def __contains__(self, part: tuple[int, int], /) -> bool: ...
    def __getitem__(self, part: tuple[int, int], /) -> BlockDraw: ...
    def __setitem__(self, part: tuple[int, int], draw: BlockDraw, /) -> None: ...


FitTask: TypeAlias = tuple[list[int], Resample]
"""The numbers of a group's blocks, and which starting weights it is fitted from."""


class DrawTask(NamedTuple):
    """The work of drawing some members in one block. With no `seed`, weights are not rounded."""

    block: int
    fit: Fit
    resample: Resample
    members: Sequence[int]
    seed: int | None


class Workers:
    """Threads, each of which runs its kernels on one device."""

    def __init__(self, backend: str, most: int = _MOST_CPU_THREADS) -> None:
        # Asking for the devices starts JAX, which would take most of a GPU's memory.
        self.devices = [None] if backend == "numpy" else jax.local_devices()
        # Much of the work is the host's, and XLA keeps a CPU's small programs on one core each.
        cores = min(usable_cores(), most)
        self.count, self.stop = max(len(self.devices), cores), threading.Event()
        devices, self._thread = itertools.cycle(self.devices), threading.local()
        self._pool = ThreadPoolExecutor(
            self.count, initializer=lambda: setattr(self._thread, "device", next(devices))
        )

    @classmethod
    @contextlib.contextmanager
    def started(cls, backend: str, most: int = _MOST_CPU_THREADS) -> Iterator["Workers"]:
        """Run a pool of workers in a context. After a failure or Ctrl-C, no new task begins."""
        workers = cls(backend, most)
        with ONE_BLAS_THREAD, own_settings(), jax.enable_x64(True):
            try:
                yield workers
            finally:
                workers.stop.set()
                workers._pool.shutdown(cancel_futures=True)

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Run a task on some thread, on that thread's device and in JAX's 64-bit mode."""

        def on_device() -> Any:
            with own_settings(), jax.enable_x64(True), jax.default_device(self._thread.device):
                return task(*arguments)

        return self._pool.submit(on_device)

    def fits(self, engine: Reweighting, tasks: Iterable[FitTask]) -> Iterator[list[Fit]]:
        """Yield each task's fits. Small groups run side by side, and large ones one at a time."""

        def fit(task: FitTask, each: Each = map) -> list[Fit]:
            blocks, resample = task
            return engine.fit(blocks, each, resample)

        few = max(len(engine.blocks) // (4 * self.count), 1)
        for small, run in itertools.groupby(tasks, lambda task: len(task[0]) <= few):
            if small:
                yield from self.each(fit, run, _FITS_AHEAD)
            else:
                yield from (fit(task, self.each) for task in run)

    def each(
        self, task: Callable[[Any], Any], items: Iterable[Any], lead: int = 4
    ) -> Iterator[Any]:
        """Do `map` on the threads, with at most `lead` tasks ahead on each, to bound memory."""
        ahead: collections.deque[Future[Any]] = collections.deque()
        for item in items:
            ahead.append(self.submit(task, item))
            if len(ahead) > lead * self.count:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()


def draw_parts(
    engine: Reweighting,
    wanted: Iterable[tuple[int, int]],
    parts: Parts,
    *,
    seed: int | None,
    bootstrap: bool,
    done: Callable[[int], object],
    executor: Executor | None = None,
) -> None:
    """Fill in the `wanted` parts. With no `seed`, weights are left unrounded.

    A part is one member's draw in one block. It depends only on the block, the member and the seed,
    not on which worker draws it or when. `done` is called with each part's number of zones.
    """
    members: dict[int, list[int]] = collections.defaultdict(list)
    for number, member in wanted:
        members[number].append(member)

    def keep(number: int, member: int, draw: BlockDraw) -> None:
        parts[number, member] = draw
        done(len(engine.blocks[number].zones))

    if not members:
        return
    plan = _TaskPlan(engine, dict(members), seed, bootstrap)
    if executor is None:
        _draw_here(plan, keep)
    else:
        _draw_remotely(plan, keep, executor)


class _TaskPlan(NamedTuple):
    """The tasks that make the wanted parts."""

    engine: Reweighting
    members: dict[int, list[int]]
    """The members that are wanted of each block."""
    seed: int | None
    bootstrap: bool

    def fit_tasks(self) -> Iterator[FitTask]:
        """Yield one task for each group or, with `bootstrap`, one for each group and member."""
        for group in self.engine.groups:
            wanted = sorted({member for number in group for member in self.members.get(number, [])})
            if self.bootstrap:
                yield from ((group, (self.seed or 0, member)) for member in wanted)
            elif wanted:
                yield group, None

    def draw_tasks(self, fitted: Iterable[list[Fit]], pieces: int) -> Iterator[DrawTask]:
        """Yield the draws for the results of `fit_tasks`, cutting the members into `pieces`."""
        for (group, resample), fits in zip(self.fit_tasks(), fitted, strict=True):
            for number, fit in zip(group, fits, strict=True):
                self.engine.keep(number, fit)
                members = self.members.get(number, [])
                if resample is not None:
                    members = [resample[1]] if resample[1] in members else []
                for first in range(min(pieces, len(members))):
                    yield DrawTask(number, fit, resample, members[first::pieces], self.seed)


def _draws(engine: Reweighting, task: DrawTask) -> Iterator[tuple[int, int, BlockDraw]]:
    """Yield the block, the member and the draw of each part of a task."""
    block = engine.blocks[task.block]
    if task.seed is None:
        draws: Iterable[BlockDraw] = [engine.unrounded(block, task.fit)]
    else:
        draws = engine.draws(block, task.fit, task.seed, task.members)
    return ((task.block, *drawn) for drawn in zip(task.members, draws, strict=True))


def useful_threads(engine: Reweighting, last_member: int) -> int:
    """Return the most CPU threads that a run gains from."""
    small = engine.cells * (last_member + 1) < _WORTH_THREADS * len(engine.blocks)
    return 1 if small and not engine.compiles(last_member) else _MOST_CPU_THREADS


def _draw_here(plan: _TaskPlan, keep: Callable[[int, int, BlockDraw], None]) -> None:
    """Fit and draw on the threads of this process."""
    engine, last = plan.engine, max(map(max, plan.members.values()))

    def draw(task: DrawTask) -> None:
        for part in _draws(engine, task):
            keep(*part)
            if workers.stop.is_set():
                return

    with Workers.started(engine.backend, useful_threads(engine, last)) as workers:
        compiling = None
        # Without this, every thread would wait for one program after another to compile.
        if plan.seed is not None and workers.count > len(workers.devices):
            number, members = next(iter(plan.members.items()))
            compiling = workers.submit(engine.compile_rounding, engine.blocks[number], members[0])
        pieces = math.ceil(workers.count / len(plan.members))
        tasks = plan.draw_tasks(workers.fits(engine, plan.fit_tasks()), pieces)
        for _ in workers.each(draw, tasks):
            pass
        if compiling:
            compiling.result()


def _draw_remotely(
    plan: _TaskPlan, keep: Callable[[int, int, BlockDraw], None], executor: Executor
) -> None:
    """Fit and draw on an executor. Each fit comes back, and is sent out with its draw tasks."""
    most = max(map(len, plan.members.values()))
    pieces = math.ceil(max(_REMOTE_TASKS / len(plan.members), most / _MEMBERS_A_TASK))
    with Remote.started(executor, plan.engine) as remote:
        tasks = plan.draw_tasks(remote.each(_fit_on_worker, plan.fit_tasks()), pieces)
        for part in itertools.chain.from_iterable(remote.each(_draw_on_worker, tasks)):
            keep(*part)


def _fit_on_worker(engine: Reweighting, task: FitTask) -> list[Fit]:
    """Fit one group in an executor's worker, and return what is worth sending back."""
    with Workers.started(engine.backend) as workers:
        fits = next(workers.fits(engine, [task]))
    # `pools` lists every record of the sample by kind. It is large, and any worker can rebuild it.
    return [replace(fit, pools=cast(Pools, None)) for fit in fits]


def _draw_on_worker(engine: Reweighting, task: DrawTask) -> list[tuple[int, int, BlockDraw]]:
    """Draw one task's parts in an executor's worker."""
    with ONE_BLAS_THREAD, own_settings(), jax.enable_x64(True):
        fit = replace(task.fit, pools=engine.pools_of(task.resample))
        return list(_draws(engine, task._replace(fit=fit)))
