"""The user's objective under its estimator: calls for a gradient, and calls for plain values."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from torchsa.core.devices import float64_device
from torchsa.core.modules import repeated_runs
from torchsa.core.pairing import Pairing, paired
from torchsa.core.ranks import mean_over_ranks
from torchsa.estimators.base import GradientEstimator
from torchsa.estimators.call import Objective
from torchsa.inference.gauge import Gauge
from torchsa.inference.widths import differenced
from torchsa.optim.newton.coordinates import Coordinates
from torchsa.running.jobs import ModelCall
from torchsa.saving.interrupts import uninterrupted
from torchsa.solve.compiling import Compilation


class Model:
    """Every rank makes the same calls of it, and gets the same values.

    Attributes:
        seed: Gives the seed of the run's stream at a path.
    """

    def __init__(
        self,
        objective: Objective,
        estimator: GradientEstimator,
        batch: int | None,
        coordinates: Coordinates,
        compilation: Compilation,
        seed: Callable[..., int],
    ) -> None:
        self._objective, self.estimator, self._coordinates = objective, estimator, coordinates
        self._options = {} if batch is None else {"batch": batch}
        self.compilation, self._batch, self._stand_in = compilation, batch, estimator
        self.seed = seed

    def gauge(self, *path: int | str, as_searched: bool = False) -> Gauge:
        """On the streams of that path, with the estimator or whatever stands in for it."""
        params, constraints = self._coordinates.params, self._coordinates.constraints()
        gauge = Gauge(
            self._objective,
            self._stand_in if as_searched else self.estimator,
            params,
            self.seed(*path),
            constraints,
            self._batch,
        )
        gauge.tape, gauge.over_ranks = self.compilation.tape, self.over_ranks
        return gauge

    def take_differences(self, widths: np.ndarray) -> None:
        """In place of the estimator's own gradient."""
        self._stand_in = differenced(self.gauge("differences"), widths)

    def surrogate(self, pairing: Pairing) -> Tensor:
        """Under that pairing."""
        pairing.tape = self.compilation.tape
        return self._stand_in(self._objective, **self._options)

    def checked_at(self, point: np.ndarray, check: Callable[[], int]) -> int:
        """Make one of the tape's checks there, and return the replications that it took."""
        iterate = self._coordinates.read()
        try:
            self._coordinates.write(point)
            rows = check()
        finally:
            with uninterrupted():
                self._coordinates.write(iterate)
        return round(self.over_ranks(np.array([float(rows)]))[0])

    def values(self, calls: Sequence[ModelCall], in_torch: bool = False) -> np.ndarray:
        """A row of the cost and the outputs for each call, or NaN. It changes nothing."""
        iterate, restore, rows = self._coordinates.read(), self._snapshot(), []
        try:
            with torch.no_grad(), repeated_runs([]) as buffers:
                for call in calls:
                    rows.append(self._values(call, in_torch))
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

    def _values(self, call: ModelCall, in_torch: bool) -> list[float]:
        self._coordinates.write(call.point)
        failed = [math.nan] * (1 + len(self._coordinates.region.limits))
        tape = None if in_torch else self.compilation.tape
        with paired(Pairing(call.seed, False, None, call.replications, tape=tape)):
            try:
                values = self.estimator(self._objective, **self._options).reshape(-1).tolist()
            except ValueError:  # As from a law that refuses its parameter.
                return failed
        return values if len(values) == len(failed) else failed
