"""The loops that run a tape over blocks of rows. Numba compiles them once, for every model.

Each takes the blocks from `first` to `last`, and ends early once `stop[0]` is set. `values` is one
thread's room for the nodes of a block.
"""

from torchsa.simulation.tape.kernels.flips import flip
from torchsa.simulation.tape.kernels.sweeps import backward, forward, spread_back

__all__ = ["backward", "flip", "forward", "spread_back"]
