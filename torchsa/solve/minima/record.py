"""What a search has seen of its function: extremes, noise, failures, and the sweeps' averages."""

import numpy as np

from torchsa.core.saved_state import Checkpointed
from torchsa.optim.averaging import weighted_share
from torchsa.solve.minima import constants as c


class Record(Checkpointed):
    """It replaces its arrays and lists, and never edits them.

    Attributes:
        averages: A long and a recent average of the sweeps' iterates.
        has_noise: Whether one point has had two values.
        is_flaky: Whether one point has both failed and not, so that failures are random.
        spreads: The range of the values in each of the last few sweeps.
        spikes: The sweeps whose range was far above that of those around them.
    """

    checkpointed = (
        *("averages", "lowest", "lowest_value", "highest_value", "failures", "has_noise"),
        *("is_flaky", "spreads", "spikes"),
    )

    def __init__(self, start: np.ndarray) -> None:
        self.averages = np.tile(start, (2, 1))
        self.lowest, self.lowest_value, self.highest_value = start, np.inf, -np.inf
        self.failures = self.spikes = 0
        self.has_noise = self.is_flaky = False
        self.spreads: list[float] = []

    def count(self, points: np.ndarray, costs: np.ndarray) -> None:
        is_failed = np.isnan(costs)
        self.failures += int(is_failed.sum())
        repeats = costs[(points == points[0]).all(1)]
        known = repeats[~np.isnan(repeats)]
        self.has_noise |= bool((known != known[:1]).any())
        self.is_flaky |= 0 < len(known) < len(repeats)

    def note_extremes(self, points: np.ndarray, costs: np.ndarray) -> None:
        if not np.isnan(costs).all():
            self.highest_value = max(self.highest_value, float(np.nanmax(costs)))
            if costs[best := np.nanargmin(costs)] < self.lowest_value:
                self.lowest, self.lowest_value = points[best], float(costs[best])

    def average(self, step: int, point: np.ndarray, value: float, cost: float) -> float:
        """Take in an iterate, and return the recent average `value` with its cost."""
        shares = weighted_share(step, np.array(c.AVERAGE_POWERS)[:, None])
        self.averages = self.averages + shares * (point - self.averages)
        return float(cost if np.isnan(value) else value + shares[1, 0] * (cost - value))

    def screened(self, costs: np.ndarray, is_robust: bool) -> np.ndarray:
        """A sweep's costs, with NaN for a penalty, which would drown its slopes for long."""
        if self.is_flaky and not np.isnan(costs).all():
            costs = np.nan_to_num(
                costs, nan=np.nanmedian(costs) if np.isnan(costs[0]) else costs[0]
            )
        known = np.sort(np.append(costs, [self.lowest_value, self.highest_value]))
        known = known[np.isfinite(known)]
        heights = known - known[:1]
        is_leap = (heights[1:] > c.SWEEP_PENALTY * heights[:-1]) & (heights[:-1] > 0)
        is_leap &= (known[1:] > c.SWEEP_PENALTY * np.abs(known[:-1])) & (
            known[1:] > self.highest_value
        )
        if is_leap.any():
            costs = np.where(costs > known[is_leap.argmax()], np.nan, costs)
        if np.isnan(costs).all():
            return costs
        changes = np.abs(costs - np.nanmedian(costs)) if is_robust else np.abs(costs - costs[0])
        usual, self.spreads = (
            self.spreads,
            [*self.spreads[1 - c.SPREADS :], float(np.fmax.reduce(changes))],
        )
        if len(usual) == c.SPREADS:
            *others, widest = sorted(usual)
            self.spikes += widest == usual[c.SPREADS // 2] and widest > c.WILD * others[-1] > 0
            if is_robust:
                return np.where(changes > c.WILD * others[c.SPREADS // 2], np.nan, costs)
        return costs
