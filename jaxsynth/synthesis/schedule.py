"""Draw each member in each block of zones, on all the devices of this process."""

import itertools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol

import jax
from threadpoolctl import threadpool_limits

from jaxsynth.synthesis.design import Draw
from jaxsynth.synthesis.reweighting import Fit, Reweighting

_MOST_CPU_THREADS = 4


class Parts(Protocol):
    """Where draws are kept, by block and member: a dict, or a directory."""

    def __contains__(self, part: tuple[int, int], /) -> bool: ...
    def __getitem__(self, part: tuple[int, int], /) -> Draw: ...
    def __setitem__(self, part: tuple[int, int], draw: Draw, /) -> None: ...


def draw_parts(
    engine: Reweighting,
    wanted: Sequence[tuple[int, int]],
    parts: Parts,
    *,
    seed: int | None,
    bootstrap: bool,
    done: Callable[[int], object],
) -> None:
    """Fill in the `wanted` parts, which are sorted. With no `seed`, weights are left unrounded.

    A part depends on its block, its member and the seed alone, not on who draws it or when.
    `done` is told the number of zones of each.
    """
    devices = jax.local_devices()
    # XLA keeps programs this small on one core, so a CPU has room for several at once.
    cores = min(os.cpu_count() or 1, _MOST_CPU_THREADS) if devices[0].platform == "cpu" else 1
    workers = max(len(devices), cores)
    seats, seat, stop = itertools.cycle(devices), threading.local(), threading.Event()

    def work(number: int, members: list[int], fit: Fit | None) -> None:
        block = engine.blocks[number]
        with jax.enable_x64(True), jax.default_device(seat.device):
            for member in itertools.takewhile(lambda _: not stop.is_set(), members):
                if fit is None or bootstrap:
                    fit = engine.fit(block, (seed or 0, member) if bootstrap else None)
                drawn = (
                    engine.unrounded(block, fit)
                    if seed is None
                    else engine.draw(block, fit, seed, member)
                )
                parts[number, member] = drawn
                done(len(block.zones))

    by_block = {
        n: [member for _, member in group]
        for n, group in itertools.groupby(wanted, lambda part: part[0])
    }
    pool = ThreadPoolExecutor(workers, initializer=lambda: setattr(seat, "device", next(seats)))
    # BLAS's own threads gain nothing on products this small, and spin on the workers' cores.
    with threadpool_limits(1, user_api="blas"), pool:
        try:
            tasks = []
            split = workers if len(by_block) < workers else 1
            for number, members in by_block.items():
                shared = split > 1 and len(members) > 1 and not bootstrap
                with jax.enable_x64(True):
                    fit = engine.fit(engine.blocks[number]) if shared else None
                tasks += [pool.submit(work, number, members[i::split], fit) for i in range(split)]
            for task in tasks:
                task.result()
        finally:
            stop.set()
