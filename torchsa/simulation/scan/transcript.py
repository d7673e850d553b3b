"""Noting one step's operations as it runs, so that the other steps can be run from them.

Only what depends on the state, on `t` or on a draw is recorded. All else is an input, whose value
comes from this very run. So nothing that the step closes over can be stale: if a change matters to
the compiled code, it changes the transcript, which is that code's key.
"""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch import distributions as td

from torchsa.core.lines import Line, is_in_custom_function
from torchsa.core.torch_internals import uncached_attributes, view_base, without_function_modes
from torchsa.simulation.draws import laws
from torchsa.simulation.scan.variates import Variates
from torchsa.simulation.tape import draws
from torchsa.simulation.trace import Drawn, Site
from torchsa.simulation.watch import jumps, operations
from torchsa.simulation.watch.mode import Operation, tensors_in

# An argument is recorded as a tuple that starts with one of these.
SLOT, CONSTANT, NUMBER, ROWS, LITERAL, ITEMS, SLICE, OBJECT, ROW_NUMBERS = range(9)
_LITERALS = (int, float, bool, str, type(None), type(...), torch.dtype, torch.device, torch.layout)
_LITERALS += (torch.memory_format,)  # type: ignore[assignment]
# A float given to these may as well be a tensor, so a new value needs no new code.
_ARITHMETIC = operations.COMPARISONS | operations.names(
    "add iadd radd sub isub rsub mul imul rmul div idiv rdiv truediv itruediv rtruediv where clamp"
    " clip clamp_min clamp_max"
)
# Their results are there to be written to, so each step needs its own.
_BLANKS = operations.names("zeros ones empty zeros_like ones_like empty_like new_zeros clone")
# In their arguments, the count of replications stands for any such count.
_SHAPING = _BLANKS | operations.names(
    "view reshape expand broadcast_to repeat unflatten new_ones new_full new_empty"
)
# They answer from a tensor's description, and never from its values.
_DESCRIBING = operations.names(
    "shape size dim ndim numel len dtype device requires_grad is_floating_point is_complex layout"
    " result_type is_cuda is_cpu is_meta is_sparse is_leaf grad_fn is_contiguous stride is_nested"
    " ndimension nelement hash"
)


class Entry(NamedTuple):
    """A torch function, or "draw", "cost", "row" or "truth". Its results fill the next slots.

    It has a `line` if it may jump, and is no check of a distribution's. It `is_unlike` the run as a
    whole if the step has switched grad mode.
    """

    function: Any
    name: str
    arguments: tuple[Any, ...]
    options: tuple[Any, ...] = ()
    is_unlike: bool = False
    line: Line | None = None


class TensorSource(NamedTuple):
    """A draw's numbers, and its root law if that can invert them for all the steps at once."""

    site: Site
    variates: Variates
    fixed_law: td.Distribution | None


@dataclass
class Transcript:
    """One step. Slot 0 is `t`, and the state's tensors come next.

    Attributes:
        outputs: The new state's tensors.
        constants, numbers: The values that it read, which are the same at every step.
        tables: The tensors that it indexed by `t`, each with that dimension.
        costs: What it gave to `sim.cost`.
        fault: Why it cannot be compiled, as a clause that follows "the step".
    """

    entries: list[Entry] = field(default_factory=list)
    outputs: tuple[Any, ...] = ()
    constants: list[Tensor] = field(default_factory=list)
    numbers: list[float] = field(default_factory=list)
    tables: list[tuple[Tensor, int]] = field(default_factory=list)
    sources: list[TensorSource] = field(default_factory=list)
    costs: list[Any] = field(default_factory=list)
    fault: str = ""


class Transcriber:
    """The observer of one step."""

    def __init__(self, t: Tensor, state: list[Tensor], rows: int) -> None:
        self.transcript, self._is_muted, self._t, self._rows = Transcript(), False, t, rows
        self._has_graph = torch.is_grad_enabled()
        # By id. The tensors are kept too, so that no id is used twice.
        self._slots: dict[int, int] = {}
        self._constants: dict[int, int] = {}
        self._made: dict[int, Tensor] = {}
        self._kept: list[Tensor] = []
        self._fill([t, *state])

    @contextmanager
    def muted(self, is_alone: bool) -> Iterator[None]:
        """For the library's own work. If nothing else watches, torch need not show it at all."""
        self._is_muted = True
        try:
            with without_function_modes() if is_alone else nullcontext():
                yield
        finally:
            self._is_muted = False

    def refuse(self, fault: str) -> None:
        self.transcript.fault = self.transcript.fault or fault

    def operation(self, operation: Operation, result: Any) -> None:
        name = operation.name
        if self._is_muted or name in _DESCRIBING:
            return
        inputs, outputs = operation.inputs(), tensors_in(result)
        varies = any(id(tensor) in self._slots for tensor in inputs)
        varies = varies or (name in _BLANKS and operation.line is not None)
        if name in operations.RANDOM or ("dropout" in name and result is not inputs[0]):
            self.refuse(f"draws with '{name}', and not with sim.sample")
        if operation.is_in_place or "out" in operation.kwargs or name == "batch_norm":
            self._check_target(operation, varies)
        if not varies:
            self._made.update((id(tensor), tensor) for tensor in outputs if _is_new(tensor, inputs))
        elif name == "getitem" and (dim := self._dim_of_t(*operation.args)) is not None:
            self.transcript.entries.append(Entry("row", name, (len(self.transcript.tables),)))
            self.transcript.tables.append((operation.args[0], dim))
            self._fill(outputs)
        elif outputs or name == "setitem":
            self._record(operation)
            self._fill(outputs)
        elif name == "bool":  # The compiled loop checks that each step takes this branch.
            self.transcript.entries.append(Entry("truth", name, (self._encoded(inputs[0]), result)))
        else:
            self.refuse(f"takes a value out of torch with '{name}'")

    def draw(self, site: Site, drawn: Drawn, variates: Variates | None) -> None:
        if not site.is_stock or variates is None:
            return self.refuse(f"draws from a {laws.name_of(site.law)} that cannot be inverted")
        if site.level is not None:
            return self.refuse("calls sim.threshold")
        law = laws.prepared(site.law)  # Without what the draw has just cached.
        root = draws.drawing_part(law)
        is_scaled = isinstance(root, td.Gamma | td.StudentT) and laws.family(root) is not td.Chi2
        is_fixed = laws.family(root) in draws.AHEAD and not any(
            id(tensor) in self._slots
            for tensor in (draws.fixed_tensors if is_scaled else laws.tensors)(root)
        )
        parts = self._encoded((law, site.shape, site.baseline))
        options = variates.label[2], is_fixed, site.name
        self.transcript.entries.append(Entry("draw", "", parts, options, self._is_unlike))
        self.transcript.sources.append(TensorSource(site, variates, root if is_fixed else None))
        self._fill([drawn.value])

    def cost(self, values: Any) -> None:
        entry = Entry("cost", "", (self._encoded(values),), (), self._is_unlike)
        self.transcript.entries.append(entry)
        self.transcript.costs.append(values)

    def finish(self, state: list[Tensor]) -> Transcript:
        self.transcript.outputs = tuple(map(self._encoded, state))
        return self.transcript

    @property
    def _is_unlike(self) -> bool:
        return torch.is_grad_enabled() != self._has_graph

    def _fill(self, tensors: list[Tensor]) -> None:
        for tensor in tensors:
            self._slots[id(tensor)] = len(self._kept)
            self._kept.append(tensor)

    def _record(self, operation: Operation) -> None:
        name, is_unlike = operation.name, self._is_unlike
        if is_unlike and is_in_custom_function():
            self.refuse("calls an autograd.Function")
        lifts, shapes = name in _ARITHMETIC, name in _SHAPING
        arguments = tuple([self._encoded(value, lifts, shapes) for value in operation.args])
        options = tuple(
            (key, self._encoded(value, lifts and key != "alpha", shapes))
            for key, value in operation.kwargs.items()
        )
        line = operation.line if name in jumps.KINDS else None
        entry = Entry(operation.function, name, arguments, options, is_unlike, line)
        self.transcript.entries.append(entry)

    def _check_target(self, operation: Operation, varies: bool) -> None:
        """Refuse a write to anything that outlives the step, or that has already been read."""
        if operation.name == "batch_norm":
            is_safe = not operation.argument(5, "training", True)
        else:
            target = operation.kwargs.get("out", operation.inputs()[0])
            base = view_base(target) if isinstance(target, Tensor) else None
            owners = {id(target), id(target if base is None else base)}
            is_scratch = not varies and all(owner in self._made for owner in owners)
            is_safe = all(owner in self._slots for owner in owners) or (
                is_scratch and owners.isdisjoint(self._constants)
            )
        if not is_safe:
            self.refuse(f"changes a tensor outside its state with '{operation.name}'")

    def _dim_of_t(self, table: Tensor, index: Any) -> int | None:
        """The dimension that `index` picks by `t`, if it does nothing else to a constant."""
        parts = index if type(index) is tuple else (index,)
        places = [at for at, part in enumerate(parts) if part is self._t]
        others = [part for part in parts if part is not self._t]
        is_plain = all(
            part is ... or (type(part) is slice and part == slice(None)) for part in others
        )
        if id(table) in self._slots or len(places) != 1 or not is_plain:
            return None
        is_from_end = any(part is ... for part in parts[: places[0]])
        return places[0] + is_from_end * (table.ndim - len(parts))

    def _encoded(self, value: Any, lifts: bool = False, shapes: bool = False) -> tuple[Any, ...]:
        kind = type(value)
        if isinstance(value, Tensor):
            return self._tensor(value)
        if lifts and isinstance(value, float):
            self.transcript.numbers.append(float(value))
            return NUMBER, len(self.transcript.numbers) - 1
        if shapes and kind is int and value == self._rows > 1:
            return (ROWS,)
        if isinstance(value, _LITERALS):
            return LITERAL, kind, value
        if kind in (tuple, list, torch.Size):
            shapes = shapes or kind is torch.Size
            return ITEMS, kind, tuple([self._encoded(item, False, shapes) for item in value])
        if kind is slice:
            return SLICE, *map(self._encoded, (value.start, value.stop, value.step))
        if isinstance(value, td.Distribution | td.Transform | td.constraints.Constraint):
            attributes = uncached_attributes(value).items()
            return OBJECT, kind, tuple([(name, self._encoded(part)) for name, part in attributes])
        self.refuse(f"gives torch a {kind.__name__}")
        return self._encoded(None)

    def _tensor(self, tensor: Tensor) -> tuple[int, ...]:
        if (slot := self._slots.get(id(tensor))) is not None:
            return SLOT, slot
        if tensor.dtype is torch.long and tensor.shape == (self._rows,) and _counts_up(tensor):
            return (ROW_NUMBERS,)
        if id(tensor) not in self._constants:
            if type(tensor) not in (Tensor, nn.Parameter) or tensor.layout is not torch.strided:
                self.refuse("uses a sparse tensor, or a subclass of Tensor")
            self._constants[id(tensor)] = len(self.transcript.constants)
            self.transcript.constants.append(tensor)
        return CONSTANT, self._constants[id(tensor)]


def _counts_up(tensor: Tensor) -> bool:
    return torch.equal(tensor, torch.arange(len(tensor), device=tensor.device))


def _is_new(tensor: Tensor, inputs: list[Tensor]) -> bool:
    return not any(tensor is given for given in inputs)
