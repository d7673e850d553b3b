"""Acting with a policy that is not learning."""

import numpy as np
import torch
from torch import nn

from torchsa.core.lines import users_line
from torchsa.core.streams import seeded_torch
from torchsa.rl import distributions, networks
from torchsa.rl.environments import Environments


@torch.no_grad()
def chosen_actions(
    policy: nn.Module, observations: np.ndarray, masks: np.ndarray | None, deterministic: bool
) -> np.ndarray:
    dist = networks.distribution_at(policy, networks.like_weights(policy), observations, masks)
    return networks.as_array(distributions.mode(dist) if deterministic else dist.sample())


def episode_returns(
    policy: nn.Module,
    environments: Environments,
    episodes: int,
    deterministic: bool,
    max_steps: int,
    key: int,
) -> list[float]:
    """Each environment plays a fixed share. The first episodes to end would be the short ones."""
    returns: list[float] = []
    left = np.bincount(np.arange(episodes) % environments.count, minlength=environments.count)
    stopped = 0
    with seeded_torch(key):
        environments.reset(key)
        while left.any():
            seen = environments.observations, environments.masks
            environments.step(chosen_actions(policy, *seen, deterministic))
            ended = {place: total for place, total, _ in environments.finished if left[place]}
            is_overdue = (environments.lengths >= max_steps) & (left > 0)
            ended |= {place: environments.totals[place] for place in is_overdue.nonzero()[0]}
            for place, total in ended.items():
                returns.append(float(total))
                left[place] -= 1
            if is_overdue.any():  # Few vector environments can reset only some of their members.
                stopped += int(is_overdue.sum())
                environments.reset(key + stopped * environments.count)
    if stopped:
        users_line().warn(
            f"{stopped} of the {episodes} episodes were stopped after max_steps={max_steps}, and "
            "count with their rewards so far. Raise it, or wrap the environment in TimeLimit."
        )
    return returns
