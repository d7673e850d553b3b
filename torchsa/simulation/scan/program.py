"""A recorded step, compiled forward and backward in blocks of several steps.

The forward pass keeps only the state between blocks, and the backward pass computes each block
again. The first block is filled out with copies of the first step, whose results are dropped.
"""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsa.core.inductor import Compiler, Signature
from torchsa.simulation.run import Compiling
from torchsa.simulation.scan.replay import CannotCompile, Outcome, Replay
from torchsa.simulation.scan.tape import Tape

# A block spreads the cost of a call over its steps, but the time to compile grows with its length.
_LONGEST_BLOCK, _BLOCK_OPERATIONS = 10, 150


class Inputs(NamedTuple):
    """`sequences` have a row for each step: the tables, and then the variates."""

    state: list[Any]
    constants: list[Any]
    sequences: list[Any]

    def flat(self) -> list[Any]:
        return [*self.state, *self.constants, *self.sequences]

    def refilled(self, items: Iterator[Any]) -> "Inputs":
        return Inputs(*(list(islice(items, len(group))) for group in self))


class Program:
    """The compiled code for one record and one set of signatures.

    Its outputs are the state and then its `events`. If it scores no draw, the costs' sum is the
    only event, and else each has a row for each step.

    Attributes:
        events: The kind and the place of each, as in `Event`.
        inputs: The signatures, in which any state that comes to need a gradient has one.
        has_graph: For each output, whether it needs a gradient.
    """

    def __init__(
        self, tape: Tape, inputs: Inputs, compiling: Compiling, cells: tuple[int, ...]
    ) -> None:
        self._entries, self._outputs = tape.entries, tape.outputs
        # Without their laws, whose graphs would live as long as the program.
        self._sites = [source.site.bare() for source in tape.sources]
        self._compiling, self._batch = compiling, cells[1:]
        self._numbers = Signature((len(tape.numbers),), torch.float64, torch.device("cpu"), False)
        self.length = max(min(_BLOCK_OPERATIONS // max(len(tape.entries), 1), _LONGEST_BLOCK), 1)
        self.inputs, self._compiler = inputs, Compiler(cells[0])
        self._settle()
        self._compile()

    def allows(self, rows: int) -> bool:
        return self._compiler.allows(rows)

    def steps(
        self, rows: Any, inputs: Inputs, numbers: Tensor, times: Tensor
    ) -> tuple[list[Tensor], Tensor]:
        """The outputs after `times`, of which any below 1 only fill, and whether all held."""
        state, holds, events = inputs.state, [times[0] == times[0]], []
        for t, *row in zip(*(sequence.unbind() for sequence in (times, *inputs.sequences))):
            outcome = self._step(
                rows, Inputs(state, inputs.constants, row), numbers, t.clamp(min=1)
            )
            state = [new.where(t > 0, old) for new, old in zip(outcome.state, state)]
            events.append([event.values.where(t > 0, 0) for event in outcome.events])
            holds += outcome.holds
        if self.has_scores:
            state += [torch.stack(values) for values in zip(*events)]
        elif costs := [cost for step in events for cost in step]:
            state.append(sum(costs[1:], costs[0]))
        return state, torch.stack(holds).all()

    def _step(self, rows: Any, inputs: Inputs, numbers: Tensor, t: Tensor) -> Outcome:
        cells, sequences = (rows, *self._batch), [t, *inputs.sequences]
        replay = Replay(self._compiling, cells, inputs.constants, numbers, sequences)
        return replay.run(self._entries, self._outputs, self._sites, inputs.state)

    def _settle(self) -> None:
        """Follow the need for a gradient through the state, until it spreads no further."""
        compiler = self._compiler
        while True:
            with compiler.symbolic():
                inputs = self.inputs.refilled(map(compiler.example, self.inputs.flat()))
                t, numbers = torch.zeros((), dtype=torch.long), compiler.example(self._numbers)
                outcome = self._step(compiler.rows, inputs, numbers, t)
            if any(new.dtype != old.dtype for new, old in zip(outcome.state, inputs.state)):
                raise CannotCompile("the step changes the dtype of its state")
            state = [
                old._replace(has_graph=old.has_graph or new.requires_grad)
                for old, new in zip(self.inputs.state, outcome.state)
            ]
            if state == self.inputs.state:
                break
            self.inputs = self.inputs._replace(state=state)
        self.events = [event[:2] for event in outcome.events]
        self.has_checks = bool(outcome.holds)
        self.has_scores = any(kind == "score" for kind, _ in self.events)
        graphs = [event.values.requires_grad for event in outcome.events]
        if graphs and not self.has_scores:
            self.events, graphs = self.events[:1], [any(graphs)]
        self.has_graph = [part.has_graph for part in state] + graphs

    def _compile(self) -> None:
        compiler, block = self._compiler, self.inputs._replace(sequences=[])
        block.sequences.extend(
            part._replace(shape=(self.length, *part.shape)) for part in self.inputs.sequences
        )
        times = Signature((self.length,), torch.long, torch.device("cpu"), False)
        given = [self._numbers, times, *block.flat()]
        self.forward, (*outputs, _) = compiler.compile(self._forward, given)
        if any(self.has_graph):
            upstream = [part for part, has in zip(outputs, self.has_graph) if has]
            totals = [part for part in block.constants if part.has_graph]
            self.backward, _ = compiler.compile(self._backward, [*given, *upstream, *totals])

    def _tracked(self, tensors: Iterator[Tensor]) -> Inputs:
        parts = zip(self.inputs.flat(), tensors)
        return self.inputs.refilled(t.detach().requires_grad_(s.has_graph) for s, t in parts)

    def _forward(self, rows: Any, numbers: Tensor, times: Tensor, *tensors: Tensor) -> list[Tensor]:
        outputs, holds = self.steps(rows, self._tracked(iter(tensors)), numbers, times)
        return [*outputs, holds]

    def _backward(
        self, rows: Any, numbers: Tensor, times: Tensor, *tensors: Tensor
    ) -> list[Tensor]:
        """The gradients of the inputs that have one. Those of the constants add to their totals."""
        rest = iter(tensors)
        inputs = self._tracked(rest)
        outputs, _ = self.steps(rows, inputs, numbers, times)
        tracked = [output for output, has in zip(outputs, self.has_graph) if has]
        found = inputs.refilled(
            iter(gradients(tracked, inputs.flat(), list(islice(rest, len(tracked)))))
        )
        totals = [next(rest) + part for part in found.constants if part is not None]
        return [part for part in (*found.state, *totals, *found.sequences) if part is not None]


def gradients(
    outputs: Sequence[Tensor],
    inputs: Sequence[Tensor],
    upstream: Sequence[Tensor],
    keep: bool = False,
) -> list[Tensor | None]:
    """For each input, its gradient if it needs one. `keep` gives the gradients a graph."""
    pairs = [(out, up) for out, up in zip(outputs, upstream) if out.requires_grad]
    wanted = [tensor for tensor in inputs if tensor.requires_grad]
    ends, weights = zip(*pairs)
    found = iter(
        torch.autograd.grad(ends, wanted, weights, create_graph=keep, materialize_grads=True)
    )
    return [next(found) if tensor.requires_grad else None for tensor in inputs]
