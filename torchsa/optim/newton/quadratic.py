"""The step that a quadratic model asks for, within the bounds and the linearised limits."""

from typing import NamedTuple

import numpy as np

from torchsa.core.programmes import nearest
from torchsa.optim.newton.region import Region

# If the limits cannot all be met, the step mends these shares of each breach instead.
_SHARES = (1, 0.5, 0.25, 0.1, 0.01, 0)


class Plan(NamedTuple):
    """The model's minimum.

    Attributes:
        point: Where it is.
        multipliers: For each output: positive if its upper limit binds, negative if its lower.
        is_feasible: Whether it meets the linearised limits.
    """

    point: np.ndarray
    multipliers: np.ndarray
    is_feasible: bool


def whitened(metric: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Columns with the span of `basis`, in which `metric` is the identity, each near its own."""
    basis = basis / np.sqrt(((metric @ basis) * basis).sum(0))
    values, vectors = np.linalg.eigh(basis.T @ metric @ basis)
    return basis @ (vectors / np.sqrt(values.clip(np.finfo(float).eps))) @ vectors.T


def minimum(point: np.ndarray, table: np.ndarray, metric: np.ndarray, region: Region) -> Plan:
    """Of the model with the values and gradients `table` at `point`, and the Hessian `metric`."""
    frame = whitened(metric, region.tangent(np.ones(len(point), dtype=bool)))
    free = -frame.T @ table[0, 1:]
    # Each row is a quantity that is linear in the step: a coordinate, or an output.
    slopes = np.vstack([frame, table[1:, 1:] @ frame])
    now = np.concatenate([point, table[1:, 0]])
    low, high = (np.append(ends, limit) for ends, limit in zip(region[:2], region.limits.T))
    excess = np.append(0 * point, region.excess(table[:, 0]))
    for share in _SHARES:
        reached = now - (1 - share) * excess + slopes @ free
        if (found := nearest(slopes, low - reached, high - reached)) is not None:
            change, prices = found
            target = point + frame @ (free + change)
            held = prices[: len(point)]
            target = np.where(held > 0, region.high, np.where(held < 0, region.low, target))
            return Plan(target, prices[len(point) :], share == 1)
    return Plan(point, 0 * table[1:, 0], False)
