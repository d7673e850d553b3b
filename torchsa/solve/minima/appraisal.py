"""What the answer costs, and how much better it is than the start."""

from typing import Any

import numpy as np

from torchsa.core.saved_state import Checkpointed
from torchsa.solve.estimate import Estimate


class Appraisal(Checkpointed):
    """Fresh runs of the answer, of which the first `pairs` share their seeds with the start.

    Attributes:
        deviation: The least that one run's cost is known to have.
        estimates: The fields of an `Estimate` for the cost and for each output.
        gain: Those for the cost at the start less that at the answer.
    """

    checkpointed = ("count", "pairs", "deviation", "estimates", "gain")

    def __init__(self, count: int = 0, pairs: int = 0, deviation: float = 0.0) -> None:
        self.count, self.pairs, self.deviation = count, pairs, deviation
        self.estimates: list[tuple[Any, ...]] = []
        self.gain: tuple[Any, ...] = tuple(Estimate.of(np.zeros(0)))

    def propose(self, start: np.ndarray, answer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = np.repeat([start, answer], [self.pairs, self.count], axis=0)
        return points, np.append(np.arange(self.pairs), np.arange(self.count))

    def learn(self, values: np.ndarray, is_robust: bool) -> None:
        cost, *outputs = values[self.pairs :].T
        gains = values[: self.pairs, 0] - cost[: self.pairs]
        value, gain = (
            found._replace(error=max(found.error, self.deviation / max(found.count, 1) ** 0.5))
            for found in (Estimate.of(cost, is_robust), Estimate.of(gains, is_robust))
        )
        self.estimates, self.gain = (
            list(map(tuple, [value, *map(Estimate.of, outputs)])),
            tuple(gain),
        )
