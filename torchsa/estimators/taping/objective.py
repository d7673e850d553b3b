"""An objective as a program of its parameters."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchsa.core.modules import repeated_runs
from torchsa.estimators.auto.survey import Seen
from torchsa.estimators.call import Call, Objective
from torchsa.estimators.taping.recording import Recording, refuse_outside
from torchsa.simulation.draws.noise import Method, Noise
from torchsa.simulation.tape import layout
from torchsa.simulation.tape import table as ops
from torchsa.simulation.tape.columns import Columns, visits_of
from torchsa.simulation.tape.graph import ROWS, CannotCompile
from torchsa.simulation.tape.program import Pass, Program
from torchsa.simulation.tape.supply import Numbers, SuppliedNoise, Supply
from torchsa.simulation.tape.witness import RowWitness
from torchsa.simulation.trace import Drawn, Site, Trace
from torchsa.simulation.watch import jumps


class Tables(NamedTuple):
    """A run's outputs. Those after the costs have a row for each cell.

    Attributes:
        margins, sizes, ties: As in `Columns`.
        weights, others: For each discrete draw's contrast, its weight and the other value.
    """

    costs: Tensor
    margins: Tensor
    sizes: Tensor
    ties: Tensor
    weights: Tensor
    others: Tensor


class TapedObjective:
    """An objective that no longer changes, as a program of its parameters.

    Args:
        objective: What to record. If that cannot be done, it raises `CannotCompile`.
        params: The tensors that may move. All else is taken as it is now.
        call: One with the batch and the horizon that every later call has.
        follows_jumps: Whether to keep what `Auto` needs.

    Attributes:
        columns: Its jumps.
        draw_rows: What `Auto.explain` says of its draws.
        contrast_sites: The number of the site that each contrast sets, with a row for each example.
        has_counts: Whether a parameter moves a discrete draw that has no contrast.
        is_transparent: Whether it is made of nothing in which the guards could find a fault.
        needs_witness: Whether a check must watch each operation.
        has_singles: Whether any of its arithmetic is in float32.
        row_size: The numbers that a run holds for each row.
        operations: The count of torch's operations that it stands for.
        seen: What `Auto` has seen of its jumps, in calls that are repeated at one point.
        fault: Why it has been given up, if it has.
    """

    def __init__(
        self, objective: Objective, params: list[Tensor], call: Call, follows_jumps: bool
    ) -> None:
        self.objective, self.params, self._call = objective, params, replace(call, tape=self)
        self.fault: CannotCompile | None = None
        self.seen = Seen()
        recording = Recording(params, call.batch, follows_jumps)
        recorder = recording.recorder
        with torch.enable_grad(), recorder.recording():
            trace = self._traced(ROWS, recording.draw, recording.noise)
            costs = recorder.read(trace.costs).ids[0]
        refuse_outside(trace)
        names = {jump.key.operation for jump in recorder.sites.jumps}
        self.needs_witness = recorder.may_number_rows or bool(names & jumps.WITHOUT_SLOPE)
        self.has_singles = bool((recorder.graph.nodes[:, 0] >= ops.SINGLE).any())
        self._shape, self._dtype = trace.costs.shape[1:], trace.costs.dtype
        self.draw_rows, self.has_counts = recording.rows, recording.has_counts
        self.operations, self.examples = recorder.operations, call.batch or 1
        is_needed = layout.needed(recorder.graph, costs.ravel())
        self.is_transparent = len(recorder.inputs) == len(params) and call.batch is None
        self.is_transparent &= recording.is_transparent(is_needed)
        visits = visits_of(recorder.sites.jumps, is_needed, ROWS, call.batch)
        self.columns = Columns(visits, self.examples)
        self._build(recording, costs, is_needed)

    def _build(self, recording: Recording, costs: np.ndarray, is_needed: np.ndarray) -> None:
        recorder = recording.recorder
        contrasts = np.concatenate(recording.contrasts, axis=2)
        draws, *sides = contrasts[..., is_needed[contrasts[0]].any(0)]
        margins, (drawn, places) = self.columns.outputs[0], np.unique(draws, return_inverse=True)
        self.contrast_sites = margins.size + places.reshape(draws.shape)
        outputs = [costs, *self.columns.outputs, *sides, recorder.sites.faults().ids]
        sites = np.hstack([self.columns.settable, [drawn, np.full(len(drawn), -1)]])
        self.program = Program(recorder.graph, outputs, sites, read=1)
        self.supply = Supply(recording.noise.sources, recorder.draws, self.program.dtype)
        self.row_size = recorder.row_count + sum(self.program.widths)
        self.row_size += recorder.draws * (self._call.sampling != "independent")
        # A tensor that no gradient reaches gets none, as in torch.
        owners = np.arange(len(recorder.inputs)).repeat([t.numel() for t in recorder.inputs])
        sloped = set(owners[self.program.sloped_places(ops.INPUT)].tolist())
        self._inputs = [(tensor, at in sloped) for at, tensor in enumerate(recorder.inputs)]

    def run(self, call: Call, key: int, rows: int, is_whole: bool) -> tuple[Tables, Pass] | None:
        """Unless it `is_whole`, only the costs are filled in. `None` leaves the call to torch.

        If a row fails one of the model's own checks, torch runs that row too, and raises its error.
        """
        numbers = self.supply.numbers(key, rows, call.sampling)
        tables, run, is_faulty = self.tables(numbers, is_whole)
        if not is_faulty:
            return tables, run
        with torch.no_grad(), suppress(CannotCompile):  # Another branch may make other draws.
            self.in_torch(numbers)
        self.fault = CannotCompile("has a Python branch that went another way than at first")
        return None

    def tables(self, numbers: Numbers, is_whole: bool) -> tuple[Tables, Pass, bool]:
        """The run on those numbers, and whether some row has failed a check."""
        tensors = [tensor if is_sloped else tensor.detach() for tensor, is_sloped in self._inputs]
        inputs = np.concatenate([tensor.numpy(force=True).ravel() for tensor in tensors])
        run = Pass(self.program, inputs, *numbers)
        costs, *rest, faults = _Outputs.apply(run, is_whole, *tensors)
        costs = costs.view(run.rows, *self._shape).to(self._dtype)
        cells = run.rows * self.examples
        rest = [table.view(cells, table.shape[1] // self.examples) for table in rest]
        return Tables(costs, *rest), run, bool(faults.numpy().any())

    def in_torch(self, numbers: Numbers, witness: RowWitness | None = None) -> Tensor:
        """The costs that torch gives on those numbers."""

        def draw(site: Site, noise: Noise) -> Drawn:
            return Drawn(noise.rsample(site.law, site.shape))

        return self._traced(
            len(numbers.table), draw, SuppliedNoise(self.supply, numbers), witness
        ).costs

    def _traced(
        self, rows: int, method: Method, noise: Noise, witness: RowWitness | None = None
    ) -> Trace:
        call = replace(self._call, replications=rows)
        with repeated_runs([]) as buffers:
            trace = call.run(self.objective, method, noise, interceptor=witness)
            buffers.restore()
        return trace


class _Outputs(torch.autograd.Function):
    """A run's tables. The costs, the margins and the weights have a gradient."""

    @staticmethod
    def forward(ctx: Any, run: Pass, is_whole: bool, *tensors: Tensor) -> tuple[Tensor, ...]:
        tables = [torch.from_numpy(table) for table in run.outputs([True, *[is_whole] * 5, True])]
        ctx.run, ctx.likes = run, [(tensor.shape, tensor.dtype) for tensor in tensors]
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*tables[2:4], *tables[5:])
        return tuple(tables)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *given: Tensor | None) -> tuple[Tensor | None, ...]:
        found = ctx.run.gradients([None if part is None else part.numpy() for part in given])[0]
        parts = torch.from_numpy(found).split([shape.numel() for shape, _ in ctx.likes])
        return (
            None,
            None,
            *(part.view(shape).to(dtype) for part, (shape, dtype) in zip(parts, ctx.likes)),
        )
