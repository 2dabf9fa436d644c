"""The wide components in a deep arm with no observation, held to their values at its mouth.

Their smoothness is fitted in open water. A front in a strait bends them, and they swing far the other way in the next
arm. Elsewhere they fade or carry a slope on, while the arm's level takes them to be flat.
"""

import torch
from torch import Tensor

from xspde.prior.stationary import Component, scales
from xspde.problem import Window
from xspde.solvers.arms import losses
from xspde.solvers.exact import System

# An arm is deep where its lag exceeds this many cells, and this share of the main component's correlation length.
# Open coasts have smaller lags, and holding them blurred the fronts that meet them, at a cost of up to 30 %.
DEEP_CELLS, DEEP_SHARE = 2.5, 0.3
# A wide component has this many times that length. Eddies at a mouth say nothing of the arm.
WIDER = 1.5


def _is_held(component: Component, length: float) -> bool:
    return not (component.covariate or component.flow) and scales(component)[1] > WIDER * length


def held_map(system: System, states: list[Tensor], window: Window) -> Tensor:
    """As `System.on_window`, for the `states` of one map."""
    mapped, evidence, length = system.on_window(states, window), system.evidence, scales(system.main.component)[1]
    deep, inside = evidence.lag > max(DEEP_CELLS, DEEP_SHARE * length), evidence.cells(window)
    held = [(term, state) for term, state in zip(system.terms, states, strict=True) if _is_held(term.component, length)]
    if not held or not deep[inside].any():
        return mapped
    # The mouth may lie outside the window.
    whole = Window((window.start[0], *evidence.box.start[1:]), (window.stop[0], *evidence.box.stop[1:]))
    images = torch.cat([term.on_window(state, whole) for term, state in held]).sum(0).permute(1, 2, 0)
    swing = losses(evidence.basin > 0, ~deep, images.cpu().numpy())[inside]
    return mapped.sub_(system.main.lattice.tensor(swing).permute(2, 0, 1))
