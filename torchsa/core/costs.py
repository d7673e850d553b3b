"""What an objective may return, or hand to `sim`."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.devices import moved
from torchsa.core.tensors import wide_dtype
from torchsa.core.torch_internals import is_being_taped


class SimulationError(ValueError):
    """A run gave no usable cost. Parameters and state are as they were, so the loop can go on.

    The first retry repeats the random numbers, so a passing fault leaves no trace in the run.
    Later retries draw new ones, so a bad seed cannot block it.

    Attributes:
        result: From `minimize` and `find_root`, the answer so far.

    Examples:
        >>> theta = torch.tensor(-1.0, requires_grad=True)
        >>> try:
        ...     sa.Pathwise()(lambda: theta.log())
        ... except sa.SimulationError as error:
        ...     print(str(error)[:40])
        The objective returned a non-finite cost
    """

    result: Any = None


def attempt_after(failures: int) -> int:
    """Which set of random numbers a call uses, after so many `SimulationError`s in a row."""
    return max(failures - 1, 0)


def as_costs(result: Any, replications: int, batch: int | None) -> Tensor:
    """An objective's result as floats of shape `(n,)` or `(n, batch)`, with an optional `m`."""
    costs = _as_floats(result, "The objective returned")
    leading = (replications,) if batch is None else (replications, batch)
    if costs.ndim == 0 and leading == (1,):
        return costs.reshape(1)
    if costs.shape[: len(leading)] == leading and costs.ndim <= len(leading) + 1 and costs.numel():
        return costs
    cure = "Return one cost for each of the sim.n replications"
    if batch is not None:
        cure += f" and each of the batch={batch} examples"
    elif costs.ndim == 0:
        cure += ", not their mean; a scalar needs replications=1"
    elif replications == 1:
        cure += ", or reduce a minibatch's losses to a scalar"
    raise ValueError(
        f"The objective returned costs of shape {tuple(costs.shape)}, but {leading} or "
        f"({', '.join(map(str, leading))}, m) was expected. {cure}."
    )


def total_costs(result: Any, early: list[Tensor], cells: tuple[int, ...]) -> Tensor:
    """What the objective returned, with what it gave to `sim.cost` added to the first output."""
    if result is None and early:
        return _summed(early)
    costs = as_costs(result, cells[0], cells[1] if cells[1:] else None)
    return costs + as_first_output(_summed(early), costs) if early else costs


def _summed(parts: list[Tensor]) -> Tensor:
    return stacked_costs(parts).sum(0) if parts[1:] else parts[0]


def stacked_costs(parts: list[Tensor]) -> Tensor:
    """What `sim.cost` got, as rows. Numbers and arrays, which are on the CPU, join the tensors."""
    if device := next((part.device for part in parts if not part.is_cpu), None):
        parts = [moved(part, device) for part in parts]
    return torch.stack(parts)


def as_first_output(values: Tensor, costs: Tensor, ndim: int = 0) -> Tensor:
    """`values`, padded with zeros if `costs` have several outputs. It has `ndim` more in front."""
    values = moved(values, costs.device)
    if values.ndim - ndim == costs.ndim:
        return values
    return torch.nn.functional.pad(values[..., None], (0, costs.shape[-1] - 1))


def as_early_cost(values: Any, cells: tuple[int, ...]) -> Tensor:
    """The argument of `sim.cost`, with one entry for each cell."""
    costs = _as_floats(values, "sim.cost got")
    if costs.shape not in (cells, (*cells, 1)) and (costs.ndim or cells != (1,)):
        raise ValueError(
            f"Invalid values of shape {tuple(costs.shape)} in sim.cost. Give shape {cells}: one "
            "cost for each replication, and under batch= for each example, not their mean."
        )
    return costs if costs.shape == cells else costs.reshape(cells)


def as_baseline(baseline: Any, cells: tuple[int, ...]) -> Tensor:
    """The `baseline` of `sim.sample`, as a detached copy with one entry for each cell."""
    values = _as_floats(baseline, "sim.sample got a baseline of").detach().clone()
    # A critic's head ends in a dimension of 1.
    for shaped in (values, values.squeeze(-1)):
        sizes = zip(reversed(shaped.shape), reversed(cells))
        if shaped.ndim <= len(cells) and all(size in (1, wanted) for size, wanted in sizes):
            if not values.isfinite().all():
                raise SimulationError(
                    "Invalid baseline in sim.sample, which is not finite. Lower the learning rate "
                    "of the critic that gives it."
                )
            return shaped.expand(cells)
    raise ValueError(
        f"Invalid baseline of shape {tuple(values.shape)} in sim.sample. Use a shape that "
        f"broadcasts to {cells}, that of the costs."
    )


def summed_by_cell(log_prob: Any, cells: tuple[int, ...], source: str = "sim.score") -> Tensor:
    """Log-probabilities, summed over the dimensions after the cells'."""
    if not isinstance(log_prob, Tensor):
        raise TypeError(
            f"Invalid log_prob of type {type(log_prob).__name__} in {source}. Pass a tensor."
        )
    if log_prob.shape[: len(cells)] != cells and (log_prob.ndim or cells != (1,)):
        raise ValueError(
            f"Invalid log_prob of shape {tuple(log_prob.shape)} in {source}. Its shape must start "
            f"with {cells}: a row for each replication, and under batch= a column for each example."
        )
    entries = log_prob.shape[len(cells) :].numel()
    total = log_prob.reshape(*cells, entries).sum(-1, dtype=wide_dtype(log_prob))
    if not is_being_taped() and not _is_finite(total):
        raise SimulationError(
            f"A draw from {source} has a non-finite log-probability. Keep its parameters away "
            "from the edge of their range, mask any padding, or use float64."
        )
    return total


def _is_finite(values: Tensor) -> bool:
    # A finite sum settles it at a third of the cost. One that overflows does not.
    return math.isfinite(values.detach().sum().item()) or bool(values.isfinite().all())


def _as_floats(result: Any, subject: str) -> Tensor:
    costs = result if isinstance(result, Tensor) else _from_numbers(result, subject)
    if costs.dtype in (torch.float32, torch.float64):
        return costs
    if costs.is_complex():
        raise TypeError(f"{subject} {costs.dtype} costs. Use real ones.")
    # Differences and baselines cancel leading digits, which bf16 cannot spare.
    return costs.to(wide_dtype(costs))


def _from_numbers(result: Any, subject: str) -> Tensor:
    holds_tensors = isinstance(result, list | tuple) and any(isinstance(r, Tensor) for r in result)
    array = None if holds_tensors else np.array(result)
    if array is None or array.dtype.kind not in "biuf":
        raise TypeError(
            f"{subject} {type(result).__name__}. Use one tensor, array or number; "
            "join several costs with torch.stack(costs, dim=-1)."
        )
    return torch.from_numpy(array.astype(np.float64))


def check_finite(costs: Tensor, where: str = "") -> None:
    """Refuse costs that hold a NaN or an infinity."""
    if not _is_finite(costs):
        bad = costs.detach()[~costs.isfinite()]
        raise SimulationError(
            f"The objective returned a non-finite cost ({bad[0].item()}, in {len(bad)} of "
            f"{costs.numel()} entries){where}. Keep the parameters where it is defined with a "
            "constraint, or return a finite penalty there."
        )
