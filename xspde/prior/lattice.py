"""The cells that one component lives on: a box of the grid, coarsened, with its land and its true cell sizes."""

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from scipy.ndimage import distance_transform_cdt, maximum_filter
from torch import Tensor
from torch.nn.functional import pad

from xspde.prior.coarsening import Mesh, halve
from xspde.prior.continents import covariate
from xspde.prior.dissection import Dissection
from xspde.problem import Floats, Geometry, Window

# Cells near a pole count as no narrower than this share of their length, which keeps float32 solves accurate.
NARROWEST = 0.05


class Lattice:
    """Every `factor`-th cell of the rows and columns of `window`, aligned with the whole grid.

    Lengths count in `unit` metres. Fields are images (..., y, x) or vectors (..., slots) in elimination order, and
    tensors take the type and device of `like`. A field is read `times` a covariate, if one is named.
    """

    def __init__(
        self, geometry: Geometry, window: Window, factor: int, unit: float, like: Tensor, times: str | None = None
    ) -> None:
        self.factor, self.like = factor, like
        self.rows, self.columns = (
            np.arange(start // factor, max(-(-stop // factor), start // factor + 2))
            for start, stop in zip(window.start[1:], window.stop[1:], strict=True)
        )
        self.shape = len(self.rows), len(self.columns)
        self.origin = int(self.rows[0]) * factor, int(self.columns[0]) * factor
        fine = geometry.cells(self.origin, self.origin + factor * np.array(self.shape))
        self.fine_sea, self._domain = geometry.sea[fine], geometry.domain[fine]
        self.mesh = Mesh.of(self._domain)
        weights = self._domain * (covariate(times, geometry, fine, unit) if times else 1.0)
        refine = scipy.sparse.diags_array(weights.ravel()).tocsr()
        for _ in range(factor.bit_length() - 1):
            self.mesh, interpolate = halve(self.mesh)
            refine = refine @ interpolate

        def blocks(values: Floats) -> Floats:
            return values[fine].reshape(self.shape[0], factor, self.shape[1], factor).mean((1, 3))

        dy, dx = (blocks(size) * factor / unit for size in (geometry.dy, geometry.dx))
        self.dy, self.dx = self.tensor(np.maximum(dy, NARROWEST * dx)), self.tensor(np.maximum(dx, NARROWEST * dy))
        latitude = np.full(self.shape, 90.0) if geometry.latitude is None else blocks(geometry.latitude)
        self.latitude, self.sea = self.tensor(latitude), self.tensor(self.mesh.sea)
        self._number_nodes()
        self.refine = (refine[:, self.nodes] @ self._selection()).tocsr()
        self.root_area = self.vector(self.dy * self.dx).sqrt()
        self.reach = self.vector(self.tensor(self._distance_to_coast()))

    def _number_nodes(self) -> None:
        north, east = self.mesh.north, self.mesh.east
        corner = np.minimum(np.minimum(north[:, 1:], north[:, :-1]), np.minimum(east[1:], east[:-1]))
        self._openness = tuple(map(self.tensor, (north, east, corner)))
        # A box of land alone keeps one node, so that no later step needs a special case.
        self.nodes = np.flatnonzero(self.mesh.sea) if self.mesh.sea.any() else np.zeros(1, int)
        node = np.zeros(self.shape, int)
        node.flat[self.nodes] = np.arange(len(self.nodes))
        is_edge = np.concatenate([v.ravel() > 0 for v in (north, east, corner, corner)])
        first, second = (
            np.concatenate([v.ravel() for v in ends])[is_edge]
            for ends in (
                (node[:-1], node[:, :-1], node[:-1, :-1], node[:-1, 1:]),
                (node[1:], node[:, 1:], node[1:, 1:], node[1:, :-1]),
            )
        )
        self.order = Dissection(*np.divmod(self.nodes, self.shape[1]), first, second, self.like.device)
        slot, self.size = self.order.slot, self.order.size
        cell = np.full(self.size, self.nodes[0])
        cell[slot] = self.nodes
        self.cell, self.slot, self.first, self.second, self._edges = (
            torch.from_numpy(v).to(self.like.device)
            for v in (cell, slot[node].ravel(), slot[first], slot[second], np.flatnonzero(is_edge))
        )
        self.is_node = self.tensor(np.bincount(slot, minlength=self.size))

    def _selection(self) -> scipy.sparse.csr_array:
        count = len(self.nodes)
        return scipy.sparse.csr_array((np.ones(count), (np.arange(count), self.order.slot)), (count, self.size))

    def _distance_to_coast(self) -> NDArray:
        north, east = np.pad(self.mesh.north == 0, ((1, 1), (0, 0))), np.pad(self.mesh.east == 0, ((0, 0), (1, 1)))
        coast = north[1:] | north[:-1] | east[:, 1:] | east[:, :-1] | maximum_filter(~self.mesh.sea, 3)
        return distance_transform_cdt(~coast) if coast.any() else np.full(self.shape, 1e6)

    def tensor(self, values: NDArray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(values)).to(self.like)

    def vector(self, image: Tensor) -> Tensor:
        return picked(image.flatten(-2), self.cell)

    def image(self, vector: Tensor) -> Tensor:
        """Zero on land."""
        return picked(vector, self.slot).unflatten(-1, self.shape) * self.sea

    def diffusion(self, yy: Tensor, xy: Tensor, xx: Tensor) -> tuple[Tensor, Tensor]:
        """The diagonal (stack, slots) and the edges' entries (stack, edges) of -∇·H∇, for images (stack, y, x) of H.

        The matrix acts on the field times the root of the cell's area, which makes it symmetric. It sums an energy
        over every square of four cells, so it is positive semi-definite for any H, and a closed face has no flux.
        """

        def squares(image: Tensor) -> Tensor:
            return (image[:, 1:, 1:] + image[:, 1:, :-1] + image[:, :-1, 1:] + image[:, :-1, :-1]) / 4

        aspect = self.dx / self.dy
        yy, xy, xx = (squares(v) for v in torch.broadcast_tensors(yy * aspect, xy, xx / aspect))
        yy, xx = pad(yy, (1, 1), mode="replicate"), pad(xx.mT, (1, 1), mode="replicate").mT
        north, east, corner = self._openness
        kinds = (north * (yy[..., 1:] + yy[..., :-1]), east * (xx[:, 1:] + xx[:, :-1]), corner * xy, -corner * xy)
        weight = torch.cat([kind.flatten(1) for kind in kinds], 1)[:, self._edges] / 2
        total = (
            weight.new_zeros(len(weight), self.size).index_add(1, self.first, weight).index_add(1, self.second, weight)
        )
        return total / self.root_area**2, -weight / (self.root_area[self.first] * self.root_area[self.second])

    def at_points(self, position: Floats, shore: bool = False) -> scipy.sparse.csr_array:
        """The matrix (points, slots) that reads a field at positions (points, 2) of the whole grid, from the sea's
        cells alone or also from the `shore`, which may be that of other water."""
        cells, weights = sea_corners(self._domain if shore else self.fine_sea, position - self.origin)
        starts = np.arange(len(position) + 1) * 4
        read = scipy.sparse.csr_array((weights.ravel(), cells.ravel(), starts), (len(position), self.fine_sea.size))
        return read @ self.refine

    def at_window(self, window: Window) -> scipy.sparse.csr_array:
        """The matrix (cells, slots) that reads a field on the rows and columns of a window."""
        rows, columns = (np.arange(window.start[i + 1], window.stop[i + 1]) - self.origin[i] for i in (0, 1))
        return self.refine[(rows[:, None] * self.fine_sea.shape[1] + columns).ravel()]


def picked(values: Tensor, index: Tensor) -> Tensor:
    """`values[..., index]` for a vector of indices, several times faster."""
    return values.gather(-1, index.expand(*values.shape[:-1], -1))


def sea_corners(sea: NDArray[np.bool_], position: Floats) -> tuple[NDArray, Floats]:
    """The four cells around each position and their bilinear weights, with none for land. Inland, all are zero."""
    low = np.floor(position).astype(int).clip(0, np.array(sea.shape) - 2)
    y, x = (position - low).clip(0, 1).T
    cells = (low[:, 0] * sea.shape[1] + low[:, 1])[:, None] + [0, 1, sea.shape[1], sea.shape[1] + 1]
    weights = np.stack([(1 - y) * (1 - x), (1 - y) * x, y * (1 - x), y * x], 1) * sea.ravel()[cells]
    return cells, weights / weights.sum(1, keepdims=True).clip(1e-12)
