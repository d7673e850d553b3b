"""Following a run's values, to find where autograd silently loses a gradient.

Each tensor carries the marks of those that it was computed from. A mark of a fault counts once it
reaches the cost or a law, so a metric that is only logged raises no alarm.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.utils.weak import WeakIdKeyDictionary

from torchsa.core.lines import Line, callers, is_compiled, users_line
from torchsa.core.torch_internals import view_base
from torchsa.simulation import laws, operations
from torchsa.simulation.rows import may_mix_cells
from torchsa.simulation.simulation import Simulation
from torchsa.simulation.trace import Drawn, Site, Trace
from torchsa.simulation.watch import Operation, tensors_in


class Finding(NamedTuple):
    """An operation that may lose a gradient.

    Its `kind` is "jump", "exit" (from torch, or from the graph), "draw" (outside `sim`), "kink"
    (which loses the second derivative) or "mix" (of cells).
    """

    kind: str
    operation: str
    line: Line


# The other marks: computed from a draw, from one whose gradient credits its own cell alone, and
# from a tensor that needed a gradient before it was detached.
_DRAWN, _CREDITED, _DETACHED = "drawn", "credited", "detached"
Marks = frozenset[Finding | str]
_NONE: Marks = frozenset()
# A run with no credited draw has no graph to hold its draws, so nor should its inspection.
_KEPT_NUMBERS = 2**22


class Inspection:
    """An observer of one run.

    Attributes:
        cells: The leading shape of the run's draws and costs.
        findings: What counts, in order.
        draws: By order: each value, its law's tensors, and whether it is credited. `None` if a
            long run made so many before its first credited one that they were not kept.
        has_random_operations: Whether torch drew numbers outside `sim`.
        has_compiled_code: Whether it met code for `torch.compile`, which a watch runs uncompiled.
        ambiguous_levels: The thresholds whose first dimension only matched the count of rows.
    """

    def __init__(self, cells: tuple[int, ...]) -> None:
        self.findings: dict[Finding, None] = {}
        self.draws: dict[int, tuple[Tensor, list[Tensor], bool]] | None = {}
        self._room: float = _KEPT_NUMBERS
        self.has_random_operations = self.has_compiled_code = False
        self.ambiguous_levels: set[Line] = set()
        self.cells = cells
        self._marks = WeakIdKeyDictionary()
        # For indices, the tensor that they order. Picking from that one is continuous.
        self._ordered = WeakIdKeyDictionary()

    def operation(self, operation: Operation, result: Any) -> Any:
        name, outputs = operation.name, tensors_in(result)
        self.has_random_operations |= name in operations.RANDOM
        self.has_compiled_code = self.has_compiled_code or is_compiled(operation.frame)
        if name in operations.SHAPE_ONLY:
            return result
        inputs = self._inputs(operation)
        marks = self._marks_of(inputs)
        if not outputs and name in operations.EXITS:
            self._exit(operation, inputs, marks)
        elif outputs or name == "setitem":
            self._follow(operation, inputs, result, marks)
        return result

    def draw(self, site: Site, drawn: Drawn) -> None:
        inputs = laws.tensors(site.law) + tensors_in(site.level)
        marks = self._marks_of(inputs)
        self._count(marks)
        if site.is_level_by_row and _DRAWN not in marks:
            self.ambiguous_levels.add(site.line)
        marks |= {_DRAWN, _CREDITED} if drawn.has_terms else {_DRAWN}
        self._add(tensors_in([drawn.value, drawn.below]), marks)
        self._room = math.inf if drawn.has_terms else self._room - drawn.value.numel()
        if self._room < 0 or self.draws is None:
            self.draws = None
        else:
            value, *law = (t.detach().clone() for t in (drawn.value, *laws.tensors(site.law)))
            self.draws[site.order] = value, law, drawn.has_terms

    def finish(self, trace: Trace) -> None:
        """Count what reached the costs, and forgive what `sim.score` has declared."""
        self._count(self._marks_of([trace.costs, *tensors_in(list(trace.state.values()))]))
        declared = self._marks_of(part.log_prob for part in trace.declared)
        for finding in list(self.findings):
            is_declared_draw = finding.kind == "draw" and bool(trace.declared)
            if is_declared_draw or (finding.kind == "jump" and finding in declared):
                del self.findings[finding]
        self._count(mark for mark in declared if getattr(mark, "kind", "") == "kink")

    def _inputs(self, operation: Operation) -> list[Tensor]:
        """The tensors whose values the result can jump or move with."""
        inputs = operation.inputs()
        if operation.name in operations.FIRST_ONLY:
            return inputs[:1]
        if operation.name in ("new_full", "new_tensor"):
            return inputs[1:]
        if operation.name in operations.PICKS:
            return [tensor for tensor in inputs if self._ordered.get(tensor) is not inputs[0]]
        return inputs

    def _follow(
        self, operation: Operation, inputs: list[Tensor], result: Any, marks: Marks
    ) -> None:
        outputs = tensors_in(operation.args[0] if operation.is_in_place else result)
        needs_gradient = any(tensor.requires_grad for tensor in inputs)
        is_tracked = needs_gradient and torch.is_grad_enabled()
        if operation.name in operations.RANDOM and (
            draw := _outside_draw(operation, inputs, marks)
        ):
            # The draw stands for whatever shaped its law, such as a top-k.
            self._count([draw])
            marks = frozenset(mark for mark in marks if isinstance(mark, str))
        elif operation.name in operations.DETACHING or not torch.is_grad_enabled():
            marks |= {_DETACHED} if needs_gradient else _NONE
        line = operation.line if marks or needs_gradient else None
        if line is not None:
            if _CREDITED in marks and self._may_mix(operation, inputs, outputs):
                marks |= {Finding("mix", operation.name, line)}
            if is_tracked and operations.is_kink(operation) and self._is_random(inputs, marks):
                marks |= {Finding("kink", operation.name, line)}
            if is_tracked or (_DETACHED in marks and any(map(operations.is_real, inputs))):
                self._find_loss(operation, inputs, result, line, is_tracked)
        if operation.name in operations.VIEWS and inputs and inputs[0] in self._ordered:
            self._ordered[outputs[0]] = self._ordered[inputs[0]]
        self._add(outputs, marks)
        if operation.is_in_place:
            self._add(tensors_in([view_base(output) for output in outputs]), marks)

    def _find_loss(
        self, operation: Operation, inputs: list[Tensor], result: Any, line: Line, is_tracked: bool
    ) -> None:
        name = operation.name
        if jumping := operations.jumping_results(operation, result):
            jump = Finding("jump", name, line)
            self._add(jumping, frozenset([jump]))
            if name in operations.INDICES or "max_pool" in name:
                self._ordered[jumping[0]] = inputs[0]
            elif is_tracked:  # It may reach the cost unseen, as the length of a masked tensor.
                self._count([jump])
        elif is_tracked and name in _COPIES and not result.requires_grad:
            self._add([result], frozenset([Finding("exit", name, line)]))

    def _exit(self, operation: Operation, inputs: list[Tensor], marks: Marks) -> None:
        if (line := operation.line) is None:
            return
        name, is_array = operation.name, operation.name in operations.ARRAY_EXITS
        if torch.is_grad_enabled():
            is_detached = _DETACHED in marks and is_array and name != "tolist"
            if (is_detached and _DRAWN in marks) or any(t.requires_grad for t in inputs):
                self._count([Finding("exit", name, line)])
            if _DETACHED not in marks:
                self._count(mark for mark in marks if getattr(mark, "kind", "") == "jump")
        # Truths and whole numbers steer loops and sizes, which is no mixing in itself.
        if _CREDITED in marks and name not in ("bool", "int", "index"):
            self._count([Finding("mix", name, line)])

    def _may_mix(self, operation: Operation, inputs: list[Tensor], outputs: list[Tensor]) -> bool:
        credited = [tensor for tensor in inputs if _CREDITED in self._marks_of([tensor])]
        return may_mix_cells(operation, credited, outputs, self.cells)

    def _is_random(self, inputs: list[Tensor], marks: Marks) -> bool:
        """A kink matters only if noise crosses it. NumPy's noise shows only by its rows."""
        rows = self.cells[0]
        return _DRAWN in marks or any(tensor.numel() % rows == 0 for tensor in inputs)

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

    def _count(self, marks: Iterable[Finding | str]) -> None:
        found = sorted(mark for mark in marks if isinstance(mark, Finding))
        self.findings.update(dict.fromkeys(found))


# They copy the numbers out of a tensor, and leave its graph behind.
_COPIES = frozenset({"tensor", "new_tensor", "as_tensor", "full", "new_full", "arange", "linspace"})
_DRAWING = ("sample", "rsample", "threshold")


def _outside_draw(operation: Operation, inputs: list[Tensor], marks: Marks) -> Finding | None:
    """The finding, if this draws from a law that a parameter moves, and passes no gradient on."""
    frames = [frame for frame in callers() if frame.f_code.co_name in _DRAWING]
    holders = [frame.f_locals.get("self") for frame in frames]
    if any(isinstance(holder, Simulation) for holder in holders):
        return None
    if found := [law for law in holders if isinstance(law, Distribution)]:
        is_kept = torch.is_grad_enabled() and laws.has_pathwise_derivative(found[-1])
        is_lost = not is_kept and (laws.survey(found[-1])[0] or _DETACHED in marks)
        name = f"{type(found[-1]).__name__}.sample"
    else:
        is_soft = operation.name == "gumbel_softmax" and not operation.argument(2, "hard")
        moves = any(tensor.requires_grad for tensor in inputs) or _DETACHED in marks
        is_lost = operation.name in operations.SAMPLERS and moves and not is_soft
        name = operation.name
    return Finding("draw", name, users_line()) if is_lost else None
