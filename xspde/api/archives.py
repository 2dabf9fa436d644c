"""Jobs that write to a Zarr store or a NetCDF file, and go on where they stopped."""

import shutil
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import xarray as xr
from zarr.storage import LocalStore

from xspde.api.models import count_attributes, fit_inputs, model_at_hand, plan_for, provenance
from xspde.api.reading import (
    Background,
    Device,
    Gridded,
    Mask,
    Noise,
    Observations,
    device_name,
    read_inputs,
    whole_number,
)
from xspde.data import to_dataset
from xspde.fitting import FitOptions
from xspde.model import Model
from xspde.once import once
from xspde.patches.archive import Archive, Contents
from xspde.patches.graph import patch_sizes
from xspde.patches.inputs import Inputs
from xspde.patches.job import Job
from xspde.patches.ledger import FOLDER, Ledger, StoreLike, open_store
from xspde.patches.origins import reads_from

# Of the record in a store. It changes when an older store could not be resumed with the same result.
RECORD_VERSION = 1


class ExistingDataError(ValueError, FileExistsError):
    """The destination holds data that this job did not write."""

    @classmethod
    def about(cls, destination: Any, holds: str) -> ExistingDataError:
        return cls(
            f"{destination} already holds {holds}. Write somewhere else, or pass overwrite=True (--overwrite on the "
            "command line) to replace it."
        )


def to_zarr(
    obj: Gridded,
    store: StoreLike,
    obs: Observations | None = None,
    *,
    var: Hashable | None = None,
    mask: Mask | None = None,
    model: Model | None = None,
    members: int = 0,
    seed: int = 0,
    overwrite: bool = False,
    zarr_format: int | None = None,
    storage_options: dict[str, Any] | None = None,
    progress: bool | None = None,
    background: Background | None = None,
    noise: Noise | None = None,
    barrier: bool = True,
    screen: bool = True,
    patch: Mapping[str, int] | None = None,
    device: Device | None = None,
) -> xr.Dataset:
    """Write the map, its standard error, the parameter fields and any members to Zarr, region by region.

    If the job stops for any reason, the same call goes on where it stopped, with the model kept in the store. Until
    then the unwritten regions read as NaN. The same call on a longer period extends the store, and redoes only the
    regions that the new observations reach.

    Parameters
    ----------
    store
        A path, a URL, an fsspec mapper or a Zarr store.
    members, seed
        The number of members, written as ``<name>_members``, and their seed.
    overwrite
        Replace whatever the store holds, unless it is this very job unfinished. Otherwise other data are refused.
    zarr_format
        2 or 3. The default is that of the job in the store, or else 3.
    storage_options
        Passed to fsspec with a URL.
    progress
        Whether to show a progress bar. By default it shows on a terminal.
    obj, obs, var, mask, model, background, noise, barrier, screen, patch, device
        As for :func:`interpolate`.

    Returns
    -------
    Dataset
        The finished store, opened lazily.
    """
    if zarr_format not in (None, 2, 3):
        raise ValueError(f"zarr_format must be 2 or 3, but is {zarr_format!r}.")
    contents = Contents(True, whole_number("members", members, 0), whole_number("seed", seed, 0))
    ledger = Ledger(open_store(store, storage_options))
    inputs = read_inputs(
        obj, obs, var=var, mask=mask, barrier=barrier, noise=noise, background=background, screen=screen, model=model
    )
    writer = Writer(obj, obs, inputs, contents, model, patch, device_name(device), overwrite, progress)
    return writer.to_zarr(ledger, zarr_format)


@dataclass(frozen=True)
class Writer:
    """A job, before it has a destination."""

    obj: Gridded
    obs: Observations | None
    inputs: Inputs
    contents: Contents
    model: Model | None = None
    patch: Mapping[str, int] | None = None
    device: str | None = None
    overwrite: bool = False
    progress: bool | None = None

    def to_zarr(self, ledger: Ledger, zarr_format: int | None = None) -> xr.Dataset:
        model, origin = model_at_hand(self.obj, self.inputs.target, self.model)
        record = self._record_to_continue(ledger, model, zarr_format)
        if record:
            model = model or Model.from_bytes(ledger.model())
        model = model or fit_inputs(self._surveyed, FitOptions(device=self.device), self.obs is None)
        plan = plan_for(self._surveyed, model, record["patch"] if record else self.patch, self.device, growing=True)
        archive, job = Archive(plan, self.contents, ledger), asdict(self._job)
        if not record:
            # Only now, when the inputs have proved usable, does anything get deleted.
            ledger.clear()
            ledger.keep_model(model.to_bytes())
            record = {"version": RECORD_VERSION, "model": model.token, "origin": origin, "patch": plan.core}
            record |= {"zarr_format": zarr_format or 3, "job": job, "finished": False}
        elif record["job"] != job:
            self._reopen(archive, Job(**record["job"]))
            record |= {"job": job, "finished": False}
        attrs = provenance(plan, model, record["origin"]) | {"xspde_job_token": self._job.token}
        if self.contents.members:
            attrs |= {"xspde_seed": self.contents.seed, "xspde_conditional": self.contents.conditional}
        if not record["finished"]:
            ledger.commit(record)
            archive.lay_out(attrs | {"xspde_status": "unfinished"}, record["zarr_format"])
            archive.fill(self.progress)
            archive.lay_out(attrs | count_attributes(self.inputs, archive.counts()), record["zarr_format"])
            ledger.commit(record | {"finished": True})
        return xr.open_zarr(ledger.store, zarr_format=record["zarr_format"])

    def to_netcdf(self, path: Path) -> None:
        """NetCDF cannot be resumed or written in parallel, so the job runs in a Zarr store beside the file."""
        scratch = path.with_name(f"{path.name}.partial.zarr")
        self._protect_inputs(path)
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder. Name a file to write.")
        if path.exists() and not self.overwrite:
            if not self._wrote(path):
                raise ExistingDataError.about(path, "other data")
            return
        self.to_zarr(Ledger(open_store(scratch)))
        target = self.inputs.target
        unlimited = to_dataset(target, {"mean": da.empty(target.shape, chunks=-1)}, {}).encoding.get("unlimited_dims")
        staged = scratch / FOLDER / path.name
        with xr.open_zarr(scratch, decode_cf=False) as raw:
            for variable in raw.variables.values():
                variable.encoding = {} if "_FillValue" in variable.attrs else {"_FillValue": None}
            # The NetCDF library writes from one process only.
            raw.to_netcdf(staged, unlimited_dims=unlimited, compute=False).compute(scheduler="synchronous")
        staged.replace(path)
        shutil.rmtree(scratch)

    @once
    def _surveyed(self) -> Inputs:
        return self.inputs.surveyed()

    @once
    def _job(self) -> Job:
        patch = patch_sizes(self.inputs.target, self.patch)
        return Job.of(self._surveyed, {**asdict(self.contents), "patch": patch})

    def _record_to_continue(self, ledger: Ledger, model: Model | None, zarr_format: int | None) -> dict | None:
        """The store's record if this job resumes or extends it, or None if it starts anew. Refuses other data."""
        if isinstance(ledger.store, LocalStore):
            self._protect_inputs(ledger.store.root)
        if self.overwrite and reads_from(self.inputs, ledger.store):
            raise ValueError(f"The job reads {ledger.store}, which writing there would destroy. Write elsewhere.")
        record = ledger.record()
        if record is None:
            holds = "other data" if ledger.holds_data() else None
        elif record.get("version") != RECORD_VERSION:
            holds = "a job from another version of xspde"
        elif model is not None and model.token != record["model"]:
            holds = "a job with another model"
        elif zarr_format not in (None, record["zarr_format"]):
            holds = f"a job in Zarr format {record['zarr_format']}"
        elif conflict := self._job.conflict(Job(**record["job"])):
            holds = f"a job with {conflict}"
        else:
            interrupted = not record["finished"] and record["job"] == asdict(self._job)
            return record if interrupted or not self.overwrite else None
        if holds and not self.overwrite:
            raise ExistingDataError.about(ledger.store, holds)
        return None

    def _reopen(self, archive: Archive, old: Job) -> None:
        if old.land != self._job.land:
            warnings.warn(
                f"With the new days, {self._job.sea_cells - old.sea_cells} more cells count as sea. They stay empty "
                "in the regions already written. Pass mask= to keep the land fixed.",
                stacklevel=4,
            )
        archive.unmark_from(self._job.first_new_step(old))

    def _wrote(self, path: Path) -> bool:
        model, _ = model_at_hand(self.obj, self.inputs.target, self.model)
        try:
            with xr.open_dataset(path, engine="netcdf4", decode_cf=False) as existing:
                attrs = existing.attrs
        except OSError:
            return False
        return attrs.get("xspde_job_token") == self._job.token and (
            model is None or attrs["xspde_model_token"] == model.token
        )

    def _protect_inputs(self, destination: Path) -> None:
        for data in [self.obj, *(self.obs if isinstance(self.obs, list | tuple) else [self.obs])]:
            source = data.encoding.get("source") if isinstance(data, Gridded) else None
            if source and Path(source).resolve().is_relative_to(destination.resolve()):
                raise ValueError(
                    f"The job reads {source}, which writing to {destination} would destroy. Write elsewhere."
                )
