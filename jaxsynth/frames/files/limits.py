"""How large a job may be. Anything larger is refused before work starts."""

import contextlib
import os
from pathlib import Path

from jaxsynth._backend.checks import require_integer
from jaxsynth._backend.errors import InputError

FILE_BYTES = 16 * 2**30
COLUMNS = 20_000
CONTROLS = 5_000
MEMBERS = 1_000_000
ZONE_POPULATION = 2_000_000_000
EXPRESSION_LENGTH = 2_000
EXPRESSION_DEPTH = 50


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
    """Bytes of memory, or infinity where the system does not say."""
    known = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        known.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):
        known.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(known)
