"""Confidence intervals for an optimizer's answer, while it runs."""

from types import MappingProxyType
from typing import Any, Self

import torch
from torch import Tensor

from torchsa.core.checkpoints import stamp
from torchsa.core.checks import check_count, check_number
from torchsa.core.constraints import Constraint
from torchsa.core.interrupts import uninterrupted
from torchsa.core.saved_state import (
    Checkpointed,
    Fields,
    check_fields,
    saved_fields,
    state_dict_attributes,
)
from torchsa.core.tensors import as_real
from torchsa.core.torch_internals import disable_dynamo
from torchsa.core.wrappers import unwrap_optimizer
from torchsa.inference import random_scaling
from torchsa.inference.efficient import Efficient, efficient_interval
from torchsa.inference.random_scaling import Sums
from torchsa.optim.newton import Newton

# A coordinate that the constraint holds back more often than this has no normal limit.
_BOUND_SHARE = 0.02
# V is below this share of the long-run variance nine times in ten.
_USUAL_SCALING = 0.347


class Confidence(Checkpointed):
    """An interval for each coordinate of the optimum, around the mean of the iterates.

        θ̄ ± c · √(V / n),   V = n⁻² Σₛ (Σₜ≤ₛ (θₜ - θ̄))²

    V is raised by what the iterates' memory takes from it in a finite run.

    It watches any optimizer through its step hook, in memory linear in the parameters. The gain
    should decay with a power between 0.5 and 1. The interval covers the noise, and not any bias of
    the gradient estimator. See Lee, Liao, Seo and Shin, "Fast and robust online inference with
    stochastic gradient descent via random scaling".

    Under `Newton` it gives that optimizer's own answer and its efficient interval, which is
    narrower. `burn_in` and `min_steps` then play no part.

    Args:
        optimizer: The optimizer, or a wrapper that has it as `.optimizer`.
        level: The chance that a coordinate's interval covers it.
        burn_in: The first steps, which are left out. They should cover the way to the optimum.
        min_steps: The steps after those until there is an interval.

    Examples:
        >>> theta = torch.zeros((), requires_grad=True)
        >>> optimizer = sa.RobbinsMonro([theta], lr=0.5)
        >>> confidence = sa.Confidence(optimizer)
        >>> while not confidence.within(0.1):
        ...     theta.grad = theta.detach() - 3 + torch.randn(())
        ...     optimizer.step()
        >>> [(low, high)] = confidence.interval()
        >>> bool(low < 3 < high)
        True
    """

    checkpointed = MappingProxyType({"steps": "_steps", "burn_in": "burn_in", "sums": "_sums"})

    def __init__(
        self, optimizer: Any, level: float = 0.95, *, burn_in: int = 100, min_steps: int = 500
    ) -> None:
        self._optimizer = unwrap_optimizer(optimizer)
        self.level = check_number("level", level, at_least=0.01, at_most=0.9999)
        self.burn_in = check_count("burn_in", burn_in, at_least=0)
        self.min_steps = check_count("min_steps", min_steps, at_least=10)
        # Places, not tensors or groups: loading the optimizer replaces its groups.
        groups = self._optimizer.param_groups
        self._places = [
            (g, p) for g, group in enumerate(groups) for p in range(len(group["params"]))
        ]
        self._steps = 0
        self._sums: list[Sums] = []
        self._hook = self._optimizer.register_step_post_hook(self._after_step)

    def estimate(self) -> list[Tensor]:
        """For each parameter, the mean of its iterates; during the burn-in, the iterate."""
        if efficient := self._efficient():
            return efficient.estimates
        if not self._sums:
            return [point.clone() for point in self._points()]
        return [random_scaling.mean(sums, self._count) for sums in self._sums]

    def interval(self) -> list[tuple[Tensor, Tensor]]:
        """For each parameter, `(low, high)`. It is infinite where none is valid: see `status`."""
        widths = self._half_widths()
        return [(mean - width, mean + width) for mean, width in zip(self.estimate(), widths)]

    def within(self, tolerance: float) -> bool:
        """Whether every interval reaches at most `tolerance` from its estimate: the time to stop.

        V is often small by chance, and stopping at the first narrow interval would pick those
        moments. So this also waits until an estimate of the variance says that most intervals of
        a run this long would be narrow enough. That estimate is from the run's first half, since
        a current one would dip when V does.
        """
        tolerance = check_number("tolerance", tolerance, above=0)
        return all(bool((width <= tolerance).all()) for width in self._stopping_widths())

    def at_bound(self) -> list[Tensor]:
        """For each parameter, where its constraint binds. The level does not hold there."""
        if efficient := self._efficient():
            return efficient.at_bound
        if not self._sums:
            return [torch.zeros_like(point, dtype=torch.bool) for point in self._points()]
        return [sums["held"] > _BOUND_SHARE * self._count for sums in self._sums]

    @property
    def status(self) -> str:
        """`"valid"`, or in words why some interval is not."""
        if efficient := self._efficient():
            return efficient.status
        if self._count < self.min_steps:
            return f"too early: {self.burn_in + self.min_steps - self._steps} more steps are needed"
        faults = {
            "not finite: lower the gain": [~mean.isfinite() for mean in self.estimate()],
            "on a bound, where the level does not hold": self.at_bound(),
            "still drifting: run longer, or raise burn_in or the gain": [
                random_scaling.is_drifting(sums, self._count) for sums in self._sums
            ],
        }
        for fault, masks in faults.items():
            for place, mask in enumerate(masks):
                if mask.any():
                    return f"parameter {place} has {int(mask.sum())} coordinates {fault}"
        return "valid"

    def state_dict(self) -> dict[str, Any]:
        """The step count and running sums."""
        sums = [dict(entry) for entry in self._sums]
        return stamp("Confidence") | saved_fields(self) | {"sums": sums}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from `state_dict`, with its `burn_in`, or raise and stay unchanged."""
        attributes = state_dict_attributes(self, state_dict, "Confidence")
        sums = [
            {name: values.to(point, copy=True) for name, values in entry.items()}
            for entry, point in zip(attributes["_sums"], self._points())
        ]
        vars(self).update(attributes, _sums=sums)

    def _check_loaded(self, attributes: Fields) -> None:
        steps = check_count("steps", attributes["_steps"], at_least=0)
        burn_in = check_count("burn_in", attributes["burn_in"], at_least=0)
        points = self._points() if steps > burn_in else []
        for entry in attributes["_sums"]:
            check_fields(self, entry, (*random_scaling.NAMES, "held"))
        shapes = [{values.shape for values in entry.values()} for entry in attributes["_sums"]]
        if shapes != [{point.shape} for point in points]:
            raise ValueError(
                "The checkpoint's sums do not fit parameters of shapes "
                f"{[tuple(point.shape) for point in points]}. Watch the same parameters."
            )

    def close(self) -> None:
        """Stop watching. The intervals stay as they are."""
        self._hook.remove()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def _count(self) -> int:
        return self._steps - self.burn_in

    def _efficient(self) -> Efficient | None:
        if not isinstance(self._optimizer, Newton):
            return None
        params = [self._optimizer.param_groups[g]["params"][p] for g, p in self._places]
        return efficient_interval(self._optimizer, params, self.level)

    def _watched(self) -> list[tuple[Tensor, Constraint | None]]:
        groups = self._optimizer.param_groups
        return [
            (groups[g]["params"][p].detach(), groups[g].get("constraint")) for g, p in self._places
        ]

    def _points(self) -> list[Tensor]:
        return [as_real(param).double() for param, _ in self._watched()]

    @disable_dynamo
    def _after_step(self, *_: Any) -> None:
        with uninterrupted():
            self._steps += 1
            if self._count == 1:
                self._sums = [
                    random_scaling.start(point) | {"held": torch.zeros_like(point)}
                    for point in self._points()
                ]
            for sums, (param, constraint) in zip(self._sums, self._watched()):
                random_scaling.add(sums, as_real(param).double(), self._count)
                if constraint and (held := constraint.at_bound(param)) is not None:
                    sums["held"].add_(held)

    def _half_widths(self) -> list[Tensor]:
        if efficient := self._efficient():
            return efficient.half_widths
        count = self._count
        if count < self.min_steps:
            return [torch.full_like(point, torch.inf) for point in self._points()]
        factor = random_scaling.critical_value(self.level) / count**0.5
        widths = []
        for sums, held in zip(self._sums, self.at_bound()):
            drifting = random_scaling.is_drifting(sums, count) & ~held
            width = factor * random_scaling.corrected_scaling(sums, count).sqrt()
            widths.append(width.masked_fill(drifting, torch.inf))
        return widths

    def _stopping_widths(self) -> list[Tensor]:
        widths = self._half_widths()
        if self._count < self.min_steps or isinstance(self._optimizer, Newton):
            return widths
        factor = random_scaling.critical_value(self.level) * (_USUAL_SCALING / self._count) ** 0.5
        usual = (
            factor * random_scaling.earlier_long_run_variance(sums).sqrt() for sums in self._sums
        )
        return list(map(torch.maximum, widths, usual))
