"""Random streams, each a pure function of a seed and a path of labels.

No generator is ever stored, so a checkpoint needs only a seed and a counter.
"""

import functools
import hashlib
import os
import random
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import check_count

# The modules of the accelerators that list a generator for each device.
ACCELERATORS: list[Any] = [torch.cuda, torch.xpu]
# A thread waits so long for one holder of torch's generators, who may be waiting for that thread.
_PATIENCE_SECONDS = 60.0


class _Turns:
    """Torch's generators belong to the whole process, so threads take turns at seeding them."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock, self._turns = threading.RLock(), 0

    def take(self) -> Any:
        """Wait for a turn, and return the lock to release after it."""
        lock, turns = self._lock, -1
        while turns != self._turns:  # A queue that moves is worth waiting in.
            turns = self._turns
            if lock.acquire(timeout=_PATIENCE_SECONDS):
                self._turns += 1
                return lock
        raise RuntimeError(
            f"Another thread has been inside an objective for {_PATIENCE_SECONDS:g} s, and the two "
            "would disturb each other's random numbers. Use processes for estimators that must "
            "run at the same time."
        )


_TURNS = _Turns()
if hasattr(os, "register_at_fork"):  # A child inherits the lock, but not its holder.
    os.register_at_fork(after_in_child=_TURNS.reset)


@functools.lru_cache(maxsize=4096, typed=True)  # Runs that share numbers ask for the same seeds.
def derive_seed(*path: int | str) -> int:
    """A 63-bit seed that is independent for each path and the same in every process."""
    return _hashed(repr(path).encode())


def draw_seed(key: int, stage: bytes, order: int) -> int:
    """`derive_seed(key, stage.decode(), order)` in half the time, since each draw takes two."""
    return _hashed(b"(%d, '%b', %d)" % (key, stage, order))


def _hashed(text: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest(), "little") >> 1


def resolve_seed(seed: int | None) -> int:
    """Check a user's seed, or draw one so that `torch.manual_seed` reproduces the run."""
    if seed is None:
        lock = _TURNS.take()
        try:
            return int(torch.randint(2**62, (), device="cpu"))
        finally:
            lock.release()
    return check_count("seed", seed, at_least=0)


def _device_generators() -> Sequence[Any]:
    """The generator of each device of the accelerator in use, the current device's first.

    It starts no accelerator. And a generator lives on the host, so its device is left alone too.
    """
    for module in ACCELERATORS:
        if module.is_initialized():
            generators, current = module.default_generators, module.current_device()
            return generators[current:] + generators[:current]
    return _mps_generators()


@functools.cache
def _mps_generators() -> Sequence[Any]:
    """MPS has one, which is public only through functions."""
    if not torch.backends.mps.is_available():
        return ()
    mps = torch.mps
    return (
        SimpleNamespace(
            manual_seed=mps.manual_seed, get_state=mps.get_rng_state, set_state=mps.set_rng_state
        ),
    )


def seed_torch(seed: int) -> None:
    """Seed the generators in use. `torch.manual_seed` takes fifty times as long."""
    torch.default_generator.manual_seed(seed)
    for generator in _device_generators():
        generator.manual_seed(seed)
        seed += 1  # With one seed, layers on two devices would drop the same units.


def torch_state() -> list[Tensor]:
    """The states of the generators in use."""
    return [each.get_state() for each in (torch.default_generator, *_device_generators())]


@contextmanager
def seeded_torch(seed: int) -> Iterator[None]:
    """Seed torch's global generators for the block, and leave them as they were."""
    lock = _TURNS.take()
    try:
        saved = [(g, g.get_state()) for g in (torch.default_generator, *_device_generators())]
        try:
            seed_torch(seed)
            yield
        finally:
            for generator, state in saved:
                generator.set_state(state)
    finally:
        lock.release()


@contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Seed Python's and NumPy's global generators for the block, and leave them as they were."""
    python, numpy = random.getstate(), np.random.get_state()
    try:
        random.seed(seed)
        np.random.seed(seed % 2**32)
        yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
