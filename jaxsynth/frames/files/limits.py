"""How large a job may be. Anything larger is refused before work starts."""

import re

from jaxsynth._backend.calls.checks import require_integer
from jaxsynth._backend.errors import InputError
from jaxsynth._backend.machine import usable_memory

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
    """Check `members` and `seed`, and return them as plain integers."""
    members, seed = require_integer("members", members, 1), require_integer("seed", seed)
    require_at_most("members", members, MEMBERS)
    if seed >= 2**64:
        raise InputError(f"seed must be below 2**64, not {seed}")
    return members, seed


def require_memory(what: str, needed: float, remedy: str) -> None:
    """Refuse work that would need more bytes than the process may use."""
    available = usable_memory()
    if needed > available:
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, "
            f"and this machine has {available / 1e9:,.1f} GB. {remedy}"
        )


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an error means that memory ran out, in the words of any library that we use."""
    return isinstance(error, MemoryError) or bool(
        not isinstance(error, InputError) and _OUT_OF_MEMORY.search(str(error))
    )
