"""Having glibc reuse the solver's freed arrays.

Every iteration frees and allocates the same large arrays. If they go back to the system, each of their pages faults
in again. That doubles the time on a Dask worker, which starts with `MALLOC_TRIM_THRESHOLD_=65536`.
"""

import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# mallopt's numbers for the free bytes that a heap keeps, and for the size from which a block is mapped on its own.
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
KEPT = 1 << 30
# Left alone, glibc raises the size from the first of these to the second as blocks are freed, and keeps twice that.
# A threshold in the environment stops the rise.
FIRST_MAPPED, LAST_MAPPED = 128 << 10, 32 << 20


class _Reuse:
    """Raises both thresholds while any thread computes. The last to finish lowers them, and gives the memory back."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._running = 0
        tuned = "MALLOC_MMAP_THRESHOLD_" in os.environ or "glibc.malloc" in os.environ.get("GLIBC_TUNABLES", "")
        self._libc = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" and not tuned else None
        given = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
        self._usual = (min(int(given), KEPT), FIRST_MAPPED) if given.isdecimal() else (2 * LAST_MAPPED, LAST_MAPPED)

    @contextmanager
    def __call__(self) -> Iterator[None]:
        self._count(1)
        try:
            yield
        finally:
            self._count(-1)

    def _count(self, change: int) -> None:
        if self._libc is None:
            return
        with self._lock:
            self._running += change
            kept, mapped = (KEPT, LAST_MAPPED) if self._running else self._usual
            self._libc.mallopt(M_TRIM_THRESHOLD, kept)
            self._libc.mallopt(M_MMAP_THRESHOLD, mapped)
            if not self._running:
                self._libc.malloc_trim(ctypes.c_size_t(0))


reusing_memory = _Reuse()
