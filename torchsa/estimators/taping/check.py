"""Plain torch judges the tape: the same costs and slopes, on the same draws."""

import torch
from torch import Tensor

from torchsa.core.streams import derive_seed
from torchsa.estimators.taping.objective import TapedObjective
from torchsa.simulation.scan import purity
from torchsa.simulation.tape.graph import CannotCompile
from torchsa.simulation.tape.witness import RowWitness

# No model is likely to have a dimension of this length.
CHECKED_ROWS = 23
# Rounding may send so many of them across a jump.
_STRAYS = 2
# Each check has the same draws, so a second one fails only if the model or its point has changed.
_KEY = derive_seed("check")
# Costs must agree to this share of their size, in float32 and in float64, and gradients to this.
_SAME_SINGLES, _SAME_DOUBLES, _SAME_GRADIENT = 1e-4, 1e-6, 0.01


@torch.enable_grad()
def check(tape: TapedObjective) -> None:
    """Raise `CannotCompile` unless the two agree at the present parameters."""
    numbers = tape.supply.numbers(_KEY, CHECKED_ROWS, "independent")
    # The recording may have filled caches, but what this run changes, every run would.
    before = purity.surroundings(tape.objective, {}, has_tensors=False)
    theirs = tape.in_torch(numbers, RowWitness(CHECKED_ROWS) if tape.needs_witness else None)
    if changed := purity.changes(
        before, purity.surroundings(tape.objective, {}, has_tensors=False)
    ):
        raise CannotCompile(f"changes {changed[0]!r}, which outlives its run")
    (ours, *_), _, is_faulty = tape.tables(numbers, is_whole=False)
    if is_faulty or theirs.shape != ours.shape:
        raise _unlike("takes another course")
    size = theirs.detach().abs().nan_to_num(0, 0)
    allowed = (_SAME_SINGLES if tape.has_singles else _SAME_DOUBLES) * (size + size.mean(0))
    is_near = (
        (((ours - theirs).abs() <= allowed) | (ours == theirs)).reshape(CHECKED_ROWS, -1).all(1)
    )
    if (~is_near).sum() > _STRAYS * tape.program.has_jumps:
        raise _unlike("gives other costs")
    weights = torch.linspace(1, 2, theirs.numel(), device="cpu").view_as(theirs)
    rounding = torch.finfo(size.dtype).eps * size.sum()  # What is left of a gradient that cancels.
    params = [param for param in tape.params if param.requires_grad]
    slopes = (_slopes((costs * weights)[is_near].sum(), params) for costs in (ours, theirs))
    if not all((a - b).norm() <= _SAME_GRADIENT * b.norm() + rounding for a, b in zip(*slopes)):
        raise _unlike("has another gradient")


def _slopes(total: Tensor, params: list[Tensor]) -> tuple[Tensor, ...]:
    if not total.requires_grad:
        return tuple(map(torch.zeros_like, params))
    return torch.autograd.grad(total, params, retain_graph=True, materialize_grads=True)


def _unlike(difference: str) -> CannotCompile:
    return CannotCompile(
        f"{difference} in torch than on its tape, as one does that reads sim.n as a number, keeps "
        "state outside its run, draws outside sim.sample, or has ties in a topk"
    )
