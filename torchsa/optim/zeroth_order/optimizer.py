"""Training with forward passes alone, in the memory of inference."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchsa.core.checks import check_choice, check_count, check_number, required_arguments
from torchsa.core.costs import SimulationError, as_costs, attempt_after, check_finite
from torchsa.core.devices import float64_device
from torchsa.core.lines import callers, users_line
from torchsa.core.modules import BufferSnapshot, repeated_runs
from torchsa.core.ranks import mean_over_ranks, rank, shared_seed
from torchsa.core.schedules import Schedule, value_at
from torchsa.core.shards import refuse_sharded
from torchsa.core.streams import derive_seed, resolve_seed, seeded_torch
from torchsa.core.tensors import as_real
from torchsa.core.torch_internals import NoticesGradScaler, disable_dynamo
from torchsa.feasible.constraints import Constraint
from torchsa.feasible.directions import Directions
from torchsa.optim.kernels import descent_gradient
from torchsa.optim.robbins_monro import RobbinsMonro
from torchsa.optim.rounding import RandomRounding, is_narrow
from torchsa.optim.scaling import Group
from torchsa.optim.stepping import GradientOf
from torchsa.optim.zeroth_order.estimate_sum import EstimateSum
from torchsa.optim.zeroth_order.rank_one import add_outers
from torchsa.optim.zeroth_order.scratch import Scratch
from torchsa.optim.zeroth_order.seeded_estimate import SeededEstimate, joined
from torchsa.optim.zeroth_order.substitution import substituted
from torchsa.optim.zeroth_order.ties import DEFAULT_PERTURBATION, STANDSTILL, LossTies, widened
from torchsa.saving.interrupts import uninterrupted
from torchsa.saving.saved_state import Fields, migration

_JOINT_OPTIONS = ("directions", "distribution", "seed", "max_grad_norm")
_SIGNS = ("rank_one", "rademacher")
_DISTRIBUTIONS = (*_SIGNS, "gaussian", "sphere")
# What `clip_grad_norm_` adds to the norm before it divides.
_NORM_EPS = 1e-6
# The first group saves the record of ties under these names.
_TIE_FIELDS = tuple(f"tie_{name}" for name in LossTies._fields)


class ZerothOrder(RobbinsMonro, NoticesGradScaler):
    """SPSA fused with the update, for models too big for backprop and losses with no gradient.

        g = (L(θ + cΔ) - L(θ - cΔ)) / 2c · Δ
        θ ← project(θ - aₖ · g)

    Δ is regenerated from a seed, and the weights are untouched until the update. By default a
    matrix's Δ is uvᵀ for random signs u and v. That keeps E[ΔΔᵀ] = I over the entries, so g is as
    unbiased as with independent signs, and a product needs no copy: x(W + cuvᵀ) = xW + c(xu)vᵀ.
    Any other operation sees a perturbed copy of the weights that it reads. After Malladi et al.,
    "Fine-tuning language models with just forward passes".

    Args:
        params: Tensors, or dicts that define groups.
        lr: The first step's gain.
        perturbation: The c above, or a schedule of it. Each group may have its own. `None` starts
            at 0.001, and widens while the pairs keep giving the same loss, as they do on a sampled
            0/1 reward. A given one that is too narrow to tell them apart is refused.
        directions: How many directions a step averages, at two runs each.
        distribution: `"rank_one"` (the default, and the fastest), `"rademacher"` (independent
            signs), `"gaussian"` or `"sphere"`. A loaded checkpoint keeps its own.
        max_grad_norm: The norm to which a longer g is scaled down, over all groups, as by
            `clip_grad_norm_`. That function and a trainer's clipping find no `.grad` to act on.
            With d trained entries, g is about √d times as long as the true gradient.
        seed: The root of the directions and dropout masks. `None` draws it from torch.
        average: As for `RobbinsMonro`, but off by default, since it needs a copy of the weights.
        power, offset, momentum, nesterov: As for `RobbinsMonro`.
        weight_decay, maximize, scaling, average_start: As for `RobbinsMonro`.
        average_power, average_decay, constraint, check_finite: As for `RobbinsMonro`.

    Attributes:
        stats: The last estimate's `objective` and `perturbation`. Under `max_grad_norm`, a step
            adds the `grad_norm` from before clipping.

    Examples:
        >>> theta = torch.zeros(3, requires_grad=True)
        >>> optimizer = sa.ZerothOrder([theta], lr=0.1, seed=0)
        >>> for _ in range(200):
        ...     loss = optimizer.step(lambda: (theta - 1).square().sum())
        >>> theta.detach().round(decimals=2)
        tensor([1., 1., 1.])
    """

    _kind = "ZerothOrder"

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        perturbation: Schedule | None = None,
        directions: int = 1,
        distribution: str = "rank_one",
        max_grad_norm: float | None = None,
        seed: int | None = None,
        average: str | None = None,
        power: float = 0.6,
        offset: float = 100,
        momentum: float = 0.0,
        nesterov: bool = False,
        weight_decay: float = 0.0,
        maximize: bool = False,
        scaling: str | None = None,
        average_start: int = 0,
        average_power: float = 1,
        average_decay: float = 0.999,
        constraint: Constraint | None = None,
        check_finite: bool = False,
    ) -> None:
        self._extra_defaults = {
            "perturbation": perturbation,
            "directions": directions,
            "distribution": distribution,
            "max_grad_norm": max_grad_norm,
            "seed": resolve_seed(seed),
            "evaluations": 0,
            **dict(zip(_TIE_FIELDS, LossTies())),
        }
        self._start_afresh()
        super().__init__(
            params,
            lr,
            average=average,
            power=power,
            offset=offset,
            momentum=momentum,
            nesterov=nesterov,
            weight_decay=weight_decay,
            maximize=maximize,
            scaling=scaling,
            average_start=average_start,
            average_power=average_power,
            average_decay=average_decay,
            constraint=constraint,
            check_finite=check_finite,
        )

    def _start_afresh(self) -> None:
        self.stats: dict[str, Any] = {}
        self._estimates: list[SeededEstimate] = []
        self._ties, self._runs = LossTies(), 0  # As of the pending estimates.
        self._failures = 0
        self._scratch = Scratch()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._start_afresh()

    @property
    def evaluations(self) -> int:
        """The calls of the closure that the steps so far have used."""
        return int(self.param_groups[0]["evaluations"])

    def _checked_options(self, group: Group) -> dict[str, Any]:
        refuse_sharded("ZerothOrder", [param for param in group["params"] if param.requires_grad])
        size = _checked_size(group, 1)
        check_choice("distribution", group["distribution"], _DISTRIBUTIONS)
        return super()._checked_options(group) | {
            "perturbation": group["perturbation"] if callable(group["perturbation"]) else size,
            "directions": check_count("directions", group["directions"]),
            "max_grad_norm": _checked_max_norm(group),
        }

    @migration(from_format=1)
    def _add_max_grad_norm(self, group: Fields) -> None:
        # The saved run had no such choice, so the one made for this optimizer stands.
        group["max_grad_norm"] = self.param_groups[0]["max_grad_norm"]

    @migration(from_format=2)
    def _add_ties(self, group: Fields) -> None:
        # The saved run noted neither whether it has converged, nor whether it gave a perturbation.
        group.update(zip(_TIE_FIELDS, LossTies(has_worked=group["step"] > 0)))
        if self.defaults["perturbation"] is None and group["perturbation"] == DEFAULT_PERTURBATION:
            group["perturbation"] = None

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, which starts its own step count."""
        for name in _JOINT_OPTIONS:
            if name in param_group and param_group[name] != self.defaults[name]:
                raise ValueError(
                    f"Invalid {name}={param_group[name]!r} in a group: all groups share one "
                    "estimate. Pass it to ZerothOrder itself."
                )
        super().add_param_group(param_group)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Estimate from `closure` if there is one, and step on the sum of the pending estimates."""
        self._check_step()
        loss = None if closure is None else self.estimate(closure)
        self._step_on_estimates()
        return loss

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Drop the pending estimates, as it drops gradients."""
        super().zero_grad(set_to_none)
        self._estimates = []

    @disable_dynamo
    def estimate(self, closure: Callable[[], Any]) -> Tensor:
        """Make the perturbed runs for the next `step()`, and return their mean loss.

        `closure()` returns a number. It runs without gradients, on the same random numbers each
        time, and a `backward()` inside it does nothing. Estimates add up until the next step.
        """
        if required_arguments("closure", closure):
            raise TypeError("Invalid closure that needs an argument. For objective(sim), use SPSA.")
        if _is_in_scaling_trainer():
            self._before_scaled_step()
        pending = self._estimates
        options = self.param_groups[0]
        steps = sum(group["step"] for group in self.param_groups)
        key = derive_seed(options["seed"], steps, len(pending), attempt_after(self._failures))
        ties = self._ties if pending else LossTies(*(options[name] for name in _TIE_FIELDS))
        estimate, is_default = self._plan(key, ties.doublings)
        sign = -1 if options["maximize"] else 1
        try:
            with repeated_runs(estimate.params) as buffers, torch.no_grad():
                run_pair = partial(self._run_pair, closure, derive_seed(key, rank()), buffers)
                estimate, ties, trials = widened(estimate, is_default, ties, run_pair, sign)
                pairs = torch.stack([run_pair(estimate, n) for n in range(options["directions"])])
                pooled = mean_over_ranks(torch.cat([pairs[:, 0] - pairs[:, 1], pairs[0, :1]]))
                check_finite(pairs)
                check_finite(pooled, ", on another rank")
        except SimulationError:
            self._failures += 1
            raise
        finally:
            self._estimates = pending  # The closure may have called zero_grad().
        *estimate.differences, loss = pooled.tolist()
        self._ties = ties.after(not any(estimate.differences), sign * loss)
        self._runs = (self._runs if pending else 0) + 2 * (trials + len(pairs))
        self._estimates, self._failures = [*pending, estimate], 0
        self.stats = {"objective": pairs.mean().item(), "perturbation": estimate.sizes[0]}
        if self._ties.idle == STANDSTILL:
            users_line().warn(
                f"ZerothOrder stands still: both runs gave the same loss in {STANDSTILL} "
                f"estimates in a row, at perturbation={estimate.sizes[0]:g}. Unless the loss is "
                "at its best, check that it depends on the parameters, or raise perturbation."
            )
        return pairs.mean()

    def _run_pair(
        self,
        closure: Callable[[], Any],
        seed: int,
        buffers: BufferSnapshot,
        estimate: SeededEstimate,
        number: int,
    ) -> Tensor:
        losses = []
        for perturbation in estimate.pair(number, self._scratch):
            buffers.restore()
            with seeded_torch(seed), substituted(estimate.params, perturbation):
                loss = closure()
            losses.append(_as_loss(loss, estimate.params[0]))
        return torch.cat(losses)

    def _before_scaled_step(self) -> None:
        raise ValueError(
            "ZerothOrder cannot step under a GradScaler, which needs .grad. With no backward pass "
            "nothing needs scaling: use torch.autocast alone, bf16=True in place of the Trainer's "
            "fp16=True, or precision='bf16-mixed' in place of Lightning's '16-mixed'."
        )

    def _plan(self, key: int, doublings: int) -> tuple[SeededEstimate, list[bool]]:
        """The estimate to make, and which of its parameters have the default perturbation."""
        params, sizes, constraints, is_default = [], [], [], []
        for group in self.param_groups:
            size = _checked_size(group, group["step"] + 1)
            trainable = [p for p in group["params"] if p.requires_grad and p.numel()]
            params += trainable
            sizes += [size or DEFAULT_PERTURBATION * 2**doublings] * len(trainable)
            constraints += [group["constraint"]] * len(trainable)
            is_default += [size is None] * len(trainable)
        if not params:
            raise ValueError("Invalid params: all are frozen. Give some requires_grad=True.")
        refuse_sharded("ZerothOrder", params)
        options, seed = self.param_groups[0], shared_seed(key, params[0].device)
        directions = Directions(params, seed, options["directions"], options["distribution"])
        has_signs = options["distribution"] in _SIGNS
        return SeededEstimate(
            params, sizes, constraints, seed, directions, has_signs, []
        ), is_default

    @disable_dynamo
    def _step_on_estimates(self) -> None:
        if not self._estimates:
            raise RuntimeError(
                "ZerothOrder has no estimate to step on, and does not use .grad. Call "
                "step(closure), or estimate(closure) and then step()."
            )
        total, stats = EstimateSum(self._estimates, self._scratch), self.stats
        if (max_norm := _checked_max_norm(self.param_groups[0])) is not None:
            norm = total.norm(group["params"] for group in self.param_groups)
            total = total.scaled(min(max_norm / (norm + _NORM_EPS), 1.0))
            stats = stats | {"grad_norm": norm}
        self._rounding_seed = self._estimates[0].seed
        with torch.no_grad(), uninterrupted():
            self._total, self.stats = total, stats
            for group in self.param_groups:
                if params := [param for param in group["params"] if param in total]:
                    self._step_group(group, params, total.gradient)
            self.param_groups[0]["evaluations"] += self._runs
            self.param_groups[0].update(zip(_TIE_FIELDS, self._ties))
            self._estimates = []
            del self._total

    def _is_plain(self, group: Group) -> bool:
        return False

    def _move_each(
        self, group: Group, params: list[Tensor], gradient_of: GradientOf, bather: bool
    ) -> None:
        """Step matrices in place and small vectors together, if no option keeps state for each."""
        if group["momentum"] or group["scaling"] or bather:
            super()._move_each(group, params, gradient_of, bather)
            return
        matrices, vectors, others = self._total.by_form(params)
        super()._move_each(group, others, gradient_of, bather)
        if matrices and group["gain"]:
            self._move_matrices(group, matrices)
        for alike in vectors:
            self._move_joined(group, alike)

    def _move_matrices(self, group: Group, params: list[Tensor]) -> None:
        self._rounding_seed = derive_seed(self._rounding_seed)
        rounding, gain = RandomRounding(self._rounding_seed), group["gain"]
        factor = gain if group["maximize"] else -gain
        for param in params:
            outers = self._total.outers(param, factor)
            add_outers(as_real(param), outers, rounding, 1 - gain * group["weight_decay"])

    def _move_joined(self, group: Group, params: list[Tensor]) -> None:
        point = joined(params)
        total = self._total.joined_gradient(params, point)
        self._descend(point, descent_gradient(group, point, total), group["gain"])
        for param, values in zip(params, point.split([len(param) for param in params])):
            param.copy_(values)

    def _descend(self, param: Tensor, direction: Tensor, gain: float | Tensor) -> None:
        if not isinstance(gain, Tensor) and gain == 0:
            return  # Even adding zero would change the bits of a -0.0.
        if is_narrow(param):
            # These steps are far below the spacing of bf16, and rounding to nearest drops them all.
            self._rounding_seed = derive_seed(self._rounding_seed)
            RandomRounding(self._rounding_seed).subtract(param, direction, gain)
        else:
            super()._descend(param, direction, gain)


def _is_in_scaling_trainer() -> bool:
    """The `Trainer`'s scaler fails on the missing backward pass before it meets the optimizer."""
    owners = (f.f_locals.get("self") for f in callers() if f.f_code.co_name == "training_step")
    scalers = (getattr(getattr(owner, "accelerator", None), "scaler", None) for owner in owners)
    return any(scaler is not None and scaler.is_enabled() for scaler in scalers)


def _checked_size(group: Group, step: int) -> float | None:
    if group["perturbation"] is None:
        return None
    return check_number("perturbation", value_at(group["perturbation"], step), above=0)


def _checked_max_norm(group: Group) -> float | None:
    value = group["max_grad_norm"]
    try:
        return None if value is None else check_number("max_grad_norm", value, above=0)
    except (TypeError, ValueError) as error:  # To a trainer, 0 means no clipping.
        raise type(error)(f"{error} For no clipping, use None.") from None


def _as_loss(result: Any, param: Tensor) -> Tensor:
    if isinstance(result, Tensor) and result.numel() != 1:
        raise ValueError(
            f"The closure returned shape {tuple(result.shape)}, but one number was expected. "
            "Return the mean of the losses."
        )
    loss = as_costs(result, 1, None).detach().reshape(1)
    return loss.to(float64_device(param) if loss.dtype == torch.float64 else param.device)
