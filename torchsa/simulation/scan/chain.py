"""A program's blocks, chained over a whole loop as one node of autograd's graph."""

import functools
from typing import Any

import torch
from torch import Tensor

from torchsa.core.torch_internals import has_storage
from torchsa.simulation.scan.program import Program, gradients


class Chain(torch.autograd.Function):
    """Steps 1 to `steps`. It returns the program's outputs, and whether every branch held."""

    @staticmethod
    def forward(
        ctx: Any, program: Program, rows: int, steps: int, numbers: Tensor, *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        # Detached, these keep their values if a parameter's memory is rebound.
        inputs = program.inputs.refilled(tensor.detach().contiguous() for tensor in tensors)
        length, count, filling = program.length, len(inputs.state), -steps % program.length
        blocks = [_blocks(sequence, length, filling) for sequence in inputs.sequences]
        state, calls, results = inputs.state, [], []
        for at, *block in zip(_times(steps, length), *blocks):
            calls.append([rows, numbers, at, *state, *inputs.constants, *block])
            results.append(program.forward(calls[-1].copy()))
            state = list(results[-1][:count])
            results[-1] = results[-1][count:]
        *events, holds = zip(*results)
        if program.has_scores:
            outputs = [*state, *(torch.cat(values)[filling:] for values in events)]
        else:
            outputs = [*state, *(torch.stack(values).sum(0) for values in events)]
        if any(program.has_graph):
            ctx.save_for_backward(*tensors)
            ctx.program, ctx.calls, ctx.steps = program, calls, steps
        ctx.mark_non_differentiable(*(o for o, has in zip(outputs, program.has_graph) if not has))
        return *outputs, torch.stack(holds).all() if program.has_checks else holds[0]

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        program, tensors = ctx.program, ctx.saved_tensors
        upstream = tuple(up for up, has in zip(upstream, program.has_graph) if has)
        # The kernels give no higher derivative, and take no batch of gradients.
        if torch.is_grad_enabled() or not all(map(has_storage, upstream)):
            return None, None, None, None, *_uncompiled(ctx, tensors, upstream)
        signatures, filling = program.inputs, -ctx.steps % program.length
        count = sum(part.has_graph for part in signatures.state)
        carried = [up.contiguous() for up in upstream[:count]]
        constants = signatures.refilled(iter(tensors)).constants
        totals = [
            tensor.new_zeros(tensor.shape)
            for tensor, part in zip(constants, signatures.constants)
            if part.has_graph
        ]
        if program.has_scores:
            events = [_blocks(up.contiguous(), program.length, filling) for up in upstream[count:]]
        else:
            events = [[up.contiguous()] * len(ctx.calls) for up in upstream[count:]]
        tables, end = [], count + len(totals)
        for call, *block in reversed(list(zip(ctx.calls, *events))):
            found = program.backward([*call, *carried, *block, *totals])
            carried, totals = found[:count], found[count:end]
            tables.append(found[end:])
        joined = [torch.cat(parts[::-1])[filling:] for parts in zip(*tables)]
        results = iter([*carried, *totals, *joined])
        flat = [next(results) if part.has_graph else None for part in signatures.flat()]
        return None, None, None, None, *flat


@functools.lru_cache(maxsize=8)
def _times(steps: int, length: int) -> tuple[Tensor, ...]:
    """Each block's, of which those below 1 only fill."""
    return torch.arange(1 - -steps % length, steps + 1, device="cpu").view(-1, length).unbind()


def _blocks(sequence: Tensor, length: int, filling: int) -> list[Tensor]:
    if not filling:
        return list(sequence.split(length))
    first = torch.cat([sequence[:1]] * filling + [sequence[: length - filling]])
    rest = sequence[length - filling :]
    return [first, *rest.split(length)] if len(rest) else [first]


def _uncompiled(
    ctx: Any, tensors: tuple[Tensor, ...], upstream: tuple[Tensor, ...]
) -> list[Tensor | None]:
    program, (rows, numbers, *_), keep = ctx.program, ctx.calls[0], torch.is_grad_enabled()
    with torch.enable_grad():
        # Views, so that an input which was computed from another is not counted twice.
        inputs = program.inputs.refilled(
            tensor.view_as(tensor)
            if tensor.requires_grad
            else tensor.detach().requires_grad_(part.has_graph)
            for tensor, part in zip(tensors, program.inputs.flat())
        )
        outputs, _ = program.steps(rows, inputs, numbers, torch.arange(1, ctx.steps + 1))
    tracked = [output for output, has in zip(outputs, program.has_graph) if has]
    return gradients(tracked, inputs.flat(), upstream, keep)
