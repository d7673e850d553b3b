"""What an agent follows while the rewards say nothing."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsa.rl import constants as c
from torchsa.rl.advantages import generalised_advantages
from torchsa.rl.natural_policy_gradient import NaturalPolicyGradient
from torchsa.rl.policy_gradient import WindowBatch
from torchsa.rl.rollout import Rollout
from torchsa.saving.saved_state import Fields, migration


class ExploringGradient(NaturalPolicyGradient):
    """Seeks unusual states while every reward in its window is the lowest that it has ever seen.

    The advantages are then only the critic's noise, which would lead to a certain policy that never
    finds the goal. An episode that terminates earns 0 from then on, which counts as a reward.
    """

    checkpointed = ("_lowest",)
    _kind, _lowest = "NaturalPolicyGradient", math.inf

    def forward(self, rollout: Rollout) -> Tensor:
        self._lowest = min(self._lowest, float(_earnings(rollout).min()))
        return super().forward(rollout)

    def forget_rollouts(self) -> None:
        self._window = []

    def _scaled(self, batch: WindowBatch) -> tuple[Tensor, float]:
        whole = batch.rollout
        if not whole.observations.is_floating_point() or _earnings(whole).max() > self._lowest:
            return super()._scaled(batch)
        before, after = (
            seen.reshape(len(whole), -1) for seen in (whole.observations, whole.next_observations)
        )
        spread, mean = torch.std_mean(before, 0, correction=0)
        factor = spread.reciprocal().where(spread > c.LEAST_SPREAD * mean.abs(), 0)
        now, then = (((s - mean) * factor).norm(dim=1).to(batch.weights) for s in (before, after))
        # With novelty as the value and no reward, an advantage is the rise in novelty that follows.
        unpaid: Any = Rollout.__new__(Rollout)
        vars(unpaid).update(vars(whole), rewards=torch.zeros_like(whole.rewards))
        traces = self.gae_lambda * batch.weights.clamp(max=1)
        rises = generalised_advantages(
            unpaid, now, then, traces, 1.0, int(whole.cut.sum()) // len(batch.sizes)
        )
        return (rises - rises.mean()) / (float(rises.std(correction=0)) or 1), self._mean_square

    @migration(from_format=2)
    def _add_lowest(self, fields: Fields) -> None:
        fields["_lowest"] = -math.inf  # Equal rewards may be those of a task that it has solved.


def _earnings(rollout: Rollout) -> Tensor:
    return torch.cat([rollout.rewards, torch.zeros_like(rollout.rewards[rollout.terminated])])
