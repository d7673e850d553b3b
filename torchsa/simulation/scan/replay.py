"""Running a step's transcript on other tensors: in torch, or for the tape to record."""

import functools
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Size, Tensor
from torch import distributions as td

from torchsa.core.costs import as_early_cost
from torchsa.core.tensors import wide_dtype
from torchsa.core.torch_internals import without_validation
from torchsa.simulation.draws import inversion, laws
from torchsa.simulation.draws.noise import Noise
from torchsa.simulation.run import Compiling
from torchsa.simulation.scan import transcript as tags
from torchsa.simulation.scan.transcript import Entry, Transcript
from torchsa.simulation.scan.variates import SCALED, standard_draws
from torchsa.simulation.tape.draws import RecordingNoise
from torchsa.simulation.tape.graph import CannotCompile
from torchsa.simulation.tape.recorder import Recorder
from torchsa.simulation.trace import Site
from torchsa.simulation.watch.mode import Operation, tensors_in


class Event(NamedTuple):
    """A cost, or a scored draw's log-probability or baseline. `place` counts the step's draws."""

    kind: str
    place: int
    values: Tensor


class Outcome(NamedTuple):
    state: list[Tensor]
    events: list[Event]


class StepReplay:
    """One step, from its transcript.

    Args:
        cells: The leading shape of the draws and costs.
        constants, numbers: As in `Transcript`, with the numbers in one tensor.
        rows: This step's `t`, and then its row of each table.
    """

    def __init__(
        self,
        compiling: Compiling,
        cells: tuple[int, ...],
        constants: list[Tensor],
        numbers: Tensor,
        rows: list[Tensor],
    ) -> None:
        self._compiling, self._cells = compiling, cells
        self._constants, self._numbers, self._rows = constants, numbers, rows
        self._slots: list[Tensor] = []

    def run(
        self, transcript: Transcript, state: list[Tensor], noise: Noise, recorder: Recorder | None
    ) -> Outcome:
        # A copy, since the step may edit its state in place.
        self._slots = [self._rows[0], *(tensor.clone() for tensor in state)]
        events, sources, has_graph = (
            [],
            iter(enumerate(transcript.sources)),
            torch.is_grad_enabled(),
        )
        for entry in transcript.entries:
            with torch.set_grad_enabled(has_graph != entry.is_unlike):
                if entry.function == "row":
                    self._slots.append(self._rows[1 + entry.arguments[0]])
                elif entry.function == "cost":
                    costs = as_early_cost(self._decoded(entry.arguments[0]), self._cells)
                    events.append(Event("cost", 0, costs.clone()))
                elif entry.function == "draw":
                    place, source = next(sources)
                    events += self._draw(entry, source.site, place, noise)
                elif entry.function != "truth":
                    self._call(entry, recorder)
                elif recorder:
                    truth = self._decoded(entry.arguments[0]).bool()
                    recorder.sites.branch(recorder.read(truth), entry.arguments[1])
        return Outcome(list(map(self._decoded, transcript.outputs)), events)

    def _call(self, entry: Entry, recorder: Recorder | None) -> None:
        encoded = [*entry.arguments, *(value for _, value in entry.options)]
        given = tensors_in([self._decoded(part) for part in encoded if part[0] != tags.NUMBER])
        dtype = _dtype_of_floats(given)
        args = [self._decoded(part, dtype) for part in entry.arguments]
        kwargs = {key: self._decoded(part, dtype) for key, part in entry.options}
        if entry.name in ("clamp", "clip"):  # Both limits must be tensors if one is.
            limit = functools.partial(_as_limit, given[0])
            args, kwargs = list(map(limit, args)), {key: limit(x) for key, x in kwargs.items()}
        function = _REWRITTEN.get(entry.name, entry.function)
        operation = Operation(entry.name, function, args, kwargs, None)
        result = recorder.run(operation, entry.line) if recorder else function(*args, **kwargs)
        self._slots.extend(tensors_in(result))

    def _draw(self, entry: Entry, site: Site, place: int, noise: Noise) -> list[Event]:
        law, shape, baseline = self._decoded(entry.arguments)
        moves = laws.survey(law)[0]
        site = replace(
            site, cells=self._cells, given=law, law=law, shape=shape, moves=moves, checked_call=0
        )
        if self._compiling.follows_jumps and moves and not laws.has_pathwise_derivative(law):
            raise CannotCompile(f"draws from a {laws.name_of(law)} that jumps with a parameter")
        if isinstance(noise, RecordingNoise):
            noise.is_fixed = lambda _: entry.options[1]
        drawn = self._compiling.method(site, noise)
        self._slots.append(drawn.value)
        if drawn.log_prob is None:
            return []
        events = [] if baseline is None else [Event("baseline", place, baseline)]
        return [*events, Event("score", place, drawn.log_prob)]

    def _decoded(self, part: tuple[Any, ...], dtype: torch.dtype | None = None) -> Any:
        match part:
            case tags.SLOT, slot:
                return self._slots[slot]
            case tags.CONSTANT, place:
                return self._constants[place]
            case tags.NUMBER, place:
                return self._numbers[place].to(dtype)
            case (tags.ROW_NUMBERS,):
                return torch.arange(self._cells[0], device="cpu")
            case tags.LITERAL, _, value:
                return value
            case tags.ITEMS, kind, items:
                return kind([self._decoded(item) for item in items])
            case tags.SLICE, *ends:
                return slice(*map(self._decoded, ends))
            case tags.OBJECT, kind, attributes:
                made = object.__new__(kind)
                vars(made).update((name, self._decoded(value)) for name, value in attributes)
                return without_validation(made)
        return self._cells[0]


class GivenNoise(Noise):
    """The noise of one step, with the levels of its draws at hand."""

    def __init__(self, levels: Iterable[Tensor]) -> None:
        self._levels_ahead = iter(levels)

    def _draw(self, law: td.Distribution, shape: Size, pathwise: bool) -> Tensor:
        root, levels = laws.root(law), next(self._levels_ahead)
        if scaled := SCALED.get(type(root)):
            value = scaled.draw(root, standard_draws(scaled, root, levels))
        else:
            value = inversion.invert(root, shape, lambda _: levels)
        return laws.from_root(law, value, root)


def _dtype_of_floats(tensors: list[Tensor]) -> torch.dtype:
    """In which a 0-d tensor acts beside these as a Python float would."""
    real = [tensor for tensor in tensors if tensor.is_floating_point()]
    shaped = [wide_dtype(tensor) for tensor in real if tensor.ndim]
    dtypes = shaped or [tensor.dtype for tensor in real] or [torch.get_default_dtype()]
    return functools.reduce(torch.promote_types, dtypes)


def _as_limit(like: Tensor, value: Any) -> Tensor | None:
    return value if value is None or isinstance(value, Tensor) else like.new_full((), value)


def _with_vectors(tensor: Tensor, index: Any) -> tuple[Any, int | None]:
    """An index whose 0-d tensors have one entry, since torch would read their values.

    Also the dimension that this adds to the result, if it adds one.
    """
    parts = index if type(index) is tuple else (index,)
    tensors = [at for at, part in enumerate(parts) if isinstance(part, Tensor | list)]
    scalars = [at for at in tensors if getattr(parts[at], "ndim", 1) == 0]
    widened = tuple(part[None] if at in scalars else part for at, part in enumerate(parts))
    if not scalars or len(scalars) < len(tensors):
        if scalars and tensors[-1] - tensors[0] >= len(tensors):
            raise CannotCompile("indexes by several tensors that are not side by side")
        return widened, None
    if scalars[-1] - scalars[0] >= len(scalars):  # Indices that are apart go to the front.
        return widened, 0
    named = sum(part is not None and part is not ... for part in parts)
    dims = (
        tensor.ndim - named if p is ... else not isinstance(p, int) for p in parts[: scalars[0]]
    )
    return widened, sum(dims)


def _getitem(tensor: Tensor, index: Any) -> Tensor:
    index, dim = _with_vectors(tensor, index)
    return tensor[index] if dim is None else tensor[index].squeeze(dim)


def _setitem(tensor: Tensor, index: Any, value: Any) -> None:
    widened, dim = _with_vectors(tensor, index)
    if dim is not None and isinstance(value, Tensor):
        value = value.expand_as(_getitem(tensor, index)).unsqueeze(dim)
    tensor[widened] = value


_REWRITTEN: dict[str, Any] = {"getitem": _getitem, "setitem": _setitem}
