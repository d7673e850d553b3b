"""A compiled loop's run, as one node of autograd's graph."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.torch_internals import has_storage
from torchsa.simulation.scan.program import LoopInputs, LoopProgram
from torchsa.simulation.tape.program import Pass

# Gives the state and the events from the inputs, in plain torch.
Uncompiled = Callable[[LoopInputs], list[Tensor]]


class Packing:
    """Between a loop's tensors and the flat arrays of its tape.

    A tensor with no dimension for the rows is among the inputs, and any other is in the table. In
    both, the sequences come last, step by step.
    """

    def __init__(
        self, program: LoopProgram, inputs: LoopInputs, axes: LoopInputs, cells: tuple[int, ...]
    ) -> None:
        self._program, self._cells, self.axes = program, cells, axes
        self._shapes = inputs.refilled(tensor.shape for tensor in inputs.flat())

    def packed(
        self, numbers: list[float], inputs: LoopInputs, ahead: list[Tensor]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The inputs and the table. The draws made `ahead` count as sequences."""
        rows, steps = self._cells[0], self._program.steps
        shared, own = [np.array(numbers)], [np.empty((rows, 0))]
        for tensor, axis in zip(
            inputs.state + inputs.constants, self.axes.state + self.axes.constants
        ):
            values = tensor.numpy(force=True)
            if axis is None:
                shared.append(values.ravel())
            else:
                own.append((np.moveaxis(values, axis, 0) if axis else values).reshape(rows, -1))
        each, each_own = [], []
        for tensor, axis in zip(inputs.sequences + ahead, self.axes.sequences + [0] * len(ahead)):
            values = tensor.numpy(force=True)
            if axis is None:
                each.append(values.reshape(steps, -1))
            else:
                each_own.append(np.moveaxis(values, 1 + axis, 0).reshape(rows, steps, -1))
        shared.append(np.concatenate(each, 1).ravel())
        own += [np.concatenate(each_own, 2).reshape(rows, -1)] if each_own else []
        dtype = self._program.program.dtype
        return np.concatenate(shared, dtype=dtype), np.concatenate(own, 1, dtype=dtype)

    def unpacked(self, shared: np.ndarray, own: np.ndarray) -> list[np.ndarray]:
        """The inverse, without the numbers, for the gradients."""
        rows, steps, found = self._cells[0], self._program.steps, []
        pairs = zip(
            self._shapes.state + self._shapes.constants, self.axes.state + self.axes.constants
        )
        for shape, axis in pairs:
            if axis is None:
                part, shared = shared[: shape.numel()].reshape(shape), shared[shape.numel() :]
            else:
                width = shape.numel() // rows
                part, own = _with_rows_at(own[:, :width], shape, axis), own[:, width:]
            found.append(part)
        shared, own = shared.reshape(steps, -1), own.reshape(rows, steps, own.shape[1] // steps)
        for shape, axis in zip(self._shapes.sequences, self.axes.sequences):
            width = shape.numel() // steps // (1 if axis is None else rows)
            if axis is None:
                part, shared = shared[:, :width].reshape(shape), shared[:, width:]
            else:
                part, own = _with_rows_at(own[..., :width], shape, 1 + axis), own[..., width:]
            found.append(part)
        return found

    def results(self, tables: Sequence[Tensor]) -> list[Tensor]:
        """The state and the events, from their tables."""
        program, found = self._program, []
        for table, shape, axis in zip(tables, self._shapes.state, self.axes.state):
            found.append(
                table[0].view(shape) if axis is None else _with_rows_at(table, shape, axis)
            )
        shape = (program.steps, *self._cells) if program.has_scores else self._cells
        found += [
            _with_rows_at(t, shape, int(program.has_scores))
            for t in tables[len(found) : len(program.dtypes)]
        ]
        return [tensor.to(dtype) for tensor, dtype in zip(found, program.dtypes)]


def _with_rows_at(table: Any, shape: Sequence[int], axis: int) -> Any:
    table = table.reshape(shape[axis], *shape[:axis], *shape[axis + 1 :])
    return (torch if isinstance(table, Tensor) else np).moveaxis(table, 0, axis) if axis else table


class Chain(torch.autograd.Function):
    """The tables of a loop's outputs."""

    @staticmethod
    def forward(
        ctx: Any,
        program: LoopProgram,
        run: Pass,
        packing: Packing,
        uncompiled: Uncompiled,
        *tensors: Tensor,
    ) -> tuple[Tensor, ...]:
        tables = list(map(torch.from_numpy, run.outputs([True] * len(run.program.widths))))
        has_graph = [*program.has_graph, bool(len(program.columns)), False, False, False]
        ctx.save_for_backward(*tensors)
        ctx.parts = program, run, packing, uncompiled
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*(table for table, has in zip(tables, has_graph) if not has))
        return tuple(tables)

    @staticmethod
    def backward(ctx: Any, *given: Tensor | None) -> tuple[Tensor | None, ...]:
        (program, run, packing, uncompiled), tensors = ctx.parts, ctx.saved_tensors
        # The kernels give no higher derivative, and take no batch of gradients. Nor does a jump.
        is_plain = not torch.is_grad_enabled() and all(g is None or has_storage(g) for g in given)
        if not is_plain and not len(program.columns):
            return (
                None,
                None,
                None,
                None,
                *_in_torch(program, run, packing, uncompiled, tensors, given),
            )
        shared, own = run.gradients(
            [None if part is None else part.numpy(force=True) for part in given]
        )
        parts = zip(
            packing.unpacked(shared[program.numbers :], own), tensors, ctx.needs_input_grad[4:]
        )
        found = (
            torch.from_numpy(part).to(tensor.dtype) if wants else None
            for part, tensor, wants in parts
        )
        return None, None, None, None, *found


def _in_torch(
    program: LoopProgram,
    run: Pass,
    packing: Packing,
    uncompiled: Uncompiled,
    tensors: Sequence[Tensor],
    given: Sequence[Tensor | None],
) -> list[Tensor | None]:
    keep = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views, so that an input which was computed from another is not counted twice.
        inputs = [tensor.view_as(tensor) for tensor in tensors]
        results = uncompiled(packing.axes.refilled(iter(inputs)))
        axes = [*packing.axes.state, *[int(program.has_scores)] * len(program.events)]
        pairs = [
            (result.flatten(), up[0])
            if axis is None
            else (result.movedim(axis, 0).reshape(run.rows, -1), up)
            for result, axis, up in zip(results, axes, given)
            if up is not None and result.requires_grad
        ]
        wanted = [tensor for tensor in inputs if tensor.requires_grad]
        ends, weights = zip(*((end, up.to(end.dtype)) for end, up in pairs))
        found = iter(
            torch.autograd.grad(ends, wanted, weights, create_graph=keep, materialize_grads=True)
        )
    return [next(found) if tensor.requires_grad else None for tensor in inputs]
