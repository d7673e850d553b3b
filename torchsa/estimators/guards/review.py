"""Which guards run on a call, and what they tell the user."""

import os
import zlib
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import torch

from torchsa.core.lines import Line, definition_line
from torchsa.estimators.call import Call, Objective
from torchsa.estimators.guards import extremes, reruns, staleness
from torchsa.estimators.guards.continuity import costs_jump
from torchsa.estimators.guards.refusal import refuse
from torchsa.estimators.guards.trials import GuardTrial, Rerun
from torchsa.simulation.draws.noise import Noise
from torchsa.simulation.trace import Trace
from torchsa.simulation.watch.inspection import Finding, Inspection
from torchsa.simulation.watch.mode import Place
from torchsa.simulation.watch.operations import TABLE

_MESSAGES = {
    "jump": (
        "{estimator} cannot see a jump at '{operation}' of a tensor that depends on a parameter, "
        "so the gradient is biased: use Auto, SmoothedPathwise with sim.threshold, SPSA, or "
        "ScoreFunction with the parameter inside a distribution."
    ),
    "exit": (
        "{estimator} cannot see a jump or a slope past '{operation}', which takes the numbers of a "
        "tensor that depends on a parameter out of autograd. The cost uses them, so the gradient "
        "is biased: keep them in torch, or use SPSA. If you mean that, pass check=False."
    ),
    "draw": (
        "{estimator} cannot see the draw that '{operation}' makes outside sim, from a law that "
        "depends on a parameter, so the gradient is biased. Draw it with sim.sample, or declare "
        "it with sim.score(log_prob)."
    ),
    "hidden": (
        "{estimator} cannot differentiate the draw from {operation} that sim.sample makes under "
        "torch.no_grad(), so the gradient is biased. Build its law and draw it outside that block."
    ),
    "underflow": (
        "'{operation}' is applied to draws that are too close to the end of their range for their "
        "dtype, and were clamped, so the value and the gradient are biased. Use float64, or a "
        "larger concentration."
    ),
    "mix": (
        "{estimator} credits each cost to its own draws, but at '{operation}' the costs come to "
        "depend on the draws of other replications or examples, so the gradient is biased. Keep "
        "them apart: return each quantity as a column, and combine the estimator's means. Or use "
        "SPSA."
    ),
    "kink": (
        "The second derivative from {estimator} misses the kink at '{operation}', and so is "
        "biased. Use ScoreFunction with the parameter inside a distribution, mark the kink with "
        "sim.threshold under SmoothedPathwise, or use derivatives(order=2)."
    ),
}
_UNFOLLOWED = (
    "{estimator} cannot follow the jump at '{operation}'. It follows comparisons, argmax, sort and "
    "rounding of tensors that keep their graph and a dimension of sim.n. So do not detach "
    "or flatten the tensor. Write a test as a comparison, a Python `if` or a masked tensor as "
    "torch.where, and in place of `x == x.max()` use argmax. Or use SPSA."
)
_UNTRIED = (
    " No replay could show that it is harmless, since the objective fails or does not repeat "
    "itself on the same random numbers. Take each minibatch before the call."
)
_NO_GRAPH = "Give it log-probabilities with a graph, from a forward pass outside torch.no_grad()."
# In the order in which they are named: a bare draw explains the jumps that shape its law.
_LOSSES, _MIXES = ("hidden", "draw", "underflow", "jump", "exit"), ("pool", "mix", "blend")
# A cleared suspect sits out so many checked calls, which makes 256 times the calls. One that too
# few cells have left open sits out one.
_REST, _SHORT_REST, _ENOUGH_CELLS = 8, 1, 64


class GuardMemory(NamedTuple):
    """What the guards carry from call to call.

    Attributes:
        resting: For each cleared suspect, by a digest, the checked calls that it still sits out.
            Only this is saved, since only its replays count as evaluations.
        places: Those of all the operations that have been inspected.
        told: The warnings already given, each of which is given once.
        kink: A kink that the last checked call met.
        reuses_graph: Whether part of the graph has been seen to outlive a call.
        has_compiled_code: Whether the objective uses `torch.compile`.
    """

    resting: Mapping[int, int] = {}
    places: frozenset[Place] = frozenset()
    told: frozenset[tuple[Line, str]] = frozenset()
    kink: Finding | None = None
    reuses_graph: bool = False
    has_compiled_code: bool = False


class Review:
    """The guards of one training call. They look at its first run, and refuse what is wrong.

    Attributes:
        places: Where that run's watch is to note its operations.
    """

    def __init__(
        self, estimator: str, call: Call, memory: GuardMemory, checks: bool, follows_jumps: bool
    ) -> None:
        self._checks, self._follows_jumps = checks, follows_jumps
        self._estimator, self._call, self._memory = estimator, call, memory
        # Compiled code sits the first call out, and must not wait for the third to be compiled.
        is_compiling = memory.has_compiled_code and call.step == 2 and not follows_jumps
        self._inspects = checks and call.is_checked and not is_compiling
        self._first: tuple[Objective, Trace] | None = None
        self._warnings: dict[tuple[Line, str], None] = {}
        self.places: set[Place] | None = set() if checks else None

    def inspection(self) -> Inspection | None:
        """The observer for the next run, if it is to have one."""
        is_due = self._inspects and self._first is None and torch.is_grad_enabled()
        call = self._call
        return Inspection(call.cells(), self._follows_jumps, call.perturbs) if is_due else None

    def is_unseen(self) -> bool:
        """Whether the run just made, though not checked, did what no inspection has seen."""
        return bool(self.places and not self._inspects and self.places - self._memory.places)

    def learn(self, inspected: GuardMemory) -> None:
        """Take what an inspection of the same call has found, but for what would be saved."""
        places = inspected.places.union(self.places or ())
        self._memory = inspected._replace(resting=self._memory.resting, places=places)

    def warn(self, line: Line, message: str) -> None:
        self._warnings[line, message] = None

    def after_run(
        self,
        objective: Objective,
        trace: Trace,
        noise: Noise,
        inspection: Inspection | None,
        rerun: Rerun,
    ) -> None:
        """The guards that need the parameters as the run had them."""
        for line, message in trace.notices:
            self.warn(line, message)
        if self._first is not None:
            return
        self._first, places, self.places = (objective, trace), self.places or set(), None
        if self._call.is_checked and not noise.is_independent and not noise.levels.used:
            self.warn(
                definition_line(objective),
                f"sampling={self._call.sampling!r} changes nothing here. It spreads only draws "
                "made with sim.sample, from a family with a known inverse CDF. Draw them so, or "
                "use sampling='independent'.",
            )
        if inspection is None:
            return
        inspection.finish(trace)
        resting = self._try(trace, inspection, rerun, places)
        self._check_declared(trace, inspection)
        for line in reruns.ambiguous_thresholds(self._call, inspection, rerun):
            refuse(
                line,
                f"sim.threshold took a first dimension of {self._call.replications} for the "
                "replications, but it does not follow sim.n, so the model changes with their "
                "count. Give the level a first dimension of sim.n, as in level.expand(sim.n, -1).",
            )
        # Where a jump was cleared the cost is continuous, but its slope need not be.
        seams = inspection.noisy & inspection.reached
        kinks = [f for f in inspection.findings if f.kind == "kink" or f in seams]
        self._memory = self._memory._replace(
            resting=resting,
            places=self._memory.places | places,
            kink=next(iter(kinks + extremes.kinked_likelihoods(trace)), None),
            has_compiled_code=inspection.has_compiled_code,
        )

    def after_call(self) -> GuardMemory:
        """The other guards. It gives the new warnings, and returns the memory for the next call."""
        memory, call = self._memory, self._call
        if self._first is not None and (call.is_checked or memory.reuses_graph):
            objective, trace = self._first
            is_reused = staleness.check(trace, call.key, definition_line(objective))
            memory = memory._replace(reuses_graph=is_reused)
            for line, message in extremes.doubts(trace) if call.is_checked else ():
                if self._checks:
                    refuse(line, message)
        if memory.kink and self._checks:
            call.limits.append((1, partial(self._refuse, memory.kink, _MESSAGES["kink"])))
        return self.told(memory)

    def told(self, memory: GuardMemory) -> GuardMemory:
        """Give the warnings that `memory` has not seen, and return it with them."""
        for line, message in self._warnings:
            if (line, message) not in memory.told:
                line.warn(message)
        return memory._replace(told=memory.told.union(self._warnings)) if self._warnings else memory

    def _try(
        self, trace: Trace, seen: Inspection, rerun: Rerun, places: set[Place]
    ) -> dict[int, int]:
        """Refuse the first suspect that stands. If none does, return how long each may rest."""
        has_terms = seen.has_followed_jumps or any(step.drawn.has_terms for step in trace.steps)
        kinds = _LOSSES + _MIXES * bool(has_terms or trace.declared)
        found = [finding for kind in kinds for finding in seen.findings if finding.kind == kind]
        # What was cleared in one model says nothing of a model that does something more.
        model = sorted((name, os.path.basename(file), *rest) for name, file, *rest in places)
        start = zlib.crc32(repr(model).encode())
        digests = {f: zlib.crc32(f"{f.kind} {f.operation} {f.line}".encode(), start) for f in found}
        resting = {digest: rest - 1 for digest, rest in self._memory.resting.items() if rest}
        is_few = torch.Size(seen.cells).numel() < _ENOUGH_CELLS
        left = 0 if is_few else _SHORT_REST  # More cells may settle what few left open.
        due = [each for each in found if self._memory.resting.get(digests[each], 0) <= left]
        losses = [finding for finding in due if finding.kind in _LOSSES]
        for finding in losses:
            if finding.kind != "jump" and finding in seen.reached:
                self._refuse(finding, _MESSAGES[finding.kind])
        verdicts: dict[Finding, bool | None] = {}
        if losses:
            trial = GuardTrial(self._call.key, trace, seen, found, rerun)
            verdicts = {finding: self._cleared(finding, trial, seen) for finding in losses}
        if mixing := [finding for finding in due if finding.kind in _MIXES]:
            if verdict := reruns.mixes(self._call, trace, seen, mixing, rerun):
                self._refuse(mixing[0], _MESSAGES["mix"])
            verdicts |= dict.fromkeys(mixing, verdict)
        for finding, verdict in verdicts.items():
            resting[digests[finding]] = _SHORT_REST if verdict is None and is_few else _REST
        return resting

    def _cleared(self, suspect: Finding, trial: GuardTrial, seen: Inspection) -> bool | None:
        """Refuse it, or return `False` if it is harmless and `None` if that is left open."""
        is_jump, is_reached = suspect.kind == "jump", suspect in seen.reached
        message = _UNFOLLOWED if is_jump and self._follows_jumps else _MESSAGES[suspect.kind]
        if trial.plain is None or (is_jump and not trial.sources):
            if is_reached or not is_jump:
                self._refuse(suspect, message + _UNTRIED)
            return None
        if not (is_reached or trial.matters(suspect, is_strict=self._follows_jumps)):
            return False
        # With no noise in it, a step has no density, and so a slope of 0 that is right.
        is_step = is_jump or (suspect.kind == "exit" and TABLE[suspect.operation].leaves == "whole")
        if is_step and not (suspect in seen.noisy or trial.is_random(suspect)):
            return False
        if verdict := not is_jump or costs_jump(trial, suspect):
            self._refuse(suspect, message)
        return verdict

    def _check_declared(self, trace: Trace, seen: Inspection) -> None:
        is_random = seen.has_random_operations or trace.has_outside_streams
        for line, log_prob in trace.declared:
            # Differences need no graph, as long as each perturbed run makes the draws anew.
            if not log_prob.requires_grad and not (self._call.perturbs and is_random):
                refuse(
                    line,
                    f"{self._estimator} gets no gradient from the draws that sim.score declares. "
                    + ("Make them inside the objective." if self._call.perturbs else _NO_GRAPH),
                )

    def _refuse(self, finding: Finding, template: str) -> None:
        refuse(
            finding.line, template.format(estimator=self._estimator, operation=finding.operation)
        )
