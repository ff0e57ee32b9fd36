"""The cores and the memory that this process may use, which may be less than the machine has."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

_ROOT = Path("/")


def usable_cores() -> int:
    """The cores that the process may run on, or fewer if a control group rations their time."""
    pinned = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if pinned else os.cpu_count() or 1
    return min([cores, *_cores_of_groups(_ROOT)])


@contextlib.contextmanager
def thread_pool(most: int) -> Iterator[ThreadPoolExecutor]:
    """Open a pool with a thread for each usable core, but no more than `most`.

    On leaving, as after a failure or Ctrl-C, tasks that have not begun are cancelled, and those
    that have are waited for.
    """
    pool = ThreadPoolExecutor(min(usable_cores(), most))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def usable_memory() -> float:
    """Bytes of memory that the process may use, or infinity where the system does not say."""
    limits = [math.inf, *_memory_of_groups(_ROOT)]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ImportError, OSError):
        import resource

        # `ulimit -v` and `-d` count what the libraries have mapped, which is a gigabyte or more.
        pages = Path("/proc/self/statm").read_text().split()
        for which, used in (resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5]):
            if (limit := resource.getrlimit(which)[0]) != resource.RLIM_INFINITY:
                limits.append(max(limit - int(used) * resource.getpagesize(), 0))
    return min(limits)


@functools.cache
def _cores_of_groups(root: Path) -> list[int]:
    """Return the limit on cores of each control group that sets one."""
    limits = []
    for group in _control_groups(root, "cpu"):
        for names in ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]:
            # The two versions of control groups say "max" and -1 where there is no limit.
            with contextlib.suppress(ValueError, OSError):
                words = " ".join((group / name).read_text() for name in names).split()
                quota, period = map(int, words)
                if quota > 0:
                    limits.append(math.ceil(quota / period))
    return limits


@functools.cache
def _memory_of_groups(root: Path) -> list[int]:
    """Return the limit in bytes of each control group that sets one."""
    limits = []
    for group in _control_groups(root, "memory"):
        for name in "memory.max", "memory.limit_in_bytes":
            with contextlib.suppress(ValueError, OSError):
                limits.append(int((group / name).read_text()))
    return limits


def _control_groups(root: Path, controller: str) -> Iterator[Path]:
    """The folders of the process's control group and of all those that it lies in.

    Any of them may hold a limit: Slurm sets one on the job, and runs the process further down.
    """
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        # Version 2 has one hierarchy, with no name. Version 1 has one for each controller.
        if not controllers or controller in controllers.split(","):
            mount = root / "sys/fs/cgroup" / (controller if controllers else "")
            innermost = Path(path.lstrip("/"))
            yield from (mount / folder for folder in (innermost, *innermost.parents))
