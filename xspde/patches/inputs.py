"""A call's grid, land, observations and background, one slice at a time."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, Self

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import is_dask_collection, tokenize
from dask.delayed import Delayed
from numpy.typing import NDArray

from xspde.data import Block, Grid, Source, Target
from xspde.once import once
from xspde.patches.survey import Survey, survey
from xspde.patches.tasks import read_again
from xspde.problem import Window


@dataclass(frozen=True)
class Slice:
    """One (time, y, x) volume, such as a depth level. `sea` and `background` are NumPy or Dask arrays."""

    index: tuple[int, ...]
    blocks: list[Block]
    sea: Any
    background: Any
    token: str


@dataclass(frozen=True)
class Inputs:
    """All that a call maps. `background` broadcasts to the target's shape. `known` is set by `surveyed`."""

    target: Target
    sources: list[Source]
    background: Any = None
    screen: bool = True
    known: tuple[NDArray[np.bool_], list[Survey]] | None = None

    @property
    def lazy(self) -> bool:
        return self.target.lazy or any(source.lazy for source in self.sources) or is_dask_collection(self.background)

    @property
    def window(self) -> Window:
        return Window((0, 0, 0), self.target.grid.shape)

    @property
    def moving_coast(self) -> bool:
        return self.target.mask is not None and self.target.dims[0] in self.target.mask.dims

    @once
    def sea(self) -> Any:
        """The cells that are sea at some time, of shape (*slices, y, x)."""
        sea = self.known[0] if self.known else self.target.sea
        if isinstance(sea, da.Array) and self.moving_coast:
            # The result is masked step by step later on, and Dask would keep every step of the mask until then.
            return da.from_delayed(read_again([sea], sea.name)[0], sea.shape, bool)
        return sea

    @once
    def token(self) -> str:
        target, sources = self.target, [source.token for source in self.sources]
        return tokenize(
            target.grid.token, self.sea, target.barrier, sources, self.background, self.screen, self.known is None
        )

    @once
    def slices(self) -> list[Slice]:
        return [self._slice(index) for index in np.ndindex(*self.target.slices.values())]

    @once
    def surveys(self) -> list[Survey | Delayed]:
        return [*self.known[1]] if self.known else [survey(s.blocks, self.window, s.token) for s in self.slices]

    @property
    def dropped(self) -> Counter[str]:
        """What was dropped on reading, by reason. Lazy blocks report theirs when they are computed."""
        return sum((Counter(block.dropped) for part in self.slices for block in part.blocks), Counter())

    def surveyed(self) -> Self:
        """The same inputs after one pass that finds the land and surveys the observations."""
        target, (sea, surveys) = self.target, dask.compute(self.sea, self.surveys)
        if is_dask_collection(target.sea) and not self.moving_coast:
            (_, y, x), (_, rows, columns) = target.dims, target.layout.give
            target = replace(target, mask=xr.Variable((*target.slices, y, x), sea[..., rows, :][..., columns]))
        return replace(self, target=target, known=(sea, surveys))

    def _slice(self, index: tuple[int, ...]) -> Slice:
        background = self.background
        if background is not None:
            background = background[(None,) * (len(index) + 3 - background.ndim)]
            background = background[tuple(min(i, n - 1) for i, n in zip(index, background.shape, strict=False))]
        blocks = [block for source in self.sources for block in source.blocks(index)]
        return Slice(index, blocks, self.sea[index], background, tokenize(self.token, index))


def no_observations(grid: Grid, count: int, on_land: bool = False) -> ValueError:
    """The error for a call none of whose `count` observations can be used."""
    if on_land:
        return ValueError(
            "There are no observations at sea: all lie on land. Check that mask= is true at sea, or pass "
            "barrier=False if the field crosses land."
        )
    if not count:
        return ValueError(
            f"There are no observations with a finite value inside the grid and its period ({grid.describe()}): all "
            "are missing, or far outside. Pass obs=, or check var=, mask= and the observations' coordinates."
        )
    return ValueError(
        f"There are no observations inside the grid and its period ({grid.describe()}): all {count} lie too far "
        "outside. Check their times and positions, or choose a grid that covers them, for example with xspde.grid."
    )
