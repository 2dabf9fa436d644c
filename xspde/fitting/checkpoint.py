"""Training's state on disk, to resume from."""

import io
import os
import pickle
from pathlib import Path
from typing import Any

import torch

from xspde.files import write_atomically

FORMAT_VERSION = 1


class Checkpoint:
    """A file that belongs to the fit named by `identity`. With no path it keeps nothing."""

    def __init__(self, path: str | os.PathLike | None, identity: str) -> None:
        self._path, self._identity = None if path is None else Path(path).expanduser(), identity

    def read(self) -> dict[str, Any] | None:
        if self._path is None or not self._path.exists():
            return None
        remedy = "Give another checkpoint= path, or delete the file to start afresh."
        try:
            saved = torch.load(self._path, map_location="cpu", weights_only=True)
            mine = (saved["format"], saved["identity"]) == (FORMAT_VERSION, self._identity)
        except pickle.UnpicklingError, RuntimeError, EOFError, OSError, LookupError, TypeError, ValueError:
            raise ValueError(f"{str(self._path)!r} is damaged, or is not an xspde checkpoint. {remedy}") from None
        if not mine:
            raise ValueError(f"{str(self._path)!r} is the checkpoint of a fit to other data or settings. {remedy}")
        return dict(saved["state"])

    def write(self, state: dict[str, Any]) -> None:
        if self._path is not None:
            buffer = io.BytesIO()
            torch.save({"format": FORMAT_VERSION, "identity": self._identity, "state": state}, buffer)
            write_atomically(self._path, buffer.getvalue())
