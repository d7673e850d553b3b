"""Stochastic approximation in which only some entries are observed at each step."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchsa.core.tensors import as_real, wide_dtype
from torchsa.feasible.constraints import Constraint
from torchsa.optim import kernels
from torchsa.optim.robbins_monro import RobbinsMonro
from torchsa.optim.scaling import Group, State, scheduled_gain
from torchsa.optim.stepping import GradientOf


class AsynchronousSA(RobbinsMonro):
    """`RobbinsMonro` with a step count for each entry, as Q-learning and SARSA need.

        θᵢ ← θᵢ - lr · ((1 + offset) / (kᵢ + offset)) ** power · gᵢ,   for the visited i alone

    An entry is visited if a sparse gradient lists it, or if a dense one is non-zero there. Momentum
    and weight decay act only on visited entries. With sparse gradients, and no average or
    constraint, a step's cost does not depend on the size of the table. See Tsitsiklis,
    "Asynchronous stochastic approximation and Q-learning".

    Args:
        params: Tensors, or dicts that define groups.
        lr: The gain of each entry's first visit.
        power: How fast an entry's gain decays with its visits.
        average: As for `RobbinsMonro`, but off by default, since it visits every entry.
        offset, momentum, nesterov, weight_decay: As for `RobbinsMonro`.
        maximize, average_start, average_power, average_decay: As for `RobbinsMonro`.
        constraint, check_finite: As for `RobbinsMonro`.

    Examples:
        >>> means = torch.zeros(2, requires_grad=True)
        >>> optimizer = sa.AsynchronousSA([means], lr=1.0, power=1, offset=0)
        >>> for arm, reward in [(0, 1.0), (0, 3.0), (1, 7.0)]:
        ...     optimizer.zero_grad()
        ...     ((means[arm] - reward) ** 2 / 2).backward()
        ...     optimizer.step()
        >>> means.tolist()
        [2.0, 7.0]
    """

    _kind = "AsynchronousSA"

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        power: float = 0.7,
        average: str | None = None,
        offset: float = 100,
        momentum: float = 0.0,
        nesterov: bool = False,
        weight_decay: float = 0.0,
        maximize: bool = False,
        average_start: int = 0,
        average_power: float = 1,
        average_decay: float = 0.999,
        constraint: Constraint | None = None,
        check_finite: bool = False,
    ) -> None:
        super().__init__(
            params,
            lr,
            power=power,
            average=average,
            offset=offset,
            momentum=momentum,
            nesterov=nesterov,
            weight_decay=weight_decay,
            maximize=maximize,
            average_start=average_start,
            average_power=average_power,
            average_decay=average_decay,
            constraint=constraint,
            check_finite=check_finite,
        )

    def _checked_options(self, group: Group) -> dict[str, Any]:
        options = super()._checked_options(group)
        constraint = group["constraint"]
        for name, conflicts in {
            "scaling": group["scaling"] is not None,
            "average": group["average"] == "bather",
            "constraint": constraint is not None and not constraint.separable,
        }.items():
            if conflicts:
                raise ValueError(
                    f"Invalid {name}={group[name]!r}, which conflicts with a gain for each entry. "
                    "Drop it, or use RobbinsMonro."
                )
        return options

    def _initial_state(self, group: Group, param: Tensor) -> State:
        visits = torch.zeros_like(as_real(param), dtype=torch.int64)
        return super()._initial_state(group, param) | {"visits": visits}

    def _is_plain(self, group: Group) -> bool:
        return False

    def _move_each(
        self, group: Group, params: list[Tensor], gradient_of: GradientOf, bather: bool
    ) -> None:
        for param in params:
            grad, state = gradient_of(param), self.state[param]
            tables = [
                param,
                state["visits"],
                *[state.get("momentum_buffer")] * bool(group["momentum"]),
            ]
            if grad.is_sparse:
                grad = grad.coalesce()
                index = tuple(grad.indices())
                rows = [table[index] for table in tables]
                visited = torch.ones_like(rows[1], dtype=torch.bool)
                _move_visited(group, grad.values(), visited, *rows)
                for table, values in zip(tables, rows):
                    table[index] = values
            else:
                _move_visited(group, grad, as_real(grad) != 0, *tables)


def _move_visited(
    group: Group,
    grad: Tensor,
    visited: Tensor,
    values: Tensor,
    visits: Tensor,
    momentum: Tensor | None = None,
) -> None:
    direction = kernels.descent_gradient(group, values, grad)
    if momentum is not None:
        advanced = momentum.clone()
        direction = kernels.with_momentum(group, direction, {"momentum_buffer": advanced})
        as_real(momentum).copy_(as_real(advanced).where(visited, as_real(momentum)))
    gains = scheduled_gain(group, visits.add_(visited).to(wide_dtype(values))).where(visited, 0)
    as_real(values).addcmul_(direction, gains, value=-1)
    group["gain"] = gains.sum() / visited.sum().clamp(min=1)
