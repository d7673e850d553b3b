"""The estimator that chooses for itself."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsa.core.costs import SimulationError, check_finite
from torchsa.core.lines import definition_line
from torchsa.core.modules import repeated_runs
from torchsa.core.ranks import world_size
from torchsa.core.statistics import smoothing_share
from torchsa.estimators import replays
from torchsa.estimators.auto import checks, spreads, unbatched
from torchsa.estimators.auto.checks import STRAY
from torchsa.estimators.auto.choice import Choice, checked_methods
from torchsa.estimators.auto.explanation import Explanation, ExplanationRow, merged
from torchsa.estimators.auto.survey import FlipPlan, Survey
from torchsa.estimators.auto.taped import TapedCall
from torchsa.estimators.baselines import ScoreBaseline
from torchsa.estimators.call import Objective
from torchsa.estimators.methods import pathwise
from torchsa.estimators.orders import refuse_second
from torchsa.estimators.sample import Sample
from torchsa.estimators.simulation import CountSchedule
from torchsa.estimators.surrogate import ContrastTerms
from torchsa.estimators.traced import ReplayingEstimator
from torchsa.saving.saved_state import Fields, migration
from torchsa.simulation.draws.noise import CannotStack, RecordedNoise, RowwiseNoise
from torchsa.simulation.run import Compiling
from torchsa.simulation.trace import Trace
from torchsa.simulation.watch.crossings import JumpFlipper, JumpKey, JumpRecorder

# For each replication. Past it, more replications serve about as well as more replays.
_REPLAYS = 64
# On a CPU a stacked run is fastest while a typical tensor stays in the cache. Its largest tensor is
# bounded on any device.
_CACHED_NUMBERS, _MOST_NUMBERS = 2**17, 2**24


class Auto(ReplayingEstimator):
    """Differentiate torch code as it is written, jumps and discrete draws included.

        ∇E[Y] = E[∇Y + Σ discrete draws' terms + Σ jumps Kₕ(m) · ∇m · (Y⁺ - Y⁻)]

    A draw is pathwise where its law allows. Discrete draws are replayed at other values if they
    are few, and scored if not. For each comparison, `argmax` or rounding of a tensor that depends
    on the parameters, the rows whose margin m is near zero are replayed on its other side. That
    term's bias is O(h²), and the width h shrinks as replications accumulate. Under `batch=`,
    the examples are draws too. What it cannot follow, it refuses. See Kreikemeyer and Andelfinger,
    "Smoothing methods for automatic differentiation across conditional branches".

    Args:
        methods: For draws with a `name`: `"pathwise"`, `"score"`, `"measure_valued"` or
            `"enumerate"`.
        max_replays: About the most replays of each replication; `None` is 64. Past it, discrete
            draws are scored, and a random subset of the jumps is scaled up.
        max_stacked: As for `MeasureValued`.
        baseline: As for `ScoreFunction`.
        replications, horizon, seed, sampling, check: As for `SimulationEstimator`.

    Examples:
        >>> strike = torch.tensor(0.0, requires_grad=True)
        >>> def digital(sim):
        ...     return sim.sample(torch.distributions.Normal(0.0, 1.0), (sim.n,)) > strike
        >>> estimator = sa.Auto(replications=100_000, seed=0)
        >>> estimator(digital).backward()
        >>> round(strike.grad.item(), 1), [row.method for row in estimator.explain().rows]
        (-0.4, ['none', 'flips'])
    """

    checkpointed: tuple[str, ...] = ("baseline", "_pooled", "_spreads")
    _checkpointed_parts = ("baseline",)
    _follows_jumps = True

    def __init__(
        self,
        methods: Mapping[str, str] | None = None,
        *,
        max_replays: int | None = None,
        max_stacked: int | None = None,
        baseline: str | None = "auto",
        replications: CountSchedule = 1,
        horizon: CountSchedule | None = None,
        seed: int | None = None,
        sampling: str = "independent",
        check: bool = True,
    ) -> None:
        self.methods = checked_methods(methods)
        super().__init__(
            max_replays,
            max_stacked=max_stacked,
            replications=replications,
            horizon=horizon,
            seed=seed,
            sampling=sampling,
            check=check,
        )
        self.baseline = ScoreBaseline(baseline, sampling, self._sizes(step=1)[0])
        # The replications so far, which narrow the kernels.
        self._pooled = 0
        self._spreads: spreads.Spreads = {}
        # The first call's margins, for the second's guard. They change no result.
        self._first_margins: dict[JumpKey, Tensor] = {}
        self._explained: tuple[list[ExplanationRow], FlipPlan, int, int] | None = None

    @migration(from_format=2)
    def _gather_baseline(self, fields: Fields) -> None:
        ScoreBaseline.gather(fields)

    def explain(self) -> Explanation:
        """The last call as a table: each draw and jump, its line, its method, why, and its cost."""
        if self._explained is None:
            raise RuntimeError("Auto has nothing to explain yet. Call it on an objective first.")
        rows, plan, *counts = self._explained
        return Explanation(merged([*rows, *plan.rows()]), *counts)

    def simulate(self, objective: Objective) -> Sample:
        call, allowance = self._call, self.max_replays or _REPLAYS
        pooled = self._pooled + call.replications * world_size()
        share = smoothing_share(call.pooled or pooled, is_even=self.sampling == "sobol")
        if sample := self._taped(share, allowance):
            return sample
        choice = Choice(self.methods, allowance)
        recorder = JumpRecorder(call.cells(), call.is_checked, is_own_loop=not call.is_paired)
        noise = RecordedNoise(call.stream_key(0), self.sampling, self._blocks())
        compiling = Compiling(pathwise.draw, follows_jumps=True, named=self.methods, loops={})
        trace = self._run(objective, choice, noise, interceptor=recorder, compiling=compiling)
        check_finite(trace.costs)
        recorder.finish()
        call.has_corners = recorder.has_corners
        self._check_names(choice.names)
        choice.settle(trace, call.key)
        if call.is_inspection:
            return Sample(trace.costs)
        if not (recorder.sites or (call.joins_steps and recorder.shared)):
            self._require_graph(trace)
        terms = []
        if trace.has_contrasts:
            most = allowance if choice.has_edges else self.max_replays
            terms = replays.chosen_terms(call, trace.contrasts(), most, "Auto")
        used = sum(len(edit.cells) for edit in replays.edits_of(terms)) // math.prod(call.cells())
        rerun = partial(self._jumps, objective)
        survey = Survey(call, recorder.sites, self._spreads, lambda *run: rerun(*run).sites)
        if call.joins_steps:
            survey.find_shared(recorder, rerun)
        for plan in survey.plans(share, most=max(allowance - used, allowance // 4, 1)):
            every = terms + (plan.flipping.terms(first_slot=used) if plan.flipping else [])
            try:
                replayed = self._replayed(objective, trace, noise, every, plan, recorder, compiling)
                break
            except (ValueError, SimulationError):
                if not plan.has_steps:
                    raise
        call.has_steps = plan.has_steps
        if plan.flipping or plan.roundings:
            call.limits.append((1, refuse_second))
        rows = choice.rows + [
            ExplanationRow("sim.score", d.line, "score", "declared") for d in trace.declared
        ]
        call.attributes["_pooled"] = pooled
        call.notes["_explained"] = rows, plan, call.replications, call.evaluations
        return self._sample(trace, self._unbent(trace.costs, replayed, plan, share))

    def _taped(self, share: float, allowance: int) -> Sample | None:
        """The call on its tape. Whatever goes wrong there is left to torch, which says why."""
        call = self._call
        if not (outcome := call.taped(call.stream_key(0), is_whole=True)):
            return None
        check_finite(outcome[0].costs)
        taped = TapedCall(
            call, outcome[0], outcome[1], allowance, is_strict=self.max_replays is not None
        )
        if not (found := taped.replayed(share, self._spreads)):
            return None
        plan, replayed = found
        call.has_steps = plan.has_steps
        call.notes["_explained"] = call.tape.draw_rows, plan, call.replications, call.evaluations
        costs = outcome[0].costs
        return self._sample(Trace.of_costs(costs), self._unbent(costs, replayed, plan, share))

    def _unbent(
        self,
        costs: Tensor,
        replayed: tuple[Tensor, ContrastTerms] | None,
        plan: FlipPlan,
        share: float,
    ) -> tuple[Tensor, ContrastTerms] | None:
        if not (replayed and plan.flipping):
            return replayed
        known = self._call.notes.get("_spreads", self._spreads)
        terms, sums = plan.flipping.unbent(costs, *replayed, share, known.get(spreads.BENDS, {}))
        self._call.notes["_spreads"] = known | {spreads.BENDS: sums}
        return replayed[0], terms

    def _jumps(self, objective: Objective, stream: int, rows: int) -> JumpRecorder:
        """Those of another run."""
        call = self._call
        recorder = JumpRecorder(call.cells(rows), is_own_loop=not call.is_paired)
        choice = Choice(self.methods, allowance=0)
        places = None if rows == call.replications else torch.zeros(rows, dtype=torch.long)
        with repeated_runs([]) as buffers:
            try:
                call.run(objective, choice, call.noise(stream), rows=places, interceptor=recorder)
            finally:
                call.evaluations += rows
                buffers.restore()
        recorder.finish()
        return recorder

    def _check_names(self, names: set[str]) -> None:
        if self._call.step == 1 and (unknown := sorted(self.methods.keys() - names)):
            raise ValueError(
                f"Invalid methods, with the name {unknown[0]!r}, which no draw of the first run "
                f"has. Its names are {sorted(names)}. Give one with sim.sample(..., name=)."
            )

    def _replayed(
        self,
        objective: Objective,
        trace: Trace,
        noise: RecordedNoise,
        terms: list[replays.Term],
        plan: FlipPlan,
        recorder: JumpRecorder,
        compiling: Compiling,
    ) -> tuple[Tensor, ContrastTerms] | None:
        """Make the plan's replays. The terms of shared roundings go into the trace's costs."""
        call = self._call
        is_guarded = self.check and call.is_checked and not call.is_paired
        # A margin that all rows share cannot be flipped in one way for each.
        if plan.flipping and (shared := {s.key for s in recorder.sites if not s.has_rows}):
            trace.is_stackable &= not (plan.has_steps or shared & plan.flipping.keys)

        def replay(rows: Tensor | None, changes: replays.Changes) -> Tensor:
            cells = call.cells(None if rows is None else len(rows))
            flipper = plan.flipping.flipper(cells, changes) if plan.flipping else None
            costs = run(rows, changes, flipper)
            if plan.is_over_examples and is_guarded and changes:
                checks.check_apart(objective, trace.costs, costs, rows, changes)
            return costs

        def whole_run(flipper: JumpFlipper) -> Tensor:
            with repeated_runs([]) as buffers:
                try:
                    return run(None, {}, flipper)
                finally:
                    call.evaluations += call.replications
                    buffers.restore()

        @torch.no_grad()
        def run(
            rows: Tensor | None, changes: replays.Changes, flipper: JumpFlipper | None
        ) -> Tensor:
            method = replays.changed(self._replay_method, changes)
            try:
                costs = call.run(
                    objective,
                    method,
                    RowwiseNoise(noise, rows),
                    rows=rows,
                    interceptor=flipper,
                    compiling=compiling._replace(is_replay=True),
                ).costs
            except Exception as error:
                if rows is not None:  # Such as a Python `if`, which wants one row.
                    raise CannotStack from error
                raise _broken_replay(objective, f"it raised {error!r}") from error
            if flipper and flipper.missed > STRAY * len(costs):
                if rows is not None:
                    raise CannotStack
                raise _unrepeatable(objective)
            if not costs.isfinite().all():
                raise _broken_replay(objective, "its cost was not finite", SimulationError)
            return costs

        if is_guarded:
            self._check_jumps(objective, trace, plan, recorder, whole_run)
        if not (terms or plan.roundings):
            return None
        if call.is_checked:
            self._check_repeats(objective, trace, partial(replay, None, {}))
        size = (self.max_stacked or 0) * call.replications or _stack_size(recorder, trace.costs)
        replayed = replays.replay_terms(call, trace, terms, replay, size) if terms else None
        if plan.roundings:
            trace.costs = trace.costs + plan.roundings.term(trace.costs, whole_run)
        return replayed

    def _check_repeats(self, objective: Objective, trace: Trace, repeat: Any) -> None:
        with repeated_runs([]) as buffers:
            costs = repeat()
            buffers.restore()
        self._call.evaluations += len(costs)
        first = trace.costs.detach()
        if costs.shape != first.shape or checks.differing(costs, first).float().mean() > STRAY:
            raise _unrepeatable(objective)

    def _check_jumps(
        self, objective: Objective, trace: Trace, plan: FlipPlan, recorder: JumpRecorder, run: Any
    ) -> None:
        """Refuse a jump that would count twice, or not at all."""
        call, dense = self._call, plan.flipping.keys if plan.flipping else set()
        checks.check_written(recorder, dense)
        # A running system changes from call to call as data do. And a written slope is meant.
        if call.step > 2 or trace.state or (recorder.written and recorder.written.found):
            return
        left = {key: margin for key, margin in recorder.margins.items() if key not in dense}
        unbatched.check(
            left,
            self._first_margins,
            lambda: self._jumps(objective, 1, call.replications).margins,
            lambda flipper: float((run(flipper) - trace.costs.detach()).abs().sum()),
        )
        call.notes["_first_margins"] = unbatched.kept(left) if call.step == 1 else {}


def _stack_size(recorder: JumpRecorder, costs: Tensor) -> int:
    """The rows of a stacked run."""
    rows = _MOST_NUMBERS / max(recorder.widest, 1)
    if costs.device.type == "cpu":
        rows = min(rows, _CACHED_NUMBERS * recorder.operations / max(recorder.numbers, 1))
    return max(int(rows * len(costs)), 1)


def _unrepeatable(objective: Objective) -> ValueError:
    return ValueError(
        f"Auto replays the objective at {definition_line(objective)}, but it does not repeat "
        "itself on the same random numbers. Take each minibatch before the call, not from an "
        "iterator inside it. Draw through sim.sample or sim.rng, in shapes that no "
        "comparison changes."
    )


def _broken_replay(objective: Objective, fault: str, kind: type = ValueError) -> Exception:
    return kind(
        f"Auto replayed the objective at {definition_line(objective)} with one jump or discrete "
        f"draw changed, and {fault}. Keep both sides of each jump defined a little past it, as "
        "with clamp, and take each minibatch before the call. Or use SPSA."
    )
