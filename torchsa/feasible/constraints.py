"""Feasible sets: where iterates stay, and where perturbed runs may go."""

from typing import Any

import torch
from torch import Tensor

from torchsa.core.checks import check_number
from torchsa.core.shards import is_sharded
from torchsa.core.tensors import wide_dtype, widened
from torchsa.feasible.bounds import Bound, as_bound, beside, check_fit, check_order, exact

# An optimizer's buffers that remember the path, which a restart forgets: SGD's, and then Adam's.
_PATH_BUFFERS = {"momentum_buffer", "direction_sum"}
_PATH_BUFFERS |= {"step", "exp_avg", "exp_avg_sq", "max_exp_avg_sq"}
# A scaling's sums of squares. A restart keeps them, since they lower the gain, unless not finite.
_GAIN_BUFFERS = {"mean_square", "square_sum"}


class Constraint:
    """A closed convex set, applied to each tensor on its own. A subclass writes `project`.

    Attributes:
        separable: Whether the set restricts each coordinate alone. If not, a scaling rule uses
            one scale for the whole tensor, since a scale for each coordinate would converge to
            the wrong point.

    Examples:
        >>> class ZeroMean(sa.Constraint):
        ...     def project(self, point):
        ...         return point - point.mean()
        >>> ZeroMean().project(torch.tensor([1.0, 3.0]))
        tensor([-1.,  1.])
    """

    separable: bool = False

    def project(self, point: Tensor) -> Tensor:
        """The nearest point of the set. `point` is left unchanged."""
        raise NotImplementedError(f"{type(self).__name__} must define project(point).")

    def at_bound(self, point: Tensor) -> Tensor | None:
        """Which coordinates the set holds back, or `None` if it cannot tell."""
        return None

    def _check(self, param: Tensor) -> None:
        """Refuse a parameter that the set does not fit."""
        if param.is_complex():
            raise ValueError(
                f"Invalid constraint={self!r} for a {param.dtype} parameter. Constrain a real "
                "tensor, and use torch.view_as_complex in the objective."
            )

    def _make_room(self, point: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """Without this the probes are merely projected, which halves a slope across a boundary."""
        return point, step

    def _initial_state(self, param: Tensor) -> dict[str, Tensor]:
        return {}

    def _enforce(self, params: list[Tensor], states: list[dict[str, Tensor]]) -> None:
        for param in params:
            # Adding 0 * param turns an overflow into NaN, which cannot hide on a bound.
            param.copy_(self.project(param.add(param, alpha=0)))

    def _arguments(self) -> dict[str, Any]:
        return {}

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self._arguments().items())
        return f"{type(self).__name__}({arguments})"


class Box(Constraint):
    """The set `low <= x <= high`. A bound is a number, a tensor, or `None` for no bound.

    Examples:
        >>> sa.Box(0, torch.tensor([1.0, 2.0])).project(torch.tensor([-1.0, 3.0]))
        tensor([0., 2.])
    """

    separable = True

    def __init__(self, low: Any = None, high: Any = None) -> None:
        self._low = as_bound("low", -torch.inf if low is None else low)
        self._high = as_bound("high", torch.inf if high is None else high)
        check_order(self.low, self.high)
        self._cast: dict[tuple[torch.dtype, torch.device], tuple[Tensor, Tensor]] = {}

    # Read-only, since their casts are cached.
    @property
    def low(self) -> Bound:
        return self._low

    @property
    def high(self) -> Bound:
        return self._high

    def project(self, point: Tensor) -> Tensor:
        low, high = self._bounds(point)
        if is_sharded(point):  # Torch 2.6 cannot shard a clamp by tensors.
            return torch.where(point < low, low, torch.where(point > high, high, point))
        return point.clamp(low, high)

    def at_bound(self, point: Tensor) -> Tensor:
        low, high = self._bounds(point)
        return (point <= low) | (point >= high)

    def _bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        key = like.dtype, like.device
        if key not in self._cast:
            self._cast[key] = self._rounded_inwards(*key)
        return self._cast[key]

    @torch.inference_mode(False)
    def _rounded_inwards(self, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
        """Rounding to nearest could leave the box: bf16 would put 0.999 at 1."""
        low, high = exact(self.low), exact(self.high)
        near_low, near_high = low.to(dtype), high.to(dtype)
        far = torch.full((), torch.inf, dtype=dtype, device="cpu")
        inner_low = near_low.where(near_low.double() >= low, near_low.nextafter(far))
        inner_high = near_high.where(near_high.double() <= high, near_high.nextafter(-far))
        fits = inner_low <= inner_high
        return inner_low.where(fits, near_low).to(device), inner_high.where(fits, near_high).to(
            device
        )

    def _check(self, param: Tensor) -> None:
        super()._check(param)
        check_fit(param, low=self.low, high=self.high)

    def _make_room(self, point: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        low, high = self._bounds(point)
        length = step.abs().minimum((high - low) / 2)
        return point.clamp(low + length, high - length), length.copysign(step)

    def _arguments(self) -> dict[str, Any]:
        return {"low": self.low, "high": self.high}


class Ball(Constraint):
    """The set `‖x - center‖ <= radius`, in the Euclidean norm of the whole tensor.

    Examples:
        >>> sa.Ball(1.0).project(torch.tensor([3.0, 4.0]))
        tensor([0.6000, 0.8000])
    """

    def __init__(self, radius: float, center: Any = 0) -> None:
        self.radius = check_number("radius", radius, above=0)
        self.center = as_bound("center", center, finite=True)

    def project(self, point: Tensor) -> Tensor:
        return self._pull_within(point, self.radius)

    def at_bound(self, point: Tensor) -> Tensor:
        distance = (widened(point) - beside(self.center, point)).norm()
        slack = 8 * torch.finfo(point.dtype).eps
        return (distance >= self.radius * (1 - slack)).expand(point.shape)

    def _pull_within(self, point: Tensor, radius: Bound) -> Tensor:
        center = beside(self.center, point)
        offset = widened(point) - center
        distance = offset.norm()
        pulled = (center + offset * (radius / distance)).to(point.dtype)
        return point.where(distance <= radius, pulled)

    def _check(self, param: Tensor) -> None:
        super()._check(param)
        check_fit(param, center=self.center)

    def _make_room(self, point: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        step = step * (self.radius / step.norm()).clamp(max=1)
        return self._pull_within(point, (self.radius - step.norm()).clamp(min=0)), step

    def _arguments(self) -> dict[str, Any]:
        return {"radius": self.radius, "center": self.center}


class Simplex(Constraint):
    """Entries that sum to `total` along the last dimension, each between `low` and `high`.

    A bound is a number or a tensor, and `high=None` is no cap. The projection is that of Held,
    Wolfe and Crowder, "Validation of subgradient optimization".

    Examples:
        >>> sa.Simplex().project(torch.tensor([1.0, 0.5, -1.0]))
        tensor([0.7500, 0.2500, 0.0000])
        >>> sa.Simplex(low=0.1, high=0.5).project(torch.tensor([1.0, 0.5, -1.0]))
        tensor([0.5000, 0.4000, 0.1000])
    """

    def __init__(self, total: float = 1.0, *, low: Any = 0.0, high: Any = None) -> None:
        self.total = check_number("total", total, above=0)
        self.low = as_bound("low", low, finite=True)
        self.high = as_bound("high", torch.inf if high is None else high)
        check_order(self.low, self.high)
        self._is_plain = not exact(self.low).any() and bool(exact(self.high).isinf().all())

    def project(self, point: Tensor) -> Tensor:
        if self._is_plain:
            return _onto_simplex(widened(point), self.total).to(point.dtype)
        low, high = self._ends(point)
        inside = _onto_capped_simplex(widened(point), low, high, self.total).to(point.dtype)
        return inside.clamp(low.to(point.dtype), high.to(point.dtype))

    def at_bound(self, point: Tensor) -> Tensor:
        low, high = (end.to(point.dtype) for end in self._ends(point))
        return (point <= low) | (point >= high)

    def _ends(self, point: Tensor) -> tuple[Tensor, Tensor]:
        zeros = torch.zeros_like(widened(point))
        return zeros + beside(self.low, point), zeros + beside(self.high, point)

    def _check(self, param: Tensor) -> None:
        super()._check(param)
        if param.ndim == 0 or param.shape[-1] < 2:
            raise ValueError(
                f"Invalid constraint={self!r} for a parameter of shape {tuple(param.shape)}. "
                "Put at least two weights along its last dimension."
            )
        check_fit(param, low=self.low, high=self.high)
        least, most = (exact(end).expand(param.shape).sum(-1) for end in (self.low, self.high))
        slack = 1e-6 * self.total
        if (
            not self._is_plain
            and ((least > self.total + slack) | (most < self.total - slack)).any()
        ):
            raise ValueError(
                f"Invalid constraint={self!r} for {param.shape[-1]} weights, whose sum it keeps "
                f"between {least.max():g} and {most.min():g}. Widen low or high."
            )

    def _make_room(self, point: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        # The projection of each probe removes the part of the step that changes the sum.
        margin = (step - step.mean(-1, keepdim=True)).abs()
        if self._is_plain:
            share = (self.total / margin.sum(-1, keepdim=True)).clamp(max=1)
            margin = margin * share
            left = (self.total - margin.sum(-1, keepdim=True)).clamp(min=0)
            return margin + _onto_simplex(point - margin, left), step * share
        low, high = self._ends(point)
        sums = low.sum(-1, keepdim=True), high.sum(-1, keepdim=True)
        spare = (self.total - sums[0]).minimum(sums[1] - self.total) / margin.sum(-1, keepdim=True)
        each = ((high - low) / (2 * margin)).nan_to_num(1).amin(-1, keepdim=True)
        share = spare.nan_to_num(1).minimum(each).clamp(0, 1)
        margin = margin * share
        return _onto_capped_simplex(point, low + margin, high - margin, self.total), step * share

    def _arguments(self) -> dict[str, Any]:
        return {"total": self.total} | (
            {} if self._is_plain else {"low": self.low, "high": self.high}
        )


class ExpandingBox(Constraint):
    """Stability without knowing where the optimum is: a box that grows when it is left.

    When any parameter of the group leaves the box, the group goes back to its starting point,
    drops its momentum, and the box grows about its centre by `growth`. By then the gain is
    smaller, so the restarts end. After Chen and Zhu, "Stochastic approximation procedure with
    randomly varying truncations".

    Examples:
        >>> theta = torch.tensor(0.5, requires_grad=True)
        >>> optimizer = sa.RobbinsMonro([theta], lr=1.0, constraint=sa.ExpandingBox(-1, 1))
        >>> theta.grad = torch.tensor(100.0)
        >>> optimizer.step()
        >>> theta.item()
        0.5
    """

    separable = True

    def __init__(self, low: Any = -1.0, high: Any = 1.0, *, growth: float = 2.0) -> None:
        self.low = as_bound("low", low, finite=True)
        self.high = as_bound("high", high, finite=True)
        self.growth = check_number("growth", growth, above=1)
        check_order(self.low, self.high)
        if (exact(self.low) == exact(self.high)).any():
            raise ValueError(f"Invalid low={low!r} and high={high!r}. Use low < high, to grow.")

    def project(self, point: Tensor) -> Tensor:
        """Every point is feasible in the end."""
        return point

    def _check(self, param: Tensor) -> None:
        super()._check(param)
        check_fit(param, low=self.low, high=self.high)

    def _initial_state(self, param: Tensor) -> dict[str, Tensor]:
        expansions = param.new_zeros((), dtype=wide_dtype(param))
        return {"restart": param.detach().clone(), "expansions": expansions}

    def _enforce(self, params: list[Tensor], states: list[dict[str, Tensor]]) -> None:
        verdicts = []
        for param, state in zip(params, states):
            low, high = beside(self.low, param), beside(self.high, param)
            reach = (high - low) / 2 * self.growth ** state["expansions"]
            verdicts.append(((param - (low + high) / 2).abs() <= reach).all().to(params[0].device))
        all_inside = torch.stack(verdicts).all()
        for param, state in zip(params, states):
            inside = all_inside.to(param.device)
            param.copy_(param.where(inside, state["restart"]))
            state["expansions"].add_(~inside)
            for name in state.keys() & _PATH_BUFFERS:
                state[name].masked_fill_(~inside, 0)
            for name in state.keys() & _GAIN_BUFFERS:
                state[name].nan_to_num_(nan=0, posinf=0)

    def _arguments(self) -> dict[str, Any]:
        return {"low": self.low, "high": self.high, "growth": self.growth}


def check_constraint(constraint: Any, params: list[Tensor]) -> None:
    """Refuse what is no constraint, or does not fit one of `params`."""
    if constraint is None:
        return
    if not isinstance(constraint, Constraint):
        raise TypeError(
            f"Invalid constraint={constraint!r}. Use Box(low, high), Ball(radius), Simplex(), "
            "ExpandingBox(low, high), an instance of your own Constraint, or None."
        )
    for param in params:
        constraint._check(param)  # noqa: SLF001


# The package's way to a constraint's hooks, which are no part of its public surface.


def make_room(constraint: Constraint, point: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """A centre near `point`, and `step` shortened if need be, with centre ± step inside."""
    return constraint._make_room(point, step)  # noqa: SLF001


def constraint_state(constraint: Constraint, param: Tensor) -> dict[str, Tensor]:
    """The buffers that an optimizer keeps for `enforce`."""
    return constraint._initial_state(param)  # noqa: SLF001


def enforce(constraint: Constraint, params: list[Tensor], states: list[dict[str, Tensor]]) -> None:
    """Bring a group's parameters back inside after a step."""
    constraint._enforce(params, states)  # noqa: SLF001


def arguments_of(constraint: Constraint) -> dict[str, Any]:
    """The arguments that build a built-in constraint again."""
    return constraint._arguments()  # noqa: SLF001


def bounds_like(box: Box, like: Tensor) -> tuple[Tensor, Tensor]:
    """The box's bounds, rounded inwards to the dtype of `like` and on its device."""
    return box._bounds(like)  # noqa: SLF001


def is_finite_box(constraint: Constraint | None) -> bool:
    if not isinstance(constraint, Box):
        return False
    return bool((exact(constraint.high) - exact(constraint.low)).isfinite().all())


def _onto_simplex(point: Tensor, total: Bound) -> Tensor:
    # A shift changes nothing, and keeps huge entries from swamping the total.
    point = point - point.amax(-1, keepdim=True)
    excess = point.sort(-1, descending=True).values.cumsum(-1) - total
    counts = torch.arange(1, point.shape[-1] + 1, device=point.device)
    return (point - (excess / counts).amax(-1, keepdim=True)).clamp(min=0)


def _onto_capped_simplex(point: Tensor, low: Tensor, high: Tensor, total: float) -> Tensor:
    """The answer is `(point - shift).clamp(low, high)`, whose sum is piecewise linear."""
    high = high.minimum(low + (total - low.sum(-1, keepdim=True)).clamp(min=0))
    point = point - point.amax(-1, keepdim=True)
    # As the shift falls, an entry leaves its floor at one knot and meets its cap at another.
    knots, order = torch.cat([point - low, point - high], dim=-1).sort(-1, descending=True)
    free = torch.where(order < point.shape[-1], 1, -1).cumsum(-1)[..., :-1]
    gains = free * -knots.diff(dim=-1)
    owed = total - low.sum(-1, keepdim=True) - (gains.cumsum(-1) - gains)
    piece = ((owed > 0).sum(-1, keepdim=True) - 1).clamp(min=0)
    shift = knots.gather(-1, piece) - owed.gather(-1, piece) / free.gather(-1, piece).clamp(min=1)
    return (point - shift).clamp(low, high)
