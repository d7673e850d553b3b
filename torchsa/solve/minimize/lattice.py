"""The whole plans near a point that the model thinks best."""

import numpy as np

from torchsa.solve.minimize import constants as c
from torchsa.solve.minimize.archive import in_frame
from torchsa.solve.minimize.surface import Surface
from torchsa.solve.verdict.moves import steps, swaps


def ranked(
    surface: Surface,
    base: np.ndarray,
    margins: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """`base`, its steps and swaps, and roundings of the minimum, from the best.

    The outputs' levels are known at `base`.
    """
    region, is_whole = surface.region, surface.region.is_whole
    target = surface.centre + surface.frame @ surface.step(margins).offset
    spread = rng.standard_normal((c.DRAWN_PLANS, len(base))) * rng.random((c.DRAWN_PLANS, 1)) ** 2
    drawn = region.rounded(region.reflected(target, surface.frame, spread), base, rng)
    ones, whole = np.ones(len(base)), np.flatnonzero(is_whole)
    order = whole[np.argsort((base - target)[whole])]
    moves = steps(ones, order) + swaps(ones, order, order[::-1], c.DRAWN_PLANS)
    points = np.vstack([base, base + moves, drawn])
    points = points[np.sort(np.unique(points[:, is_whole] + 0.0, True, axis=0)[1])]
    if not is_whole.all():
        points = np.array([region.mended(point) for point in points])
    points = points[region.holds(points)]
    points = points[_order(surface, points, margins, base)]
    if is_whole.all():
        return points
    points = np.array([completed(surface, point, margins) for point in points[: c.COMPLETED_PLANS]])
    return points[_order(surface, points, margins, base)]


def completed(surface: Surface, point: np.ndarray, margins: np.ndarray) -> np.ndarray:
    """With the continuous coordinates that suit its whole ones."""
    region = surface.region
    step = surface.around(point).step(margins, is_fixed=region.is_whole)
    found = region.mended(np.where(region.is_whole, point, point + surface.frame @ step.offset))
    return found if region.holds(found) else point


def _order(
    surface: Surface, points: np.ndarray, margins: np.ndarray, base: np.ndarray
) -> np.ndarray:
    cost, *outputs = surface.wary().values(points).T
    moves = in_frame(surface.frame, points - base)
    breach = np.zeros(len(points))
    for fit, output, margin, (low, high) in zip(surface.fits[1:], outputs, margins, surface.limits):
        # The cheapest of many plans is one for which the fit errs, so a long move needs more room.
        doubt = c.PICKED * np.hypot.reduce(moves @ fit.errors[:, : len(base)].T, 1)
        needed = np.minimum(np.hypot(margin, doubt * (margin > 0)), (high - low) / 2)
        excess = np.maximum(low - output, output - high) + needed
        breach += excess.clip(0) / (np.hypot.reduce(fit.slope) + margin or 1.0)
    return np.lexsort([cost, breach])
