"""Lock files that let several runs share a folder. A dead process's locks are freed by the OS."""

import contextlib
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import filelock

from jaxsynth._backend.errors import InputError, InputWarning, warn

_CLAIM = re.compile(r"\.lock-(\d+)-(\d+)")
_WAIT_SECONDS = 600
EVERY_MEMBER = range(2**31)


@contextlib.contextmanager
def claimed(directory: Path, members: range = EVERY_MEMBER) -> Iterator[None]:
    """Lock a range of members in a folder, or all. Runs of other members may share the folder."""
    with created(directory), contextlib.ExitStack() as held:
        with folder_lock(directory):
            for path in directory.glob(".lock-*"):
                ends = _CLAIM.fullmatch(path.name)
                if ends and overlap(members, range(int(ends[1]), int(ends[2]))):
                    # This fails if the run that made the claim is still alive.
                    with _locked(path, 0):
                        pass
            held.enter_context(_locked(directory / f".lock-{members.start}-{members.stop}", 0))
        yield


def folder_lock(directory: Path) -> contextlib.AbstractContextManager[None]:
    """Return the lock that lets one process at a time read and change a folder's records."""
    return _locked(directory / ".lock", _WAIT_SECONDS)


@contextlib.contextmanager
def scratch_folder(directory: Path) -> Iterator[Path]:
    """Yield a hidden folder for unfinished files, after removing those of killed processes.

    A live process holds a lock in its scratch folder, so a folder whose lock is free is abandoned.
    """
    with contextlib.ExitStack() as held:
        with folder_lock(directory):
            for path in directory.glob(".partial-*/.lock"):
                with contextlib.suppress(OSError), filelock.FileLock(path, timeout=0):
                    shutil.rmtree(path.parent)
            scratch = Path(tempfile.mkdtemp(prefix=".partial-", dir=directory))
            held.callback(shutil.rmtree, scratch, ignore_errors=True)
            # If the disk cannot be locked, `folder_lock` has already warned of it.
            with contextlib.suppress(OSError):
                held.enter_context(filelock.FileLock(scratch / ".lock"))
        yield scratch


def overlap(one: range, other: range) -> bool:
    return max(one.start, other.start) < min(one.stop, other.stop)


@contextlib.contextmanager
def created(directory: Path) -> Iterator[None]:
    """Make a folder and its parents. On exit, remove any of the new ones that are empty."""
    if directory.exists() and not directory.is_dir():
        raise InputError(f"{directory} is a file, not a directory")
    new = [path for path in (directory, *directory.parents) if not path.exists()]
    directory.mkdir(parents=True, exist_ok=True)
    try:
        yield
    finally:
        for path in new:
            with contextlib.suppress(OSError):
                path.rmdir()


@contextlib.contextmanager
def _locked(path: Path, seconds: float) -> Iterator[None]:
    """Hold a lock file, waiting up to `seconds`. Only warn if the disk does not support locks."""
    lock = filelock.FileLock(path)
    try:
        lock.acquire(seconds)
    except filelock.Timeout:
        raise InputError(
            f"another run is at work in {path.parent}. Wait for it, or write elsewhere"
        ) from None
    except OSError as error:
        if not path.exists():
            raise
        warn(
            f"{path.parent} cannot be locked ({error.strerror}). Start no other run in it.",
            InputWarning,
        )
    try:
        yield
    finally:
        # Delete the file before unlocking it. A process that was waiting for it then finds it gone,
        # and locks a new file.
        with contextlib.suppress(OSError):
            path.unlink()
        lock.release()
