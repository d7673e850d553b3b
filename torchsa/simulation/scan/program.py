"""A loop on the tape: its step's transcript, replayed once on two rows, and then repeated."""

from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa.core.lines import Line
from torchsa.simulation.run import Compiling
from torchsa.simulation.scan.replay import Outcome, StepReplay
from torchsa.simulation.scan.transcript import Transcript
from torchsa.simulation.tape import layout
from torchsa.simulation.tape import table as ops
from torchsa.simulation.tape.columns import Columns, Visit, visits_of
from torchsa.simulation.tape.draws import RecordingNoise
from torchsa.simulation.tape.graph import (
    FIRST_ROW,
    FLIPPED,
    ROWS,
    SECOND_ROW,
    STEPPED,
    CannotCompile,
    Nodes,
)
from torchsa.simulation.tape.program import Program
from torchsa.simulation.tape.recorder import Recorder
from torchsa.simulation.tape.repeat import Carried, Repeat
from torchsa.simulation.watch import operations

# The jumps whose margins the tape lays out as torch does, so that either can replay the other's.
_ALIKE = operations.COMPARISONS | operations.names(
    "floor ceil round trunc long int bool to sign argmax argmin max min"
)


class LoopInputs(NamedTuple):
    """`sequences` have a row for each step: `t`, and then the tables that it indexes."""

    state: list[Any]
    constants: list[Any]
    sequences: list[Any]

    def flat(self) -> list[Any]:
        return [*self.state, *self.constants, *self.sequences]

    def refilled(self, items: Iterator[Any]) -> "LoopInputs":
        return LoopInputs(*(list(islice(items, len(group))) for group in self))


class Setting(NamedTuple):
    """What a program is made from. `axes` has each input's dimension for the rows, if any."""

    transcript: Transcript
    inputs: LoopInputs
    axes: LoopInputs
    compiling: Compiling
    cells: tuple[int, ...]


class _Step:
    """One recording of the step."""

    def __init__(self, setting: Setting) -> None:
        transcript, inputs, axes, compiling, cells = setting
        self.recorder = recorder = Recorder(compiling.follows_jumps)
        self._rows = min(cells[0], ROWS)
        numbers = torch.tensor(transcript.numbers, dtype=torch.float64, device="cpu")
        recorder.add_input(numbers)
        state = [self._given(*pair, 0) for pair in zip(inputs.state, axes.state)]
        constants = [self._given(*pair, 0) for pair in zip(inputs.constants, axes.constants)]
        before = recorder.input_count, recorder.row_count
        row = [
            self._given(whole[0], axis, STEPPED)
            for whole, axis in zip(inputs.sequences, axes.sequences)
        ]
        self.starts = [recorder.read(tensor) for tensor in state]
        recorder.graph.is_single = False
        self.slots = [start.apply(ops.COPY) for start in self.starts]
        for tensor, slots in zip(state, self.slots):
            recorder.graph.marks[slots.ids] |= STEPPED | FLIPPED
            recorder.bind(tensor, slots)
        recorder.marks_of_draws, noise = STEPPED, RecordingNoise(recorder)
        replay = StepReplay(compiling, (self._rows, *cells[1:]), constants, numbers, row)
        with recorder:
            self.outcome: Outcome = replay.run(transcript, state, noise, recorder)
        self.strides = dict.fromkeys((ops.UNIFORM, ops.EXPONENTIAL, ops.NORMAL), recorder.draws)
        self.strides[ops.INPUT] = recorder.input_count - before[0]
        self.strides[ops.ROW] = recorder.row_count - before[1]

    def _given(self, tensor: Tensor, axis: int | None, marks: int) -> Tensor:
        """A copy of its first rows, which stands for it."""
        self.recorder.hold_exactly(tensor)
        part = tensor if axis is None else tensor.movedim(axis, 0)[: self._rows]
        part = part.detach().clone(memory_format=torch.contiguous_format)
        part.requires_grad_(tensor.requires_grad and torch.is_grad_enabled())
        if axis is None:
            self.recorder.add_input(part, marks)
            return part
        return self.recorder.add_rows(part, marks).movedim(0, axis)


class LoopProgram:
    """The steps after the first.

    Its outputs are the state, its `events`, and then the tables of its jumps' `columns`. If it
    scores no draw, the costs' sum is the only event, and else each has an entry for each step.

    Attributes:
        events: The kind and the place of each, as in `Event`.
        has_graph: For the state and each event, whether it needs a gradient.
        dtypes: And its dtype.
        numbers: How many of its inputs, at their start, are the transcript's numbers.
        visits: How often each step comes to each line's operation that may jump.
    """

    def __init__(self, setting: Setting) -> None:
        transcript, inputs, axes, _, cells = setting
        while (
            True
        ):  # Follow the need for a gradient through the state, until it spreads no further.
            step = _Step(setting._replace(inputs=inputs))
            pairs = list(zip(inputs.state, step.outcome.state))
            if any(old.dtype != new.dtype for old, new in pairs):
                raise CannotCompile("changes the dtype of its state")
            if not any(new.requires_grad > old.requires_grad for old, new in pairs):
                break
            state = [
                old.detach().requires_grad_(old.requires_grad or new.requires_grad)
                for old, new in pairs
            ]
            inputs = inputs._replace(state=state)
        events, recorder, self.steps = step.outcome.events, step.recorder, len(inputs.sequences[0])
        self.has_scores = any(event.kind == "score" for event in events)
        self.events = [event[:2] for event in (events if self.has_scores else events[:1])]
        self.numbers = len(transcript.numbers)
        self.visits = Counter[tuple[Line, str]](recorder.visits)
        graphs = [event.values.requires_grad for event in events]
        self.has_graph = [tensor.requires_grad for tensor in inputs.state]
        self.has_graph += graphs if self.has_scores else [any(graphs)] * bool(events)
        self.dtypes = [tensor.dtype for tensor in inputs.state]
        self.dtypes += [event.values.dtype for event in events[: len(self.events)]]
        self.program, self.columns = self._repeated(step, axes.state, cells)

    def _repeated(
        self, step: _Step, axes: list[int | None], cells: tuple[int, ...]
    ) -> tuple[Program, Columns]:
        recorder, graph, batch = step.recorder, step.recorder.graph, cells[1] if cells[1:] else None
        slots, starts = (
            _joined(list(map(_first_row, part, axes))) for part in (step.slots, step.starts)
        )
        results = [
            _first_row(recorder.read(tensor), axis)
            for tensor, axis in zip(step.outcome.state, axes)
        ]
        graph.is_single = False
        for part, axis in zip(results, axes):
            if (
                axis is None
                and cells[0] > 1
                and (graph.marks[part] & (FIRST_ROW | SECOND_ROW)).any()
            ):
                raise CannotCompile("mixes its replications, as a mean over them does")
            is_slot = np.isin(part, slots)
            part[is_slot] = Nodes(graph, part[is_slot]).apply(ops.COPY).ids
        events = [recorder.read(event.values).ids[0].ravel() for event in step.outcome.events]
        is_needed = layout.needed(graph, _joined([*results, *events]))
        visits = visits_of(recorder.sites.jumps, is_needed, cells[0], batch)
        if unlike := [
            visit.jump.key.operation for visit in visits if visit.jump.key.operation not in _ALIKE
        ]:
            raise CannotCompile(f"has a jump at '{unlike[0]}', which Auto must follow in torch")
        faults = recorder.sites.faults().ids.reshape(1)
        wanted = _joined(
            [*events, faults, *(part.ravel() for visit in visits for part in visit[1:])]
        )
        repeat = Repeat(
            graph, Carried(slots, starts, _joined(results)), wanted, step.strides, self.steps
        )
        outputs, events = (
            [repeat.each(part)[-1] for part in results],
            list(map(repeat.each, events)),
        )
        if events and not self.has_scores:
            events = [Nodes(graph, np.vstack(events)).fold().ids]
        columns = Columns(list(self._each_visit(visits, repeat)), batch or 1)
        if columns.has_shared_roundings:
            raise CannotCompile("rounds a parameter, which Auto must follow in torch")
        outputs += [*events, *columns.outputs, Nodes(graph, repeat.each(faults)).fold().ids]
        return Program(graph, outputs, columns.settable, len(results) + len(events)), columns

    def _each_visit(self, visits: list[Visit], repeat: Repeat) -> Iterator[Visit]:
        """Their keys count the visits from the first compiled step on."""
        copies = [list(map(repeat.each, visit[1:])) for visit in visits]
        for t in range(self.steps if visits else 0):
            for (jump, *_), parts in zip(visits, copies):
                key = jump.key._replace(
                    occurrence=jump.key.occurrence + t * self.visits[jump.key[:2]]
                )
                yield Visit(jump._replace(key=key), *(part[t] for part in parts))


def _first_row(nodes: Nodes, axis: int | None) -> np.ndarray:
    return (nodes.ids if axis is None else nodes.ids.take(0, axis)).flatten()


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, np.int32), *parts])
