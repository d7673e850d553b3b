"""Leaving a shelf: a place where some mix of the outputs is constant, and is not zero.

Such a residual can be far below each output's noise, however far the root is. It arises when one
of several choices is never made.
"""

import numpy as np

from torchsa.solve.roots.approach import Site, why_no_root
from torchsa.solve.roots.jacobian import DENSE_LIMIT
from torchsa.solve.roots.trial import Stage, Trial

_CALLS_FOR_EACH_OUTPUT = 30


def leave_shelf(trial: Trial, site: Site) -> Stage[bool]:
    """Whether the site is on a shelf. If so, move to where the mix changes sign, or fail."""
    calls = _CALLS_FOR_EACH_OUTPUT * trial.dimension
    if not 1 < trial.dimension <= DENSE_LIMIT or trial.left < 6 * calls:
        return False
    if (site.gains is None and not site.cloud.jacobian.singular) or not site.noise.all():
        return False
    # A few calls often miss a choice by chance, so more must confirm it.
    for count in (calls // 4, calls):
        values = yield from trial.replicate(site.centre, trial.seeds(count))
        if (residual := _constant_part(values / site.noise)) is None:
            return False
    heading = -site.solve(residual * site.noise)
    if not heading.any():
        return False
    heading /= np.abs(heading / site.widths).max()

    def is_past(length: float) -> Stage[bool]:
        point = trial.domain.project(site.centre + length * heading)
        found = yield from trial.replicate(point, trial.seeds(calls // 8))
        return bool((found / site.noise @ residual).sum() <= 0)

    near, far = 0.0, np.inf
    while far - near > 0.5:
        if trial.left < calls or near > 1e9:
            trial.failure = why_no_root(trial)
            return True
        length = min(3 * near + 1, (near + far) / 2)
        near, far = (near, length) if (yield from is_past(length)) else (length, far)
    trial.iterate = trial.estimate = trial.domain.project(site.centre + far * heading)
    return True


def _constant_part(values: np.ndarray) -> np.ndarray | None:
    """The part of the mean that lies in directions where the values never vary."""
    if len(values) <= values.shape[1]:
        return None
    mean = values.mean(axis=0)
    _, sizes, directions = np.linalg.svd(values - mean, full_matrices=False)
    still = directions[sizes <= 1e-9 * sizes[0]]
    part = still.T @ (still @ mean)
    return part if sizes[0] and np.linalg.norm(part) > 1e-3 else None
