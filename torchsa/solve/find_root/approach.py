"""Reaching the root from afar, by Newton steps whose trust region is a cloud of calls.

One principle sizes the cloud: it is as wide as the step, and never so narrow that the noise hides
its slopes. So it widens across a plateau, narrows on the way in, and takes the shape of the root's
uncertainty. The approach ends when the residual is lost in the noise, or solved exactly.
"""

import math

import numpy as np

from torchsa.core.statistics import ratio
from torchsa.saving.saved_state import Checkpointed
from torchsa.solve.domain import Domain
from torchsa.solve.find_root import constants as c
from torchsa.solve.find_root.cloud import Cloud
from torchsa.solve.find_root.jacobian import fewest_pairs
from torchsa.solve.find_root.local_model import LocalModel
from torchsa.solve.find_root.sample import CallSample, half_differences, spread


def round_size(pairs: int) -> int:
    """A quarter of a round's calls are at the centre."""
    return 2 * pairs + max(c.LEAST_REPLICATIONS, 2 * pairs // 3)


def pairs_in(calls: int) -> int:
    return (calls - max(c.LEAST_REPLICATIONS, calls // 4)) // 2


class Approach(Checkpointed):
    """The state between rounds.

    Attributes:
        best, residual: The centre of least residual so far, in case the search ends here.
        bracket: The half-widths within which a cloud without noise held the root, if one did.
        status: `"moving"`, then `"noisy"`, or `"exact"` and then `"confirmed"`.
    """

    checkpointed = (
        *("iterate", "best", "residual", "bracket", "is_singular", "status", "pairs"),
        *("_last_centre", "_last_step", "_is_noisy", "_silence"),
    )

    def __init__(self, domain: Domain, budget: int) -> None:
        self._domain, dimension = domain, len(domain.start)
        self.iterate = self.best = domain.start
        self.residual, self.bracket = np.full((2, dimension), np.nan)
        self.status, self.is_singular = "moving", False
        fewest = fewest_pairs(dimension)
        self.pairs = max(fewest, min(2 * fewest, c.FIRST_ROUND_SHARE * budget / 3))
        self._silence = np.zeros(dimension, dtype=int)
        self._last_centre: np.ndarray | None = None
        self._last_step, self._is_noisy = np.zeros(dimension), np.zeros(dimension, dtype=bool)

    def learn(self, sample: CallSample, cloud: Cloud, tolerance: np.ndarray) -> None:
        centre = sample.centre
        fewest = fewest_pairs(len(centre)) - c.SPARE_PAIRS
        if len(sample.here) < 2 or sample.probes.shape[1] <= fewest:
            return self._avoid_failures(sample, cloud)
        responds = half_differences(sample.values).any(axis=0)
        self._silence = np.where(responds, 0, self._silence + 1)
        model = LocalModel(sample, cloud, self._silence <= c.SILENT_ROUNDS)
        self._is_noisy = self._is_noisy | (model.noise > 0)
        if np.isnan(self.bracket).any():
            self._keep_if_closer(centre, model)

        step = model.newton_step(self._is_noisy)
        if self._is_noisy.any() and model.is_lost_in_noise(self._is_noisy):
            self.status, self.best, self.residual = "noisy", centre, model.here
        elif not self._is_noisy.any() and self._is_exact(sample, model, step, cloud, tolerance):
            self.status, self.best, self.residual = "exact", centre, sample.here[0]
        else:
            target = model.least_point if model.is_at_vertex else centre + cloud.in_variables(step)
            self.iterate = self._domain.project(target)
            self._resize(cloud, model, self.iterate - centre)
            self._last_centre, self._last_step = centre, self.iterate - centre

    def confirms(self, sample: CallSample) -> bool:
        """Whether more calls at an exact root gave the same value."""
        self.status = "confirmed" if (sample.here == self.residual).all() else "noisy"
        return self.status == "confirmed"

    def _resize(self, cloud: Cloud, model: LocalModel, move: np.ndarray) -> None:
        """As wide as the step, and along each axis wide enough to resolve the slope."""
        jacobian = model.jacobian
        step, last = cloud.in_widths(np.array([move, self._last_step]))
        resolved = c.RESOLVED * jacobian.chance
        sharpness = jacobian.spectrum.values.min() / resolved
        length = math.sqrt(np.mean(step**2)) / c.STEP_IN_WIDTHS
        # A step that turns back has bracketed the root. If curvature hides a slope, look closer.
        if step @ last < 0 or (model.is_curved.any() and sharpness < 1):
            length = min(length, c.NARROWING)
        length = max(length, min(c.NARROWING, max(1 / max(sharpness, 1), c.FASTEST)))
        if model.offset.any():
            length = max(length, 1)

        # Widening does not cure the blur of a curve or of a step, so only true noise asks for it.
        noise = model.is_curved * model.noise + c.DIGITS * jacobian.misfit
        _, signals, axes = jacobian.against(noise * (model.is_curved | model.is_saturated))
        factors = np.maximum(length, resolved / signals.clip(c.DIGITS))
        cloud.stretch(self.iterate, factors.clip(max=max(c.WIDENING, length)), axes)
        # An output that is still at the centre, and crosses zero in the cloud, is bracketed too.
        lags = model.is_plateau & ~model.is_saturated & ~self._is_noisy & model.crosses
        cloud.scale(self.iterate, np.where(lags, c.NARROWING, 1))

        is_random = jacobian.misfit.any() and (self._is_noisy.any() or not model.is_curved.any())
        if is_random and jacobian.weakest < resolved:
            self.pairs *= c.ROUND_GROWTH

    def _is_exact(
        self,
        sample: CallSample,
        model: LocalModel,
        step: np.ndarray,
        cloud: Cloud,
        tolerance: np.ndarray,
    ) -> bool:
        """Whether a cloud without noise holds the root, and is narrow enough."""
        here, values, bracket = sample.here[0], model.values, c.REACH * cloud.widths
        if np.abs(step).max() > 1 or (np.abs(here) > c.REACH * spread(values)).any():
            return False
        is_precise = model.crosses.all() and (bracket <= tolerance).all()
        is_singular = model.jacobian.is_singular
        is_solved = is_singular and (np.abs(here) <= c.DIGITS * spread(values)).all()
        coarseness = (cloud.widths / cloud.resolution(sample.centre)).max()
        if is_precise or is_solved or coarseness <= c.FEW_DIGITS / c.DIGITS:
            self.best, self.residual = sample.centre, here
            self.bracket, self.is_singular = bracket, is_singular
        return bool(is_precise or is_solved or coarseness <= 1)

    def _keep_if_closer(self, centre: np.ndarray, model: LocalModel) -> None:
        units = np.hypot(model.here, self.residual) + model.noise
        if not (ratio(model.here, units) ** 2).sum() > (ratio(self.residual, units) ** 2).sum():
            self.best, self.residual = centre, model.here

    def _avoid_failures(self, sample: CallSample, cloud: Cloud) -> None:
        """Back off towards the last finite value, or look farther for a first one."""
        self.pairs *= c.ROUND_GROWTH
        if len(sample.here) >= 2:
            cloud.scale(self.iterate, c.NARROWING)
        elif self._last_centre is not None:
            self.iterate = (self.iterate + self._last_centre) / 2
            cloud.scale(self.iterate, c.NARROWING)
        elif len(sample.lone):
            self.iterate = sample.lone[0]
        else:
            cloud.scale(self.iterate, c.WIDENING)
