"""Where the field is livelier or calmer than the prior has it, and the members must be wider or narrower.

A map is also smooth wherever observations are few. So it is compared with the maps that the same observing pattern
makes of draws from the prior.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from xspde.prior.stationary import scales
from xspde.solvers.images import Basins
from xspde.solvers.term import Term

# Energies are pooled over this share of the correlation length and time.
POOLING = 0.5
# Where maps hold less than this share of the draws' energy, they say little, and the activity tends to 1.
FAINT = 0.06
# The bounds of the factor on the variance.
CALMEST, LIVELIEST = 0.05, 25.0


@dataclass(frozen=True)
class Energies:
    """Local mean squares (2, steps, slots) of the main term's slopes and changes: in the map, in the maps of some
    prior draws, and in those draws."""

    mapped: Tensor
    expected: Tensor
    whole: Tensor

    @classmethod
    def of(cls, term: Term, state: Tensor, maps: Tensor, draws: Tensor) -> Self:
        lattice, basins = term.lattice, Basins(term.lattice)
        time, length = scales(term.component)
        widths = POOLING * float(np.clip(length / lattice.factor, 1.5, 12)), POOLING * float(np.clip(time, 0.7, 20))

        def local(states: Tensor) -> Tensor:
            total = states.new_zeros(2, term.steps, *lattice.shape)
            for column in states.unbind(2):
                image = lattice.image(column * term.amplitude)
                north, east, _ = basins.slopes(image)
                total[0] += north**2 + east**2
                total[1] += torch.gradient(image, dim=0)[0] ** 2
            pooled = torch.stack([basins.blur(part, *widths) for part in total])
            return lattice.vector(pooled) * (lattice.is_node / states.shape[2])

        return cls(local(state), local(maps), local(draws))


@dataclass(frozen=True)
class Activity:
    """`usual` is the map's two energies over their expected values, on the whole of the data that were fitted.
    `share` is how much of a local departure from that the members follow."""

    usual: tuple[float, float]
    share: float = 1.0

    @classmethod
    def of(cls, energies: list[Energies]) -> Self:
        mapped = sum(part.mapped.sum((1, 2)) for part in energies)
        expected = sum(part.expected.sum((1, 2)) for part in energies)
        slopes, changes = torch.as_tensor(mapped / expected).nan_to_num(1, 1).clamp(1e-3, 1e3).tolist()
        return cls((slopes, changes))

    def variance(self, energies: Energies, read: Callable[[Tensor], Tensor]) -> Tensor:
        """The factor on the members' variance, at the places to which `read` takes values (steps, slots, 1)."""
        usual = energies.mapped.new_tensor(self.usual)[:, None, None]
        faint = FAINT * energies.whole + 1e-20
        ratio = ((energies.mapped / usual + faint) / (energies.expected + faint)).mean(0)
        return 1 + self.share * (read(ratio.clamp(CALMEST, LIVELIEST).log()[..., None]).exp() - 1)
