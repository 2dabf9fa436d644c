"""A fingerprint of an archive's inputs, which tells the same job, a longer one, and a different one apart.

It is made from values, not from file names or Dask tokens, so it survives moving, rechunking and reordering them.
"""

import hashlib
import json
import math
from dataclasses import asdict, dataclass
from typing import Any, Self

import dask
import dask.array as da
import numpy as np

from xspde.data import to_array
from xspde.patches.inputs import Inputs


@dataclass(frozen=True)
class Job:
    """`times` has a digest for each time: its date, background and mask. `counts` and `checksums` are a survey's."""

    settings: dict[str, Any]
    land: str
    sea_cells: int
    times: list[str]
    counts: list[int]
    checksums: list[str]

    @classmethod
    def of(cls, inputs: Inputs, settings: dict[str, Any]) -> Self:
        """The fingerprint of surveyed inputs, and of the call's other `settings`."""
        target, sea, surveys = inputs.target, inputs.sea, dask.compute(*inputs.surveys)
        time = target.dims[0]
        blank = to_array(target, {"mean": da.empty(target.shape, chunks=-1)}, {})
        places = {str(name): coord.values for name, coord in blank.coords.items() if time not in coord.dims}
        dates = blank[time].values if time else [None]
        described = {
            "variable": [target.name, target.units, str(blank.dtype)],
            "grid": _digest(blank.dims, sea.shape, *(item for pair in sorted(places.items()) for item in pair)),
            "barrier": target.barrier,
            "screen": inputs.screen,
        }
        return cls(
            json.loads(json.dumps(described | settings)),
            _digest(sea),
            int(sea.sum()),
            [_digest(*entry) for entry in zip(dates, target.grid.steps.round(4), _surroundings(inputs), strict=True)],
            np.sum([survey.counts for survey in surveys], axis=0).tolist(),
            [_digest(column) for column in np.transpose([survey.checksums for survey in surveys])],
        )

    @property
    def token(self) -> str:
        return _digest(json.dumps(asdict(self), sort_keys=True))

    def conflict(self, old: Self) -> str | None:
        """In what the job differs from an older one, or None if it is the same job or extends it."""
        if changed := [name for name, value in self.settings.items() if old.settings.get(name) != value]:
            return f"another {' and '.join(changed)} setting"
        if self.times[: len(old.times)] != old.times:
            return "other times, or another background or mask; to extend it, pass the whole period from its first day"
        longer = len(self.times) > len(old.times)
        # Land that is guessed from gaps can only shrink when days are added.
        if self.land != old.land and not (longer and self.sea_cells > old.sea_cells):
            return "other land"
        if not longer:
            return None if self.checksums == old.checksums else "other observations"
        # Observations may arrive late, but those already mapped must not change or vanish.
        if any(self.counts[entry] <= old.counts[entry] for entry in self._changed(old)):
            return "other observations in the period that it covers"
        return None

    def first_new_step(self, old: Self) -> int:
        """The first step at which a job that extends `old` has other observations, or else old's last step."""
        return min(self._changed(old), default=len(old.counts) - 2) - 1

    def _changed(self, old: Self) -> list[int]:
        # The last step is left out, since where an uneven axis ends decides the positions of the observations in it.
        return [entry for entry, checksum in enumerate(old.checksums[:-2]) if checksum != self.checksums[entry]]


def _surroundings(inputs: Inputs) -> list[list[int]]:
    """Checksums at each time of the background, and of a mask that varies in time."""
    sums = []
    for field in (inputs.background, inputs.target.wet if inputs.moving_coast else None):
        field = np.zeros((1, 1, 1)) if field is None else field
        field = np.moveaxis(field[(None,) * (3 - field.ndim)], -3, 0)
        weights = np.arange(1, 1 + math.prod(field.shape[1:]), dtype=np.uint64).reshape(field.shape[1:])
        bits = field.astype(np.float32).view(np.uint32)
        sums.append(
            np.broadcast_to(np.asarray((bits * weights).sum(tuple(range(1, bits.ndim)))), inputs.target.shape[-3])
        )
    return np.transpose(sums).tolist()


def _digest(*items: Any) -> str:
    digest = hashlib.blake2b(digest_size=8)
    for item in items:
        numeric = isinstance(item, np.ndarray) and item.dtype.kind in "biuf"
        digest.update(item.tobytes() if numeric else str(np.asarray(item).tolist()).encode())
    return digest.hexdigest()
