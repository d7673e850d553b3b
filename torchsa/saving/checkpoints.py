"""The checkpoint format: tensors and Python primitives only, under a version and a class name."""

import io
import sys
from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

FORMAT_VERSION = 3

_TAG = "torchsa.type"
_HEADER_BYTES = 8
_SMALLEST_BYTES = 4096


def stamp(kind: str) -> dict[str, Any]:
    """The entries that say which format a state is in, and whose it is."""
    return {"format_version": FORMAT_VERSION, "kind": kind}


def check_stamp(saved: Any, kind: str) -> int:
    """Return a state's format. Refuse one from a newer release, or from another class."""
    version = saved.get("format_version") if isinstance(saved, Mapping) else None
    if not isinstance(version, int) or version < 1:
        raise ValueError(
            f"The checkpoint has no format_version, so no {kind} saved it. Load it into the "
            "class that did, or load only the model's weights."
        )
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The checkpoint has format_version={version}, but this release reads up to "
            f"{FORMAT_VERSION}. Upgrade torchsa."
        )
    if saved.get("kind") != kind:
        raise ValueError(
            f"The checkpoint was saved by {saved.get('kind')}, not by {kind}. Load it into the "
            "class that saved it, or load only the model's weights."
        )
    return version


def pack(state: dict[str, Any]) -> Tensor:
    """`state` as one uint8 tensor, which no cast and no weight format alters."""
    stream = io.BytesIO()
    torch.save(encode(state, "state"), stream)
    payload = stream.getvalue()
    # Padding gives a fresh and a used state one size, for loaders that copy in place.
    size = max(_SMALLEST_BYTES, 1 << (_HEADER_BYTES + len(payload)).bit_length())
    content = len(payload).to_bytes(_HEADER_BYTES, "little") + payload
    return torch.frombuffer(bytearray(content.ljust(size, b"\0")), dtype=torch.uint8).clone()


def unpack(packed: Tensor) -> dict[str, Any]:
    """Undo `pack`. It never runs code from the checkpoint."""
    try:
        content = packed.cpu().numpy().tobytes()
        length = int.from_bytes(content[:_HEADER_BYTES], "little")
        return dict(decode(from_bytes(content[_HEADER_BYTES : _HEADER_BYTES + length])))
    except Exception as error:
        if is_machine_fault(error):
            raise
        raise ValueError(
            "The checkpoint's estimator state is damaged. It must stay the uint8 tensor that was "
            "saved; delete its '_extra_state' entries to start the estimator afresh."
        ) from error


def from_bytes(content: bytes) -> Any:
    """What `torch.save` wrote. Bytes cannot be mapped, whatever torch is set to do with files."""
    return torch.load(io.BytesIO(content), weights_only=True, map_location="cpu", mmap=False)


def is_machine_fault(error: Exception) -> bool:
    """Whether a load failed for want of a disk or of memory, which says nothing of the state."""
    is_short_of_memory = "DefaultCPUAllocator" in str(error)  # Torch gives this one no class.
    return is_short_of_memory or isinstance(error, OSError | MemoryError | torch.OutOfMemoryError)


def encode(value: Any, path: str) -> Any:
    """A copy of `value` in tensors and primitives alone. An error calls it `path`."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc":
        kind = "array" if isinstance(value, np.ndarray) else "scalar"
        return {_TAG: kind, "value": torch.from_numpy(np.array(value))}
    if type(value) is str:
        return sys.intern(value)  # Pickle notes which strings are one object; equal ones must be.
    if value is None or type(value) in (bool, int, float, complex):
        return value
    if isinstance(value, Tensor):
        return {_TAG: "tensor", "value": value.detach().cpu().clone(), **_place(value.device)}
    if type(value) is dict:
        return {encode(k, path): encode(item, f"{path}[{k!r}]") for k, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(encode(item, f"{path}[{i}]") for i, item in enumerate(value))
    if type(value) is deque:
        return {_TAG: "deque", "value": encode(list(value), path), "maxlen": value.maxlen}
    raise TypeError(
        f"Cannot checkpoint {path}, of type {type(value).__name__}. Keep only tensors, NumPy "
        "arrays, numbers and strings there, in lists, tuples, deques and dicts."
    )


def decode(value: Any) -> Any:
    """Undo `encode`."""
    if type(value) in (list, tuple):
        return type(value)(map(decode, value))
    if type(value) is not dict:
        return value
    match value.get(_TAG):
        case "array":
            return value["value"].cpu().numpy().copy()
        case "scalar":
            return value["value"].cpu().numpy()[()]
        case "deque":
            return deque(decode(value["value"]), value["maxlen"])
        case "tensor":
            return value["value"].to(_nearest_device(value["device"], value.get("index")))
    return {key: decode(item) for key, item in value.items()}


def _place(device: torch.device) -> dict[str, Any]:
    """The current device has no `index`, so that each rank loads its tensors onto its own."""
    is_current = device.index is None or device == torch.empty(0, device=device.type).device
    return {"device": str(device)} | ({} if is_current else {"index": device.index})


def _nearest_device(name: str, index: int | None) -> str:
    """That device, or else this process's current one of its type, or else the CPU."""
    kind = torch.device(name).type
    module = torch.get_device_module(kind)
    if not module.is_available():
        return "cpu"
    return kind if index is None or index >= module.device_count() else f"{kind}:{index}"
