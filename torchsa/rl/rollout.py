"""A batch of transitions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsa.core.devices import moved
from torchsa.core.tensors import as_tensor

FIELDS = (
    "observations",
    "next_observations",
    "actions",
    "log_probs",
    "rewards",
    "terminated",
    "truncated",
    "cut",
)
_ENDINGS = ("terminated", "truncated", "cut")
_FLAGS = (*_ENDINGS, "action_masks")
_ONE_NUMBER_A_STEP = ("log_probs", "rewards", *_ENDINGS)


class Episode(NamedTuple):
    """A finished episode, and the count of environment steps at which it ended."""

    step: int
    total_reward: float
    length: int


class Rollout:
    """Transitions in order of time, one a row. It copies what it is given.

    Every argument starts with the shape of `rewards`: `(steps,)`, or `(steps, environments)`,
    which is flattened to one environment after another.

    Args:
        observations: What the policy saw.
        next_observations: What followed. Where an episode ends it is that episode's last
            observation, not the first of the next.
        actions: What the policy drew, before any clipping.
        log_probs: The log-probability of each whole action under the policy that drew it.
        rewards: The reward of each step.
        terminated: Where the episode reached a final state, whose value is zero.
        truncated: Where it was stopped early, so that its value is bootstrapped.
        cut: Where the next row is not the next step, for any other reason. The last row of each
            environment always is.
        action_masks: Which choices were allowed: the actions' shape, and then one flag for each
            choice. The estimators apply them to the policy's distribution.

    Attributes:
        episodes: Those that ended while a `Collector` drew it, for `Monitor` to plot.

    Examples:
        >>> from torchsa.rl import Rollout
        >>> rollout = Rollout(
        ...     observations=[[0.0], [1.0]], next_observations=[[1.0], [2.0]], actions=[1, 0],
        ...     log_probs=[-0.7, -0.7], rewards=[0.0, 1.0],
        ...     terminated=[False, True], truncated=[False, False],
        ... )
        >>> len(rollout)
        2
    """

    observations: Tensor
    next_observations: Tensor
    actions: Tensor
    log_probs: Tensor
    rewards: Tensor
    terminated: Tensor
    truncated: Tensor
    cut: Tensor
    action_masks: Tensor | None = None
    episodes: tuple[Episode, ...] = ()

    def __init__(
        self,
        *,
        observations: Any,
        next_observations: Any,
        actions: Any,
        log_probs: Any,
        rewards: Any,
        terminated: Any,
        truncated: Any,
        cut: Any = None,
        action_masks: Any = None,
    ) -> None:
        rewards = as_tensor(rewards)
        cut = torch.zeros_like(rewards) if cut is None else cut
        given = observations, next_observations, actions, log_probs, rewards, terminated, truncated
        fields = {
            name: moved(as_tensor(values).detach(), rewards.device).clone()
            for name, values in zip((*FIELDS, "action_masks"), (*given, cut, action_masks))
            if values is not None or name in FIELDS
        }
        _check_shapes(fields)
        fields["cut"][-1] = True
        for name, values in fields.items():
            if name in _FLAGS:
                values = values.bool()
            elif name in _ONE_NUMBER_A_STEP and not values.is_floating_point():
                values = values.float()
            setattr(
                self, name, values.transpose(0, 1).flatten(0, 1) if rewards.ndim == 2 else values
            )
        self._check_finite()

    def __len__(self) -> int:
        return len(self.rewards)

    def _check_finite(self) -> None:
        for name in FIELDS[:5]:
            values = getattr(self, name)
            if values.is_floating_point() and not values.isfinite().all():
                row = int((~values.isfinite()).nonzero()[0, 0])
                raise ValueError(
                    f"Invalid {name}: row {row} is {values[row].tolist()}, which is not finite. "
                    "Mend or clip them at their source."
                )


def tensors_of(rollout: Rollout) -> dict[str, Tensor]:
    masks = {} if rollout.action_masks is None else {"action_masks": rollout.action_masks}
    return {name: getattr(rollout, name) for name in FIELDS} | masks


def concatenated(parts: Sequence[dict[str, Tensor]]) -> dict[str, Tensor]:
    """Several parts' tensors, end to end. A part without masks allows every action."""
    if masks := [part["action_masks"] for part in parts if "action_masks" in part]:
        free = masks[0].new_ones(masks[0].shape[1:])
        parts = [{"action_masks": free.expand(len(p["rewards"]), *free.shape)} | p for p in parts]
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


def joined(window: Sequence[dict[str, Tensor]], device: torch.device) -> Rollout:
    """One rollout from the tensors of several that were checked already."""
    for name in ("observations", "actions"):
        if len(shapes := {tuple(part[name].shape[1:]) for part in window}) > 1:
            raise ValueError(
                f"Invalid rollout: its {name} and the stored ones have shapes {sorted(shapes)}. "
                "Use a new estimator for a new task."
            )
    whole = Rollout.__new__(Rollout)
    if any(part["rewards"].device != device for part in window):
        window = [{name: moved(values, device) for name, values in part.items()} for part in window]
    vars(whole).update(concatenated(window))
    return whole


def _check_shapes(fields: dict[str, Tensor]) -> None:
    leading = fields["rewards"].shape
    if len(leading) not in (1, 2) or not leading.numel():
        raise ValueError(
            f"Invalid rewards of shape {tuple(leading)}. Use (steps,) or (steps, environments), "
            "with at least one step."
        )
    for name, values in fields.items():
        if values.shape[: len(leading)] != leading:
            raise ValueError(
                f"Invalid {name} of shape {tuple(values.shape)} beside rewards of shape "
                f"{tuple(leading)}. Give one entry for each reward."
            )
        if name in _ONE_NUMBER_A_STEP and values.shape != leading:
            cure = "Sum over the action's dimensions" if name == "log_probs" else "Drop the rest"
            raise ValueError(
                f"Invalid {name} of shape {tuple(values.shape)}, where {tuple(leading)} was "
                f"expected. {cure}."
            )
    masks, actions = fields.get("action_masks"), fields["actions"]
    if masks is not None and masks.shape[:-1] != actions.shape:
        raise ValueError(
            f"Invalid action_masks of shape {tuple(masks.shape)}. Use the shape of actions, "
            f"{tuple(actions.shape)}, and then one flag for each choice."
        )
    if fields["observations"].shape != fields["next_observations"].shape:
        raise ValueError(
            f"Invalid next_observations of shape {tuple(fields['next_observations'].shape)}. Use "
            f"the shape of observations, {tuple(fields['observations'].shape)}."
        )
