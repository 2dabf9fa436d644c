"""What a user can ask of a fit, and what it reports back."""

import math
import numbers
import os
from dataclasses import dataclass, field
from typing import Any

import torch

from xspde.fitting.unknowns import Family


@dataclass(frozen=True)
class FitOptions:
    """The arguments of `xspde.fit` that reach the numerical core."""

    method: str = "neural"
    alpha: float | None = None
    order: int | None = None
    max_seconds: float | None = None
    seed: int = 0
    device: str | torch.device | None = None
    checkpoint: str | os.PathLike | None = None
    progress: bool | None = None
    network: str | None = None

    def __post_init__(self) -> None:
        def number(value: Any, low: float, high: float) -> bool:
            return isinstance(value, numbers.Real) and low <= float(value) <= high

        checks = {
            "method": (self.method in ("neural", "exact"), "'neural' or 'exact'"),
            "alpha": (self.alpha is None or number(self.alpha, 1, 4), "a number from 1 to 4, or None"),
            "order": (self.order in (None, 1, 2), "1, 2 or None"),
            "max_seconds": (self.max_seconds is None or number(self.max_seconds, 1e-9, 1e9), "a positive number"),
            "seed": (isinstance(self.seed, numbers.Integral) and number(self.seed, 0, math.inf), "an integer from 0"),
            "network": (self.network in (None, "untrained", "paper"), "None, 'untrained' or 'paper'"),
        }
        for name, (valid, wanted) in checks.items():
            if not valid:
                raise ValueError(f"{name}={getattr(self, name)!r} is not valid. Give {wanted}.")
        if self.method == "exact" and self.network is not None:
            raise ValueError("method='exact' has no network. Leave out network=, or use method='neural'.")

    def families(self) -> list[Family]:
        """The priors to choose among."""
        orders = (self.order,) if self.order else (1,) if self.network == "paper" else (1, 2)
        return [Family(int(order), float(self.alpha or 2)) for order in orders]


@dataclass(frozen=True)
class Report:
    """How a fit went. Errors are RMSEs on withheld values, in the variable's units.

    `history` has a row (step, training loss, validation error over the exact solver's) for each validation.
    """

    method: str
    supervised: bool
    observations: int
    held_out_error: float
    gain: float = 1.0
    steps: int = 0
    history: tuple[tuple[int, float, float], ...] = field(default=(), repr=False)
