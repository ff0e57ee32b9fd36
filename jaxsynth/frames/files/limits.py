"""How large a job may be. Anything larger is refused before work starts."""

import contextlib
import os
import re
from pathlib import Path

from jaxsynth._backend.checks import require_integer
from jaxsynth._backend.errors import InputError

FILE_BYTES = 16 * 2**30
COLUMNS = 20_000
CONTROLS = 50_000
DENSE_CONTROLS = 5_000
MEMBERS = 1_000_000
ZONE_POPULATION = 2_000_000_000
EXPRESSION_LENGTH = 20_000
EXPRESSION_DEPTH = 50
SETTINGS_BYTES = 2**18
SETTINGS_VALUES = 20_000
SETTINGS_DEPTH = 30

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_OUT_OF_MEMORY = re.compile(
    "RESOURCE_EXHAUSTED|out of memory|bad_alloc|cannot allocate|failed to map segment"
    "|can't start new thread|failed to launch worker thread|malloc of size",
    re.IGNORECASE,
)


def require_at_most(what: str, size: float, limit: int) -> None:
    """Refuse a size past one of the limits above."""
    if size > limit:
        raise InputError(f"{what} is {size:,.0f}, and the limit is {limit:,}")


def require_ensemble(members: int, seed: int) -> tuple[int, int]:
    """The two options of anything that is drawn, as plain integers."""
    members, seed = require_integer("members", members, 1), require_integer("seed", seed)
    require_at_most("members", members, MEMBERS)
    if seed >= 2**64:
        raise InputError(f"seed must be below 2**64, not {seed}")
    return members, seed


def require_memory(what: str, needed: float, remedy: str) -> None:
    """Refuse work that would need more bytes than the machine, or its container, has."""
    available = machine_memory()
    if needed > available:
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, "
            f"and this machine has {available / 1e9:,.1f} GB. {remedy}"
        )


def machine_memory() -> float:
    """Bytes of memory that this process may use, or infinity where the system does not say."""
    known = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        known.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            known.append(int(Path(path).read_text()))
    with contextlib.suppress(ImportError, OSError):
        import resource

        # `ulimit -v` and `-d` count what the libraries have mapped, which is a gigabyte or more.
        pages = Path("/proc/self/statm").read_text().split()
        for which, used in (resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5]):
            if (limit := resource.getrlimit(which)[0]) != resource.RLIM_INFINITY:
                known.append(max(limit - int(used) * resource.getpagesize(), 0))
    return min(known)


def is_out_of_memory(error: BaseException) -> bool:
    """Each library has its own way to say so."""
    return isinstance(error, MemoryError) or bool(
        not isinstance(error, InputError) and _OUT_OF_MEMORY.search(str(error))
    )
