"""The user's objective under its estimator: calls for a gradient, and calls for plain values."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from torchsa.core.devices import float64_device
from torchsa.core.interrupts import uninterrupted
from torchsa.core.modules import repeated_runs
from torchsa.core.pairing import Pairing, paired
from torchsa.core.ranks import mean_over_ranks
from torchsa.estimators.base import GradientEstimator
from torchsa.estimators.call import Objective
from torchsa.optim.newton.coordinates import Coordinates
from torchsa.running.jobs import Call


class Model:
    """Every rank makes the same calls of it, and gets the same values."""

    def __init__(
        self,
        objective: Objective,
        estimator: GradientEstimator,
        batch: int | None,
        coordinates: Coordinates,
    ) -> None:
        self._objective, self.estimator, self._coordinates = objective, estimator, coordinates
        self._options = {} if batch is None else {"batch": batch}

    def surrogate(self) -> Tensor:
        return self.estimator(self._objective, **self._options)

    def values(self, calls: Sequence[Call]) -> np.ndarray:
        """A row of the cost and the outputs for each call, or NaN. It changes nothing."""
        iterate, restore, rows = self._coordinates.read(), self._snapshot(), []
        try:
            with torch.no_grad(), repeated_runs([]) as buffers:
                for call in calls:
                    rows.append(self._values(call))
                    buffers.restore()
        finally:
            with uninterrupted():
                self._coordinates.write(iterate)
                restore()
        return self.over_ranks(np.array(rows))

    @contextmanager
    def restored_on_failure(self) -> Iterator[None]:
        """A step that is cut short leaves no note on the estimator, so that it reruns alike."""
        restore = self._snapshot()
        try:
            yield
        except BaseException:
            restore()
            raise

    def over_ranks(self, figures: np.ndarray) -> np.ndarray:
        """Their mean."""
        message = torch.from_numpy(figures).to(float64_device(self._coordinates.params[0]))
        return mean_over_ranks(message).cpu().numpy()

    def _snapshot(self) -> Callable[[], None]:
        """What takes the estimator back to its present state."""
        parts = [(part, dict(vars(part))) for part in self.estimator.modules()]

        def restore() -> None:
            for part, attributes in parts:
                vars(part).update(attributes)

        return restore

    def _values(self, call: Call) -> list[float]:
        self._coordinates.write(call.point)
        failed = [math.nan] * (1 + len(self._coordinates.region.limits))
        with paired(Pairing(call.seed, False, None, call.replications)):
            try:
                values = self.surrogate().reshape(-1).tolist()
            except ValueError:  # As from a law that refuses its parameter.
                return failed
        return values if len(values) == len(failed) else failed
