"""What the estimators that take differences between perturbed runs have in common."""

import copy
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchsa.core.checks import check_choice, check_flag, check_number
from torchsa.core.costs import as_costs, check_finite
from torchsa.core.devices import moved
from torchsa.core.modules import repeated_runs
from torchsa.core.parameters import Params, as_sources, trainable
from torchsa.core.ranks import mean_over_ranks, world_size
from torchsa.core.schedules import Decay, Schedule, value_at
from torchsa.core.shards import refuse_sharded
from torchsa.core.tensors import as_real, shaped_as, widened
from torchsa.estimators.baselines import leave_one_out
from torchsa.estimators.black_box import BlackBox, submitted_runs
from torchsa.estimators.call import Objective
from torchsa.estimators.differences.term import DifferenceTerm
from torchsa.estimators.hybrid import pathwise_or_score
from torchsa.estimators.sample import Reading, Sample, TracedSample, layout_of
from torchsa.estimators.simulation import CountSchedule, SimulationEstimator
from torchsa.estimators.surrogate import Scores, with_scores
from torchsa.feasible.constraints import Constraint, check_constraint
from torchsa.feasible.probes import Probes
from torchsa.simulation.draws.inversion import BY_REJECTION
from torchsa.simulation.draws.noise import Noise
from torchsa.simulation.draws.sampling import independent_groups
from torchsa.simulation.run import Compiling

# A direction, or a point, by the index of each parameter that it changes.
Changes = dict[int, Tensor]

DEFAULT_PERTURBATION = Decay(0.05, power=1 / 6)

# Up to this size, keeping the probes for the backward pass is cheaper than regenerating them.
_KEPT_COORDINATES = 256


class PerturbedRun(NamedTuple):
    costs: Tensor
    scores: Scores


class Pair(NamedTuple):
    """The positions, among a call's runs, of the two ends of a difference."""

    upper: int
    lower: int
    span: float


class Fitting(NamedTuple):
    """What a door has settled for one parameter: a factor on each step, and a set to stay in."""

    widths: Tensor | None
    constraint: Constraint | None


class PerturbingEstimator(SimulationEstimator):
    """Sums (Y(θ + cΔ) - Y(θ - cΔ)) / 2c · Δ over the directions Δ that a subclass gives."""

    # Only a door's own copy has these. That door also decides what the ranks share.
    _fittings: dict[Tensor, Fitting] | None = None

    def __init__(
        self,
        params: Params,
        perturbation: Schedule = DEFAULT_PERTURBATION,
        *,
        scheme: str = "central",
        common_random_numbers: bool = True,
        constraint: Constraint | None = None,
        replications: CountSchedule = 1,
        horizon: CountSchedule | None = None,
        seed: int | None = None,
        sampling: str = "independent",
        check: bool = True,
    ) -> None:
        self.perturbation = perturbation
        self.scheme = check_choice("scheme", scheme, ("central", "forward"))
        self.common_random_numbers = check_flag("common_random_numbers", common_random_numbers)
        self.constraint = constraint
        self._sources = as_sources(params)
        self._perturbation_at(step=1)
        self._trainable()
        super().__init__(
            replications=replications, horizon=horizon, seed=seed, sampling=sampling, check=check
        )

    def _directions(self, params: list[Tensor]) -> tuple[Callable[[], Iterator[Changes]], float]:
        """A function that yields this call's directions anew, and the weight of each."""
        raise NotImplementedError

    def perturbs(self, params: list[Tensor]) -> bool:
        """Whether all of these are among the tensors that it perturbs."""
        return set(params) <= set(self._trainable())

    def fitted(self, fittings: dict[Tensor, Fitting], perturbation: Schedule) -> Self:
        """A copy that steps so."""
        twin = copy.copy(self)
        vars(twin).update(_fittings=fittings, perturbation=perturbation)
        return twin

    def simulate(self, objective: Objective) -> Sample:
        params = self._trainable()
        if any(param.is_meta for param in params):
            raise ValueError(
                "Invalid params on the meta device. Materialising a module replaces its "
                "parameters: pass the module itself as params."
            )
        self._call.perturbs = True
        size = self._call.stats["perturbation"] = self._perturbation_at(self._call.step)
        directions, weight = self._directions(params)
        fits = [(self._fittings or {}).get(p, Fitting(None, self.constraint)) for p in params]
        centre = [as_real(param.detach()) for param in params]
        centre = [each.project(point) if each else point for point, (_, each) in zip(centre, fits)]

        def probes() -> Iterator[dict[int, Probes]]:
            for direction in directions():
                yield {
                    i: Probes(centre[i], d, size, fits[i].constraint, fits[i].widths)
                    for i, d in direction.items()
                }

        if sum(point.numel() for point in centre) <= _KEPT_COORDINATES:
            probes = list(probes()).__iter__
        pairs: list[Pair] = []
        runs = self._run_arms(objective, params, centre, self._arms(probes(), centre, size, pairs))
        device = params[0].device
        costs = [moved(run.costs, device) for run in runs]
        # One-sided probes would bias the value, so there the unperturbed run gives it alone.
        valued = len(runs) if self.scheme == "central" else 1
        pooled_dims = (0,) if self._call.batch is None else (0, 1)

        baseline = leave_one_out(independent_groups(self.sampling, self._call.replications, 1))

        def surrogate(reading: Reading, _: Tensor, *values: Tensor) -> Tensor:
            # Costs that the device has narrowed are subtracted with all their digits.
            is_narrowed = reading.transform is None and values[0].dtype != runs[0].costs.dtype
            plain = [v.detach() for v in ((run.costs for run in runs) if is_narrowed else values)]
            slopes = [(plain[p.upper] - plain[p.lower]).mean(pooled_dims) / p.span for p in pairs]
            pooled = moved(torch.stack(slopes), device)
            pooled = (pooled if self._fittings else mean_over_ranks(pooled)) * weight
            direct = [
                with_scores(value, run.scores, baseline, reading)
                for run, value in zip(runs[:valued], values)
            ]
            return torch.cat(direct) + DifferenceTerm.apply(pooled, probes, *params)

        def moves() -> Iterator[dict[Tensor, Tensor]]:
            for _, changes in self._arms(probes(), centre, size, []):
                yield {params[i]: widened(point) - centre[i] for i, point in changes.items()}

        sample = TracedSample(torch.cat(costs[:valued]), surrogate, replays=costs)
        layout = layout_of(sample)
        layout.perturbed, layout.moves = set(params), moves
        layout.coordinates_per_direction = sum(map(Tensor.numel, centre)) / len(pairs)
        return sample

    def _arms(
        self,
        probes: Iterator[dict[int, Probes]],
        centre: list[Tensor],
        size: float,
        pairs: list[Pair],
    ) -> Iterator[tuple[str, Changes]]:
        """The name and point of each run to make. It notes in `pairs` which ones to subtract."""
        count = 0
        if self.scheme == "forward":
            yield "", {}
            count += 1
        for number, probe in enumerate(probes):
            yield f"{number}+", {i: ends.upper for i, ends in probe.items()}
            if self.scheme == "forward" and all(_is_centred(probe[i], centre[i]) for i in probe):
                pairs.append(Pair(count, 0, size))
                count += 1
            else:
                yield f"{number}-", {i: ends.lower for i, ends in probe.items()}
                pairs.append(Pair(count, count + 1, 2 * size))
                count += 2

    def _run_arms(
        self,
        objective: Objective,
        params: list[Tensor],
        centre: list[Tensor],
        arms: Iterator[tuple[str, Changes]],
    ) -> list[PerturbedRun]:
        shared = self.common_random_numbers
        originals = [param.data for param in params]
        started: list[Callable[[], PerturbedRun]] = []
        with repeated_runs(params) as buffers, ExitStack() as submitted:
            try:
                for arm, changes in arms:
                    buffers.restore()
                    # Rebinding `.data` never writes to the original values, and leaves the
                    # version alone, so a graph built earlier in the step stays valid.
                    for index, param in enumerate(params):
                        param.data = shaped_as(changes.get(index, centre[index]), param)
                    stream, inverted = (0, BY_REJECTION) if shared else (len(started), ())
                    noise = self._call.noise(stream, inverted)
                    started.append(self._start(objective, noise, arm, submitted))
            finally:
                for param, original in zip(params, originals):
                    param.data = original
            runs = [finish() for finish in started]
            self._check_runs([moved(run.costs, params[0].device) for run in runs])
        return runs

    def _start(
        self, objective: Objective, noise: Noise, arm: str, submitted: ExitStack
    ) -> Callable[[], PerturbedRun]:
        """Begin a run. A black box's runs all go out before the first is waited for."""
        call = self._call
        if not isinstance(objective, BlackBox):
            trace = self._run(
                objective, pathwise_or_score, noise, arm=arm, compiling=Compiling(pathwise_or_score)
            )
            run = PerturbedRun(trace.costs, Scores.of(trace))
            return lambda: run
        if call.sampling != "independent":
            raise ValueError(
                f"Invalid sampling={call.sampling!r} for a BlackBox, which makes its own draws. "
                "Use sampling='independent'."
            )
        sim, opened = call.open(pathwise_or_score, noise, arm)
        trace = opened.trace
        wait = submitted.enter_context(submitted_runs(objective, sim))
        call.record(trace, arm)
        return lambda: PerturbedRun(as_costs(wait(), sim.n, call.batch), Scores.of(trace))

    def _check_runs(self, costs: list[Tensor]) -> None:
        if len({run.shape for run in costs}) > 1:
            raise ValueError(
                f"The objective returned costs of shapes {sorted({tuple(c.shape) for c in costs})} "
                "in one call. Return one shape at every point."
            )
        stacked = torch.stack(costs).detach()
        where = f" within a perturbation of {self._call.stats['perturbation']:g}"
        # Every rank must fail together, or the others would wait for this one for ever.
        is_shared = world_size() > 1 and not self._fittings
        anywhere = mean_over_ranks((stacked * 0).sum()) if is_shared else None
        check_finite(stacked, where)
        if anywhere is not None:
            check_finite(anywhere, f"{where}, on another rank")

    def _perturbation_at(self, step: int) -> float:
        return check_number("perturbation", value_at(self.perturbation, step), above=0)

    def _trainable(self) -> list[Tensor]:
        params = trainable(self._sources)
        refuse_sharded(type(self).__name__, params, self._sources)
        check_constraint(self.constraint, params)
        return params


def _is_centred(probes: Probes, centre: Tensor) -> bool:
    """Whether the upper probe is a full step from the centre, as a forward difference needs."""
    ahead, behind = widened(probes.upper) - centre, centre - widened(probes.lower)
    return bool(((ahead - behind).abs() <= 0.01 * ahead.abs()).all())
