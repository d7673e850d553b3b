"""Uniform levels that are a function of a stream's seed and a row's number, and of nothing else.

So any row can be drawn again, in any order and on any thread, and no level need be stored. The
generator is SplitMix64, from Steele, Lea and Flood, "Fast splittable pseudorandom number
generators". The tape's kernels run the same two functions on their own vectors.
"""

from typing import Any

import numpy as np

_INCREMENT = 0x9E3779B97F4A7C15
# The bits of 1.0, under which 52 random ones give a number in [1, 2).
_ONE = 0x3FF0000000000000
# Less this, such a number is in the middle of its interval, and so never 0 or 1.
SHIFT = 1 - 2.0**-53


def offsets(counts: np.ndarray) -> np.ndarray:
    """What so many steps add to a stream's state, which starts at its seed."""
    return counts.astype(np.uint64) * np.uint64(_INCREMENT)


def random_words(states: Any) -> Any:
    """The output in each state. Both are unsigned, with 64 bits."""
    words = (states ^ (states >> 30)) * 0xBF58476D1CE4E5B9
    words = (words ^ (words >> 27)) * 0x94D049BB133111EB
    return words ^ (words >> 31)


def level_bits(states: Any) -> Any:
    """The bits of a float64 that is `SHIFT` above the level."""
    return (random_words(states) >> 12) | _ONE


def stream_seeds(key: int, start: int, count: int) -> np.ndarray:
    """The seeds of so many of a key's streams."""
    return random_words(np.uint64(key) + offsets(np.arange(start, start + count)))


def levels_of(seeds: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """In float64. The two broadcast together."""
    return level_bits(seeds + offsets(rows)).view(np.float64) - SHIFT
