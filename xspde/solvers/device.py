"""Where the core runs."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch
from torch import Tensor

from xspde.solvers.allocator import reusing_memory


def prototype(device: str | torch.device | None) -> Tensor:
    """An empty float32 tensor on `device`, by default a GPU if there is one, for other tensors to be made like."""
    if device is None:
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        return torch.empty(0, dtype=torch.float32, device=device)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise ValueError(
            f"device={device!r} cannot be used here ({str(error).splitlines()[0]}). Give device='cpu', or leave it out."
        ) from None


def half_precision(device: torch.device) -> AbstractContextManager:
    """bfloat16 for the network, where the processor has it."""
    if device.type == "cuda":
        fast = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        fast = device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)()
    return torch.autocast(device.type, torch.bfloat16) if fast else nullcontext()


@contextmanager
def computing() -> Iterator[None]:
    """No gradients, whatever the caller's mode. No subnormal numbers and few page faults, on which a CPU crawls."""
    flushing = bool(torch.tensor(1e-30) * 1e-10 == 0)
    torch.set_flush_denormal(True)
    try:
        with torch.inference_mode(False), torch.no_grad(), reusing_memory():
            yield
    finally:
        torch.set_flush_denormal(flushing)
