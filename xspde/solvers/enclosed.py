"""Water that land cuts off from all of a patch's observations.

A wide component may be fitted far larger than the field, since only its slopes are seen, and such water would get all
of it as its spread. On bays cut from a global SST, the error of their lent level was 0.8 to 0.9 of the spread of the
observed field, and over twice the misfit of the plane that lends it. So the field's spread is their limit.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import label

from xspde.prior.levelling import COARSEST
from xspde.problem import Floats, Geometry, Window
from xspde.solvers.term import WIDE_PADDING, Term

# The coarsest lattice overhangs the data by this many cells, where it may join what a patch keeps apart.
OVERHANG = COARSEST * WIDE_PADDING


def cut_off(geometry: Geometry, box: Window, observed: NDArray[np.bool_]) -> NDArray[np.integer]:
    """A label (y, x) for the sea in each body of water that holds no `observed` cell of the `box`, and 0 elsewhere."""
    grown = box.grow((0, OVERHANG, OVERHANG))
    wider, inner = geometry.cells(grown.start[1:], grown.stop[1:]), (slice(OVERHANG, -OVERHANG),) * 2
    water = label(geometry.domain[wider])[0][inner]
    return np.where(geometry.sea[wider][inner] & ~np.isin(water, water[observed]), water, 0)


def prior_std(terms: list[Term], labels: NDArray[np.integer], window: Window) -> Floats:
    """The terms' joint standard deviation (y, x) in each labelled body of water of the window, and 0 outside them."""
    found, first = np.unique(labels, return_index=True)
    found, first = found[found > 0], first[found > 0]
    position = np.c_[np.zeros(len(first)), *np.unravel_index(first, labels.shape)] + window.start
    variance = np.zeros(labels.max() + 1)
    for term in terms:
        if term.component.covariate == "coast":
            variance[found] += term.component.std**2
            continue
        # The bodies are independent, so one product gives the variance in each.
        read = term.reader(position)
        impulses = read.transposed(term.lattice.tensor(np.ones((len(found), 1))))
        variance[found] += read(term.spde.covariance(impulses))[:, 0].cpu().numpy()
    return np.asarray(np.sqrt(variance)[labels])
