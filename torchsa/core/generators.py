"""The NumPy generators that users' code is given, which must survive the way to a worker.

NumPy 1 pickles a generator without its `SeedSequence`. The copy draws the same numbers, but what it
spawns is seeded by the operating system.
"""

from typing import Any

import numpy as np

PICKLE_LOSES_SEED = np.__version__.startswith("1.")

if PICKLE_LOSES_SEED:

    class _Generator(np.random.Generator):
        def __reduce__(self) -> Any:
            # It arrives as a plain generator, so that a worker need not import torch.
            bits = self.bit_generator
            return np.random.default_rng, (bits.seed_seq,), bits.state


def users_generator(seed: int) -> "np.random.Generator":
    """`numpy.random.default_rng(seed)`, whose copy spawns the same generators as itself."""
    return _Generator(np.random.PCG64(seed)) if PICKLE_LOSES_SEED else np.random.default_rng(seed)
