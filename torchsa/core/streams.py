"""Random streams, each a pure function of a seed and a path of labels.

No generator is ever stored, so a checkpoint needs only a seed and a counter.
"""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchsa.core.checks import check_count


def derive_seed(*path: int | str) -> int:
    """A 63-bit seed that is independent for each path and the same in every process."""
    digest = hashlib.blake2b(repr(path).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def resolve_seed(seed: int | None) -> int:
    """Check a user's seed, or draw one so that `torch.manual_seed` reproduces the run."""
    if seed is None:
        return int(torch.randint(2**62, (), device="cpu"))
    return check_count("seed", seed, at_least=0)


def _accelerator() -> Any:
    """The module of the accelerator in use, such as `torch.cuda`, without starting one."""
    for module in (torch.cuda, torch.xpu):
        if module.is_initialized():
            return module
    return torch.mps if torch.backends.mps.is_available() else None


def seed_torch(seed: int) -> None:
    """Seed the generators in use. `torch.manual_seed` takes fifty times as long."""
    torch.default_generator.manual_seed(seed)
    if accelerator := _accelerator():
        accelerator.manual_seed(seed)


def torch_state() -> list[Tensor]:
    """The states of the generators in use."""
    accelerator = _accelerator()
    cpu_state = torch.default_generator.get_state()
    return [cpu_state, accelerator.get_rng_state()] if accelerator else [cpu_state]


@contextmanager
def seeded_torch(seed: int) -> Iterator[None]:
    """Seed torch's global generators for the block, and leave them as they were."""
    cpu_state, *others = torch_state()
    try:
        seed_torch(seed)
        yield
    finally:
        torch.default_generator.set_state(cpu_state)
        for state in others:
            _accelerator().set_rng_state(state)
