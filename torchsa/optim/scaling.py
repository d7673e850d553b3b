"""Rules that adapt the gain to the problem. None of them reads a value back from the device."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchsa.core.schedules import decay_factor
from torchsa.core.shards import mean_entry
from torchsa.feasible.constraints import bounds_like, is_finite_box

Group = dict[str, Any]
State = dict[str, Tensor]
Entry = tuple[Tensor, Tensor, State]  # A point, its gradient and its state.

_RMS_DECAY = 0.999
_FIRST_DISTANCE = 1e-4
_SCALING_STEPS = 2
_MOST_GROWTH = 10.0


def scheduled_gain(group: Group, step: Any) -> Any:
    """The group's gain at `step`, which is a number, or a tensor of counts."""
    return float(group["lr"]) * decay_factor(step, group["power"], group["offset"])


class Rule:
    """Turns the scheduled gain into one for each tensor, or for each coordinate.

    Attributes:
        reports_gain: Whether `group["gain"]` shows the mean of the rule's gains.
    """

    reports_gain = True

    def check(self, group: Group) -> None:
        """Refuse options with which the rule cannot work."""

    def initial_state(self, group: Group, point: Tensor) -> State:
        raise NotImplementedError

    def survey(self, group: Group, moving: Iterable[Entry], states: list[State]) -> None:
        """See each parameter that is about to move, and the states of the whole group."""

    def gain(self, group: Group, point: Tensor, grad: Tensor, state: State) -> Tensor:
        raise NotImplementedError


class Kesten(Rule):
    """The gain decays only when the gradient changes sign, so it stays large far from the optimum.

    Kesten, "Accelerated stochastic approximation".
    """

    def initial_state(self, group: Group, point: Tensor) -> State:
        return {"heading": torch.zeros_like(point), "reversals": _scales(group, point)}

    def gain(self, group: Group, point: Tensor, grad: Tensor, state: State) -> Tensor:
        if is_separable(group):
            reversed_ = grad.sign() * state["heading"] < 0
            state["heading"].copy_(grad.sign().where(grad != 0, state["heading"]))
        else:
            # The part of the gradient that presses on the constraint never changes sign.
            gain = scheduled_gain(group, state["reversals"] + 1)
            heading = point - group["constraint"].project(point - gain * grad)
            reversed_ = (heading * state["heading"]).sum() < 0
            state["heading"].copy_(heading)
        return scheduled_gain(group, state["reversals"].add_(reversed_) + 1)


class RootMeanSquare(Rule):
    """The gain is divided by the gradient's recent root mean square.

    Kingma and Ba, "Adam: a method for stochastic optimization".
    """

    reports_gain = False

    def initial_state(self, group: Group, point: Tensor) -> State:
        return {"mean_square": _scales(group, point), "seen": point.new_zeros(())}

    def gain(self, group: Group, point: Tensor, grad: Tensor, state: State) -> Tensor:
        square = grad.square() if is_separable(group) else mean_entry(grad.square())
        state["mean_square"].lerp_(square, 1 - _RMS_DECAY)
        # `seen` is the weight that the mean has gathered, which corrects its start from zero.
        state["seen"].mul_(_RMS_DECAY).add_(1 - _RMS_DECAY)
        root = (state["mean_square"] / state["seen"]).sqrt_()
        return root.add_(1e-8).reciprocal_().mul_(scheduled_gain(group, group["step"]))


class Distance(Rule):
    """The gain is lr · (the farthest distance from the start so far) / √Σ‖g‖², over the group.

    The sum gives the decay, so `power` plays no part. Ivgi, Hinder and Carmon, "DoG is SGD's best
    friend: a parameter-free dynamic step size schedule".
    """

    def initial_state(self, group: Group, point: Tensor) -> State:
        zero = point.new_zeros(())
        return {"start": point.clone(), "farthest": zero, "square_sum": zero.clone()}

    def survey(self, group: Group, moving: Iterable[Entry], states: list[State]) -> None:
        like, rows = states[0]["farthest"], []
        for point, grad, state in moving:
            travelled = point if group["step"] == 1 else point - state["start"]
            rows.append(torch.stack([travelled.norm(), grad.norm()]).to(like))
            del grad  # A regenerated gradient's memory serves the next one.
        lengths, grad_norms = torch.stack(rows).unbind(1)
        farthest, square_sums = (
            torch.stack([state[name].to(like) for state in states])
            for name in ("farthest", "square_sum")
        )
        distance = lengths.norm()
        if group["step"] == 1:
            distance = _FIRST_DISTANCE * (1 + distance)
        distance = distance.maximum(farthest.max())
        square_sum = square_sums.max() + grad_norms.square().sum()
        # The group's two figures stand in each parameter's state, where checkpoints look.
        for state in states:
            state["farthest"].copy_(distance)
            state["square_sum"].copy_(square_sum)

    def gain(self, group: Group, point: Tensor, grad: Tensor, state: State) -> Tensor:
        # Momentum lengthens steps by 1 / (1 - momentum), and the distance would feed on that.
        rate = float(group["lr"]) * (1 - group["momentum"])
        gain = rate * state["farthest"] / state["square_sum"].sqrt()
        return gain.where(state["square_sum"] != 0, 0)


class ScaleShift(Rule):
    """Fits each coordinate's gain to its box: up if it crawls, down if it leaps across.

    In the first two steps the gain grows, at most tenfold each, to reach the bound ahead. Whenever
    a step from one bound would pass the other, the gain is cut until it would not. After Broadie,
    Cicek and Zeevi, "General bounds and finite-time improvement for the Kiefer-Wolfowitz
    stochastic approximation algorithm". They cut it by raising k, which stalls the later decay.
    """

    def check(self, group: Group) -> None:
        box = group["constraint"]
        if not is_finite_box(box):
            raise ValueError(
                f"Invalid constraint={box!r} for scaling='scale_shift', which needs a Box with "
                "finite bounds. Give one, or use scaling='distance'."
            )

    def initial_state(self, group: Group, point: Tensor) -> State:
        return {"scale": torch.ones_like(point)}

    def gain(self, group: Group, point: Tensor, grad: Tensor, state: State) -> Tensor:
        low, high = bounds_like(group["constraint"], point)
        scale, gain = state["scale"], scheduled_gain(group, group["step"])
        room = (point - low).where(grad > 0, high - point)
        length = (scale * gain * grad).abs()
        fit = (room / length).where(length > 0, 1)
        if group["step"] <= _SCALING_STEPS:
            scale.mul_(fit.clamp(1, _MOST_GROWTH))
        # With a little slack, since bf16 parameters stop short of a bound.
        from_bound = (room >= 0.99 * (high - low)) & (room > 0)
        scale.mul_(fit.clamp(max=1).where(from_bound, 1))
        return scale * gain


RULES: dict[str, Rule] = {
    "kesten": Kesten(),
    "rms": RootMeanSquare(),
    "distance": Distance(),
    "scale_shift": ScaleShift(),
}


def is_separable(group: Group) -> bool:
    """Whether each coordinate may have a scale of its own."""
    return group["constraint"] is None or group["constraint"].separable


def _scales(group: Group, point: Tensor) -> Tensor:
    return torch.zeros_like(point) if is_separable(group) else point.new_zeros(())
