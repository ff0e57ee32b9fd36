"""Run tasks on a `concurrent.futures.Executor`, whose workers all need the same large input.

The executor schedules and retries. This file only sees to it that a worker is sent the input once
and not with every task, and that few results wait at a time.
"""

import collections
import contextlib
import itertools
import pickle
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass
from typing import Any

import cloudpickle

from jaxsynth._backend.errors import InputError
from jaxsynth.ensembles.worker import INPUTS, Reply, RunHeader, work

_TASKS_A_THREAD = 3
"""How many tasks may be sent ahead for each worker thread that has replied."""


@dataclass(eq=False)
class _RemoteTask:
    """One call of `function(shared, item)`, from when it is sent until its reply is yielded."""

    function: Callable[[Any, Any], Any]
    item: Any
    input_for: tuple[str, int] | None = None
    """The worker process that lacked the input, if this task carries the input for it."""
    reply: Reply | None = None


class Remote:
    """An executor, and the input that all tasks share."""

    def __init__(self, executor: Executor, shared: Any) -> None:
        self._executor = executor
        self._header = RunHeader.from_here()
        try:
            self._input = cloudpickle.dumps(shared)
        except (pickle.PicklingError, TypeError) as error:
            raise InputError(f"the work cannot be sent to an executor: {error}") from None
        self._running: dict[Future[Reply], _RemoteTask] = {}
        self._threads: set[tuple[tuple[str, int], int]] = set()
        self._attempts = itertools.count()

    @classmethod
    @contextlib.contextmanager
    def started(cls, executor: Executor, shared: Any) -> Iterator["Remote"]:
        """Yield a `Remote`. On a failure or Ctrl-C, cancel the tasks that have not begun."""
        remote = cls(executor, shared)
        with contextlib.ExitStack() as stack:
            if type(executor).__module__.startswith("distributed."):
                from jaxsynth.ensembles.dask_cluster import on_every_worker

                stack.enter_context(on_every_worker(executor, remote._header.token, remote._input))
            try:
                yield remote
            finally:
                for future in remote._running:
                    future.cancel()
                # Workers that are threads of this process keep the input here.
                INPUTS.pop(remote._header.token, None)

    def each(self, function: Callable[[Any, Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Yield `function(shared, item)` for each item, in order.

        An executor does not say how many workers it has. So more tasks are sent ahead as more
        workers reply, which also suits a cluster that grows during the run.
        """
        ahead: collections.deque[_RemoteTask] = collections.deque()
        unsent = (_RemoteTask(function, item) for item in items)
        while True:
            free_slots = _TASKS_A_THREAD * (len(self._threads) + 1) - len(ahead)
            for task in itertools.islice(unsent, free_slots):
                self._submit(task)
                ahead.append(task)
            if not ahead:
                return
            if (reply := ahead[0].reply) is None:
                self._take_replies()
            else:
                ahead.popleft()
                yield reply.value

    def _take_replies(self) -> None:
        """Wait for a reply. A task whose worker lacked the input is sent again."""
        for future in wait(self._running, return_when=FIRST_COMPLETED).done:
            task, reply = self._running.pop(future), future.result()
            self._threads.add((reply.process, reply.thread))
            if reply.had_input:
                task.reply = reply
                continue
            on_its_way = any(other.input_for == reply.process for other in self._running.values())
            task.input_for = None if on_its_way else reply.process
            self._submit(task)

    def _submit(self, task: _RemoteTask) -> None:
        # Number each attempt, or Dask would answer a second attempt with the first one's reply.
        given = self._header, next(self._attempts), self._input if task.input_for else None
        self._running[self._executor.submit(work, *given, task.function, task.item)] = task


def require_executor(executor: Any) -> None:
    """Refuse anything but an executor or `None`."""
    if hasattr(executor, "get_executor"):
        raise InputError("executor must be Dask's client.get_executor(), not the client itself")
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise InputError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
