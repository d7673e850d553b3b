"""Following a run's values, to find where autograd silently loses a gradient.

Each tensor carries the marks of those that it was computed from. What it finds are suspects, which
the estimator's guards then try by replays.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch import distributions as td
from torch.utils.weak import WeakIdKeyDictionary

from torchsa.core.lines import Line, callers, is_compiled, is_in_custom_function, users_line
from torchsa.core.torch_internals import has_storage, outside_vmap, view_base
from torchsa.simulation.draws import laws
from torchsa.simulation.simulation import Simulation
from torchsa.simulation.trace import Drawn, Site, Trace
from torchsa.simulation.watch.jumps import is_real, jumping_results
from torchsa.simulation.watch.kinks import is_kink
from torchsa.simulation.watch.mode import Operation, tensors_in
from torchsa.simulation.watch.rows import mixing_of


class Finding(NamedTuple):
    """An operation that may lose a gradient.

    Its `kind` is "jump", "exit" (from torch, or from the graph), "draw" (outside `sim`), "hidden"
    (a draw without grad mode), "underflow", "kink" (which loses the second derivative), or one of
    the ways to mix cells that `mixing_of` tells apart.
    """

    kind: str
    operation: str
    line: Line


# The other marks. A tensor was computed from: any noise; a draw of `sim`; a draw whose gradient
# credits its own cell alone; a draw that underflowed; a tensor that was detached from its graph; a
# tensor that needs a gradient.
_RANDOM, _DRAWN, _CREDITED = "random", "drawn", "credited"
_UNDERFLOWED, _DETACHED, _MOVED = "underflowed", "detached", "moved"
Marks = frozenset[Finding | str]
_NONE: Marks = frozenset()
# A run with no credited draw has no graph to hold its draws, so nor should its inspection.
_KEPT_NUMBERS = 2**22
# Clamping a smaller share of the draws moves a logarithm's mean by under 1%.
_UNDERFLOWS = 0.005


class Inspection:
    """The observer of one run.

    Args:
        cells: The leading shape of the run's draws and costs.
        follows_jumps: Whether the estimator accounts for jumps, by replaying single rows.
        perturbs: Whether it takes differences, to which a detached tensor is a constant.

    Attributes:
        findings: The suspects, in order.
        reached: Those whose marks came to the costs, a law or the state. Others may have done so
            unseen, through Python or as the length of a masked tensor.
        noisy: The jumps and exits that noise is known to reach.
        sources: By id, the tensors from outside the run that need a gradient.
        draws: By line, for each visit: the value, its law's tensors, and whether it is credited.
            `None` if a long run made so many before its first credited one that they were
            not kept.
        has_random_operations: Whether torch drew numbers outside `sim`.
        has_shifting_noise: Whether a change in one cell may shift those numbers in the others.
        has_compiled_code: Whether it met code for `torch.compile`, which a watch runs uncompiled.
        has_followed_jumps: Whether the estimator accounted for some jump.
        ambiguous_levels: The thresholds whose first dimension only matched the count of rows.
    """

    def __init__(self, cells: tuple[int, ...], follows_jumps: bool, perturbs: bool) -> None:
        self.cells, self._follows_jumps, self._perturbs = cells, follows_jumps, perturbs
        self.findings: dict[Finding, None] = {}
        self.reached: set[Finding | str] = set()
        self.noisy: set[Finding] = set()
        self.sources: dict[int, Tensor] = {}
        self.has_shifting_noise = False
        self.draws: dict[Line, list[tuple[Tensor, list[Tensor], bool]]] | None = {}
        self.has_random_operations = self.has_compiled_code = self.has_followed_jumps = False
        self.ambiguous_levels: set[Line] = set()
        self._room: float = _KEPT_NUMBERS
        self._marks = WeakIdKeyDictionary()
        # For indices, the tensor that they order. Picking from that one is continuous.
        self._ordered = WeakIdKeyDictionary()
        # Detached numbers that left torch. They were only logged, unless some come back.
        self._departures: list[Finding] = []
        # Jumps in the noise of `sim`, which no declared likelihood can account for.
        self._in_draws: set[Finding] = set()

    def operation(self, operation: Operation, result: Any) -> None:
        name, facts, outputs = operation.name, operation.facts, tensors_in(result)
        self.has_random_operations |= bool(facts.draws)
        self.has_compiled_code = self.has_compiled_code or is_compiled(operation.frame)
        if facts.reads == "none" and not facts.draws:
            return
        inputs = [outside_vmap(tensor) for tensor in self._inputs(operation)]
        marks = self._read(inputs)
        if outputs and (facts.draws or "dropout" in name):
            is_ragged = outputs[0].numel() % math.prod(self.cells) != 0
            self.has_shifting_noise |= is_ragged or (facts.draws == "given" and _CREDITED in marks)
        if self._departures and _brings_numbers_in(operation, inputs):
            self._count(self._departures)
        if not outputs and facts.leaves:
            self._exit(operation, inputs, marks)
        elif outputs or name == "setitem":
            self._follow(operation, inputs, result, marks)

    def draw(self, site: Site, drawn: Drawn) -> None:
        marks = self._read(laws.tensors(site.law) + tensors_in(site.level))
        self._reach(marks)
        if not torch.is_grad_enabled() and (site.moves or _DETACHED in marks):
            marks |= self._suspect("hidden", laws.name_of(site.law), site.line)
        if site.is_level_by_row and _DRAWN not in marks:
            self.ambiguous_levels.add(site.line)
        # A flip replays its row alone, so there every draw must keep to its own cell.
        is_credited = drawn.has_terms or self._follows_jumps
        marks |= {_RANDOM, _DRAWN, _CREDITED} if is_credited else {_RANDOM, _DRAWN}
        marks |= {_UNDERFLOWED} if _underflows(site.law, drawn.value) else _NONE
        self._add(tensors_in([drawn.value, drawn.below]), marks)
        self._room = math.inf if is_credited else self._room - drawn.value.numel()
        if self._room < 0 or self.draws is None:
            self.draws = None
        else:
            law = [tensor.clone() for tensor in laws.defining_tensors(site.law)]
            self.draws.setdefault(site.line, []).append(
                (drawn.value.detach().clone(), law, is_credited)
            )

    def finish(self, trace: Trace) -> None:
        """Count what reached the costs, and forgive what `sim.score` has declared."""
        self._reach(self._marks_of([trace.costs, *tensors_in(list(trace.state.values()))]))
        if trace.has_outside_streams:
            self._count(self._departures)
        declared = self._marks_of(part.log_prob for part in trace.declared)
        draws = {finding for finding in self.findings if finding.kind == "draw"}
        # Tokens that went through a string have lost their mark, so any draw may be the one.
        forgiven: set[Finding | str] = set()
        forgiven |= (draws & declared or draws) if trace.declared else set()
        forgiven |= {mark for mark in declared if _is_a(mark, "jump")} - self._in_draws
        self.findings = {finding: None for finding in self.findings if finding not in forgiven}
        self._count(mark for mark in declared if _is_a(mark, "kink"))

    def _inputs(self, operation: Operation) -> list[Tensor]:
        """The tensors whose values the result can jump or move with."""
        inputs = operation.inputs()
        match operation.facts.reads:
            case "none":
                return []
            case "first":
                return inputs[:1]
            case "rest":
                return inputs[1:]
            case "picked":
                return [tensor for tensor in inputs if self._ordered.get(tensor) is not inputs[0]]
        return inputs

    def _read(self, tensors: list[Tensor]) -> Marks:
        """Their marks. One that needs a gradient and has none was not made in this run."""
        marks = _NONE
        for tensor in tensors:
            own = self._marks_of([tensor])
            if tensor.requires_grad and not own:
                self.sources[id(tensor)], own = tensor, frozenset([_MOVED])
            marks |= own
        return marks

    def _follow(
        self, operation: Operation, inputs: list[Tensor], result: Any, marks: Marks
    ) -> None:
        name, facts = operation.name, operation.facts
        outputs = operation.inputs()[:1] if operation.is_in_place else tensors_in(result)
        outputs = [outside_vmap(output) for output in outputs]
        needs_gradient = any(tensor.requires_grad for tensor in inputs)
        if facts.draws:
            marks = self._random(operation, inputs, marks)
        elif needs_gradient and (facts.leaves == "graph" or not torch.is_grad_enabled()):
            marks |= _NONE if self._perturbs else {_DETACHED}
        if _UNDERFLOWED in marks and _is_singular(operation):
            marks |= self._suspect("underflow", name, users_line())
        line = operation.line if inputs and marks else None
        if line is not None and not facts.draws:
            is_tracked = needs_gradient and torch.is_grad_enabled()
            if _CREDITED in marks and (kind := self._mixing(operation, inputs, outputs)):
                marks |= {Finding(kind, name, line)}
            if is_tracked and self._is_random(inputs, marks) and is_kink(operation, self.cells[0]):
                marks |= {Finding("kink", name, line)}
            if is_tracked or (_DETACHED in marks and any(map(is_real, inputs))):
                self._find_loss(operation, inputs, result, marks, is_tracked)
        if facts.is_view and inputs and inputs[0] in self._ordered:
            self._ordered[outputs[0]] = self._ordered[inputs[0]]
        self._add(outputs, marks)
        if operation.is_in_place:
            self._add(tensors_in([view_base(output) for output in outputs]), marks)

    def _random(self, operation: Operation, inputs: list[Tensor], marks: Marks) -> Marks:
        if (draw := _outside_draw(operation, inputs, marks)) is None:
            return marks | {_RANDOM}
        self._count([draw])
        # The draw stands for whatever shaped its law, such as a top-k.
        kept = frozenset(mark for mark in marks if isinstance(mark, str) or _is_a(mark, "draw"))
        return kept | {draw, _RANDOM, _CREDITED}

    def _find_loss(
        self,
        operation: Operation,
        inputs: list[Tensor],
        result: Any,
        marks: Marks,
        is_tracked: bool,
    ) -> None:
        name, line = operation.name, operation.line
        assert line is not None
        if is_tracked and operation.facts.leaves == "copy" and not result.requires_grad:
            self._add([result], frozenset([Finding("exit", name, line)]))
        self.has_followed_jumps |= operation.is_followed
        # With no noise in it, a jump has no density, and so a slope of 0 that is right.
        if operation.is_followed or (self._follows_jumps and not self._is_random(inputs, marks)):
            return
        jumping = jumping_results(operation, result)
        if jumping and (is_tracked or not is_in_custom_function()):
            jump = Finding("jump", name, line)
            self._add(map(outside_vmap, jumping), frozenset([jump]))
            self._in_draws |= {jump} if _DRAWN in marks else set()
            self._note_noise(jump, inputs, marks)
            if operation.facts.indices:
                self._ordered[jumping[0]] = inputs[0]
            elif is_tracked:
                self._count([jump])

    def _exit(self, operation: Operation, inputs: list[Tensor], marks: Marks) -> None:
        if (line := operation.line) is None:
            return
        name = operation.name
        if torch.is_grad_enabled():
            if any(tensor.requires_grad for tensor in inputs):
                self._suspect("exit", name, line)
                self._note_noise(Finding("exit", name, line), inputs, marks)
            elif _DETACHED not in marks:
                self._count(mark for mark in marks if _is_a(mark, "jump"))
            elif any(map(is_real, inputs)) and not any(_is_a(mark, "draw") for mark in marks):
                self._departures.append(Finding("exit", name, line))
        # Truths and whole numbers steer loops and sizes, which is no mixing in itself.
        if _CREDITED in marks and (self._follows_jumps or operation.facts.leaves != "whole"):
            self._suspect("blend", name, line)

    def _mixing(
        self, operation: Operation, inputs: list[Tensor], outputs: list[Tensor]
    ) -> str | None:
        credited = [tensor for tensor in inputs if _CREDITED in self._marks_of([tensor])]
        return mixing_of(operation, credited, outputs, self.cells)

    def _note_noise(self, finding: Finding, inputs: list[Tensor], marks: Marks) -> None:
        """Data that differ from cell to cell were drawn too, if not in this run."""
        width = len(self.cells)
        tables = [
            tensor.flatten(0, width - 1) if tensor.shape[:width] == self.cells else tensor
            for tensor in inputs
            if id(tensor) not in self.sources
            and (tensor.shape[:width] == self.cells or tensor.shape[:1] == self.cells[1:] != ())
        ]
        if _RANDOM in marks or any((table != table[0]).any() for table in tables):
            self.noisy.add(finding)

    def _is_random(self, inputs: list[Tensor], marks: Marks) -> bool:
        """A kink or a jump matters if noise crosses it. NumPy's noise shows only by its rows."""
        return _RANDOM in marks or any(self.cells[0] in (1, *tensor.shape) for tensor in inputs)

    def _marks_of(self, tensors: Iterable[Tensor]) -> Marks:
        marks = _NONE
        for tensor in tensors:
            marks |= self._marks.get(tensor, _NONE)
            if (base := view_base(tensor)) is not None:
                marks |= self._marks.get(base, _NONE)
        return marks

    def _add(self, tensors: Iterable[Tensor], marks: Marks) -> None:
        for tensor in tensors if marks else ():
            # A parameter is what it is, whatever an operation has handed back.
            if not (tensor.is_leaf and tensor.requires_grad and view_base(tensor) is None):
                self._marks[tensor] = self._marks.get(tensor, _NONE) | marks

    def _suspect(self, kind: str, operation: str, line: Line) -> Marks:
        self._count(marks := frozenset([Finding(kind, operation, line)]))
        return marks

    def _reach(self, marks: Marks) -> None:
        self.reached |= marks
        self._count(marks)

    def _count(self, marks: Iterable[Finding | str]) -> None:
        found = sorted(mark for mark in marks if isinstance(mark, Finding))
        self.findings.update(dict.fromkeys(found))


def _is_a(mark: Finding | str, kind: str) -> bool:
    return isinstance(mark, Finding) and mark.kind == kind


_DRAWING = ("sample", "rsample", "threshold")


def _brings_numbers_in(operation: Operation, inputs: list[Tensor]) -> bool:
    given = [part for each in operation.args for part in (each if type(each) is tuple else [each])]
    if any(isinstance(part, np.ndarray) for part in given):  # As an index, or beside an operator.
        return True
    if operation.facts.leaves == "copy" or operation.name in ("asarray", "getitem"):
        return any(isinstance(part, list) for part in given)
    # `from_numpy` is not shown, but its result borrows its memory.
    borrowed = (t for t in inputs if not t.requires_grad and t.layout is torch.strided)
    return any(has_storage(t) and not t.untyped_storage().resizable() for t in borrowed)


def _underflows(law: td.Distribution, value: Tensor) -> bool:
    if not isinstance(laws.root(law), td.Gamma | td.Beta | td.Dirichlet) or not value.numel():
        return False
    kind = torch.finfo(value.dtype)
    # A Gamma draw is clamped before it is divided by its rate.
    is_clamped = value <= kind.tiny / kind.eps
    is_clamped |= isinstance(laws.root(law), td.Beta) & (1 - value <= kind.eps)
    return bool(is_clamped.float().mean() > _UNDERFLOWS)


def _is_singular(operation: Operation) -> bool:
    """Whether it magnifies the difference between numbers near 0, and is given such numbers."""
    if not operation.facts.is_singular:
        return False
    power = operation.argument(1, "exponent") if "pow" in operation.name else 0
    if isinstance(power, int | float) and power >= 0.25:  # Its root of the floor is still tiny.
        return False
    value = operation.inputs()[-1 if operation.name == "xlogy" else 0].detach()
    value = value + 1 if operation.name == "log1p" else value
    is_tiny = value.is_floating_point() and value.abs() <= 2 * torch.finfo(value.dtype).eps
    return isinstance(is_tiny, Tensor) and bool(is_tiny.float().mean() > _UNDERFLOWS)


def _outside_draw(operation: Operation, inputs: list[Tensor], marks: Marks) -> Finding | None:
    """The finding, if this draws from a law that a parameter moves, and passes no gradient on."""
    frames = [frame for frame in callers() if frame.f_code.co_name in _DRAWING]
    holders = [frame.f_locals.get("self") for frame in frames]
    if any(isinstance(holder, Simulation) for holder in holders):
        return None
    if found := [law for law in holders if isinstance(law, td.Distribution)]:
        is_kept = torch.is_grad_enabled() and laws.has_pathwise_derivative(found[-1])
        is_lost = not is_kept and (laws.survey(found[-1])[0] or _DETACHED in marks)
        name = f"{type(found[-1]).__name__}.sample"
    else:
        is_soft = operation.name == "gumbel_softmax" and not operation.argument(2, "hard")
        moves = any(tensor.requires_grad for tensor in inputs) or _DETACHED in marks
        is_lost = operation.facts.draws == "given" and moves and not is_soft
        name = operation.name
    return Finding("draw", name, users_line()) if is_lost else None
