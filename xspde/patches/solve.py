"""The tasks that solve one patch, and the one that blends the patches' pieces into a chunk."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xspde.patches.hardware import pick_device, side_by_side, torch_threads, worker_name
from xspde.patches.layout import Patch
from xspde.patches.routing import Observed
from xspde.problem import PARAMETER_FIELDS, Floats, Geometry, Points

ALL_FIELDS = ("mean", "standard_error", *PARAMETER_FIELDS)
# Members that are solved together. Batches begin at multiples of this, whatever the size of the ensemble.
BATCH = 16
# The fields that are in the variable's units. The others are rates.
_SCALED = ("mean", "members", "standard_error", "forcing")


@dataclass(frozen=True)
class Request:
    """What one task gives from one conditioning: the named fields, or else members. Each is a layer of its result."""

    fields: tuple[str, ...] = ()
    members: range = range(0)
    seed: int = 0
    conditional: bool = True

    def __len__(self) -> int:
        return len(self.fields or self.members)


@dataclass(frozen=True)
class Settings:
    """How to run the solver. `scale` turns the variable's units into the model's."""

    scale: float
    device: str | None
    dtype: np.dtype
    threads: int


def _threads(settings: Settings) -> int:
    # A cluster's workers already fill the cores.
    return 1 if worker_name() else settings.threads


def _posterior(
    solver: Any, settings: Settings, geometry: Geometry, patch: Patch, observed: Observed, neural: bool
) -> Any:
    points, scale = observed.points, settings.scale
    points = Points(points.position, points.value * scale, points.error * scale, points.source, points.sources)
    device = pick_device(settings.device)
    return solver.condition(geometry, patch.window, points, observed.level * scale, device, neural)


def rest(
    solver: Any, settings: Settings, geometry: Geometry, patch: Patch, observed: Observed
) -> tuple[int, Floats | float]:
    """The number of the patch's observations, and the images about which they would have free draws vary."""
    count = int(observed.points.inside(patch.window).sum())
    if not count:
        return 0, 0.0
    with torch_threads(_threads(settings)):
        return count, _posterior(solver, settings, geometry, patch, observed, False).resting()


def solve(
    solver: Any,
    settings: Settings,
    request: Request,
    stream: int,
    geometry: Geometry,
    sea: NDArray[np.bool_],
    patch: Patch,
    observed: Observed,
    *rests: tuple[int, Floats | float],
) -> list[Floats | None]:
    """The patch's weighted pieces, in the order of `patch.parts`. A patch that is all land gives None for each.
    Free draws vary about the mean of the `rests`, if there are any."""
    if not has_sea(patch, sea):
        return [None] * len(patch.parts)
    pieces = _Pieces(patch, observed, settings, len(request))
    if np.isnan(observed.level):
        warnings.warn(f"Slice {stream} has no observations, and is left empty.", stacklevel=1)
        return list(pieces.arrays)
    threads, total = _threads(settings), sum(count for count, _ in rests)
    resting = sum(count / total * image for count, image in rests) if total else None
    if total and len(points := observed.points):
        # All that the observations must still tell is the lattice's extent and the floor, and one value needs no solve.
        observed = replace(observed, points=replace(points, value=np.full_like(points.value, points.value.min())))
    with torch_threads(threads):
        # The network's Θ suits the errors of one map. Free draws under it can have a third of the field's variance.
        posterior = _posterior(solver, settings, geometry, patch, observed, request.conditional)
        parameters = posterior.parameters() if set(request.fields) & set(PARAMETER_FIELDS) else {}
        for layer, name in enumerate(request.fields):
            pieces.put(layer, name, parameters[name] if name in parameters else getattr(posterior, name)())

    def draw(first: int) -> None:
        with torch_threads(1):
            batch = request.members[first : first + BATCH]
            members = posterior.members(batch, request.seed, request.conditional, stream, resting)
        for layer, member in enumerate(members, first):
            pieces.put(layer, "members", member)

    side_by_side(draw, range(0, len(request.members), BATCH), threads)
    return list(pieces.arrays)


def blend(shape: tuple[int, ...], dtype: np.dtype, places: list[tuple[slice, ...]], *pieces: Floats | None) -> Floats:
    """Add up the pieces of one chunk, whose shape is (layers, *ones for the slices, time, y, x)."""
    chunk = np.zeros((shape[0], *shape[-3:]), dtype)
    for place, piece in zip(places, pieces, strict=True):
        if piece is not None:
            chunk[:, *place] += piece
    return chunk.reshape(shape)


def has_sea(patch: Patch, sea: NDArray[np.bool_]) -> bool:
    _, y, x = patch.spans
    return bool(sea[y.start : y.stop].take(x.positions, axis=1, mode="wrap").any())


class _Pieces:
    """A patch's result, cut up as it arrives, so that the thin pieces kept for later chunks free the rest."""

    def __init__(self, patch: Patch, observed: Observed, settings: Settings, layers: int) -> None:
        t, y, x = patch.spans
        self._steps = t.positions - t.start
        self._scale = settings.scale
        self._weights = t.weights[:, None, None] * y.weights[:, None] * x.weights
        self._background: Floats | float = 0.0
        if observed.background is not None:
            self._background = observed.background.at(*np.ix_(t.positions, y.positions, x.positions))
        self._places = [tuple(cut.source for cut in part) for part in patch.parts]
        self.arrays = [np.full((layers, *self._weights[at].shape), np.nan, settings.dtype) for at in self._places]

    def put(self, layer: int, name: str, field: Floats) -> None:
        field = _at_steps(field, self._steps)
        if name in _SCALED:
            field = field / self._scale
        if name in ("mean", "members"):
            field = field + self._background
        for array, place in zip(self.arrays, self._places, strict=True):
            array[layer] = field[place] * self._weights[place]


def _at_steps(field: Floats, steps: Floats) -> Floats:
    if np.array_equal(steps, np.arange(len(field))):
        return field
    before, share = np.floor(steps).astype(int), (steps % 1)[:, None, None]
    return (1 - share) * field[before] + share * field[np.ceil(steps).astype(int)]
