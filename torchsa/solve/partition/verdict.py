"""Whether the shares were reached, in words and in figures that can be told apart."""

import math
from collections.abc import Hashable, Sequence

import numpy as np

from torchsa.solve.partition.census import Census
from torchsa.solve.partition.demand import Demand, Listed

# The significant digits to start from, and those that tell any two float64 apart.
_FEWEST_DIGITS, _MOST_DIGITS = 3, 17
# Noise alone fails a right answer in fewer than one run of so many.
_RUNS_TO_A_FALSE_ALARM = 10


def judge(
    census: Census, targets: np.ndarray, tolerance: float, demand: Demand, names: Sequence[Hashable]
) -> tuple[bool, str]:
    """`success` and `message`, for the sites that have a share and are called `names`."""
    # The standard errors that the worst of so many shares seldom exceeds, on either side.
    worst = math.sqrt(2 * math.log(2 * _RUNS_TO_A_FALSE_ALARM * len(targets)))
    allowed = tolerance * targets + worst * census.errors
    misses = np.abs(census.shares - targets) / allowed
    site = int(misses.argmax())
    if misses[site] <= 1:
        caveat = ", as far as a check on fresh draws can tell" if census.errors.any() else ""
        return True, f"Every share is within {100 * tolerance:.3g}% of its target{caveat}."

    reached, target = told_apart(100 * census.shares[site], 100 * targets[site])
    miss, limit = told_apart(100 * abs(census.shares[site] / targets[site] - 1), 100 * tolerance)
    return False, (
        f"The shares were not reached: site {names[site]!r} gets {reached}% in place of {target}%, "
        f"a relative error of {miss}% where the tolerance is {limit}%. "
        f"{_cause(demand, allowed[site])}"
    )


def told_apart(first: float, second: float) -> tuple[str, str]:
    """Both numbers, with as many digits as it takes to show that they differ."""
    for digits in range(_FEWEST_DIGITS, _MOST_DIGITS + 1):
        texts = f"{first:.{digits}g}", f"{second:.{digits}g}"
        if texts[0] != texts[1]:
            break
    return texts


def _cause(demand: Demand, allowed: float) -> str:
    if isinstance(demand, Listed):
        heaviest = int(demand.whole.weights.argmax())
        if (weight := demand.whole.weights[heaviest]) > allowed:
            figure = f"{weight:.2%}" if weight >= 0.01 else f"{100 * weight:.3g}%"
            return (
                f"A point cannot be split, and point {demand.names[heaviest]!r} alone has {figure} "
                "of the demand. Divide the heavy points, or raise tolerance."
            )
    return (
        "Much demand may tie between sites, or the share be too small to sample. Spread out points "
        "that coincide, try cost='squared', or raise tolerance."
    )
