"""Optimising a quantile on three timescales."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import check_number
from torchsa.core.devices import moved_like
from torchsa.core.pairing import current_pairing
from torchsa.core.parameters import Params, as_sources, trainable
from torchsa.core.ranks import mean_over_ranks
from torchsa.core.schedules import Schedule, decay_factor, value_at
from torchsa.core.shards import refuse_sharded
from torchsa.core.statistics import smoothing_share
from torchsa.core.tensors import as_real, flatten
from torchsa.estimators.orders import first_order_only
from torchsa.estimators.sample import Sample, Transform, detrended, layout_of
from torchsa.estimators.simulation import SimulationEstimator
from torchsa.risk.atom_guard import AtomGuard
from torchsa.risk.atoms import Atoms, as_rows, find_atoms
from torchsa.risk.base import RiskEstimator, like, pooled
from torchsa.risk.tracker import Tracker, newton_share
from torchsa.risk.window import tail_shares
from torchsa.saving.saved_state import Fields


class Quantile(RiskEstimator):
    """Optimise a quantile of the costs (value at risk), with the objective unchanged.

        q ← q + β · (α - 1{Y ≤ q}),   D ← D + γ · (∇P(Y > q) - density(q) · D)

    The surrogate's value is q and its gradient D. The wrapped estimator gives ∇P for an indicator
    that a Gaussian kernel has smoothed, so this is the pathwise, the score or the black-box form.
    D is an average over recent calls: the optimizer's gain must decay faster than γ, as it does
    with `power=1`. See Hu, Peng, Zhang and Zhang, "A stochastic approximation method for
    simulation-based quantile optimization".

    Where the level falls on a tie of the ranked costs, the tied value is an atom. It is then the
    quantile, and D follows the derivative of the tied costs. It warns if that is zero, and
    refuses if the atom moves and the runs are too short to find it.

    Args:
        estimator: Any simulation estimator that suits the objective.
        params: The tensors that the quantile is differentiated by, or a module. No other tensor
            gets a gradient from it.
        level: The α above.
        tracker_gain: The β above, or a schedule of it.
        gradient_gain: The γ above, or a schedule of it.
        bandwidth: The kernel's width, or a schedule of it. All three are in the costs' units, and
            by default find their own scale.

    Examples:
        >>> scale = torch.tensor(1.0, requires_grad=True)
        >>> def loss(sim):
        ...     return sim.sample(torch.distributions.Normal(0.0, scale), (sim.n,))
        >>> estimator = sa.Quantile(sa.Pathwise(replications=4000, seed=0), [scale], 0.9)
        >>> for _ in range(20):
        ...     value_at_risk = estimator(loss)
        >>> value_at_risk.backward()
        >>> round(value_at_risk.item(), 1), round(scale.grad.item(), 1)
        (1.3, 1.3)
    """

    checkpointed: tuple[str, ...] = ("_gradient", "_separation")

    def __init__(
        self,
        estimator: SimulationEstimator,
        params: Params,
        level: float,
        *,
        tracker_gain: Schedule | None = None,
        gradient_gain: Schedule | None = None,
        bandwidth: Schedule | None = None,
    ) -> None:
        self.level = check_number("level", level, above=0, below=1)
        self.gradient_gain, self.bandwidth = gradient_gain, bandwidth
        self._given(step=1)
        self._sources = as_sources(params)
        self._params()
        super().__init__(estimator, [self.level], tracker_gain)
        # A row for each column of the costs, over all the parameters' coordinates.
        self._gradient: Tensor | None = None
        # How far apart the perturbed runs have lately been, for each column.
        self._separation: Tensor | None = None
        self._guard = AtomGuard(type(self).__name__)

    def _params(self) -> list[Tensor]:
        params = trainable(self._sources)
        refuse_sharded("Quantile", params, self._sources)
        return params

    def _blank_state(self) -> dict[str, Any]:
        return super()._blank_state() | {"_gradient": None, "_separation": None}

    def _value(self, sample: Sample, thresholds: np.ndarray) -> Tensor:
        return pooled(self._on_atoms(thresholds, self._atoms(sample)), sample)

    def _atoms(self, sample: Sample) -> Atoms:
        atoms = find_atoms(sample, self._fitted(sample), min(self.level, 1 - self.level))
        if layout_of(sample).perturbed and not atoms.per_run:
            # Only a run's own quantile shows how far its perturbation has moved the atom.
            atoms.unplaced |= set(atoms.rankings)
            atoms.rankings.clear()
        if atoms.unplaced and atoms.runs.shape[2] > 1:
            # The kernel follows costs without noise, so equal ones are no cause for a refusal.
            equal = set(np.flatnonzero((np.ptp(atoms.runs, axis=2) == 0).all(0)).tolist())
            atoms.undecided |= equal
            atoms.unplaced -= equal
            atoms.vanished -= equal
        self._guard.check_placed(atoms, self.estimator.check)
        return atoms

    def _on_atoms(
        self, thresholds: np.ndarray, atoms: Atoms, run: np.ndarray | None = None
    ) -> np.ndarray:
        """The thresholds, moved onto their atoms in `run`, or by default in the whole call."""
        thresholds, levels = thresholds.copy(), self._tracker.levels
        runs = atoms.runs if run is None else run[None]
        for stream in atoms.rankings:
            thresholds[stream] = np.mean([atoms.quantiles(stream, levels, each) for each in runs])
        return thresholds

    def _with_atoms(
        self, sample: Sample, atoms: Atoms, quantiles: np.ndarray, terms: Transform, rates: Tensor
    ) -> tuple[Transform, Tensor]:
        """The kernel's terms and rates, with the atoms' own in the streams that have one."""
        if not atoms.rankings:
            return terms, rates
        is_smooth = like(np.isin(range(len(quantiles)), list(atoms.rankings)), rates) == 0
        is_smooth = is_smooth.view(rates.shape[1:])
        layout = layout_of(sample)
        # An atom needs no average over calls, but a batch's examples must all count alike.
        count = is_smooth.expand_as(rates).sum(layout.pooled_dims)
        gain = ((rates * is_smooth).sum(layout.pooled_dims) / count).where(count > 0, 1)

        def mixed(costs: Tensor) -> Tensor:
            on_atoms = gain * self._atom_terms(costs, atoms, quantiles)[0]
            return terms(costs).where(is_smooth, on_atoms)

        weights = self._atom_terms(sample.costs, atoms, quantiles)[1]
        return mixed, rates.where(is_smooth, gain * weights)

    def _atom_terms(
        self, costs: Tensor, atoms: Atoms, quantiles: np.ndarray
    ) -> tuple[Tensor, Tensor]:
        """Terms whose mean changes as the atoms do, and the weight of each cost in them.

        They are equal within a run, so that a change of the atoms' probability counts for nothing.
        """
        run = as_rows(costs)
        own, weights = self._on_atoms(quantiles, atoms, run), np.zeros_like(run)
        for stream in atoms.rankings:
            below, through = atoms.shares(stream, own[stream], run)
            if through > below:
                weights[stream] = (run[stream] == own[stream]) / (through - below)
        tied = like(weights.T, costs).view(costs.shape)
        moved = like(own - quantiles, costs).view(costs.shape[1:])
        return moved + tied * (costs - costs.detach()), tied

    def _adjusted(self, sample: Sample) -> Sample:
        """Take the known trend out of perturbed runs, or it would carry them past the kernel."""
        if layout_of(sample).perturbed:
            self._guard.check_slope(self._unmoved(sample))
        if self._gradient is None:
            return sample
        params = self._params()
        parts = self._known(params).split([as_real(param).numel() for param in params], dim=1)
        return detrended(sample, dict(zip(params, parts)))

    def _unmoved(self, sample: Sample) -> list[int]:
        """The columns whose level lies on the same atom in all the perturbed runs."""
        atoms = find_atoms(sample, self._fitted(sample), min(self.level, 1 - self.level))
        if not atoms.per_run:
            return []
        runs, levels = [as_rows(run) for run in layout_of(sample).runs[1:]], self._tracker.levels
        unmoved = [
            stream
            for stream in atoms.rankings
            if np.ptp([atoms.quantiles(stream, levels, run) for run in runs]) == 0
        ]
        return _whole_columns(unmoved, sample)

    def _surrogate(self, sample: Sample, tracker: Tracker) -> tuple[Tensor, dict[str, Any]]:
        params, costs, layout = self._params(), sample.costs, layout_of(sample)
        threshold = like(tracker.current, costs).view(costs.shape[1:])
        apart = _separation(sample)
        separation = apart if self._separation is None else self._separation.to(apart)
        gain, width = self._gain_and_width(sample, tracker, separation)

        def exceeding(values: Tensor) -> Tensor:
            return gain * (torch.special.ndtr((values - threshold) / width) - (1 - self.level))

        kernel = (-0.5 * ((costs - threshold) / width) ** 2).exp() / (width * math.tau**0.5)
        atoms = self._atoms(sample)
        quantiles = self._on_atoms(tracker.current, atoms)
        terms, rates = self._with_atoms(sample, atoms, quantiles, exceeding, gain * kernel)
        pull = mean_over_ranks(self._jacobian(sample.mean(terms), params))
        rate = mean_over_ranks(rates.mean(layout.pooled_dims)).view(-1, 1).to(pull)
        known = torch.zeros_like(pull) if self._gradient is None else self._known(params)
        # Detrended runs have already answered for the density's term.
        is_owed = flatten(torch.full_like(as_real(p), p not in layout.perturbed) for p in params)
        error = pull - rate * known * is_owed
        gradient = known + error / (rate * max(layout.coordinates_per_direction, 1)).clamp(min=1)
        if current_pairing():
            gradient = self._own_gradient(sample, params) if layout.perturbed else pull / rate
        if not layout.perturbed:
            columns = _whole_columns(list(atoms.rankings), sample)
            self._guard.check_slope([c for c in columns if not gradient[c].any()])
        point = flatten(map(first_order_only, params))
        value = pooled(quantiles, sample)
        change = (gradient @ (point - point.detach())).view(value.shape)
        changes = {"_gradient": gradient, "_separation": separation.lerp(apart, 0.2)}
        return value + moved_like(change, value), changes

    def _own_gradient(self, sample: Sample, params: list[Tensor]) -> Tensor:
        """The difference between the perturbed runs' own quantiles."""

        def own_quantile(costs: Tensor) -> Tensor:
            rank = min(math.ceil(self.level * len(costs)), len(costs))
            return costs.kthvalue(rank, dim=0).values.expand_as(costs)

        return mean_over_ranks(self._jacobian(sample.mean(own_quantile), params))

    def _gain_and_width(
        self, sample: Sample, tracker: Tracker, separation: Tensor
    ) -> tuple[Tensor | float, Tensor | float]:
        costs, tail = sample.costs, float(tail_shares(tracker.levels)[0])
        # Below the costs' own rounding there is nothing to resolve.
        own = np.maximum(tracker.survey[0], 1e-6 * np.abs(tracker.current) + 1e-18)
        # Runs that are far apart saturate the indicator, and need a gain to match.
        sparsity = like(own, costs).view(costs.shape[1:]).maximum(separation / tail)
        share = 0.5 * newton_share(self.level, tracker.count, len(costs), power=0.55)
        share = min(float(share), 0.5 / layout_of(sample).coordinates_per_direction)
        kernel_share = tail * decay_factor(10 * tail * tracker.count + 1, 0.2, 0)
        if (pairing := current_pairing()) and pairing.pooled:
            # Its bias must be small beside the error of all the calls, but it needs a few costs.
            narrow = tail * smoothing_share(pairing.pooled, is_even=False)
            kernel_share = min(kernel_share, max(narrow, 2 / len(costs)))
        gain, width = self._given(self._tracker.updates + 1)
        return gain or sparsity * share, width or sparsity * kernel_share

    def _jacobian(self, chances: Tensor, params: list[Tensor]) -> Tensor:
        rows = []
        for chance in chances.reshape(-1):
            # The graph is kept for what was computed outside the objective, such as theta.exp().
            grads = torch.autograd.grad(chance, params, retain_graph=True, allow_unused=True)
            if all(grad is None for grad in grads):
                raise ValueError(
                    "Invalid params: the costs depend on none of them. Pass the tensors that the "
                    "objective uses."
                )
            rows.append(
                flatten(torch.zeros_like(p) if g is None else g for p, g in zip(params, grads))
            )
        return torch.stack(rows)

    def _known(self, params: list[Tensor]) -> Tensor:
        assert self._gradient is not None
        coordinates = _coordinates(params)
        if self._gradient.shape[1] != coordinates:
            raise ValueError(
                f"Invalid params with {coordinates} coordinates, after {self._gradient.shape[1]}. "
                "Build a new Quantile when the trainable parameters change."
            )
        return self._gradient.to(params[0].device)

    def _check_loaded(self, attributes: Fields) -> None:
        super()._check_loaded(attributes)
        try:
            coordinates = _coordinates(self._params())
        except ValueError:
            return  # A model that is frozen for serving has no use for the gradient.
        if (gradient := attributes["_gradient"]) is not None and gradient.shape[1] != coordinates:
            raise ValueError(
                f"The checkpoint's gradient has {gradient.shape[1]} coordinates, but params has "
                f"{coordinates}. Build the Quantile on the same trainable parameters, then load."
            )

    def _given(self, step: int) -> list[float | None]:
        schedules = {"gradient_gain": self.gradient_gain, "bandwidth": self.bandwidth}
        return [
            None if schedule is None else check_number(name, value_at(schedule, step), above=0)
            for name, schedule in schedules.items()
        ]


def _coordinates(params: list[Tensor]) -> int:
    return sum(as_real(param).numel() for param in params)


def _whole_columns(streams: list[int], sample: Sample) -> list[int]:
    """The columns of the costs that have every example among these streams."""
    count = sample.costs.shape[len(layout_of(sample).pooled_dims) :].numel()
    is_among = np.isin(range(sample.costs.shape[1:].numel()), streams)
    return np.flatnonzero(is_among.reshape(-1, count).all(0)).tolist()


def _separation(sample: Sample) -> Tensor:
    """The mean distance of the perturbed runs' means from their centre."""
    layout = layout_of(sample)
    runs = layout.runs[1:] if layout.perturbed else [sample.costs]
    means = torch.stack([run.detach().mean(layout.pooled_dims) for run in runs])
    return (means - means.mean(0)).abs().mean(0)
