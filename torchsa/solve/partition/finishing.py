"""Newton steps on a count of all the points, which removes the error that sampling leaves."""

from collections.abc import Callable

import numpy as np

from torchsa.solve.partition.ascent import Preconditioner
from torchsa.solve.partition.census import Census

# Half a Newton step still converges where the measured borders are up to four times too soft.
_GAIN = 0.5
# As shares of the tolerance. Only the part of an error beyond the slack is corrected, since every
# needless move upsets the thin districts nearby. A swing above the noise makes a site firmer.
_SLACK, _NOISE = 0.5, 0.25
# Each count reads every point. It gives up after so many in all, or so many in a row that find
# nothing better, as when a heavy point puts the tolerance out of reach.
_MOST_COUNTS, _PATIENCE = 40, 8


def finish(
    count: Callable[[np.ndarray], Census],
    census: Census,
    preconditioner: Preconditioner,
    shares: np.ndarray,
    tolerance: float,
) -> Census:
    """The first census within the tolerance, or else the one whose worst share is best."""

    def worst(found: Census) -> float:
        return float(np.abs(found.shares / shares - 1).max())

    preconditioner.restart(_NOISE * tolerance)
    best, waited, slack = census, 0, _SLACK * tolerance
    for _ in range(_MOST_COUNTS):
        if worst(best) <= tolerance or waited == _PATIENCE:
            break
        errors = census.shares / shares - 1
        move = preconditioner.step(errors - errors.clip(-slack, slack))
        census = count(census.potentials + _GAIN * move)
        best, waited = (census, 0) if worst(census) < worst(best) else (best, waited + 1)
    return best
