"""What differs between devices: Apple's MPS, and some other GPUs, have no float64."""

from functools import cache

import torch
from torch import Tensor

CPU = torch.device("cpu")


@cache
def can_hold(device: torch.device, dtype: torch.dtype) -> bool:
    try:
        torch.ones(1, dtype=dtype, device=device)
    except torch.OutOfMemoryError:  # That says nothing of the type.
        pass
    except (TypeError, RuntimeError):
        return False
    return True


def float64_device(device: torch.device) -> torch.device:
    """This device if it has float64, and otherwise the CPU."""
    return device if can_hold(device, torch.float64) else CPU


def in_float64(values: Tensor) -> Tensor:
    """On their own device, if it has float64, and otherwise on the CPU."""
    # In two steps: on MPS, a copy that also converts to float64 can silently write nothing.
    return values.to(float64_device(values.device)).double()
