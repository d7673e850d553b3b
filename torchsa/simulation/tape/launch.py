"""Starting the kernels: their first compilation, and their threads."""

import functools
import itertools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from types import ModuleType

import numpy as np
import torch

from torchsa.saving.interrupts import uninterrupted

# A kernel on the main thread would keep Ctrl-C waiting, so only short ones run there. This many
# nodes times rows take a few hundredths of a second, or ten times that with flips.
_SHORT = 2**26
# The threads together get at most so many bytes of room.
_MOST_BYTES = 2**30
# A thread takes the blocks in about so many pieces, so that one which starts late delays no other.
_PIECES = 4


def kernels() -> ModuleType:
    """Numba takes half a second to import, and most programs never need it."""
    from torchsa.simulation.tape import kernels

    return kernels


def spread_back(operands: np.ndarray, is_marked: np.ndarray) -> None:
    kernels().spread_back(operands, is_marked)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A fork keeps no threads, so each process has its own. They start only as they are needed."""
    return ThreadPoolExecutor(os.cpu_count(), "torchsa-tape")


class Workshop:
    """Runs a tape's kernels on as many threads as torch uses, each with room of its own."""

    def __init__(self, numbers: int, dtype: type) -> None:
        self._numbers, self._dtype = numbers, np.dtype(dtype)
        self._spare: list[np.ndarray] = []

    def run(self, kernel: Callable[..., None], blocks: int, chunk: int, work: int) -> None:
        """`kernel(values, first, last, stop)` for all the blocks, split only between chunks."""
        chunks, stop = -(-blocks // chunk), np.zeros(1, dtype=bool)
        fitting = _MOST_BYTES // (self._numbers * self._dtype.itemsize)
        threads = max(min(torch.get_num_threads(), chunks, fitting), 1)
        count = min(chunks, _PIECES * threads) if threads > 1 else 1
        ends = [min(chunks * at // count * chunk, blocks) for at in range(count + 1)]
        pieces = iter(list(itertools.pairwise(ends)))

        def take_pieces(values: np.ndarray) -> None:
            for first, last in pieces:
                kernel(values, first, last, stop)
            self._spare.append(values)

        is_short, started = work <= _SHORT, []
        try:
            for _ in range(threads - is_short):
                with uninterrupted():  # A thread that the pool has not noted would block the exit.
                    started.append(_pool(os.getpid()).submit(take_pieces, self._room()))
            if is_short:
                take_pieces(self._room())
            for future in started:
                future.result()
        finally:
            stop[0] = True
            if started:
                wait(started)

    def _room(self) -> np.ndarray:
        if self._spare:
            return self._spare.pop()
        # Torch aligns its memory to a cache line. Only the pages that get used are ever mapped.
        dtype = getattr(torch, self._dtype.name)
        return torch.empty(self._numbers, dtype=dtype, device="cpu").numpy()
