"""Calling a user's policy and critic, and checking what they give."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch import distributions as td
from torch.nn.parallel import DistributedDataParallel

from torchsa.core.tensors import widened
from torchsa.rl import distributions, nests
from torchsa.rl.rollout import Rollout


def check_module(name: str, module: Any) -> None:
    if not isinstance(module, nn.Module):
        raise TypeError(f"Invalid {name} of type {type(module).__name__}. Pass a torch.nn.Module.")


def without_ddp(module: nn.Module) -> nn.Module:
    return module.module if isinstance(module, DistributedDataParallel) else module


def like_weights(module: nn.Module) -> Tensor:
    """A tensor with the device and dtype that the module's inputs should have."""
    return next(module.parameters(), torch.zeros(()))


def as_input(observations: Tensor, like: Tensor) -> Tensor:
    return (
        observations.to(like) if observations.is_floating_point() else observations.to(like.device)
    )


def as_array(actions: Tensor) -> np.ndarray:
    return (actions.float() if actions.dtype is torch.bfloat16 else actions).cpu().numpy()


def action_distribution(
    policy: nn.Module, observations: Tensor, masks: Tensor | None = None
) -> td.Distribution:
    """The policy's distribution of whole actions, one for each observation."""
    drawn = policy(observations)
    if isinstance(drawn, td.Distribution) or not (nests.is_nest(drawn) and nests.leaves(drawn)):
        dist = _checked(drawn, observations)
    else:
        parts = nests.sorted_leaves(drawn).items()
        dist = distributions.Joint({path: _checked(part, observations) for path, part in parts})
    return dist if masks is None else distributions.masked(dist, masks.to(observations.device))


def _checked(dist: Any, observations: Tensor) -> td.Distribution:
    if not isinstance(dist, td.Distribution):
        raise TypeError(
            f"The policy returned {type(dist).__name__}. Return a distribution, such as "
            "Categorical(logits=...)."
        )
    if dist.batch_shape != observations.shape[:1]:
        raise ValueError(
            f"The policy's log-probabilities have shape {tuple(dist.batch_shape)} for "
            f"{len(observations)} observations, but one each is needed. If an action dimension is "
            "left unsummed, wrap the distribution in Independent(dist, 1)."
        )
    return dist


def distribution_at(
    policy: nn.Module, like: Tensor, observations: np.ndarray, masks: np.ndarray | None
) -> td.Distribution:
    """The same, from an environment's arrays."""
    inputs = as_input(torch.from_numpy(observations), like)
    return action_distribution(policy, inputs, None if masks is None else torch.from_numpy(masks))


def scored(
    policy: nn.Module, observations: Tensor, actions: Tensor, masks: Tensor | None
) -> tuple[td.Distribution, Tensor]:
    """The policy's distributions, and the log-probabilities of these actions."""
    like = like_weights(policy)
    dist = action_distribution(policy, as_input(observations, like), masks)
    if actions.shape[1:] != dist.event_shape:
        raise ValueError(
            f"The policy draws actions of shape {tuple(dist.event_shape)}, but the rollout's have "
            f"shape {tuple(actions.shape[1:])}. Use the policy that the rollout came from."
        )
    return dist, widened(distributions.log_prob(dist, actions.to(like.device)))


def values(critic: nn.Module, observations: Tensor) -> Tensor:
    result = critic(as_input(observations, like_weights(critic)))
    if result.shape not in ((len(observations),), (len(observations), 1)):
        raise ValueError(
            f"The critic returned shape {tuple(result.shape)} for {len(observations)} "
            "observations. Return one value for each."
        )
    return widened(result.reshape(-1))


def values_at_both_ends(critic: nn.Module, rollout: Rollout) -> tuple[Tensor, Tensor]:
    """The values before and after each step. A final state is not shown to the critic."""
    before, after = rollout.observations, rollout.next_observations
    # Most steps end where the next row begins, which halves the work.
    is_new = (after != before.roll(-1, 0)).reshape(len(before), -1).any(1) & ~rollout.terminated
    found = values(critic, torch.cat([before, after[is_new]]))
    starts, ends = found[: len(before)], found[len(before) :]
    return starts, starts.roll(-1).masked_scatter(is_new.to(found.device), ends)
