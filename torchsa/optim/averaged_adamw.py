"""AdamW at a constant rate, with an average that is ready whenever the run stops."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchsa.core.checks import check_choice, check_count, check_flag, check_number
from torchsa.core.shards import mean_entry
from torchsa.core.tensors import as_real, wide_dtype, widened
from torchsa.core.torch_internals import foreach_add_, fused_adamw_
from torchsa.feasible.constraints import Constraint, check_constraint, constraint_state, enforce
from torchsa.optim.fusion import Kernels, TensorBatch, step_and_average, walk_alike
from torchsa.optim.options import checked_rate
from torchsa.optim.scaling import Group, State, is_separable
from torchsa.optim.stepping import GradientOf, GradientOptimizer

_FUSED_DEVICES = ("cpu", "cuda", "mps", "xpu")


class AveragedAdamW(GradientOptimizer):
    """`torch.optim.AdamW`, with an average of its iterates in place of a decaying rate.

        θ ← project((1 - lr · weight_decay) θ - lr · m̂ / (√v̂ + eps))
        θ̄ = Σ kᵖ θₖ / Σ kᵖ,   p = average_power

    m̂ and v̂ are Adam's running means of the gradient and its square. A schedule removes the noise of
    the last steps by shrinking them, so it must know when the run ends. The average removes that
    noise at any step: keep `lr` constant, and read the model after `eval()`. See Loshchilov
    and Hutter, "Decoupled weight decay regularization", and Shamir and Zhang, "Stochastic gradient
    descent for non-smooth optimization: convergence results and optimal averaging schemes".

    Args:
        params: Tensors, or dicts that define groups.
        lr: The rate, which a scheduler may warm up.
        betas: The factors by which the two running means forget at each step.
        eps: What is added to √v̂.
        weight_decay: The decoupled decay.
        amsgrad: Whether v is the largest that it has been.
        maximize: Whether to climb.
        foreach: Accepted as for `AdamW`. It has no effect, since the kernel is chosen for you.
        capturable: It must be false: a CUDA graph would freeze the average's weights.
        differentiable: It must be false.
        fused: `False` avoids torch's fused kernel, which is otherwise used where it can be.
        constraint: A set that the iterates stay in.
        average_power: The p above. At 8, the last fifth of a run has 87% of the weight.
        check_finite: Whether to refuse a non-finite gradient, with nothing changed.

    Examples:
        >>> theta = torch.zeros((), requires_grad=True)
        >>> optimizer = sa.AveragedAdamW([theta], lr=0.1, weight_decay=0)
        >>> for _ in range(1000):
        ...     optimizer.zero_grad()
        ...     ((theta - 2 - torch.randn(16)) ** 2).mean().backward()
        ...     optimizer.step()
        >>> optimizer.eval()
        >>> print(f"{theta:.1f}")
        2.0
    """

    _kind = "AveragedAdamW"

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 1e-2,
        amsgrad: bool = False,
        *,
        maximize: bool = False,
        foreach: bool | None = None,
        capturable: bool = False,
        differentiable: bool = False,
        fused: bool | None = None,
        constraint: Constraint | None = None,
        average_power: float = 8,
        check_finite: bool = False,
    ) -> None:
        for name, value in {"capturable": capturable, "differentiable": differentiable}.items():
            if check_flag(name, value):
                raise ValueError(
                    f"Invalid {name}=True: the average is kept outside any graph. Leave it out, "
                    "or use torch.optim.AdamW."
                )
        defaults = {
            "lr": lr,
            "betas": betas,
            "eps": eps,
            "weight_decay": weight_decay,
            "amsgrad": amsgrad,
            "maximize": maximize,
            "fused": fused,
            "constraint": constraint,
            "average": "weighted",
            "average_start": 0,
            "average_power": average_power,
            "check_finite": check_finite,
        }
        super().__init__(params, defaults)

    def eval(self) -> None:
        """Put the average into the parameters, to validate, save or export it, until `train()`."""
        self._set_mode(is_eval=True)

    def train(self) -> None:
        """Put the iterate back. Training goes on from any weights loaded since `eval()`."""
        self._set_mode(is_eval=False)

    def _checked_options(self, group: Group) -> dict[str, Any]:
        options: dict[str, Any] = {"lr": checked_rate(group), "betas": _checked_betas(group)}
        for name in ("eps", "weight_decay", "average_power"):
            options[name] = check_number(name, group[name], at_least=0)
        for name in ("amsgrad", "maximize", "check_finite"):
            options[name] = check_flag(name, group[name])
        if group["fused"] is not None:
            options["fused"] = check_flag("fused", group["fused"])
        options["average_start"] = check_count("average_start", group["average_start"], at_least=0)
        check_choice("average", group["average"], ("weighted", None))
        check_constraint(group["constraint"], group["params"])
        return options

    def _initial_state(self, group: Group, param: Tensor) -> State:
        """The buffers have AdamW's names and dtypes."""
        state = {
            "step": torch.zeros((), dtype=torch.float32, device=param.device),
            "exp_avg": torch.zeros_like(param),
        }
        # A scale for each coordinate would converge to the wrong point of a ball or a simplex.
        scales = param if is_separable(group) else param.new_zeros((), dtype=wide_dtype(param))
        for name in ("exp_avg_sq", "max_exp_avg_sq")[: 1 + group["amsgrad"]]:
            state[name] = torch.zeros_like(scales)
        if group["average"]:
            state["average"] = widened(param.detach()).clone()
        if group["constraint"]:
            state |= constraint_state(group["constraint"], param)
        return state

    def _step_group(self, group: Group, params: list[Tensor], gradient_of: GradientOf) -> None:
        states = self._begin_step(group, params)
        group["gain"] = float(group["lr"])
        if not group["constraint"]:
            self._step_with_kernels(group, params, states, _ADAMW)
            return
        self._settle_average(group)
        step_and_average(_ADAMW, group, params, states)
        enforce(group["constraint"], params, states)
        self._average(group["params"], group["share"])


def _checked_betas(group: Group) -> tuple[float, ...]:
    betas = group["betas"]
    if isinstance(betas, str) or not hasattr(betas, "__len__") or len(betas) != 2:
        raise ValueError(f"Invalid betas={betas!r}. Use a pair, such as (0.9, 0.999).")
    return tuple(check_number(f"betas[{i}]", b, at_least=0, below=1) for i, b in enumerate(betas))


def _can_fuse(group: Group, param: Tensor, grad: Tensor, state: State) -> bool:
    return (
        group["fused"] is not False
        and (param.is_cpu or param.device.type in _FUSED_DEVICES)
        and param.is_floating_point()
        and walk_alike(param, grad, state["exp_avg"], state["exp_avg_sq"])
    )


def _fused_step(group: Group, batch: TensorBatch) -> None:
    counts = batch.buffers("step")
    foreach_add_(counts, 1)
    fused_adamw_(
        batch.params,
        batch.grads,
        batch.buffers("exp_avg"),
        batch.buffers("exp_avg_sq"),
        batch.buffers("max_exp_avg_sq") if group["amsgrad"] else [],
        counts,
        lr=group["gain"],
        beta1=float(group["betas"][0]),
        beta2=float(group["betas"][1]),
        **{name: group[name] for name in ("weight_decay", "eps", "amsgrad", "maximize")},
    )


def _general_step(group: Group, batch: TensorBatch) -> None:
    """The same step. Unlike torch's unfused ones, it reads no count back from the device."""
    first, second = map(float, group["betas"])
    for param, grad, state in zip(*batch):
        grad = widened(grad if grad.layout is torch.strided else grad.to_dense())
        grad = -grad if group["maximize"] else grad
        count = state["step"].add_(1).to(grad.dtype)
        square = grad.square() if is_separable(group) else mean_entry(grad.square())
        mean = _advance(state["exp_avg"], grad, first)
        square = _advance(state["exp_avg_sq"], square, second)
        if group["amsgrad"]:
            largest = as_real(state["max_exp_avg_sq"])
            largest.copy_(square := square.maximum(largest))
        scale = (square / _gathered(second, count)).sqrt_().add_(group["eps"])
        point = widened(param).mul_(1 - group["gain"] * group["weight_decay"])
        point.addcdiv_(mean, scale.mul_(_gathered(first, count)), value=-group["gain"])
        _store(point, param)


def _advance(buffer: Tensor, newest: Tensor, beta: float) -> Tensor:
    """Update a running mean, and return it as it was before any rounding to a narrow dtype."""
    mean = widened(buffer).lerp_(newest, 1 - beta)
    _store(mean, buffer)
    return mean


def _store(wide: Tensor, target: Tensor) -> None:
    """`widened(target)` was changed in place, which reached `target` unless it is narrower."""
    if wide.dtype is not target.dtype.to_real():
        as_real(target).copy_(wide)


def _gathered(beta: float, count: Tensor) -> Tensor:
    """1 - beta ** count, the weight that a mean has gathered since its start from zero."""
    return -(count * (math.log(beta) if beta else -math.inf)).expm1()


_ADAMW = Kernels(_can_fuse, _fused_step, _general_step)
