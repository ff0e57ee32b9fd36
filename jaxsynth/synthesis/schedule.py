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


class Parts(Protocol):
    """Where draws are kept, by block and member: a dict, or a directory."""

    def __contains__(self, part: tuple[int, int], /) -> bool: ...
    def __getitem__(self, part: tuple[int, int], /) -> Draw: ...
    def __setitem__(self, part: tuple[int, int], draw: Draw, /) -> None: ...


class Workers:
    """Threads, each of which runs its kernels on one device."""

    def __init__(self, backend: str) -> None:
        # Asking for the devices starts JAX, which would take most of a GPU's memory.
        self.devices = [None] if backend == "numpy" else jax.local_devices()
        # Much of the work is the host's, and XLA keeps a CPU's small programs on one core each.
        cores = min(os.cpu_count() or 1, _MOST_CPU_THREADS)
        self.count, self.stop = max(len(self.devices), cores), threading.Event()
        seats, self._seat = itertools.cycle(self.devices), threading.local()
        self._pool = ThreadPoolExecutor(
            self.count, initializer=lambda: setattr(self._seat, "device", next(seats))
        )

    @classmethod
    @contextlib.contextmanager
    def started(cls, backend: str) -> Iterator["Workers"]:
        """After a failure or Ctrl-C, no further task is begun."""
        workers = cls(backend)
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

    def each(self, task: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """`map`, with few enough tasks ahead that their results take bounded memory."""
        ahead: collections.deque[Future[Any]] = collections.deque()
        for item in items:
            ahead.append(self.submit(task, item))
            if len(ahead) > 4 * self.count:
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

    def draw(number: int, fit: Fit | None, own: Sequence[int], resample: Any) -> None:
        block = engine.blocks[number]
        fit = fit or engine.fit([number], map, resample)[0]
        draws = (
            [engine.unrounded(block, fit)] if seed is None else engine.draws(block, fit, seed, own)
        )
        for member, drawn in zip(own, draws, strict=True):
            parts[number, member] = drawn
            done(len(block.zones))
            if workers.stop.is_set():
                return

    def tasks(group: list[int], resample: tuple[int, int] | None) -> Iterator[tuple[Any, ...]]:
        """A block that is linked to no other is fitted by the worker that draws it."""
        split = -(-workers.count // len(members)) if resample is None else 1
        apart = len(group) == 1 and (split == 1 or len(members[group[0]]) == 1)
        fits = [None] if apart else engine.fit(group, workers.each, resample)
        for number, fit in zip(group, fits, strict=True):
            own = members.get(number, [])
            own = own if resample is None else [resample[1]] * (resample[1] in own)
            yield from ((number, fit, own[i::split], resample) for i in range(min(split, len(own))))

    def every_task() -> Iterator[tuple[Any, ...]]:
        for group in groups:
            own = sorted({member for number in group for member in members.get(number, [])})
            for resample in [(seed or 0, member) for member in own] if bootstrap else [None]:
                yield from tasks(group, resample)

    with Workers.started(engine.backend) as workers:
        rehearsal = None
        # Without this, every thread would wait for one program after another to compile.
        if members and seed is not None and workers.count > len(workers.devices):
            number, own = next(iter(members.items()))
            own = own[:1] if bootstrap else own[:: -(-workers.count // len(members))]
            rehearsal = workers.submit(engine.rehearse, engine.blocks[number], own)
        collections.deque(workers.each(lambda task: draw(*task), every_task()), maxlen=0)
        if rehearsal:
            rehearsal.result()
