"""Acting with a policy that is not learning."""

from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from torchsa.core.streams import seeded_globals, seeded_torch
from torchsa.rl import distributions, networks
from torchsa.rl.environments import Environments


@torch.no_grad()
def chosen_actions(
    policy: nn.Module, observations: np.ndarray, masks: np.ndarray | None, deterministic: bool
) -> np.ndarray:
    dist = networks.distribution_at(policy, networks.like_weights(policy), observations, masks)
    return networks.as_array(distributions.mode(dist) if deterministic else dist.sample())


class Play(NamedTuple):
    """The returns of some episodes, the steps that they took, and how many had to be stopped."""

    returns: list[float]
    steps: int
    stopped: int


def play(
    policy: nn.Module,
    environments: Environments,
    episodes: int,
    deterministic: bool,
    max_steps: int,
    key: int,
) -> Play:
    """Each environment plays a fixed share. The first episodes to end would be the short ones."""
    returns: list[float] = []
    left = np.bincount(np.arange(episodes) % environments.count, minlength=environments.count)
    steps = stopped = 0
    # Many environments draw from NumPy's or Python's generator, which training's also read.
    with seeded_globals(key), seeded_torch(key):
        environments.reset(key)
        while left.any():
            seen = environments.observations, environments.masks
            step = environments.step(chosen_actions(policy, *seen, deterministic))
            steps += int(np.count_nonzero(step.real))
            ended = {place: total for place, total, _ in environments.finished if left[place]}
            overdue = ((environments.lengths >= max_steps) & (left > 0)).nonzero()[0]
            ended |= {place: environments.totals[place] for place in overdue}
            for place, total in ended.items():
                returns.append(float(total))
                left[place] -= 1
            stopped += len(overdue)
            if len(overdue) and left.any():  # Few vector environments can reset only some members.
                environments.reset(key + stopped * environments.count)
    return Play(returns, steps, stopped)
