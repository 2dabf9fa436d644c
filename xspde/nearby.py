"""The search for nearest points."""

from numpy.typing import ArrayLike
from scipy.spatial import KDTree  # noqa: TID251


class Tree(KDTree):
    """A tree of points (count, axes) that splits each node midway between its outermost ones.

    SciPy's other trees may split just above a coordinate of 0. Where subnormal numbers are flushed, as they are while
    the solver runs, that is 0 again, and they recurse until the process dies.
    """

    def __init__(self, points: ArrayLike, leaf: int = 16) -> None:
        super().__init__(points, leaf, compact_nodes=True, balanced_tree=False)
