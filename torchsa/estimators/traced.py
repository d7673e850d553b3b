"""The estimators that pick a method for each draw of one run, and differentiate its trace."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsa.core.checks import check_count
from torchsa.core.costs import check_finite
from torchsa.estimators import replays
from torchsa.estimators.baselines import Baseline, ScoreBaseline, no_baseline
from torchsa.estimators.call import Objective
from torchsa.estimators.sample import Reading, Sample, TracedSample
from torchsa.estimators.simulation import CountSchedule, SimulationEstimator
from torchsa.estimators.surrogate import ContrastTerms, Scores, with_contrasts, with_scores
from torchsa.simulation.draws.noise import Noise, RecordedNoise, ReplayedNoise
from torchsa.simulation.draws.sampling import independent_groups
from torchsa.simulation.run import Compiling
from torchsa.simulation.trace import Drawn, Site, Trace


class TracedEstimator(SimulationEstimator):
    """A subclass gives `_method`, and for scores a `baseline`."""

    baseline: ScoreBaseline | None = None
    _compiling: Compiling | None = None

    def simulate(self, objective: Objective) -> Sample:
        noise = self._noise()
        trace = self._run(objective, self._method, noise, compiling=self._compiling)
        check_finite(trace.costs)
        if self.baseline is None:  # It has no scores.
            refuse_declared(self, trace)
        self._require_graph(trace)
        return self._sample(trace, self._replays(objective, trace, noise))

    def _sample(self, trace: Trace, replayed: tuple[Tensor, ContrastTerms] | None) -> Sample:
        scores = Scores.of(trace)
        baseline = self._baseline(scores.ahead(trace.costs).detach()) if scores.groups else None
        surrogate = partial(_surrogate, scores, baseline or no_baseline, replayed and replayed[1])
        return TracedSample(trace.costs, surrogate, replays=replayed[:1] if replayed else ())

    def _method(self, site: Site, noise: Noise) -> Drawn:
        """Answer a draw, with one of `methods`."""
        raise NotImplementedError

    def _noise(self) -> Noise:
        return self._call.noise(blocks=self._blocks())

    def _blocks(self) -> int:
        return self.baseline.blocks(self._call.replications) if self.baseline else 1

    def _groups(self) -> Tensor | None:
        """For each row of the costs, its group. Rows of different groups are independent."""
        return independent_groups(self.sampling, self._call.replications, self._blocks())

    def _baseline(self, ahead: Tensor) -> Baseline:
        """The baseline for this call's scores, given the costs still to come at each stage."""
        if self.baseline is None:
            return no_baseline
        return self.baseline.of(self._call, ahead, self._groups, self._remember_mean)

    def _remember_mean(self, mean: Tensor) -> None:
        assert self.baseline is not None
        vars(self)["baseline"] = self.baseline.with_means(mean, self.baseline.later)

    def _replays(
        self, objective: Objective, trace: Trace, noise: Noise
    ) -> tuple[Tensor, ContrastTerms] | None:
        """The costs of the replays that the trace's contrasts need, and where they go."""
        return None

    def _require_graph(self, trace: Trace) -> None:
        if not (trace.costs.requires_grad or trace.log_probs() or trace.has_contrasts):
            raise ValueError(
                f"{type(self).__name__} found no path from a parameter to the cost: the cost has "
                "no graph. Give the parameter requires_grad=True and draw through sim.sample. For "
                "a cost that is a count or an indicator use Auto or ScoreFunction, and for code "
                "outside torch, SPSA."
            )


class ReplayingEstimator(TracedEstimator):
    """Also replays the run for each contrast. A subclass adds `_replay_method`."""

    # Whether a replay's costs keep their graph, as a second derivative needs.
    _replays_with_graph = False

    def __init__(
        self,
        max_replays: int | None = None,
        *,
        max_stacked: int | None = None,
        replications: CountSchedule = 1,
        horizon: CountSchedule | None = None,
        seed: int | None = None,
        sampling: str = "independent",
        check: bool = True,
    ) -> None:
        self.max_replays, self.max_stacked = max_replays, max_stacked
        if max_replays is not None:
            check_count("max_replays", max_replays, at_least=2)
        if max_stacked is not None:
            check_count("max_stacked", max_stacked)
        super().__init__(
            replications=replications, horizon=horizon, seed=seed, sampling=sampling, check=check
        )

    def _replay_method(self, site: Site, noise: Noise) -> Drawn:
        """Answer a draw in a replay, before the replay's changes."""
        return Drawn(noise.sample(site.law, site.shape))

    def _noise(self) -> RecordedNoise:
        return RecordedNoise(self._call.stream_key(0), sampling=self._call.sampling)

    def _replays(
        self, objective: Objective, trace: Trace, noise: Any
    ) -> tuple[Tensor, ContrastTerms] | None:
        if not trace.has_contrasts:
            return None
        call, name = self._call, type(self).__name__
        terms = replays.chosen_terms(call, trace.contrasts(), self.max_replays, name)
        size = replays.capacity(trace, noise, self.max_stacked) * call.replications

        @torch.set_grad_enabled(self._replays_with_graph)
        def replay(rows: Tensor | None, changes: replays.Changes) -> Tensor:
            method = replays.changed(self._replay_method, changes)
            return call.run(objective, method, ReplayedNoise(noise, rows), rows=rows).costs

        return replays.replay_terms(call, trace, terms, replay, size)


def refuse_declared(estimator: TracedEstimator, trace: Trace) -> None:
    """Refuse a run that called `sim.score`."""
    if trace.declared:
        raise ValueError(
            f"{type(estimator).__name__} cannot differentiate the draws that sim.score declares at "
            f"{trace.declared[0].line}. Use Auto, ScoreFunction or Hybrid."
        )


def _surrogate(
    scores: Scores,
    baseline: Baseline,
    terms: ContrastTerms | None,
    reading: Reading,
    values: Tensor,
    *replayed: Tensor,
) -> Tensor:
    total = with_scores(values, scores, baseline, reading)
    return total if terms is None else with_contrasts(total, values, replayed[0], terms)
