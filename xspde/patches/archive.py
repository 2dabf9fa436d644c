"""Write a plan's result to a Zarr store, region by region. A region is one chunk of every field, or of some members."""

import math
import uuid
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import dask.array as da
import dask.threaded
import numpy as np
import xarray as xr
import zarr
from dask.array.core import slices_from_chunks
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import TaskRef
from dask.typing import Key
from distributed import Client, as_completed
from tqdm.auto import tqdm
from zarr.storage import MemoryStore

from xspde.data import to_dataset
from xspde.once import once
from xspde.patches.graph import Plan, member_requests
from xspde.patches.ledger import Ledger
from xspde.patches.routing import Observed
from xspde.patches.solve import ALL_FIELDS, Request
from xspde.patches.tasks import Tasks


@dataclass(frozen=True)
class Contents:
    """What an archive holds: the maps (mean, standard error and parameter fields), members, or both."""

    maps: bool = True
    members: int = 0
    seed: int = 0
    conditional: bool = True

    @property
    def requests(self) -> list[Request]:
        return [Request(ALL_FIELDS)] * self.maps + member_requests(self.members, self.seed, self.conditional)


@dataclass(frozen=True)
class Archive:
    plan: Plan
    contents: Contents
    ledger: Ledger

    def lay_out(self, attrs: Mapping[str, Any], zarr_format: int) -> None:
        """Write the metadata and the coordinates. Chunks already there are kept, and the others read as NaN."""
        shape = self.plan.inputs.target.shape
        whole = [Request(ALL_FIELDS)] * self.contents.maps + [Request((), range(self.contents.members))]
        parts = [self._named(r, da.empty((len(r), *shape), chunks=-1), attrs) for r in whole if len(r)]
        template = parts[0].assign(parts[-1].data_vars)
        for name, variable in template.variables.items():
            if name in template.coords:
                variable.load()
                continue
            variable.encoding = {**variable.encoding, "_FillValue": np.nan}
            variable.encoding["chunks"] = tuple(self.plan.core.get(dim, 1) for dim in variable.dims)
            if zarr_format == 3:
                variable.encoding["fill_value"] = np.nan
        staged = MemoryStore()
        with warnings.catch_warnings():
            # Zarr warns that format 3 does not yet specify consolidated metadata, which xarray looks for first.
            warnings.filterwarnings("ignore", "Consolidated metadata")
            template.to_zarr(staged, compute=False, zarr_format=zarr_format, consolidated=True, safe_chunks=False)
        self.ledger.copy_in(staged)

    def unmark_from(self, step: int) -> None:
        """Forget the regions, and the counts of the patches, that observations at this step or later can reach."""
        layout, done = self.plan.layout, self.ledger.done()
        first = next(span for span in layout.axes[0].spans if span.stop + layout.halo[0] > step)
        if steady := max(map(self.plan.steady_steps, self.contents.requests)):
            first = next(span for span in layout.axes[0].spans if span.stop + steady > first.start)
        axis = self._dims.index(self.plan.inputs.target.dims[0])
        stale = {name for name, (_, i) in self._tallies.items() if layout.patches[i].window.start[0] >= first.start}
        for request in self.contents.requests:
            stale |= {name for name, at in self._regions(request).items() if at[axis] >= first.cuts[0].chunk}
        for name in done & stale:
            self.ledger.unmark(name)

    def fill(self, progress: bool | None) -> None:
        """Write the missing regions. Requests run one after the other, so memory does not grow with the members."""
        done = self.ledger.done()
        regions = {request: self._regions(request) for request in self.contents.requests}
        names = set().union(*regions.values())
        tallies = {name: at for name, at in self._tallies.items() if name not in done}
        quiet = None if progress is None else not progress
        with tqdm(desc="Mapping", total=len(names), initial=len(names & done), disable=quiet, smoothing=0) as bar:
            for request, its_regions in regions.items():
                missing = {name: at for name, at in its_regions.items() if name not in done}
                if missing or tallies:
                    _run(*self._graph(request, missing, tallies), bar.update)
                    tallies = {}
        if names - self.ledger.done():
            raise ValueError(
                "The workers' writes did not reach the store. On a cluster, use a store that all of them share, such "
                "as a shared folder or a bucket."
            )

    def counts(self) -> Counter[str]:
        """The fates of the observations, over all the runs that filled the store."""
        return sum((Counter(self.ledger.note(name)) for name in self._tallies), Counter())

    @once
    def _tallies(self) -> dict[str, tuple[int, int]]:
        return {f"counts.{number}.{i}": (number, i) for number, i in self.plan.observed}

    @once
    def _blank(self) -> xr.DataArray:
        target = self.plan.inputs.target
        return to_dataset(target, {"mean": da.empty(target.shape, chunks=-1)}, {})[target.name]

    @property
    def _dims(self) -> tuple[Hashable, ...]:
        return self._blank.dims

    def _regions(self, request: Request) -> dict[str, tuple[int, ...]]:
        counts = [math.ceil(size / self.plan.core.get(dim, 1)) for dim, size in self._blank.sizes.items()]
        kind = f"members-{request.members.start}" if request.members else "maps"
        return {".".join(map(str, (kind, *at))): at for at in np.ndindex(*counts)}

    def _named(self, request: Request, layers: da.Array, attrs: Mapping[str, Any]) -> xr.Dataset:
        target = self.plan.inputs.target
        if request.fields:
            return to_dataset(target, dict(zip(request.fields, layers, strict=True)), attrs)
        members = to_dataset(target, {"members": layers}, attrs)
        return members.rename({target.name: f"{target.name}_members"}) if self.contents.maps else members

    def _graph(
        self, request: Request, regions: dict[str, tuple[int, ...]], tallies: dict[str, tuple[int, int]]
    ) -> tuple[HighLevelGraph, list[Key], list[Key]]:
        dataset = self.plan.in_even_chunks(self._named(request, self.plan.layers([request]), {}))
        fields = [field.data for field in dataset.values()]
        # Writing is not pure: a cluster must not take an earlier run's tasks for this one's.
        name, tasks = f"write-{uuid.uuid4().hex}", Tasks(*fields)
        arrays = tasks.put(
            f"arrays-{name}", [zarr.open_array(self.ledger.store, path=str(n), mode="r+") for n in dataset]
        )
        # Members have a leading axis, of which this request is a single chunk.
        lead = (slice(request.members.start, request.members.stop),) if request.members else ()
        chunks = fields[0].chunks[len(lead) :]
        places = dict(zip(np.ndindex(*map(len, chunks)), slices_from_chunks(chunks), strict=True))
        keys = []
        for region, at in regions.items():
            blocks = [TaskRef((field.name, *(0,) * len(lead), *at)) for field in fields]
            keys.append(tasks.call((name, *at), _write, self.ledger, region, arrays, lead + places[at], *blocks).key)
        others = [
            tasks.call((f"tally-{name}", *at), _tally, self.ledger, tally, self.plan.observed[at]).key
            for tally, at in tallies.items()
        ]
        return tasks.graph(name).cull({*keys, *others}), keys, others


def _write(ledger: Ledger, region: str, arrays: list[zarr.Array], place: tuple[slice, ...], *blocks: Any) -> None:
    for array, block in zip(arrays, blocks, strict=True):
        array[place] = block
    ledger.mark(region)


def _tally(ledger: Ledger, name: str, observed: Observed) -> None:
    ledger.mark(name, observed.counts)


def _run(graph: HighLevelGraph, keys: list[Key], others: list[Key], advance: Callable[[], Any]) -> None:
    """Compute on the user's scheduler, and call `advance` as each of `keys` ends."""
    get = get_scheduler() or dask.threaded.get
    client = getattr(get, "__self__", None)
    wanted = set(keys)
    if not isinstance(client, Client):
        with Callback(posttask=lambda key, *_: key in wanted and advance()):
            get(graph, keys + others)
        return
    futures = client.get(graph, keys + others, sync=False)
    try:
        for future in as_completed(futures):
            future.result()
            if future.key in wanted:
                advance()
    finally:
        client.cancel(futures)
