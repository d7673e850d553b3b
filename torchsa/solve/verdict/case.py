"""What a search hands over to be judged, and what the judging asks of the model."""

import math
from collections.abc import Callable, Generator
from typing import NamedTuple, TypeVar

import numpy as np

from torchsa.solve.estimate import Estimate


class Request(NamedTuple):
    """The mean of `size` replications at `point`. Requests of one `stream` share their numbers."""

    point: np.ndarray
    stream: int
    size: int


Outcome = TypeVar("Outcome")
# Yields requests, and is sent a row for each: the cost and the outputs, or NaN if it failed.
Inquiry = Generator[list[Request], np.ndarray, Outcome]


class Case(NamedTuple):
    """Costs are to be minimised.

    Attributes:
        answer: The search's answer.
        start: Where it started.
        earlier: Its answer after about half of the work.
        neighbours: Feasible points around a point, most wanted first. It also gets the number of
            the round, and of the rounds that found nothing better.
        noise: One replication's standard deviation of the change that a move makes, as the search
            has seen it, in the Lagrangian or in the cost alone. A few fresh runs may miss a rare
            cost, and seem far surer than they are.
        is_discrete: Whether the cost is made of steps or some coordinates are whole, so that the
            contest must finish what the search began.
        limits: A `(low, high)` row for each output.
        multipliers: Each output's: positive if its upper limit binds, negative if its lower.
        budget: The replications that the verdict may run.
        least: The fewest in one request.
        holds: Whether a sum of feasible moves is feasible.
        aim: The standard errors by which an answer is to be inside each limit, if any.
        is_sure: Whether the search has seen that its answer beats the start.
        is_robust: Whether wild costs are faults of measurement.
        parallel: If requests are better run all at once, the workers that they are to fill.
        seen: The answer's values, if plain runs have shown them, the count of those, and the
            deviation of each output.
        anchor: A point near the answer at which the search has measured the outputs far better than
            a contest could, with their means and the count of its replications.
    """

    answer: np.ndarray
    start: np.ndarray
    earlier: np.ndarray
    neighbours: Callable[[np.ndarray, int, int], list[np.ndarray]]
    noise: Callable[[np.ndarray, bool], float]
    is_discrete: bool
    limits: np.ndarray
    multipliers: np.ndarray
    budget: int
    least: int
    holds: Callable[[np.ndarray], bool] = lambda point: True
    aim: float = 0.0
    is_sure: bool = True
    is_robust: bool = False
    parallel: int = 0
    seen: tuple[np.ndarray, int, np.ndarray] | None = None
    anchor: tuple[np.ndarray, np.ndarray, float] | None = None

    def gain(self, changes: np.ndarray, move: np.ndarray, size: int, is_priced: bool) -> Estimate:
        """From the `changes` that a move made, with a row for each run of that size."""
        found = Estimate.of(self.priced(changes) if is_priced else changes[:, 0], self.is_robust)
        least = self.noise(move, is_priced) / math.sqrt(size * len(changes))
        return found._replace(error=max(found.error, least))

    def priced(self, values: np.ndarray) -> np.ndarray:
        """The Lagrangian, less a constant, of each row."""
        return values[..., 0] + values[..., 1:] @ self.multipliers

    def excess(self, values: np.ndarray) -> np.ndarray:
        """How far each output is outside its limits. Inside, it is negative."""
        outputs = values[..., 1:]
        return np.maximum(self.limits[:, 0] - outputs, outputs - self.limits[:, 1])
