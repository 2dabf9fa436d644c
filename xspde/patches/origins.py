"""Which Zarr stores a lazy input still has to read. Arithmetic and selection drop the path from its encoding."""

import io
import pickle
from contextlib import suppress
from typing import Any

import cloudpickle
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore


class _Finder(cloudpickle.Pickler):
    """Pickling reaches all that a graph refers to. The arrays' buffers are passed over."""

    def __init__(self) -> None:
        super().__init__(io.BytesIO(), protocol=5, buffer_callback=lambda _: None)
        self.stores: list[Store] = []

    def persistent_id(self, obj: Any) -> int | None:
        if not isinstance(obj, Store):
            return None
        self.stores.append(obj)
        return 0


def _address(store: Store) -> str:
    if isinstance(store, LocalStore):
        return store.root.resolve().as_uri() + "/"
    if isinstance(store, FsspecStore):
        return f"{store.fs.unstrip_protocol(store.path).rstrip('/')}/"
    return f"{store}/"


def reads_from(lazy: Any, destination: Store) -> bool:
    """Whether `lazy` refers to the `destination`, or to a store within it."""
    finder = _Finder()
    # An input that cannot be pickled still runs on threads, so what was found up to there has to do.
    with suppress(pickle.PicklingError, TypeError):
        finder.dump(lazy)
    return any(_address(store).startswith(_address(destination)) for store in finder.stores)
