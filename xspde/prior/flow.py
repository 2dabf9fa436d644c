"""One component of the flow that circles a stream function's highs: u = -∂ψ/∂y along x, and v = ∂ψ/∂x along y."""

import numpy as np
import scipy.sparse

from xspde.prior.lattice import Lattice

# Each neighbour's share in a mean at right angles to the difference, which then damps short waves alike in all
# directions, as the fitted covariance has it.
SIDEWAYS = 1 / 6


def flow_matrix(lattice: Lattice, along: str) -> scipy.sparse.csr_array:
    """The matrix (slots, slots) that gives a stream function's flow `along` "x" or "y". It never reads across land,
    and is one-sided beside it."""
    size, slot = lattice.size, lattice.slot.cpu().numpy()
    north, east = (
        scipy.sparse.csr_array((openness, (slot[low], slot[high])), (size, size))
        for low, high, openness in lattice.mesh.faces()
    )
    ahead, aside, width = (north, east, -lattice.dy) if along == "x" else (east, north, lattice.dx)

    def differences(weights: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        return weights - scipy.sparse.diags_array(weights.sum(1))

    span = np.maximum((ahead + ahead.T).sum(1), 1e-6) * lattice.vector(width).cpu().numpy()
    slope = scipy.sparse.diags_array(1 / span) @ differences(ahead - ahead.T)
    return (slope + SIDEWAYS * differences(aside + aside.T) @ slope).tocsr()
