"""The threads, the GPU and the memory that a task may use."""

import re
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial

import dask.threaded
import torch
from dask.utils import format_bytes
from distributed import get_worker
from distributed.system import MEMORY_LIMIT

from xspde.solvers.device import computing

# The solver's peak memory for each cell: for the map, and while it draws a batch of members.
MAP_BYTES, MEMBER_BYTES = 400, 1000


class _ThreadCount:
    """Sets torch's thread count for a task, and puts back the user's.

    A new thread inherits the count that was set last, so only the first of several tasks at once sees the user's.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._running = 0
        self._original = 1

    @contextmanager
    def __call__(self, count: int) -> Iterator[None]:
        with self._lock:
            # Asking also makes torch set up this thread, which would otherwise happen later and undo our count.
            current = torch.get_num_threads()
            if not self._running:
                self._original = current
            self._running += 1
            torch.set_num_threads(count)
        try:
            yield
        finally:
            with self._lock:
                self._running -= 1
                torch.set_num_threads(self._original)


torch_threads = _ThreadCount()


def cores() -> int:
    """The cores for one call: torch's count, which follows `OMP_NUM_THREADS` and `torch.set_num_threads`."""
    return torch.get_num_threads()


def side_by_side[Item, Result](
    work: Callable[[Item], Result], items: Iterable[Item], threads: int | None = None
) -> list[Result]:
    """`work` for each item, sharing the `threads`, by default all cores. That uses them better than torch does within
    one solve, most of which runs on one core."""
    items, threads = list(items), threads or cores()
    at_once = min(threads, len(items))
    if at_once < 2:
        return [work(item) for item in items]

    def job(item: Item) -> Result:
        with torch_threads(threads // at_once), computing():
            return work(item)

    graph = {f"job-{number}": (partial(job, item),) for number, item in enumerate(items)}
    # The user's progress bars are for the user's graphs.
    return list(dask.threaded.get(graph, list(graph), num_workers=at_once, callbacks=[]))


def worker_name() -> str | None:
    """The name of the dask.distributed worker that runs this task, if one does."""
    try:
        return str(get_worker().name)
    except ValueError:
        return None


def pick_device(device: str | None) -> str | None:
    """Spread a machine's workers over its GPUs by the number that ends their names, unless one GPU is asked for."""
    name = worker_name()
    if name is None or device not in (None, "cuda") or not torch.cuda.is_available():
        return device
    numbers = re.findall(r"\d+", name)
    return f"cuda:{int(numbers[-1]) % torch.cuda.device_count() if numbers else 0}"


def require_room(cells: int) -> None:
    """Refuse a patch that surely cannot be solved in this machine's memory."""
    if cells * MAP_BYTES > MEMORY_LIMIT:
        raise ValueError(
            f"One patch needs about {format_bytes(cells * MAP_BYTES)} of memory, and this machine has "
            f"{format_bytes(MEMORY_LIMIT)}. Pass a smaller patch=, or leave it out."
        )


def patches_at_once(cells: int) -> int:
    """How many patches of this size to solve side by side, leaving half the memory for the input and the result."""
    return max(min(cores(), MEMORY_LIMIT // (2 * cells * MEMBER_BYTES)), 1)
