"""Sequences of the step k = 1, 2, ...: gains, perturbations, replications and horizons."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from torchsa.core.checks import check_number
from torchsa.core.torch_internals import is_initial_step

Schedule = float | Callable[[int], float]
Step = TypeVar("Step", float, Tensor)


def decay_factor(step: Step, power: float, offset: float) -> Step:
    """The share of its first value that a decaying sequence has left at `step`."""
    return ((1 + offset) / (step + offset)) ** power


def value_at(schedule: Any, step: int) -> Any:
    """Evaluate a schedule, which may be a constant."""
    return schedule(step) if callable(schedule) else schedule


@dataclass(frozen=True)
class Decay:
    """The schedule `initial * ((1 + offset) / (k + offset)) ** power`.

    A larger `offset` holds the value near `initial` for longer.

    Examples:
        >>> perturbation = sa.Decay(0.1, power=0.5)
        >>> perturbation(1), perturbation(4)
        (0.1, 0.05)
    """

    initial: float
    power: float
    offset: float = 0

    def __post_init__(self) -> None:
        check_number("initial", self.initial, at_least=0)
        check_number("power", self.power, at_least=0)
        check_number("offset", self.offset, at_least=0)

    def __call__(self, step: int) -> float:
        return self.initial * decay_factor(step, self.power, self.offset)


@dataclass(frozen=True)
class Growth:
    """The schedule `ceil(initial * k ** power)`, for replications and horizons.

    Examples:
        >>> horizon = sa.Growth(10, power=0.5)
        >>> horizon(1), horizon(2), horizon(4)
        (10, 15, 20)
    """

    initial: float
    power: float

    def __post_init__(self) -> None:
        check_number("initial", self.initial, above=0)
        check_number("power", self.power, at_least=0)

    def __call__(self, step: int) -> int:
        return math.ceil(self.initial * step**self.power)


class PowerLR(LRScheduler):
    """Give any optimizer the rate `lr * ((1 + offset) / (k + offset)) ** power` at its step k.

    It multiplies the rate in force, so it chains with other schedulers.

    Examples:
        >>> optimizer = torch.optim.Adam([torch.zeros(1, requires_grad=True)], lr=0.1)
        >>> scheduler = sa.PowerLR(optimizer, power=1, offset=0)
        >>> optimizer.step()
        >>> scheduler.step()
        >>> scheduler.get_last_lr()
        [0.05]
    """

    def __init__(
        self, optimizer: Optimizer, power: float = 0.6, offset: float = 100, *, last_epoch: int = -1
    ) -> None:
        self.power = check_number("power", power, at_least=0)
        self.offset = check_number("offset", offset, at_least=0)
        super().__init__(optimizer, last_epoch)

    def get_lr(self) -> list[float | Tensor]:
        # A scheduler built on a resumed optimizer finds the rate already decayed.
        if self.last_epoch == 0 or is_initial_step(self):
            return [group["lr"] for group in self.optimizer.param_groups]
        ratio = self._factor(self.last_epoch + 1) / self._factor(self.last_epoch)
        return [group["lr"] * ratio for group in self.optimizer.param_groups]

    def _get_closed_form_lr(self) -> list[float | Tensor]:
        return [lr * self._factor(self.last_epoch + 1) for lr in self.base_lrs]

    def _factor(self, step: int) -> float:
        return decay_factor(step, self.power, self.offset)
