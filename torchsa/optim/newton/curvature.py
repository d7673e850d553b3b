"""Hessians from differences of the gradient on shared random numbers, and the metric they give."""

from typing import NamedTuple

import numpy as np

from torchsa.optim.newton import constants as c
from torchsa.optim.newton.evidence import Measure, Reading
from torchsa.optim.newton.region import Region


class Sweep(NamedTuple):
    """A probe along each column of a frame.

    Attributes:
        point: Where it was made.
        hessians: One for the cost and each output, right on the span of the probes.
        rows: The replications of each probe.
        is_probed: The coordinates that it moved.
    """

    point: np.ndarray
    hessians: np.ndarray
    rows: float
    is_probed: np.ndarray


class Curvature(NamedTuple):
    """What sweeps say, in a frame's own units, along the principal directions.

    Attributes:
        directions: Orthonormal columns.
        values: The curvature along each.
        errors: Its standard error.
    """

    directions: np.ndarray
    values: np.ndarray
    errors: np.ndarray


def probe(
    measure: Measure, centre: Reading, steps: np.ndarray, metric: np.ndarray, region: Region
) -> np.ndarray:
    """The Hessians that probes along the columns of `steps` show. Elsewhere they are `metric`."""
    moves, changes = [], []
    # In a corner a probe has no room either way, so they all start a little way in.
    if any(
        max(region.room(centre.point, s), region.room(centre.point, -s)) < 1 / 3 for s in steps.T
    ):
        centre = measure(region.inside(centre.point, steps)) or centre
    for step in steps.T:
        # Rounding is left some room, and so is a bound at which the cost is singular.
        shares = [min(0.9 * region.room(centre.point, sign * step), 1) for sign in (1, -1)]
        share = shares[0] if shares[0] > 0.25 else -shares[1] if shares[1] > 0.25 else 1
        for attempt in range(c.BACKTRACKS):
            point = region.project(centre.point + share * step * (-1 / c.BACKTRACK) ** attempt)
            if (reading := measure(point)) is not None:
                moves.append(point - centre.point)
                changes.append(reading.gradients - centre.gradients)
                break
    hessians = np.zeros((len(centre.table), *metric.shape))
    hessians[0] = metric
    if moves:
        # In the probes' own units, where a move that a bound has spoiled shows as a small one.
        to_steps = np.linalg.solve(steps.T @ metric @ steps, steps.T @ metric)
        matrix = to_steps @ np.array(moves).T
        lengths = np.linalg.norm(matrix, axis=0).clip(np.finfo(float).tiny)
        inverse = (np.linalg.pinv(matrix / lengths, rcond=0.01) / lengths[:, None]) @ to_steps
        hessians += (np.array(changes).transpose(1, 2, 0) - hessians @ np.array(moves).T) @ inverse
    return hessians


def in_frame(sweeps: list[Sweep], weights: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """Each sweep's Hessian of the outputs' sum under `weights`, made symmetric."""
    matrices = frame.T @ np.array([np.tensordot(weights, s.hessians, 1) for s in sweeps]) @ frame
    return (matrices + matrices.transpose(0, 2, 1)) / 2


def along(matrices: np.ndarray, rows: np.ndarray, directions: np.ndarray) -> Curvature:
    each = ((matrices @ directions) * directions).sum(1)
    mean = rows @ each / rows.sum()
    return Curvature(
        directions, mean, np.sqrt(rows @ (each - mean) ** 2 / (rows.sum() * (len(rows) - 1)))
    )


def relative_error(matrices: np.ndarray, rows: np.ndarray) -> float:
    """The standard error of the sweeps' mean times a unit vector, in a frame that whitens it."""
    scatter = np.square(matrices - np.average(matrices, axis=0, weights=rows)).sum(1).mean(1)
    return float(np.average(scatter, weights=rows) / (len(rows) - 1)) ** 0.5


def principal(matrices: np.ndarray, rows: np.ndarray) -> Curvature:
    return along(matrices, rows, np.linalg.eigh(np.tensordot(rows, matrices, 1))[1])


def convex(matrices: np.ndarray, rows: np.ndarray, is_wary: bool = False) -> np.ndarray:
    """A positive definite estimate, which stays at the identity where the sweeps say no better.

    Noise spreads a matrix's eigenvalues. So each half of the sweeps gives directions, and the other
    half the curvature along them, after Lam's "Nonparametric eigenvalue-regularized precision or
    covariance matrix estimator". Negative curvature counts by its size. After a step that has
    overshot, it `is_wary` of lowering a curvature: a cost may be straight only near the point.
    """
    # Sweeps alternate in sign, and each half should have both.
    first = np.arange(len(rows)) // (2 if len(rows) > 3 else 1) % 2 == 0
    estimate = np.zeros_like(matrices[0])
    for half in (first, ~first):
        directions = np.linalg.eigh(np.tensordot(rows * half, matrices, 1))[1]
        other = np.tensordot(rows * ~half, matrices, 1) / rows.sum()
        estimate += (directions * ((other @ directions) * directions).sum(0)) @ directions.T
    values, directions = np.linalg.eigh(estimate)
    errors = along(matrices, rows, directions).errors
    change = np.abs(values) - 1
    # A large rise stands even if one side alone has seen it.
    kept = 1 - errors.clip(max=1) ** 2 / (change**2).clip(np.finfo(float).tiny)
    fall = np.where(values > c.CERTAIN * errors + 1 / c.CLEAR_FALL**2, c.CLEAR_FALL, c.UNCLEAR_FALL)
    fall = fall / c.UNCLEAR_FALL if is_wary else fall
    return (directions * np.maximum(1 + change * kept.clip(0), 1 / fall)) @ directions.T


def estimate(matrices: np.ndarray, rows: np.ndarray, is_wary: bool) -> np.ndarray:
    """`convex`, after the diagonal where the replications are too few to tell directions apart."""
    scales = np.ones(matrices.shape[1])
    if rows.sum() < c.ROWS_EACH * len(scales) and not is_wary:
        _, values, errors = along(matrices, rows, np.diag(scales))
        is_clear = (values > 2 * errors) & (values + c.CERTAIN * errors < 1 / c.UNCLEAR_FALL)
        scales = np.sqrt(np.where(is_clear, np.maximum(values, 1 / c.CLEAR_FALL), 1))
    scaling = np.outer(scales, scales)
    return scaling * convex(matrices / scaling, rows, is_wary)


def raised(metric: np.ndarray, move: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The BFGS update for a `move` that has overshot."""
    expected = metric @ move
    gained = np.outer(change, change) / (change @ move)
    return metric + gained - np.outer(expected, expected) / (expected @ move)
