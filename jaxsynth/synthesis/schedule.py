"""Draw each member in each block of zones, on all the devices of this process."""

import collections
import contextlib
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Protocol

import jax
from threadpoolctl import threadpool_limits

from jaxsynth._backend.door import own_settings
from jaxsynth.synthesis.design import Draw
from jaxsynth.synthesis.reweighting import Fit, Reweighting

_MOST_CPU_THREADS = 8
_WORTH_THREADS = 50_000
"""With fewer cells to a block, NumPy's threads mostly wait for the interpreter: on `wasatch`, two
took 1.6 times as long as one."""
_FITS_AHEAD = 16
"""For each thread. Fits are small, and give the threads work while the rounding compiles."""


class Parts(Protocol):
    """Where draws are kept, by block and member: a dict, or a directory."""

    def __contains__(self, part: tuple[int, int], /) -> bool: ...
    def __getitem__(self, part: tuple[int, int], /) -> Draw: ...
    def __setitem__(self, part: tuple[int, int], draw: Draw, /) -> None: ...


class Workers:
    """Threads, each of which runs its kernels on one device."""

    def __init__(self, backend: str, most: int = _MOST_CPU_THREADS) -> None:
        # Asking for the devices starts JAX, which would take most of a GPU's memory.
        self.devices = [None] if backend == "numpy" else jax.local_devices()
        # Much of the work is the host's, and XLA keeps a CPU's small programs on one core each.
        cores = min(os.cpu_count() or 1, most)
        self.count, self.stop = max(len(self.devices), cores), threading.Event()
        seats, self._seat = itertools.cycle(self.devices), threading.local()
        self._pool = ThreadPoolExecutor(
            self.count, initializer=lambda: setattr(self._seat, "device", next(seats))
        )

    @classmethod
    @contextlib.contextmanager
    def started(cls, backend: str, most: int = _MOST_CPU_THREADS) -> Iterator["Workers"]:
        """After a failure or Ctrl-C, no further task is begun."""
        workers = cls(backend, most)
        # BLAS's own threads gain nothing on products this small, and spin on the workers' cores.
        with threadpool_limits(1, user_api="blas"), own_settings(), jax.enable_x64(True):
            try:
                yield workers
            finally:
                workers.stop.set()
                workers._pool.shutdown(cancel_futures=True)

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Future[Any]:
        def seated() -> Any:
            with own_settings(), jax.enable_x64(True), jax.default_device(self._seat.device):
                return task(*arguments)

        return self._pool.submit(seated)

    def fits(
        self, engine: Reweighting, jobs: Iterable[tuple[list[int], tuple[int, int] | None]]
    ) -> Iterator[list[Fit]]:
        """`engine.fit` of each group and resample. Small groups are fitted side by side."""
        few = max(len(engine.blocks) // (4 * self.count), 1)
        for small, run in itertools.groupby(jobs, lambda job: len(job[0]) <= few):
            if small:
                yield from self.each(lambda job: engine.fit(job[0], map, job[1]), run, _FITS_AHEAD)
            else:
                yield from (engine.fit(group, self.each, resample) for group, resample in run)

    def each(
        self, task: Callable[[Any], Any], items: Iterable[Any], lead: int = 4
    ) -> Iterator[Any]:
        """`map`, with few enough tasks ahead that their results take bounded memory."""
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
) -> None:
    """Fill in the `wanted` parts. With no `seed`, weights are left unrounded.

    A part depends on its block, its member and the seed alone, not on who draws it or when.
    `done` is told the number of zones of each.
    """
    members: dict[int, list[int]] = collections.defaultdict(list)
    for number, member in wanted:
        members[number].append(member)
    groups = [group for group in engine.groups if any(number in members for number in group)]

    def draw(number: int, fit: Fit, own: Sequence[int]) -> None:
        block = engine.blocks[number]
        draws = (
            [engine.unrounded(block, fit)] if seed is None else engine.draws(block, fit, seed, own)
        )
        for member, drawn in zip(own, draws, strict=True):
            parts[number, member] = drawn
            done(len(block.zones))
            if workers.stop.is_set():
                return

    def jobs() -> Iterator[tuple[list[int], tuple[int, int] | None]]:
        for group in groups:
            own = sorted({member for number in group for member in members.get(number, [])})
            resamples = [(seed or 0, member) for member in own] if bootstrap else [None]
            yield from ((group, resample) for resample in resamples)

    def tasks() -> Iterator[tuple[int, Fit, Sequence[int]]]:
        split = 1 if bootstrap else -(-workers.count // len(members))
        for (group, resample), fits in zip(jobs(), workers.fits(engine, jobs()), strict=True):
            for number, fit in zip(group, fits, strict=True):
                own = members.get(number, [])
                own = own if resample is None else [resample[1]] * (resample[1] in own)
                yield from ((number, fit, own[i::split]) for i in range(min(split, len(own))))

    if not members:
        return
    last = max(map(max, members.values()))
    small = engine.cells * (last + 1) < _WORTH_THREADS * len(engine.blocks)
    most = 1 if small and not engine.compiles(last) else _MOST_CPU_THREADS
    with Workers.started(engine.backend, most) as workers:
        rehearsal = None
        # Without this, every thread would wait for one program after another to compile.
        if seed is not None and workers.count > len(workers.devices):
            number, own = next(iter(members.items()))
            rehearsal = workers.submit(engine.rehearse, engine.blocks[number], own[0])
        collections.deque(workers.each(lambda task: draw(*task), tasks()), maxlen=0)
        if rehearsal:
            rehearsal.result()
