"""Refusing flips that would be credited wrongly."""

import torch
from torch import Tensor

from torchsa.core.graphs import leaves
from torchsa.core.lines import definition_line
from torchsa.estimators import replays
from torchsa.estimators.call import Objective
from torchsa.estimators.guards.refusal import WrongGradient
from torchsa.simulation.draws.noise import CannotStack
from torchsa.simulation.watch.crossings import JumpKey, JumpRecorder

# Rounding may send so small a share of the replays, or of a repeated run, down another branch.
STRAY = 0.02


def differing(costs: Tensor, first: Tensor) -> Tensor:
    """Where costs are not those of the first run, beyond rounding."""
    return (costs - first).abs() > torch.finfo(first.dtype).eps ** 0.5 * first.abs().mean(0)


def check_apart(
    objective: Objective,
    first: Tensor,
    costs: Tensor,
    rows: Tensor | None,
    changes: replays.Changes,
) -> None:
    """A flip is credited with its own example's change, so the others' costs must stay."""
    differs = differing(costs, first.detach() if rows is None else first.detach()[rows]).cpu()
    differs = differs.reshape(costs.shape[:2].numel(), -1).any(1)
    is_left = torch.ones_like(differs)
    is_left[torch.cat([places.cells for edits in changes.values() for _, places in edits])] = False
    if differs[is_left].sum() > STRAY * is_left.sum():
        if rows is not None:  # Whole runs settle it, as they round alike.
            raise CannotStack
        raise WrongGradient(
            f"In the objective at {definition_line(objective)}, a jump in one example changes the "
            "costs of others, so under batch= its gradient is biased. After a jump keep the "
            "examples apart: use LayerNorm in place of BatchNorm, and add a term of the whole "
            "batch, such as a router's balance, outside the estimator."
        )


def check_written(recorder: JumpRecorder, flipped: set[JumpKey]) -> None:
    """A slope that is written by hand stands for a jump's, which the flips already give."""
    for line, sums in recorder.written.found if recorder.written else ():
        own = set(leaves(sums) if recorder.axis(sums) is not None else ())
        for site in recorder.sites:
            if site.key in flipped and own.intersection(leaves(site.margin)):
                raise WrongGradient(
                    f"At {line}: this sum has a slope written by hand, as straight-through does, "
                    f"and Auto adds the slope of the jump at {site.key.line} itself, so it would "
                    "count twice. Use the hard value alone. Or keep your slope, with plain "
                    "autograd or Pathwise(check=False)."
                )
