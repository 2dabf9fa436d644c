"""The fitted model, and its file."""

import hashlib
import html
import json
import math
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Self

import numpy as np
import safetensors
import safetensors.torch
import torch
import xarray as xr

from xspde.files import write_atomically
from xspde.fitting import Report
from xspde.once import once
from xspde.prior.cycles import cycle_name
from xspde.prior.stationary import scales, unit_tensor, waves
from xspde.solvers.solver import Solver

FORMAT_VERSION = 1
COMPONENTS = {
    None: ("main", "broad", "background", "local background"),
    "coast": ("land-sea", "lasting land-sea"),
    "height": ("lapse", "lasting lapse"),
    "shelf": ("shelf", "lasting shelf"),
}


@dataclass(frozen=True, repr=False, eq=False)
class Model:
    """What `fit` learns: scales, noise levels and the network's weights.

    It holds no observations and no map, so it applies to other periods, and to other regions of like resolution.
    `name` and `units` are the variable's, `step` is the time step in seconds, and `cell` the cell size (y, x) in m.
    """

    solver: Solver
    report: Report
    name: str | None
    units: str | None
    step: float
    cell: tuple[float, float]

    @property
    def noise(self) -> float:
        """The observations' noise in the variable's units, pooled over the sources."""
        return self.solver.pooled_noise * self.solver.scale

    @property
    def parameters(self) -> xr.Dataset:
        """The stationary parameters: of each component along `component`, and the noise along `source`.

        A lapse is the field's change over a kilometre of the ground's height, and a shelf is how far shallow water
        differs from the deep sea nearby. A cycle's correlation length is that of its amplitude and phase.
        """
        solver, prior = self.solver, self.solver.prior
        main, units = prior.main, self.units or "1"
        times, lengths = np.array([scales(component) for component in prior.components]).T
        spreading = main.rate * main.length**2 * main.alpha / 2 * solver.unit**2 / solver.step
        yy, xy, xx = (spreading * float(v) for v in unit_tensor(*torch.tensor([prior.stretch, prior.skew])))
        north, east = (d * solver.unit / solver.step for d in prior.drift)
        forcing = main.std / math.sqrt(waves(main, prior.drift)[0].sum()) * solver.scale
        names = {covariate: iter(group) for covariate, group in COMPONENTS.items()}
        labels = [cycle_name(c.cycle * solver.step) if c.cycle else next(names[c.covariate]) for c in prior.components]
        variables = {
            "standard_deviation": ("component", [c.std * solver.scale for c in prior.components], units),
            "correlation_length": ("component", lengths * solver.unit, "m"),
            "correlation_time": ("component", times * solver.step, "s"),
            "damping": ((), main.rate / solver.step, "s-1"),
            "advection_x": ((), east, "m s-1"),
            "advection_y": ((), north, "m s-1"),
            "diffusion_xx": ((), xx, "m2 s-1"),
            "diffusion_xy": ((), xy, "m2 s-1"),
            "diffusion_yy": ((), yy, "m2 s-1"),
            "forcing": ((), forcing, units),
            "noise": ("source", [level * solver.scale for level in solver.noise.values()], units),
        }
        return xr.Dataset(
            {name: (dims, values, {"units": unit}) for name, (dims, values, unit) in variables.items()},
            coords={"component": labels, "source": list(solver.noise)},
            attrs={"alpha": main.alpha, "order": main.order},
        )

    @property
    def history(self) -> xr.Dataset:
        """The network's training curve: the loss, and the validation error over the exact solver's."""
        step, loss, validation = np.array(self.report.history, float).reshape(-1, 3).T
        return xr.Dataset(
            {
                "loss": ("step", loss, {"long_name": "training MSE over the exact solver's"}),
                "validation": ("step", validation, {"long_name": "validation RMSE over the exact solver's"}),
            },
            {"step": step.astype(int)},
        )

    @property
    def attributes(self) -> dict[str, str | float | np.int32]:
        """The provenance that outputs carry."""
        main, trust, neural = self.solver.prior.main, self.solver.trust, bool(self.solver.weights)
        return {
            "xspde_method": self.report.method,
            "xspde_model_token": self.token,
            "xspde_alpha": float(main.alpha),
            "xspde_order": np.int32(main.order),
            "xspde_flow": main.flow or "none",
            "xspde_power": self.solver.warp.power if self.solver.warp else 1.0,
            "xspde_climate_kept": self.solver.guess.share if self.solver.guess else 0.0,
            "xspde_noise": self.noise,
            "xspde_held_out_error": self.report.held_out_error,
            "xspde_correction_kept": neural * float(trust.state),
            "xspde_dynamics_kept": neural * float(trust.moved),
            "xspde_forcing_kept": neural * float(trust.forcing),
            "xspde_activity_kept": self.solver.activity.share if self.solver.activity else 0.0,
        }

    @once
    def token(self) -> str:
        """A name that differs between models that give different results."""
        return hashlib.sha256(f"{self.solver.token} {self.units}".encode()).hexdigest()[:32]

    def __dask_tokenize__(self) -> str:
        return self.token

    def __deepcopy__(self, memo: dict) -> Self:
        return self

    def _rows(self) -> dict[str, str]:
        parameters, report, trust = self.parameters, self.report, self.solver.trust
        units = f" {self.units}" if self.units not in (None, "", "1") else ""
        source = "a gap-free field" if report.supervised else f"{report.observations:,} observations"
        rows = {
            "variable": str(self.name),
            "method": f"{report.method}, fitted to {source}",
            "prior": f"alpha {parameters.alpha:g}, order {parameters.order}",
        }
        if flow := self.solver.prior.main.flow:
            rows["prior"] += f", for a stream function whose flow along {flow} is the field"
        if self.solver.warp:
            rows["prior"] += f", of the values to the power {self.solver.warp.power:g}"
        if guess := self.solver.guess:
            change = guess.share * guess.slope * self.solver.scale
            rows["first guess"] = f"{change:.3g}{units} for each kelvin of the sea's mean temperature"
        for name in parameters.component.values:
            part = parameters.sel(component=name)
            time = float(part.correlation_time)
            lasting = "" if math.isinf(time) else f" and {_duration(time)}"
            rows[str(name)] = (
                f"std {float(part.standard_deviation):.3g}{units}, "
                f"correlation 0.5 at {float(part.correlation_length) / 1e3:.4g} km{lasting}"
            )
        rows["noise"] = ", ".join(f"{s} {v * self.solver.scale:.3g}{units}" for s, v in self.solver.noise.items())
        rows["held-out score"] = f"RMSE {report.held_out_error:.3g}{units}"
        if self.solver.weights:
            rows["held-out score"] += f", {report.gain:.2f} of the exact solver's"
            rows["network kept"] = (
                f"correction {trust.state:.2f}, dynamics {trust.moved:.2f}, forcing {trust.forcing:.2f}"
            )
        return rows

    def __repr__(self) -> str:
        return "\n".join(["<xspde.Model>", *(f"  {name:<18}{text}" for name, text in self._rows().items())])

    def _repr_html_(self) -> str:
        cell = "<tr><th style='text-align:left'>{}</th><td style='text-align:left'>{}</td></tr>"
        rows = "".join(cell.format(*map(html.escape, row)) for row in self._rows().items())
        return f"<table><caption>xspde.Model</caption>{rows}</table>"

    def to_bytes(self) -> bytes:
        """The content of the model's file: safetensors, with the settings as JSON in its metadata."""
        content = {
            "solver": self.solver.settings(),
            "report": asdict(self.report),
            "variable": {"name": self.name, "units": self.units, "step": self.step, "cell": self.cell},
        }
        text = json.dumps(content, default=float)
        header = json.dumps({"format": FORMAT_VERSION, "checksum": _checksum(text, self.solver), "content": text})
        return safetensors.torch.save({k: v.contiguous() for k, v in self.solver.weights.items()}, {"xspde": header})

    @classmethod
    def from_bytes(cls, data: bytes, origin: str = "The data") -> Self:
        damaged = f"{origin} is damaged, or is not an xspde model ({{}}). Copy it again, or fit and save a new model."
        try:
            weights = safetensors.torch.load(data)
            header = json.loads(json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])["__metadata__"]["xspde"])
            newer = header["format"] > FORMAT_VERSION
            if not newer:
                content = json.loads(header["content"])
                solver = Solver.from_settings(content["solver"], weights)
                if header["checksum"] != _checksum(header["content"], solver):
                    raise ValueError("its checksum does not match")
        except (safetensors.SafetensorError, ValueError, KeyError, TypeError) as error:
            raise ValueError(damaged.format(error)) from None
        if newer:
            raise ValueError(
                f"{origin} has model format {header['format']}, and this xspde reads up to {FORMAT_VERSION}. "
                "Upgrade xspde."
            )
        report = Report(**content["report"] | {"history": tuple(map(tuple, content["report"]["history"]))})
        return cls(solver, report, **content["variable"] | {"cell": tuple(content["variable"]["cell"])})

    def save(self, path: str | os.PathLike) -> None:
        """Write the model to a file. An existing file is replaced only once the new one is whole."""
        write_atomically(path, self.to_bytes())


def _duration(seconds: float) -> str:
    return f"{seconds / 86400:.3g} days" if seconds > 86400 else f"{seconds / 3600:.3g} hours"


def _checksum(text: str, solver: Solver) -> str:
    digest = hashlib.sha256(text.encode())
    for name in sorted(solver.weights):
        digest.update(name.encode() + solver.weights[name].numpy().tobytes())
    return digest.hexdigest()


def load(path: str | os.PathLike) -> Model:
    """Read a model that `Model.save` wrote. The file holds no pickle, so loading it runs no code."""
    return Model.from_bytes(Path(path).expanduser().read_bytes(), f"The file {os.fspath(path)!r}")
