"""Distortion risk measures."""

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import check_count
from torchsa.core.schedules import Schedule
from torchsa.estimators.sample import Sample, Transform
from torchsa.estimators.simulation import SimulationEstimator
from torchsa.risk.atom_guard import AtomGuard
from torchsa.risk.atoms import Atoms, as_rows, find_atoms
from torchsa.risk.base import RiskEstimator, by_stream, like, pooled
from torchsa.risk.cross_fitting import cross_fit
from torchsa.risk.measures import Measure, linear_pieces


class Distortion(RiskEstimator):
    """Optimise CVaR, or any weighting of the costs' quantiles, with the objective unchanged.

        risk = ∫ q(u) dW(u),   ∇risk = ∇E[φ(Y)],   φ(y) = w₁y + Σ (wₘ₊₁ - wₘ)(y - qₘ)⁺

    The wₘ are the slopes of W between the levels, and the tracked quantiles qₘ are held fixed. See
    Wang, "Premium calculation by transforming the layer premium density", and Jiang, Heidergott
    and Peng, "Quantile-boosted stochastic approximation".

    Where a level falls on a tie of the ranked costs, the tied value is an atom, and replaces the
    tracked qₘ. The tied costs then share the weight that W gives to their ranks. An atom that
    moves must be found within each run: if the runs are too short for that, it refuses.

    Args:
        estimator: Any simulation estimator that suits the objective.
        measure: `CVaR(level)`, or a continuous function W that increases from W(0) = 0 to
            W(1) = 1. A convex one weighs the high costs more. It is read at steps of 0.001.
        trackers: The most levels by which W is approximated. CVaR needs one.
        tracker_gain: The gain of `QuantileTracker`, which by default finds its own.

    Examples:
        >>> scale = torch.tensor(1.0, requires_grad=True)
        >>> def loss(sim):
        ...     return sim.sample(torch.distributions.Normal(0.0, scale), (sim.n,))
        >>> estimator = sa.Distortion(sa.Pathwise(replications=200_000, seed=0), sa.CVaR(0.95))
        >>> estimator(loss).backward()
        >>> round(scale.grad.item(), 1)
        2.1
    """

    def __init__(
        self,
        estimator: SimulationEstimator,
        measure: Measure,
        *,
        trackers: int = 32,
        tracker_gain: Schedule | None = None,
    ) -> None:
        levels, self._slopes = linear_pieces(measure, check_count("trackers", trackers))
        super().__init__(estimator, levels, tracker_gain)
        self.measure = measure
        self._guard = AtomGuard(type(self).__name__)

    def _value(self, sample: Sample, thresholds: np.ndarray) -> Tensor:
        # The steepest slope of W is 1 / tail for a CVaR, and stands for it in other measures.
        atoms = find_atoms(sample, self._fitted(sample), tail=1 / self._slopes.max())
        self._guard.check_placed(atoms, self.estimator.check)
        phi, rest = self._phi(*self._knots(thresholds, atoms, atoms.runs[0]), sample.costs)
        if not atoms.rankings:
            return sample.mean(phi) + pooled(rest, sample)

        def phi_of_run(costs: Tensor) -> Tensor:
            """For differences, whose runs each have their own atoms, and so their own φ."""
            run = as_rows(costs)
            own, own_rest = self._phi(*self._knots(thresholds, atoms, run), costs)
            change, slopes = self._cross_fit(atoms, run)
            shift = like(own_rest - rest + change, costs).view(costs.shape[1:])
            return own(costs) + shift + _tilt(costs, slopes)

        if atoms.per_run:
            return sample.mean(phi_of_run) + pooled(rest, sample)
        change, slopes = self._cross_fit(atoms, as_rows(sample.costs))

        def tilted_phi(costs: Tensor) -> Tensor:
            # The slopes belong to the call's own costs. A short run has too few on each atom.
            is_own = atoms.is_long and torch.equal(costs, sample.costs)
            return phi(costs) + _tilt(costs, slopes) if is_own else phi(costs)

        return sample.mean(tilted_phi) + pooled(rest + change, sample)

    def _knots(
        self, thresholds: np.ndarray, atoms: Atoms, run: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The thresholds, moved onto their atoms, and the slope of φ at exactly each one."""
        # Without noise every cost is its own threshold, and must keep its full slope.
        knots, tie_slopes = thresholds.copy(), np.ones_like(thresholds)
        levels, kinks = self._tracker.levels, np.diff(self._slopes)
        for stream, ranking in atoms.rankings.items():
            found, values = ranking.found, atoms.quantiles(stream, levels, run)
            # The other levels keep their tracked thresholds, in order with the atoms.
            floor = np.maximum.accumulate(np.where(found, values, -np.inf))
            ceiling = np.minimum.accumulate(np.where(found, values, np.inf)[::-1])[::-1]
            knots[stream] = knots[stream].clip(floor, ceiling)
            below, through = atoms.shares(stream, knots[stream], run)
            for value in np.unique(values[found]):
                on = np.flatnonzero((knots[stream] == value) & (through > below))
                if len(on):  # The mean slope of W over the atom's ranks.
                    beyond = (through - levels)[on] / (through - below)[on]
                    tie_slopes[stream, on] = self._slopes[on[0]] + kinks[on] @ beyond
        return knots, tie_slopes

    def _cross_fit(self, atoms: Atoms, run: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What to add to each stream's risk, and to the slope of φ at each cost of `run`."""
        changes, slopes = np.zeros(len(run)), np.zeros_like(run)
        for stream, ranking in atoms.rankings.items():
            # A part of a short run, alone, would choose far worse than the whole.
            if atoms.is_long or len(ranking.history):
                changes[stream], slopes[stream] = cross_fit(
                    run[stream], ranking, self._tracker.levels, np.diff(self._slopes)
                )
        return changes / run.shape[1], slopes

    def _phi(
        self, thresholds: np.ndarray, tie_slopes: np.ndarray, template: Tensor
    ) -> tuple[Transform, np.ndarray]:
        """φ, and for each stream the rest that its mean lacks of the risk."""
        slopes, levels = self._slopes, self._tracker.levels
        # φ is measured from the middle threshold, so that a shift of the costs leaves it alone.
        middle = int(np.abs(levels - 0.5).argmin())
        heights = np.cumsum(np.diff(thresholds, prepend=thresholds[:, :1]) * slopes[:-1], axis=1)
        gaps = thresholds - thresholds[:, middle, None]
        rest = thresholds[:, middle] + gaps @ (np.diff(slopes) * (1 - levels))
        rest += heights[:, middle] + slopes[0] * gaps[:, 0]
        knots, bases, rates, tie_rates = (
            like(array, template)
            for array in (thresholds, heights - heights[:, middle, None], slopes, tie_slopes)
        )

        def phi(costs: Tensor) -> Tensor:
            rows = by_stream(costs)
            piece = torch.searchsorted(knots, rows.detach())
            nearest = piece.clamp(max=len(levels) - 1)
            offsets = rows - knots.gather(1, nearest)
            rate = torch.where(offsets == 0, tie_rates.gather(1, nearest), rates[piece])
            return (bases.gather(1, nearest) + rate * offsets).T.reshape(costs.shape)

        return phi, rest


def _tilt(costs: Tensor, slopes: np.ndarray) -> Tensor:
    """Zero, with these derivatives by the costs. `slopes` has a row for each stream."""
    return like(slopes.T, costs).view(costs.shape) * (costs - costs.detach())


def weighted_tail(estimator: object) -> int:
    """1 for a distortion that weighs the highest values most, -1 for the lowest, and else 0."""
    if not isinstance(estimator, Distortion):
        return 0
    slopes = estimator._slopes  # noqa: SLF001
    return 0 if np.isclose(slopes[0], slopes[-1]) else 1 if slopes[-1] > slopes[0] else -1
