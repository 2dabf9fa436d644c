"""The `xspde` command."""

import logging
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import click
import xarray as xr
from distributed import Client, LocalCluster

from xspde import api, metrics
from xspde.api.archives import Writer
from xspde.api.reading import Gridded, device_name, read_inputs
from xspde.data import make_grid, open_observations
from xspde.demo import run as run_demo
from xspde.model import load
from xspde.patches.archive import Contents
from xspde.patches.ledger import Ledger, open_store

# Smaller input is loaded, which is faster, and lets the output's attributes count every observation that is dropped.
LOAD_BYTES = 100_000_000
_GIVE_A_GRID = "On the command line, give --grid FILE, or --resolution and --freq."


@contextmanager
def _one_liners() -> Iterator[None]:
    """End a user's mistake with one line, and show a warning as one."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: click.echo(f"Warning: {_one_line(message)}", err=True)
        try:
            yield
        except click.exceptions.NoArgsIsHelpError:
            raise
        except click.UsageError as error:
            # Without its context, click leaves out the lines on usage.
            raise click.UsageError(_one_line(error.format_message())) from error
        except (ValueError, TypeError, OSError, ImportError) as error:
            hint = _GIVE_A_GRID if "xspde.grid" in str(error) else ""
            raise click.ClickException(_one_line(f"{error} {hint}")) from error


class _Commands(click.Group):
    def make_context(self, *args: Any, **kwargs: Any) -> click.Context:
        with _one_liners():
            return super().make_context(*args, **kwargs)

    def invoke(self, ctx: click.Context) -> Any:
        with _one_liners():
            return super().invoke(ctx)


def _options(*decorators: Callable) -> Callable:
    def decorate(command: Callable) -> Callable:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def _parse_patch(_context: click.Context, _parameter: click.Parameter, text: str | None) -> dict[str, int] | None:
    try:
        return {dim.strip(): int(size) for dim, size in (item.split("=") for item in text.split(","))} if text else None
    except ValueError:
        raise click.BadParameter(f"write it like time=30,lat=96,lon=96, not {text!r}") from None


_inputs = _options(
    click.argument("obs", nargs=-1, required=True),
    click.option("--grid", metavar="FILE", help="Map onto this file's grid. By default gridded input is its own grid."),
    click.option("--resolution", type=float, help="Or make a grid around the observations with this spacing."),
    click.option("--freq", help="The time step of that grid, such as 1D or 6h."),
    click.option("--var", help="The variable, where several could be meant."),
    click.option("--mask", metavar="NAME", help="The grid's variable that is true at sea."),
    click.option("--barrier/--no-barrier", default=True, help="Whether land blocks the observations' effect."),
    click.option("--screen/--no-screen", default=True, help="Whether to drop gross outliers."),
    click.option("--seed", type=click.IntRange(0), default=0, help="Seeds the fit or the members."),
    click.option("--device", help="A torch device. The default is CUDA where present."),
    click.option("--overwrite", is_flag=True, help="Replace other data at the output."),
)
_job = _options(
    click.option("--model", metavar="FILE", help="A model from 'xspde fit'. The default is a new fit."),
    click.option("--patch", callback=_parse_patch, help="The size of a patch's core, such as time=30,lat=96,lon=96."),
    click.option("--workers", type=click.IntRange(1), help="Run on this many local processes."),
    click.option("--scheduler", metavar="ADDRESS", help="Or run on this Dask cluster."),
    click.option("-o", "--output", required=True, metavar="OUT.zarr|OUT.nc", help="Where to write."),
)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="xspde")
def main() -> None:
    """Gap-free maps and ensembles from sparse observations in NetCDF, Zarr, CSV or Parquet files."""


@main.command()
@_inputs
@click.option("--method", type=click.Choice(["neural", "exact"]), default="neural", show_default=True)
@click.option("--alpha", type=float, help="The prior's smoothness, from 1 to 4. By default it is chosen.")
@click.option("--order", type=click.IntRange(1, 2), help="Its smoothness in time. By default it is chosen.")
@click.option("--sampling", multiple=True, metavar="FILE", help="With gap-free input: observations to imitate.")
@click.option("--max-seconds", type=float, help="Train for this long.")
@click.option("--checkpoint", metavar="FILE", help="Keep the training's state here, and resume from it.")
@click.option("-o", "--output", required=True, type=click.Path(dir_okay=False, path_type=Path), help="The model file.")
def fit(output: Path, overwrite: bool, sampling: tuple[str, ...], **options: Any) -> None:
    """Fit a model to the observations in OBS, or train it on a gap-free field."""
    if output.exists() and not overwrite:
        raise click.UsageError(f"{output} already exists. Write somewhere else, or pass --overwrite to replace it.")
    if not output.parent.is_dir():
        raise click.UsageError(f"There is no folder {output.parent} to write the model in. Make it first.")
    obj, obs = _open(options)
    model = api.fit(obj, obs, sampling=open_observations(list(sampling)) if sampling else None, **options)
    model.save(output)
    if sys.stdout.isatty():
        click.echo(repr(model))


@main.command()
@_inputs
@_job
@click.option("--members", type=click.IntRange(0), default=0, show_default=True, help="Also write this many members.")
def interpolate(members: int, seed: int, **options: Any) -> None:
    """Map the observations in OBS, with the standard error and the parameter fields. Run it again to resume."""
    _write(Contents(True, members, seed), **options)


@main.command()
@_inputs
@_job
@click.option("-n", "--members", type=click.IntRange(1), required=True, help="The number of members.")
@click.option("--conditional/--unconditional", default=True, help="Whether members agree with the observations.")
def simulate(members: int, seed: int, conditional: bool, **options: Any) -> None:
    """Draw members from the observations in OBS. Run it again to resume."""
    _write(Contents(False, members, seed, conditional), **options)


@main.command()
@click.argument("result")
@click.argument("reference", nargs=-1, required=True)
@click.option("--var", help="The variable, where several could be meant.")
def score(result: str, reference: tuple[str, ...], var: str | None) -> None:
    """Score RESULT against REFERENCE: a gridded truth, or observations that were withheld."""
    scores = metrics.score(_open_grid(result), open_observations(list(reference)), var=var)
    for name, value in scores.data_vars.items():
        click.echo(f"{name!s:<14}{value.item():.6g} {value.attrs.get('units', '')}".removesuffix(" 1").rstrip())


@main.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path), default="output")
def demo(folder: Path) -> None:
    """Map made-up altimeter tracks, print the error, and write a NetCDF file and a figure to FOLDER."""
    run_demo(folder)


def _open(options: dict[str, Any]) -> tuple[Gridded, Any]:
    """The grid and the observations. Takes the options that name them out of `options`."""
    paths, grid, resolution, freq = (options.pop(name) for name in ("obs", "grid", "resolution", "freq"))
    if grid is not None and (resolution is not None or freq is not None):
        raise click.UsageError("Give either --grid, or --resolution and --freq.")
    if freq is not None and resolution is None:
        raise click.UsageError("--freq needs --resolution as well.")
    obs = _open_files(paths)
    if grid is not None:
        return _open_grid(grid), obs
    if resolution is not None:
        return make_grid(obs, resolution=resolution, freq=freq, var=options["var"]), obs
    datasets = _datasets(obs)
    if not datasets:
        raise click.UsageError(f"A table has no grid of its own. {_GIVE_A_GRID}")
    if not isinstance(obs, list):
        return obs, None
    # Among several sources, the gridded one has the most dimensions, and the others are mapped with it.
    return max(datasets, key=lambda dataset: max((field.ndim for field in dataset.values()), default=0)), obs


def _datasets(opened: Any) -> list[xr.Dataset]:
    return [part for part in (opened if isinstance(opened, list) else [opened]) if isinstance(part, xr.Dataset)]


def _open_files(paths: Sequence[str]) -> Any:
    opened = open_observations(list(paths), chunks="auto")
    datasets = _datasets(opened)
    if sum(dataset.nbytes for dataset in datasets) <= LOAD_BYTES:
        for dataset in datasets:
            dataset.load().close()
    return opened


def _open_grid(path: str) -> xr.Dataset:
    opened = _open_files([path])
    if not isinstance(opened, xr.Dataset):
        raise click.UsageError(f"{path} must be one NetCDF file or Zarr store with a grid.")
    return opened


def _write(
    contents: Contents,
    output: str,
    model: str | None,
    patch: dict[str, int] | None,
    device: str | None,
    overwrite: bool,
    workers: int | None,
    scheduler: str | None,
    **options: Any,
) -> None:
    suffix = Path(output).suffix.lower()
    if suffix not in (".zarr", ".nc") or (suffix == ".nc" and "://" in output):
        raise click.UsageError(f"The output must be a store that ends in .zarr or a local .nc file, not {output}.")
    if workers and scheduler:
        raise click.UsageError("Give either --workers or --scheduler.")
    loaded = None if model is None else load(model)
    obj, obs = _open(options)
    inputs = read_inputs(obj, obs, model=loaded, **options)
    writer = Writer(obj, obs, inputs, contents, loaded, patch, device_name(device), overwrite)
    with _cluster(workers, scheduler):
        if suffix == ".nc":
            writer.to_netcdf(Path(output))
        else:
            writer.to_zarr(Ledger(open_store(output)))


@contextmanager
def _cluster(workers: int | None, scheduler: str | None) -> Iterator[None]:
    with ExitStack() as stack:
        if workers:
            local = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(Client(stack.enter_context(local)))
        elif scheduler:
            stack.enter_context(Client(scheduler))
        yield


def _one_line(message: Any) -> str:
    return " ".join(str(message).split())
