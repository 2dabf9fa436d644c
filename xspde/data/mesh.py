"""A curvilinear grid on the sphere, known only by the longitudes and latitudes of its cells."""

from dataclasses import dataclass

import numpy as np

from xspde.data.layout import Order, fill_nearest
from xspde.nearby import Tree
from xspde.once import once
from xspde.problem import Floats

EARTH_RADIUS = 6_371_000.0
# Fewer columns than this cannot be told to close around the globe.
MIN_PERIODIC = 8
# A cell narrower than this share of the median has collapsed, as at a grid's own poles; it takes a neighbour's size.
DEGENERATE = 1e-3


def unit_vectors(lat: Floats, lon: Floats) -> Floats:
    lat, lon = np.deg2rad(lat), np.deg2rad(lon)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def _dot(a: Floats, b: Floats) -> Floats:
    return np.einsum("...i,...i->...", a, b)


def _length(a: Floats) -> Floats:
    return np.sqrt(_dot(a, a))


@dataclass(frozen=True)
class Mesh:
    """The cells' centres as unit vectors, of shape (y, x, 3), NaN where a cell has no position."""

    centres: Floats
    periodic: bool = False

    def tangent(self, axis: int) -> Floats:
        """The move from one cell to the next along y (0) or x (1)."""
        ahead = np.roll(self.centres, -1, axis) - self.centres
        if not (self.periodic and axis == 1):
            np.moveaxis(ahead, axis, 0)[-1] = np.nan
        behind = np.roll(ahead, 1, axis)
        return np.where(np.isnan(ahead), behind, np.where(np.isnan(behind), ahead, (ahead + behind) / 2))

    def cell_size(self, axis: int) -> Floats:
        size = _length(self.tangent(axis)) * EARTH_RADIUS
        return fill_nearest(np.where(size > DEGENERATE * np.nanmedian(size), size, np.nan))

    @property
    def angle(self) -> Floats:
        """The angle from east to the grid's x direction, anticlockwise, in radians."""
        lon = np.arctan2(self.centres[..., 1], self.centres[..., 0])
        east = np.stack([-np.sin(lon), np.cos(lon), np.zeros_like(lon)], axis=-1)
        along = self.tangent(1)
        return fill_nearest(np.arctan2(_dot(along, np.cross(self.centres, east)), _dot(along, east)))

    @once
    def _search(self) -> tuple[Tree, Floats, Floats]:
        """A tree of the usable cells, their (row, column), and the matrices that turn a move into cells."""
        basis = np.stack([self.tangent(0), self.tangent(1)], axis=-2)
        usable = _length(np.cross(basis[..., 0, :], basis[..., 1, :])) > 1e-18
        basis = basis[usable]
        inverse = np.linalg.solve(basis @ basis.swapaxes(1, 2), basis)
        return Tree(self.centres[usable]), np.argwhere(usable).astype(float), inverse

    def locate(self, lat: Floats, lon: Floats) -> tuple[Floats, Floats]:
        """Fractional rows and columns, continued beyond the edges; infinite where that is meaningless."""
        tree, cells, inverse = self._search
        points = unit_vectors(lat, lon)
        chord, nearest = tree.query(points)
        centre, inverse = tree.data[nearest], inverse[nearest]
        # Keep the true distance: in a plain projection the far side of the globe would fall back onto the grid.
        move = points - centre * _dot(points, centre)[:, None]
        move *= (2 * np.arcsin((chord / 2).clip(max=1)) / np.maximum(_length(move), 1e-300))[:, None]
        offset = np.einsum("nij,nj->ni", inverse, move)
        position = cells[nearest] + offset
        last = np.array(self.centres.shape[:2]) - 1
        inside = ((position >= 0) & (position <= last)).all(axis=1)
        miss = points[inside] - self._at(position[inside])
        position[inside] += np.nan_to_num(np.einsum("nij,nj->ni", inverse[inside], miss)).clip(-0.5, 0.5)
        position[inside & (abs(offset).max(axis=1, initial=0) > 2) | (chord > 1.9)] = np.inf
        return position[:, 0], position[:, 1]

    def _at(self, position: Floats) -> Floats:
        corner = np.minimum(position.astype(int), np.array(self.centres.shape[:2]) - 2)
        (row, column), (down, right) = corner.T, (position - corner).T[..., None]
        low, high = (
            self.centres[r, column] * (1 - right) + self.centres[r, column + 1] * right for r in (row, row + 1)
        )
        point = low * (1 - down) + high * down
        return point / _length(point)[:, None]


def centres_of(lat: Floats, lon: Floats) -> Floats:
    """Unit vectors, NaN where the position is impossible or a placeholder (models leave one on blocks of land)."""
    possible = (abs(lat) <= 90.001) & (abs(lon) <= 720)
    centres = unit_vectors(np.where(possible, lat, np.nan), np.where(possible, lon, np.nan))
    repeated = np.ones(lat.shape, bool)
    for axis in (0, 1):
        same = (centres == np.roll(centres, 1, axis)).all(axis=-1)
        repeated &= same | np.roll(same, -1, axis)
    centres[repeated] = np.nan
    return centres


def orient(centres: Floats, y: Order, x: Order) -> tuple[Mesh, Order, Order]:
    """The mesh turned so that x runs around the globe or most nearly east, and y to the left of it."""
    options = []
    for cells, rows, columns in ((centres, y, x), (centres.swapaxes(0, 1), x, y)):
        overlap = _overlap(cells)
        if overlap:
            width, first = len(columns.take) - overlap, overlap // 2
            columns = Order(columns.dim, columns.take[first : first + width], (columns.give - first) % width)
            cells = cells[:, first : first + width]
        along = Mesh(cells, overlap is not None).tangent(1)
        along = along / np.maximum(_length(along), 1e-300)[..., None]
        # The small second term settles grids centred on a pole, where no direction is east on average.
        eastward = np.nanmean(np.cross(cells, along)[..., 2] + 1e-3 * along @ np.array([0.6, 0.8, 0.0]))
        if eastward < 0:
            cells, columns = cells[:, ::-1], columns.flipped()
        options.append(((overlap is not None, abs(eastward)), Mesh(cells, overlap is not None), rows, columns))
    _, mesh, y, x = max(options, key=lambda option: option[0])
    if np.nanmean(np.sign(_dot(np.cross(mesh.tangent(1), mesh.tangent(0)), mesh.centres))) < 0:
        return Mesh(mesh.centres[::-1], mesh.periodic), y.flipped(), x
    return mesh, y, x


def _overlap(centres: Floats) -> int | None:
    """How many columns repeat the first ones if the rows close on themselves, else None."""
    if centres.shape[1] < MIN_PERIODIC:
        return None
    spacing = np.maximum(_length(centres[:, 1] - centres[:, 0]), 1e-300)
    for overlap, expected in ((2, 0), (1, 0), (0, 1)):
        gap = _length(centres[:, -max(overlap, 1)] - centres[:, 0]) / spacing
        known = np.isfinite(gap)
        if known.any() and abs(np.median(gap[known]) - expected) < 0.4:
            return overlap
    return None
