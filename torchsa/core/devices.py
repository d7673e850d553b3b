"""Float64 on every device, though some, such as Apple's MPS, have none.

Work that needs its digits goes to the CPU there. Data that only happens to have them is narrowed.
"""

import functools

import torch
from torch import Tensor

_CPU = torch.device("cpu")
_NARROWER = {torch.float64: torch.float32, torch.complex128: torch.complex64}


@functools.cache
def _has_float64(device: torch.device) -> bool:
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except TypeError:
        return False
    return True


def float64_device(tensor: Tensor) -> torch.device:
    """Where to work on `tensor` in float64: on its own device if that can, or else on the CPU."""
    return tensor.device if _has_float64(tensor.device) else _CPU


def in_float64(tensor: Tensor) -> Tensor:
    """`tensor.double()`, on its `float64_device`."""
    # In two steps, since MPS cannot widen on the way.
    return (tensor if tensor.is_cpu else tensor.to(float64_device(tensor))).double()


def moved(tensor: Tensor, device: torch.device) -> Tensor:
    """`tensor.to(device)`, in single precision if the device has no double."""
    if tensor.dtype in _NARROWER and not _has_float64(device):
        tensor = tensor.to(_NARROWER[tensor.dtype])
    return tensor.to(device)


def sent(tensor: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """`tensor.to(device, dtype)`, where the host does not wait for the device to take it."""
    # MPS may read the host's memory after it has been freed.
    is_safe = tensor.is_cpu and device.type != "mps"
    return tensor.to(dtype=dtype).to(device, non_blocking=is_safe)


def moved_like(tensor: Tensor, like: Tensor) -> Tensor:
    """`tensor.to(like)`, which neither it nor its gradient widens on the way to another device."""
    if tensor.device != like.device:
        tensor = moved(tensor, like.device)
    return tensor.to(like.dtype)
