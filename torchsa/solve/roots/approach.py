"""Reaching the root from afar, by Newton steps on the function smoothed over a cloud of calls.

The cloud widens until the function responds, which crosses flat regions and finds each variable's
unit. It narrows with the steps, until the noise hides what is left of the residual.
"""

from typing import NamedTuple

import numpy as np

from torchsa.core.statistics import ratio
from torchsa.solve.roots.jacobian import DENSE_LIMIT, Cloud, fewest_pairs, scatter
from torchsa.solve.roots.reading import Reading, is_lost_in_noise, read
from torchsa.solve.roots.trial import Stage, Trial, spread
from torchsa.solve.roots.widths import Widths

SINGULAR = "the Jacobian is singular, so the root may not be unique"
_FEWEST_REPLICATIONS, _FEWEST_TO_SETTLE = 6, 32


class Site(NamedTuple):
    """A point that the noise does not tell from a root, and what is known about it."""

    centre: np.ndarray
    widths: np.ndarray
    cloud: Cloud
    # Each output's spread, which is its unit from here on.
    noise: np.ndarray
    pairs: int
    # A diagonal J⁻¹, where the slopes were faint enough to be pooled.
    gains: np.ndarray | None
    # Whether the function was seen to be linear over these widths.
    linear: bool = False

    def solve(self, residual: np.ndarray) -> np.ndarray:
        """Roughly J⁻¹ · residual."""
        return self.cloud.jacobian.solve(residual) if self.gains is None else self.gains * residual


def smallest_budget(dimension: int) -> int:
    """Eight of the smallest rounds."""
    return 8 * _cost(fewest_pairs(dimension))


def approach(trial: Trial, widths: np.ndarray | None = None) -> Stage[Site | None]:
    """The site to refine, or `None` if the search is over: solved exactly, or failed."""
    state = _Approach(trial, widths)
    while (pairs := min(state.pairs, int(trial.left / 2.7))) >= state.fewest:
        if _cost(pairs) > trial.left:
            break
        site = yield from state.run_round(pairs)
        if site is not None or trial.precise:
            return site
    trial.failure = why_no_root(trial)
    return None


class _Approach:
    """What one round hands to the next. The cloud's centre is the trial's iterate."""

    def __init__(self, trial: Trial, widths: np.ndarray | None) -> None:
        self._trial, self._widths = trial, Widths(trial.domain)
        if widths is not None:
            self._widths.now = widths
        self.fewest = fewest_pairs(trial.dimension)
        usual = 3 * trial.dimension + 8 if trial.dimension <= DENSE_LIMIT else 2 * self.fewest
        self.pairs = max(self.fewest, min(usual, trial.budget // 50))
        self._effort = float(self.pairs)
        self._met_noise = np.zeros(trial.dimension, dtype=bool)
        self._last_finite: np.ndarray | None = None
        self._last_heard: np.ndarray | None = None

    def run_round(self, pairs: int) -> Stage[Site | None]:
        """Call the function at the centre and about it, then settle there or move."""
        trial, widths, centre = self._trial, self._widths, self._trial.iterate
        here = yield from trial.replicate(centre, trial.seeds(_replications(pairs)))
        cloud = yield from scatter(trial, centre, widths.now, pairs)
        if len(here) >= 2:
            self._last_finite = centre
            _keep_if_closer(trial, here)
        if len(here) < 2 or cloud is None:
            self._avoid_nan(centre)
            return None
        self._met_noise |= spread(here) > 0
        reading = read(cloud, centre, widths.now, here, self._met_noise)
        if not self._met_noise.any() and _is_exact(trial, here[0], reading.step, widths, cloud):
            return None
        # With too few calls left, nothing would expose a false root.
        if reading.may_settle and trial.left >= trial.budget // 8:
            # A few calls pass the test too easily.
            if 0 < (missing := _FEWEST_TO_SETTLE - len(here)) < trial.left / 8:
                here = np.vstack([here, (yield from trial.replicate(centre, trial.seeds(missing)))])
            units = np.maximum(reading.units, spread(here))
            if is_lost_in_noise(here.mean(axis=0), len(here), units):
                trial.estimate, trial.residual = centre, here.mean(axis=0)
                return Site(centre, widths.now, cloud, units, int(self._effort), reading.gains)
        self._move(centre, cloud, reading)
        return None

    def _avoid_nan(self, centre: np.ndarray) -> None:
        """Back off towards the last finite value, or look farther for a first one."""
        trial = self._trial
        self.pairs = int(self._effort) + 2
        if self._last_finite is not None:
            trial.iterate = (centre + self._last_finite) / 2
        self._widths.scale(2.0 if self._last_finite is None else 0.4)

    def _move(self, centre: np.ndarray, cloud: Cloud, reading: Reading) -> None:
        trial, widths, project = self._trial, self._widths, self._trial.domain.project
        if reading.heard.any():
            trial.iterate, self._last_heard = project(centre + widths.limit(reading.step)), centre
        elif reading.drowned:
            widths.scale(0.4)
            return
        elif self._last_heard is not None and not reading.near:
            # The last step overshot into a flat region. A wider cloud would push it farther.
            trial.iterate = (centre + self._last_heard) / 2
            self._effort *= 1.2
            self.pairs = int(self._effort)
            if (np.abs(trial.iterate - centre) > widths.now / 4).any():
                return
        wanted = project(centre + reading.step) - centre
        if reading.gains is not None:
            widths.follow(wanted, reading.heard)
        elif reading.hides_a_direction:
            widths.scale(3.0)
        else:
            response = cloud.jacobian.response(spread(cloud.values))
            widths.adapt(wanted, reading.heard, reading.loud, response)
        # Rounds grow while the slopes are in doubt, so that any signal is heard in the end.
        self._effort *= 1.01 if reading.gains is not None or reading.heard.mean() > 0.75 else 1.06
        sharp = (cloud.jacobian.significance() > 100).all()
        self.pairs = self.fewest if sharp else int(self._effort)


def why_no_root(trial: Trial) -> str:
    if np.isnan(trial.residual).any():
        return "No root was found: fun was NaN or infinite wherever it was tried. Start elsewhere"
    if (held := trial.domain.room(trial.iterate) <= 0).any():
        return (
            f"No root was found within the bounds: x[{held.argmax()}] is held at its bound. Widen "
            "the bounds, or start elsewhere"
        )
    return (
        "No root was found: the mean of fun stays away from zero. There may be none; if there "
        "is one, start nearer to it or raise the budget"
    )


def _keep_if_closer(trial: Trial, here: np.ndarray) -> None:
    """The point of least residual is the answer, in case the search ends here."""
    residual = here.mean(axis=0)
    units = np.hypot(residual, trial.residual) + spread(here)
    if not (ratio(residual, units) ** 2).sum() > (ratio(trial.residual, units) ** 2).sum():
        trial.estimate, trial.residual = trial.iterate, residual


def _is_exact(
    trial: Trial, residual: np.ndarray, step: np.ndarray, widths: Widths, cloud: Cloud
) -> bool:
    """Whether a function without noise is solved, to the tolerance or to nine digits."""
    centre = trial.iterate
    error = np.maximum(2 * np.abs(step), widths.now)
    digits = 1e-9 * np.maximum(np.abs(centre), 1e-3 * widths.first)
    # The values of the cloud must reach zero, or a minimum of |fun| would pass for a root.
    if (np.abs(residual) > spread(cloud.values)).any():
        return False
    flat = not residual.any() and not cloud.values.any()
    if not (flat or (error <= digits).all() or trial.meets_tolerance(error)):
        return False
    trial.estimate, trial.residual, trial.precise = centre, residual, True
    if cloud.jacobian.singular or flat:
        trial.withhold_interval(SINGULAR)
    else:
        trial.give_interval(error)
    return True


def _replications(pairs: int) -> int:
    return max(_FEWEST_REPLICATIONS, 2 * pairs // 3)


def _cost(pairs: int) -> int:
    return 2 * pairs + _replications(pairs)
