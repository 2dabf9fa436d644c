"""The ConvLSTM that steps the augmented state, behind a small space-time U-Net that widens its view."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, conv2d, interpolate, linear, pad, pixel_shuffle, silu

from xspde.solvers.device import half_precision

# The channels of Θ, as departures from the stationary values.
FORCING, DAMPING, SPREADING, STRETCH, SKEW, NORTH, EAST, STEERING, DRIFT = range(9)
THETA = 9
# The last inputs mark a stream function that is seen through its flow along x or y.
FLOWS = "xy"
INPUTS = 25 + THETA + len(FLOWS)
WIDTHS, HIDDEN = (48, 80, 80), 24

Memory = tuple[Tensor, Tensor]


class Conv(nn.Module):
    """A convolution whose weight is a matrix, as the Muon optimiser needs."""

    def __init__(self, before: int, after: int, size: int, gain: float = 1.0) -> None:
        super().__init__()
        self.size, self.gain = size, gain
        self.weight = nn.Parameter(torch.zeros(after, before * size * size))
        self.bias = nn.Parameter(torch.zeros(after))

    def forward(self, x: Tensor) -> Tensor:
        kernel = self.weight.view(len(self.weight), self.size, self.size, -1).permute(0, 3, 1, 2)
        return conv2d(x, kernel, self.bias, 2 if self.size == 2 else 1, (self.size - 1) // 2)


class Block(nn.Module):
    """A residual step in space, then across the steps `lag` before and after. Time is the batch axis."""

    def __init__(self, width: int, lag: int) -> None:
        super().__init__()
        self.lag, self.space, self.time = lag, Conv(width, width, 3, 1.4), Conv(3 * width, width, 1, 0.5)

    def forward(self, x: Tensor) -> Tensor:
        y = silu(self.space(x)).permute(0, 2, 3, 1)
        # Three products are faster than one on a copy of the three steps side by side.
        before, now, after = self.time.weight.chunk(3, 1)
        change = linear(y, now, self.time.bias)
        change[self.lag :] += linear(y[: -self.lag], before)
        change[: -self.lag] += linear(y[self.lag :], after)
        return x + change.permute(0, 3, 1, 2)


class Network(nn.Module):
    """Images (time, INPUTS, y, x) to a correction of the state and the next Θ.

    Its last layers start at zero, so that untrained it leaves the exact solution alone.
    """

    def __init__(self) -> None:
        super().__init__()
        half, quarter, eighth = WIDTHS
        self.enter = Conv(INPUTS, half, 2)
        self.fine = Block(half, 1)
        self.down, self.middle = Conv(half, quarter, 2), nn.Sequential(Block(quarter, 1), Block(quarter, 2))
        self.coarse = nn.Sequential(Block(eighth, 3), Block(eighth, 6))
        self.middle_again, self.up = Block(quarter, 1), Conv(quarter, half, 1)
        self.fine_again = Block(half, 1)
        self.gates = Conv(half + HIDDEN, 4 * HIDDEN, 1)
        self.recurrent = Conv(HIDDEN, HIDDEN, 3)
        self.state_head = Conv(half + HIDDEN, 4, 3, 0.0)
        self.forcing_head = Conv(half + HIDDEN, 1, 1, 0.0)
        self.dynamics_head = Conv(half + HIDDEN, THETA - 1, 1, 0.0)
        # How the field, at three degrees of blur, makes up the stream function that steers it.
        self.stream = nn.Parameter(torch.zeros(3))
        self.register_load_state_dict_pre_hook(_widen)

    def forward(self, inputs: Tensor, memory: Memory | None) -> tuple[Tensor, Tensor, Memory]:
        with half_precision(inputs.device):
            return self._forward(inputs.float(), memory)

    def _forward(self, inputs: Tensor, memory: Memory | None) -> tuple[Tensor, Tensor, Memory]:
        height, width = inputs.shape[2:]
        # The inputs are the largest array, so one copy pads them, puts the channels last and sets the precision.
        kind = inputs.device.type
        halved = kind != "meta" and torch.is_autocast_enabled(kind)
        shape = len(inputs), height + -height % 8, width + -width % 8, INPUTS
        padded = inputs.new_zeros(shape, dtype=torch.bfloat16 if halved else None).permute(0, 3, 1, 2)
        padded[..., :height, :width] = inputs
        fine = self.fine(self.enter(padded))
        middle = self.middle(self.down(fine))
        middle = self.middle_again(middle + _doubled(self.coarse(avg_pool2d(middle, 2))))
        fine = self.fine_again(fine + _doubled(self.up(middle)))

        hidden, cell = memory or (torch.zeros_like(fine[:, :HIDDEN]),) * 2
        keep, admit, show, fresh = self.gates(torch.cat([fine, self.recurrent(hidden)], 1)).chunk(4, 1)
        cell = keep.sigmoid() * cell + admit.sigmoid() * fresh.tanh()
        hidden = show.sigmoid() * cell.tanh()

        features = torch.cat([fine, hidden], 1)
        state = pixel_shuffle(self.state_head(features).float(), 2)[:, 0]
        theta = torch.cat([self.forcing_head(features), self.dynamics_head(features)], 1).float()
        theta = _doubled(avg_pool2d(theta, 3, 1, 1, count_include_pad=False)).contiguous()
        return state[:, :height, :width], theta[..., :height, :width], (hidden, cell)


def _widen(network: Network, weights: dict[str, Tensor], prefix: str, *_: object) -> None:
    """Weights that have no inputs for flows get ones that do nothing."""
    entry = weights[f"{prefix}enter.weight"].unflatten(1, (network.enter.size**2, -1))
    weights[f"{prefix}enter.weight"] = pad(entry, (0, INPUTS - entry.shape[2])).flatten(1)


def initialise(network: nn.Module, seed: int) -> None:
    """Draw the first weights, leaving torch's global random state alone."""
    generator = torch.Generator().manual_seed(seed % 2**63)
    for layer in network.modules():
        if isinstance(layer, Conv):
            layer.weight.data.normal_(0, 1 / math.sqrt(layer.weight.shape[1]), generator=generator).mul_(layer.gain)


def _doubled(x: Tensor) -> Tensor:
    return interpolate(x, scale_factor=2, mode="bilinear")
