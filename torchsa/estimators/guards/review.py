"""Which guards run on a call, and what they tell the user."""

from functools import partial
from typing import NamedTuple

import torch

from torchsa.core.lines import Line, definition_line
from torchsa.estimators.call import Call, Objective
from torchsa.estimators.guards import extremes, reruns, staleness
from torchsa.simulation.inspection import Finding, Inspection
from torchsa.simulation.noise import Noise
from torchsa.simulation.trace import Trace

_MESSAGES = {
    "jump": (
        "{estimator} cannot see a jump at '{operation}' of a tensor that depends on a parameter. "
        "If the cost jumps there, the gradient is biased: use Auto, SmoothedPathwise with "
        "sim.threshold, SPSA, or ScoreFunction with the parameter inside a distribution. If it "
        "does not, pass check=False."
    ),
    "exit": (
        "{estimator} cannot see a jump or a slope past '{operation}', which takes the numbers of a "
        "tensor that depends on a parameter out of autograd. If the cost uses them, the gradient "
        "is biased: keep them in torch, or use SPSA. If they are only logged, "
        "detach them first."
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
        "The second derivative from {estimator} misses the kink at '{operation}', and is biased if "
        "noise crosses it. Use ScoreFunction with the parameter inside a distribution, mark the "
        "kink with sim.threshold under SmoothedPathwise, or use derivatives(order=2)."
    ),
}
_UNFOLLOWED = (
    "{estimator} cannot follow the jump at '{operation}'. It follows comparisons, argmax, sort and "
    "rounding of tensors that keep their graph and a dimension of sim.n. So do not detach "
    "or flatten the tensor. Write a test as a comparison, a Python `if` or a masked tensor as "
    "torch.where, and in place of `x == x.max()` use argmax. Or use SPSA."
)
_NO_GRAPH = "Give it log-probabilities with a graph, from a forward pass outside torch.no_grad()."


class Memory(NamedTuple):
    """What the guards carry from call to call. It changes no result, so it is not saved.

    Attributes:
        told: The warnings already given, each of which is given once.
        kink: A kink that the last checked call met.
        reuses_graph: Whether part of the graph has been seen to outlive a call.
        has_compiled_code: Whether the objective uses `torch.compile`.
    """

    told: frozenset[tuple[Line, str]] = frozenset()
    kink: Finding | None = None
    reuses_graph: bool = False
    has_compiled_code: bool = False


class Review:
    """The guards of one training call. They look at its first run."""

    def __init__(
        self, estimator: str, call: Call, memory: Memory, inspects: bool, follows_jumps: bool
    ) -> None:
        self._follows_jumps = follows_jumps
        self._estimator, self._call, self._memory = estimator, call, memory
        # Compiled code sits the first call out, and must not wait for the third to be compiled.
        is_compiling = memory.has_compiled_code and call.step == 2
        self._inspects = inspects and call.is_checked and not is_compiling
        self._first: tuple[Objective, Trace] | None = None
        self._warnings: dict[tuple[Line, str], None] = {}

    def inspection(self) -> Inspection | None:
        """The observer for the next run, if it is to have one."""
        is_due = self._inspects and self._first is None and torch.is_grad_enabled()
        call = self._call
        return Inspection(call.cells(), self._follows_jumps, call.perturbs) if is_due else None

    def warn(self, line: Line, message: str) -> None:
        self._warnings[line, message] = None

    def after_run(
        self,
        objective: Objective,
        trace: Trace,
        noise: Noise,
        inspection: Inspection | None,
        rerun: reruns.Rerun,
    ) -> None:
        """The guards that need the parameters as the run had them."""
        for line, message in trace.notices:
            self.warn(line, message)
        if self._first is not None:
            return
        self._first = objective, trace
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
        found: dict[str, list[Finding]] = {kind: [] for kind in _MESSAGES}
        for finding in inspection.findings:
            found[finding.kind].append(finding)
        has_terms = inspection.has_followed_jumps or any(s.drawn.has_terms for s in trace.steps)
        suspects = found["mix"] if has_terms or trace.declared else []
        found["mix"] = reruns.mixing(self._call, trace, inspection, suspects, rerun)
        lost = {
            f.line: f
            for f in (
                *found["exit"],
                *found["jump"],
                *found["draw"],
                *found["hidden"],
                *found["underflow"][:1],
            )
        }
        for finding in (*lost.values(), *found["mix"][:1]):
            if self._follows_jumps:
                reason = _UNFOLLOWED if finding.kind == "jump" else _MESSAGES[finding.kind]
                raise ValueError(f"At {finding.line}: {self._message(finding, reason)}")
            self.warn(finding.line, self._message(finding))
        for line in reruns.ambiguous_thresholds(self._call, inspection, rerun):
            self.warn(
                line,
                f"sim.threshold took a first dimension of {self._call.replications} for the "
                "replications, but it does not follow sim.n, so the model changes with their "
                "count. Give the level a first dimension of sim.n, as in level.expand(sim.n, -1).",
            )
        is_random = inspection.has_random_operations or trace.has_outside_streams
        for line, log_prob in trace.declared:
            # Differences need no graph, as long as each perturbed run makes the draws anew.
            if not log_prob.requires_grad and not (self._call.perturbs and is_random):
                self.warn(
                    line,
                    f"{self._estimator} gets no gradient from the draws that sim.score declares. "
                    + ("Make them inside the objective." if self._call.perturbs else _NO_GRAPH),
                )
        kinks = found["kink"] + extremes.kinked_likelihoods(trace)
        self._memory = self._memory._replace(
            kink=next(iter(kinks), None), has_compiled_code=inspection.has_compiled_code
        )

    def after_call(self) -> Memory:
        """The other guards. It gives the new warnings, and returns the memory for the next call."""
        memory, call = self._memory, self._call
        if self._first is not None and (call.is_checked or memory.reuses_graph):
            objective, trace = self._first
            is_reused = staleness.check(trace, call.key, definition_line(objective))
            memory = memory._replace(reuses_graph=is_reused)
            for line, message in extremes.doubts(trace) if call.is_checked else ():
                self.warn(line, message)
        if memory.kink:
            call.limits.append((1, partial(memory.kink.line.warn, self._message(memory.kink))))
        return self.told(memory)

    def told(self, memory: Memory) -> Memory:
        """Give the warnings that `memory` has not seen, and return it with them."""
        for line, message in self._warnings:
            if (line, message) not in memory.told:
                line.warn(message)
        return memory._replace(told=memory.told.union(self._warnings)) if self._warnings else memory

    def _message(self, finding: Finding, template: str | None = None) -> str:
        template = template or _MESSAGES[finding.kind]
        return template.format(estimator=self._estimator, operation=finding.operation)
