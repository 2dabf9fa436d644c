"""Refuse work that cannot fit in memory, before it starts."""

from pathlib import Path

import psutil

CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
CHUNK_IT = "Please chunk the input, as in ds.chunk(time=30) or xr.open_dataset(path, chunks={})"


def available_memory() -> int:
    free = int(psutil.virtual_memory().available)
    try:
        return min(free, int(CONTAINER_LIMIT.read_text()))
    except OSError, ValueError:
        return free


def require_memory(nbytes: float, what: str, remedy: str = CHUNK_IT) -> None:
    """Raise ValueError if `what` needs more bytes than are free."""
    free = available_memory()
    if nbytes > free:
        raise ValueError(
            f"{what} would need {nbytes / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB are free. {remedy}: "
            "the result is then lazy, and can be written piece by piece with to_zarr."
        )
