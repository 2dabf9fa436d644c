"""What a Zarr store remembers of its job: the record, the model, and which regions are written.

These are plain objects under `_xspde/`, each written in one step, so a job may be killed between any two writes.
"""

import json
from collections.abc import AsyncIterator
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem
from zarr.abc.store import Store
from zarr.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore

type StoreLike = str | PathLike[str] | fsspec.FSMap | Store

FOLDER = "_xspde"
_RECORD, _MODEL, _DONE = f"{FOLDER}/job.json", f"{FOLDER}/model.xspde", f"{FOLDER}/done"
_NODE_FILES = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")


def open_store(location: StoreLike, storage_options: dict[str, Any] | None = None) -> Store:
    if isinstance(location, Store):
        return location
    if isinstance(location, str | PathLike):
        name = fspath(location)
        if "://" not in name:
            return LocalStore(Path(name).expanduser().resolve())
        location = fsspec.get_mapper(name, **storage_options or {})
    if not isinstance(location, fsspec.FSMap):
        raise TypeError(
            f"The store must be a path, a URL, an fsspec mapper or a Zarr store, but is a {type(location).__name__}."
        )
    if isinstance(location.fs, LocalFileSystem):
        # Zarr's own local store replaces a file in one step, and fsspec's does not.
        return LocalStore(location.root)
    return FsspecStore.from_mapper(location)


class Ledger:
    def __init__(self, store: Store) -> None:
        self.store = store

    def record(self) -> dict[str, Any] | None:
        """The job's record, or None if the store holds none that can be read."""
        try:
            record = json.loads(self._get(_RECORD) or "null")
        except ValueError:
            return None
        return record if isinstance(record, dict) else None

    def commit(self, record: dict[str, Any]) -> None:
        self._set(_RECORD, json.dumps(record).encode())

    def model(self) -> bytes:
        return self._get(_MODEL) or b""

    def keep_model(self, model: bytes) -> None:
        self._set(_MODEL, model)

    def done(self) -> set[str]:
        return set(self._names(_DONE))

    def mark(self, name: str, note: Any = None) -> None:
        self._set(f"{_DONE}/{name}", json.dumps(note).encode())

    def note(self, name: str) -> Any:
        return json.loads(self._get(f"{_DONE}/{name}") or "null")

    def unmark(self, name: str) -> None:
        sync(self.store.delete(f"{_DONE}/{name}"))

    def holds_data(self) -> bool:
        """Whether there is anything here besides a ledger."""
        return self._is_file() or any(name != FOLDER for name in self._names(""))

    def copy_in(self, source: Store) -> None:
        """Copy a template's metadata and coordinates. The root's come last, as they make the store readable."""
        for key in sorted(sync(_collect(source.list())), key=lambda key: ("/" not in key, key)):
            self._set(key, Ledger(source)._get(key) or b"")
        for name in ("zarr.json", ".zgroup"):
            # As a group, the ledger's folder does not trouble readers that list the store.
            if root := Ledger(source)._get(name):
                group = {key: value for key, value in json.loads(root).items() if key in ("zarr_format", "node_type")}
                self._set(f"{FOLDER}/{name}", json.dumps(group).encode())

    def clear(self) -> None:
        """Delete the job and all Zarr data. Other files stay, so that a mistyped folder is not wiped."""
        if isinstance(self.store, LocalStore) and self._is_file():
            self.store.root.unlink()
        sync(self.store.delete(_RECORD))
        names = self._names("")
        is_array = ".zarray" in names or "shape" in json.loads(self._get("zarr.json") or "{}")
        for name in names:
            if name in _NODE_FILES:
                continue
            if is_array or name == FOLDER or any(self._exists(f"{name}/{file}") for file in _NODE_FILES):
                self._delete_node(name)
        for name in set(names) & set(_NODE_FILES):
            sync(self.store.delete(name))

    def _delete_node(self, name: str) -> None:
        # The metadata go last, so that an interrupted clearing still knows the rest for Zarr data.
        keys = [name] if self._exists(name) else sync(_collect(self.store.list_prefix(f"{name}/")))
        for key in sorted(keys, key=lambda key: key.rpartition("/")[2] in _NODE_FILES):
            sync(self.store.delete(key))
        sync(self.store.delete_dir(name))

    def _is_file(self) -> bool:
        return isinstance(self.store, LocalStore) and self.store.root.is_file()

    def _exists(self, key: str) -> bool:
        return sync(self.store.exists(key))

    def _names(self, folder: str) -> list[str]:
        return sync(_collect(self.store.list_dir(folder)))

    def _get(self, key: str) -> bytes | None:
        if self._is_file():
            return None
        value = sync(self.store.get(key, default_buffer_prototype()))
        return None if value is None else value.to_bytes()

    def _set(self, key: str, value: bytes) -> None:
        sync(self.store.set(key, default_buffer_prototype().buffer.from_bytes(value)))


async def _collect(names: AsyncIterator[str]) -> list[str]:
    return [name async for name in names]
