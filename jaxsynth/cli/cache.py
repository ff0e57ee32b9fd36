"""Keep compiled programs between runs of the command, in the user's own cache folder."""

import contextlib
import hashlib
import os
import platform
import re
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs

_MOST_BYTES = 500 * 10**6
"""Past this size, the least recently used programs are removed."""
_TROUBLE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")


def turn_on() -> None:
    """Turn on JAX's compilation cache, unless it has one already or no folder is private."""
    config: Any = jax.config
    if config.jax_compilation_cache_dir is None and (folder := _folder()):
        config.update("jax_compilation_cache_dir", str(folder))
        _trim(folder)
        # A job is many small programs, and JAX would skip those that compile in under a second.
        config.update("jax_persistent_cache_min_compile_time_secs", 0)
        warnings.filterwarnings("always", _TROUBLE.pattern)


def handle_warning(message: Warning | str) -> bool:
    """Handle a warning about our cache, and return whether the warning was one.

    After such a warning JAX compiles again, but keeps the bad entry. So an entry that cannot be
    read is removed. If one cannot be written, all are removed, since the disk may be full.
    """
    config: Any = jax.config
    if not (trouble := _TROUBLE.match(str(message))) or not (folder := _folder()):
        return False
    if config.jax_compilation_cache_dir != str(folder):
        return False
    # Punctuation in a program's name may be different in its file's name.
    name = re.sub(r"\W", "?", trouble[2]) if trouble[1] == "reading" else ""
    for path in folder.glob(f"{name}*-cache"):
        with contextlib.suppress(OSError):
            path.unlink()
    return True


def _trim(folder: Path) -> None:
    """Remove the least recently used programs until the cache is within `_MOST_BYTES`.

    JAX could limit the size itself, but would then wait ten seconds for each program on another
    process's lock. Without a lock, a program may be read while half written. That read fails, and
    the program is compiled again.
    """
    with contextlib.suppress(OSError):
        entries = {path: path.stat() for path in folder.glob("*-cache")}
        kept = 0
        for path in sorted(entries, key=lambda path: -entries[path].st_atime):
            kept += entries[path].st_size
            if kept > _MOST_BYTES:
                path.unlink()


def _folder() -> Path | None:
    """Create and return the cache's folder, or return `None` if it is unusable or not private.

    Its files are run as code, so only this user must be able to write to it.
    """
    root = platformdirs.user_cache_path("jaxsynth", appauthor=False)
    folder = root / f"compiled-{_processor()}"
    try:
        for each in root, folder:
            each.mkdir(0o700, parents=True, exist_ok=True)
            status = each.stat()
            if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
                return None
    except OSError:
        return None
    return folder if os.access(folder, os.R_OK | os.W_OK | os.X_OK) else None


def _processor() -> str:
    """Hash the processor's features. Machines that share a home folder may need different code."""
    try:
        with open("/proc/cpuinfo", encoding="utf-8") as lines:
            features = next((x for x in lines if x.startswith(("flags", "Features"))), "")
    except OSError:
        features = str(np.show_config("dicts").get("SIMD Extensions"))
    return hashlib.sha256(f"{platform.machine()} {features}".encode()).hexdigest()[:12]
