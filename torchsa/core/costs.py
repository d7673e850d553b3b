"""What an objective may return."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.tensors import wide_dtype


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
    costs = result if isinstance(result, Tensor) else _from_numbers(result)
    if costs.is_complex():
        raise TypeError(f"The objective returned {costs.dtype} costs. Return real ones.")
    # Differences and baselines cancel leading digits, which bf16 cannot spare.
    costs = costs.to(wide_dtype(costs))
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


def _from_numbers(result: Any) -> Tensor:
    holds_tensors = isinstance(result, list | tuple) and any(isinstance(r, Tensor) for r in result)
    array = None if holds_tensors else np.array(result)
    if array is None or array.dtype.kind not in "biuf":
        raise TypeError(
            f"The objective returned {type(result).__name__}. Return one tensor, array or number; "
            "join several costs with torch.stack(costs, dim=-1)."
        )
    return torch.from_numpy(array.astype(np.float64))


def check_finite(costs: Tensor, where: str = "") -> None:
    """Refuse costs that hold a NaN or an infinity."""
    finite = costs.isfinite()
    if not finite.all():
        bad = costs.detach()[~finite]
        raise SimulationError(
            f"The objective returned a non-finite cost ({bad[0].item()}, in {len(bad)} of "
            f"{costs.numel()} entries){where}. Keep the parameters where it is defined with a "
            "constraint, or return a finite penalty there."
        )
