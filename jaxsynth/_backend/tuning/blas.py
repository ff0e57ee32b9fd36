"""Keep BLAS to one thread where its matrices are small.

Its threads gain nothing on those, and wait for each other by spinning. With another process on one
of two cores, that made a raking with three factorisations of 150 × 150 take four times as long.
"""

import functools
import sys
import threading

from threadpoolctl import ThreadpoolController


class _OneThread:
    """A context that limits the whole process's BLAS to one thread, until its last user leaves."""

    def __init__(self) -> None:
        self._lock, self._uses = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._uses:
                libraries = _libraries("scipy.linalg" in sys.modules)
                self._limits = libraries.limit(limits=1, user_api="blas")
            self._uses += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._uses -= 1
            if not self._uses:
                self._limits.restore_original_limits()


@functools.cache
def _libraries(with_scipy: bool) -> ThreadpoolController:
    """Find the BLAS libraries, which takes milliseconds. SciPy adds its own once imported."""
    return ThreadpoolController()


ONE_BLAS_THREAD = _OneThread()
