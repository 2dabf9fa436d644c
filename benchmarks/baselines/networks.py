"""The learned baselines. Each maps (batch, days, y, x) observations, zero where `seen` is zero, to the whole window.

Days are channels, as in the paper.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

WINDOW = 15
WIDTH = 32
SOLVER_STEPS = 8


def _convolutions(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, 3, padding=1), nn.SiLU(), nn.Conv2d(outputs, outputs, 3, padding=1), nn.SiLU()
    )


class UNet(nn.Module):
    """Three levels. `steps` adds a learned embedding of the solver's step to each."""

    def __init__(self, inputs: int, width: int = WIDTH, steps: int = 1) -> None:
        super().__init__()
        widths = [width, 2 * width, 3 * width]
        self.down = nn.ModuleList(map(_convolutions, [inputs, *widths[:-1]], widths, strict=True))
        self.up = nn.ModuleList(_convolutions(widths[i] + widths[i + 1], widths[i]) for i in (1, 0))
        self.embeddings = nn.ParameterList(torch.zeros(steps, channels, 1, 1) for channels in widths)
        self.out = nn.Conv2d(width, WINDOW, 1)

    def forward(self, x: Tensor, step: int = 0) -> Tensor:
        skips: list[Tensor] = []
        for block, embedding in zip(self.down, self.embeddings, strict=True):
            skips.append(block(functional.avg_pool2d(skips[-1], 2) if skips else x) + embedding[step])
        x = skips.pop()
        for block, skip in zip(self.up, reversed(skips), strict=True):
            x = block(torch.cat([functional.interpolate(x, skip.shape[-2:], mode="bilinear"), skip], 1))
        return self.out(x)


class BilinearResidual(nn.Module):
    """4DVarNet's usual prior: linear and bilinear convolutions, on a grid twice as coarse."""

    def __init__(self) -> None:
        super().__init__()
        self.hidden = nn.Sequential(
            nn.Conv2d(WINDOW, WIDTH, 3, padding=1), nn.ReLU(), nn.Conv2d(WIDTH, WIDTH, 3, padding=1)
        )
        self.terms = nn.Conv2d(WIDTH, 3 * WIDTH, 3, padding=1)
        self.out = nn.Conv2d(2 * WIDTH, WINDOW, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        linear, left, right = self.terms(self.hidden(functional.avg_pool2d(x, 2))).chunk(3, 1)
        return functional.interpolate(self.out(torch.cat([linear, left * right], 1)), x.shape[-2:], mode="bilinear")


class DirectUNet(nn.Module):
    """One pass from the observations to the map."""

    def __init__(self) -> None:
        super().__init__()
        self.unet = UNet(2 * WINDOW)

    def forward(self, observed: Tensor, seen: Tensor) -> Tensor:
        return self.unet(torch.cat([observed, seen], 1))


class TimeDependentUNet(nn.Module):
    """Gradient descent in which a UNet that knows the step, not an LSTM, gives the gradient of the log-prior."""

    def __init__(self) -> None:
        super().__init__()
        self.score = UNet(WINDOW, WIDTH // 2, SOLVER_STEPS)
        self.rates = nn.Parameter(torch.full((SOLVER_STEPS,), 0.5))

    def forward(self, observed: Tensor, seen: Tensor) -> Tensor:
        x = observed
        for step, rate in enumerate(self.rates):
            x = x + rate * seen * (observed - x)
            x = x + self.score(x, step)
        return x


class FourDVarNet(nn.Module):
    """A ConvLSTM steps the state from the gradient of ‖x − y‖² on the observed cells plus λ‖x − Φ(x)‖²."""

    def __init__(self, prior: nn.Module) -> None:
        super().__init__()
        self.prior, self.log_weight = prior, nn.Parameter(torch.zeros(()))
        self.gates = nn.Conv2d(WINDOW + WIDTH, 4 * WIDTH, 3, padding=1)
        self.out = nn.Conv2d(WIDTH, WINDOW, 3, padding=1, bias=False)

    def _gradient(self, x: Tensor, observed: Tensor, seen: Tensor) -> Tensor:
        with torch.enable_grad():
            x = x if x.requires_grad else x.detach().requires_grad_()
            cost = (seen * (x - observed) ** 2).sum() + self.log_weight.exp() * ((x - self.prior(x)) ** 2).sum()
            return torch.autograd.grad(cost / 2, x, create_graph=self.training)[0]

    def forward(self, observed: Tensor, seen: Tensor) -> Tensor:
        x = observed
        hidden = memory = x.new_zeros(len(x), WIDTH, *x.shape[-2:])
        for step in range(SOLVER_STEPS):
            gradient = self._gradient(x, observed, seen)
            if step == 0:
                size = gradient.detach().square().mean((1, 2, 3), keepdim=True).sqrt() + 1e-6
            keep, write, read, new = self.gates(torch.cat([gradient / size, hidden], 1)).chunk(4, 1)
            memory = keep.sigmoid() * memory + write.sigmoid() * new.tanh()
            hidden = read.sigmoid() * memory.tanh()
            x = x - self.out(hidden) - gradient * (step + 1) / (5 * SOLVER_STEPS)
        return x
