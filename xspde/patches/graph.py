"""The Dask graph from a call's inputs to its blended fields."""

import math
import operator
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from numbers import Integral
from typing import Any

import dask.array as da
import dask.threaded
import numpy as np
import xarray as xr
from dask.array.core import slices_from_chunks
from dask.base import is_dask_collection, tokenize
from dask.delayed import Delayed
from dask.task_spec import TaskRef
from dask.typing import Key

from xspde.data import Grid, Target
from xspde.once import once
from xspde.patches.hardware import cores, patches_at_once, require_room
from xspde.patches.inputs import Inputs, no_observations
from xspde.patches.layout import Layout, Triple, choose_core
from xspde.patches.routing import route
from xspde.patches.solve import BATCH, Request, Settings, blend, has_sea, rest, solve
from xspde.patches.survey import Survey
from xspde.patches.tasks import Tasks, all_tasks
from xspde.problem import Floats

# Members in a chunk of a lazy result. They share one conditioning, and take far less memory than solving a batch.
MEMBER_CHUNK = 2 * BATCH


def lay_patches(target: Target, solver: Any, patch: Mapping[str, int] | None, growing: bool = False) -> Layout:
    """The layout for the user's `patch=`. With `growing`, it must also suit a much longer period."""
    grid = target.grid
    geometry = grid.geometry(np.ones(grid.shape[1:], bool), False)
    halo: Triple = solver.halo(geometry)
    core = choose_core(grid.shape, halo, patch_sizes(target, patch), growing)
    return Layout.lay(grid.steps, geometry, core, halo)


def patch_sizes(target: Target, patch: Mapping[Any, int] | None) -> tuple[int | None, ...]:
    """The sizes that `patch=` asks for along (time, y, x)."""
    names = [dim for dim in target.dims if dim is not None]
    example = f"for example patch={dict(zip(names[::-1], (96, 96, 30), strict=False))}"
    if patch is None:
        patch = {}
    if not isinstance(patch, Mapping):
        raise TypeError(f"patch= must map dimensions to sizes, {example}, but is {patch!r}.")
    for name, size in patch.items():
        if name not in names:
            raise ValueError(f"patch= names {name!r}, but patches are cut along {names}: {example}.")
        if not isinstance(size, Integral) or isinstance(size, bool) or size < 1:
            raise ValueError(f"patch= needs a positive whole number of cells for {name!r}, but has {size!r}.")
    return tuple(int(patch[dim]) if dim in patch else None for dim in target.dims)


def member_requests(count: int, seed: int, conditional: bool) -> list[Request]:
    chunks = [range(count)[first : first + MEMBER_CHUNK] for first in range(0, count, MEMBER_CHUNK)]
    return [Request((), chunk, seed, conditional) for chunk in chunks]


@dataclass(frozen=True)
class _Routes:
    """The layer below the solver: an `Observed` for each slice and patch, and each slice's geometry and sea."""

    base: Delayed
    observed: dict[tuple[int, int], TaskRef]
    lands: list[tuple[TaskRef, TaskRef]]
    shared: set[Key]


@dataclass(frozen=True)
class Plan:
    """Inputs, a solver and a layout: all that fixes a result. `scale` turns the variable's units into the model's."""

    inputs: Inputs
    solver: Any
    layout: Layout
    scale: float = 1.0
    device: str | None = None

    def __post_init__(self) -> None:
        require_room(math.prod(self.layout.largest))
        surveys = [survey for survey in self.inputs.surveys if isinstance(survey, Survey)]
        reach = self.inputs.window.grow(self.layout.halo)
        if len(surveys) == len(self.inputs.slices) and not any(s.sample.inside(reach).any() for s in surveys):
            raise no_observations(self.inputs.target.grid, sum(int(s.counts.sum()) for s in surveys))

    @property
    def core(self) -> dict[Any, int]:
        """The size of a patch's core by the user's dimensions."""
        return {
            dim: size for dim, size in zip(self.inputs.target.dims, self.layout.core, strict=True) if dim is not None
        }

    @property
    def observed(self) -> dict[tuple[int, int], TaskRef]:
        """The task, in the graph of any layers, that gives the `Observed` of each slice and patch."""
        return self._routes.observed

    def layers(self, requests: Sequence[Request]) -> da.Array:
        """The requests' layers, one after the other, with the shape (layers, *slices, time, y, x)."""
        target, lands, wet = self.inputs.target, self._routes.lands, self._wet
        threads = max(cores() // max(len(wet) * len(requests), 1), 1)
        settings = Settings(self.scale, self.device, np.dtype(target.dtype), threads)
        token = tokenize(self._token, self.solver.token, replace(settings, threads=0), requests)
        name, tasks = f"blend-{token}", Tasks(self._routes.base)
        solver = tasks.put(f"solver-{self.solver.token}", self.solver)
        observed, pieces = self._observed_for(tasks, len(requests)), defaultdict(list)

        @cache
        def resting(r: int, number: int, i: int) -> TaskRef:
            arguments = solver, settings, lands[number][0], self.layout.patches[i], observed[r][number, i]
            return tasks.call((f"rest-{token}", r, number, i), rest, *arguments)

        for number, i in wet:
            patch, part = self.layout.patches[i], self.inputs.slices[number]
            for r, request in enumerate(requests):
                arguments = solver, settings, request, number, *lands[number], patch, observed[r][number, i]
                rests = [resting(r, number, j) for j in self._pooled(i, request)]
                solved = tasks.call((f"solve-{token}", r, number, i), solve, *arguments, *rests)
                for p, cuts in enumerate(patch.parts):
                    piece = tasks.call((f"piece-{token}", r, number, i, p), operator.getitem, solved, p)
                    chunk, place = tuple(cut.chunk for cut in cuts), tuple(cut.target for cut in cuts)
                    pieces[r, *part.index, *chunk].append((place, piece))

        chunks = (tuple(map(len, requests)), *((1,) * size for size in target.slices.values()), *self.layout.chunks)
        for where in np.ndindex(*map(len, chunks)):
            shape = tuple(sizes[i] for sizes, i in zip(chunks, where, strict=True))
            places = [place for place, _ in pieces[where]]
            tasks.call((name, *where), blend, shape, settings.dtype, places, *(piece for _, piece in pieces[where]))
        return da.Array(tasks.graph(name), name, chunks, meta=np.empty((0,) * len(chunks), settings.dtype))

    def fields(self, names: Sequence[str]) -> dict[str, da.Array]:
        """Lazy fields that share their tasks, so that each patch is conditioned once for them all."""
        return dict(zip(names, self.layers([Request(tuple(names))]), strict=True))

    def in_even_chunks[Result: (xr.DataArray, xr.Dataset)](self, result: Result) -> Result:
        """A lazy result in the chunks that Zarr needs. An axis that the user has reversed begins with the short one."""
        if isinstance(result, xr.Dataset):
            return result.copy(
                deep=False, data={name: self.in_even_chunks(field).data for name, field in result.items()}
            )
        sizes = {result.get_axis_num(dim): size for dim, size in self.core.items()}
        return result.copy(deep=False, data=result.data.rechunk(sizes, method="tasks"))

    def compute(self, request: Request) -> tuple[Floats, Counter[str]]:
        """The request's layers, and the counts of the observations' fates, on this machine's cores."""
        workers = patches_at_once(math.prod(np.add(self.layout.largest, self.layout.halo).tolist()))
        lazy = self.layers([request])
        result = np.empty(lazy.shape, lazy.dtype)
        tasks, name = Tasks(lazy), f"collect-{lazy.name}"
        # Each chunk is copied as soon as it is done: concatenating them all at the end would double the memory.
        for where, place in zip(np.ndindex(*lazy.numblocks), slices_from_chunks(lazy.chunks), strict=True):
            tasks.call((name, *where), operator.setitem, result, place, TaskRef((lazy.name, *where)))
        chunks = list(tasks.layer)
        counts = [
            tasks.call((f"count-{name}", *at), getattr, gathered, "counts").key
            for at, gathered in self.observed.items()
        ]
        # On another thread a lone patch would start a second pool of torch's, and the two slow each other by a fifth.
        get = dask.get if len(self._wet) == 1 else partial(dask.threaded.get, num_workers=workers)
        counted = get(tasks.graph(name), counts + chunks)[: len(counts)]
        return result, sum(counted, Counter())

    def steady_steps(self, request: Request) -> float:
        """The period from which free draws take their backgrounds. The moving components were fitted to hold all that
        changes within it, which the backgrounds of single patches would add again."""
        return 0.0 if request.conditional else self.solver.steady_steps(self.inputs.target.grid.step)

    def _pooled(self, index: int, request: Request) -> list[int]:
        """The patches that set this one's backgrounds, or none if it does so alone."""
        steps = self.steady_steps(request)
        patches = self.layout.alongside(index, steps) if steps else []
        return patches if len(patches) > 1 else []

    @once
    def _token(self) -> str:
        return tokenize(self.inputs.token, self.layout.core, self.layout.halo)

    @once
    def _wet(self) -> list[tuple[int, int]]:
        """The slices and patches that may hold sea."""
        return [
            (number, i)
            for number, part in enumerate(self.inputs.slices)
            for i, patch in enumerate(self.layout.patches)
            if is_dask_collection(part.sea) or has_sea(patch, part.sea)
        ]

    @once
    def _routes(self) -> _Routes:
        tasks, target = Tasks(), self.inputs.target
        grid = tasks.put(f"grid-{target.grid.token}", target.grid)
        observed, lands, shared = {}, [], set[Key]()
        for number, part in enumerate(self.inputs.slices):
            sea = tasks.put(f"sea-{part.token}", part.sea)
            geometry = tasks.call(f"geometry-{part.token}", Grid.geometry, grid, sea, target.barrier)
            lands.append((geometry, sea))
            own, common = route(tasks, tokenize(self._token, number), self.inputs, number, self.layout, geometry)
            observed.update({(number, i): reference for i, reference in enumerate(own)})
            shared.update(reference.key for reference in common)
        return _Routes(tasks.result(f"route-{self._token}", grid), observed, lands, shared)

    def _observed_for(self, tasks: Tasks, count: int) -> list[dict[tuple[int, int], TaskRef]]:
        """Routes of its own for each request. Shared ones would make Dask keep pace across all members at once."""
        routes = self._routes
        graph, keys = all_tasks(routes.base) if count > 1 else {}, [routes.observed[at].key for at in self._wet]
        copies = [tasks.copy(graph, keys, f"request-{r}", routes.shared) for r in range(1, count)]
        return [routes.observed, *(dict(zip(self._wet, copy, strict=True)) for copy in copies)]
