"""An agent's networks, and one update of them."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchsa.core.streams import derive_seed, seeded_torch
from torchsa.optim.averaging import weighted_share
from torchsa.optim.folding import fold_in
from torchsa.rl import constants as c
from torchsa.rl import networks
from torchsa.rl.default_networks import DefaultPolicy, Features, default_critic
from torchsa.rl.environments import Environments
from torchsa.rl.exploring import ExploringGradient
from torchsa.rl.rollout import Rollout
from torchsa.saving.interrupts import uninterrupted


class Learner:
    """Steps for the critic, then one natural step for the policy, and then the policies' average.

    Attributes:
        inputs: How many numbers one observation takes in memory.
        parts: All that has a state, by name.
    """

    def __init__(
        self,
        environments: Environments,
        policy: nn.Module | None,
        critic: nn.Module | None,
        discount: float,
        seed: int,
        device: torch.device | None,
    ) -> None:
        given = _checked_networks(policy, critic)
        device = device or (networks.like_weights(given[0]).device if given else None)
        self._features = None if len(given) == 2 else Features(environments.observation_space)
        shape = environments.observation_space.shape
        self.inputs = self._features.size if self._features else max(math.prod(shape), 1)
        self.policy, self.critic = self._completed(policy, critic, environments, seed)
        self._has_choices = bool(environments.action_space.flags)
        self._has_quantities = environments.action_space.has_quantities
        self.estimator = ExploringGradient(
            self.policy,
            self.critic,
            reuse=c.REUSE,
            critic_reuse=c.CRITIC_REUSE,
            discount=discount,
            normalize_targets=True,
            max_kl=c.MAX_KL_OF_CHOICES if self._has_choices else c.MAX_KL,
            max_scale=c.MAX_SCALE,
            damping=c.DAMPING,
            fisher_states=c.FISHER_STATES,
            iterations=c.ITERATIONS,
            seed=seed,
        )
        if device:
            self.policy.to(device)
            self.critic.to(device)
        self.average = copy.deepcopy(self.policy).requires_grad_(False).eval()
        self._readers = [] if policy is not None else [self.policy.first, self.average.first]
        self._optimizer = torch.optim.SGD(self.policy.parameters(), lr=1, foreach=True)
        self._critic_optimizer = _adam(self.critic, is_default=critic is None)
        self.parts: dict[str, Any] = {
            "policy": self.policy,
            "critic": self.critic,
            "average": self.average,
            "estimator": self.estimator,
            "critic_optimizer": self._critic_optimizer,
        }

    def update(self, rollout: Rollout, total_steps: int) -> None:
        estimator, critic_optimizer = self.estimator, self._critic_optimizer
        # A user's network may draw numbers, as dropout does.
        with torch.enable_grad(), seeded_torch(derive_seed(estimator.seed, "update", total_steps)):
            if self._features is not None:
                self._features.update(rollout.observations, self._readers)
            for _ in range(c.CRITIC_STEPS):
                critic_optimizer.zero_grad()
                estimator.critic_loss(rollout, batch_size=c.CRITIC_BATCH).backward()
                critic_optimizer.step()
            self._follow_schedules(total_steps)
            self._optimizer.zero_grad()
            estimator(rollout).backward()
        self._optimizer.step()
        self._fold_into_average()

    def go_back_to(self, policy: nn.Module) -> None:
        """Go on from an earlier policy, without the rollouts that led away from it."""
        for network in (self.policy, self.average):
            network.load_state_dict(policy.state_dict())
        self.estimator.forget_rollouts()

    @contextmanager
    def all_or_nothing(self, *others: nn.Module) -> Iterator[None]:
        """Undo the block's changes if it fails. A `state_dict` would take longer than an update."""
        adam = self._critic_optimizer
        modules = self.policy, self.critic, self.average, *others
        tensors: list[Tensor] = [t for m in modules for t in (*m.parameters(), *m.buffers())]
        tensors += [tensor for state in adam.state.values() for tensor in state.values()]
        copies = [tensor.detach().clone() for tensor in tensors]
        estimator_before = dict(vars(self.estimator))
        adam_before = vars(adam) | {"state": copy.copy(adam.state)}
        try:
            yield
        except BaseException:
            with uninterrupted(), torch.no_grad():
                for tensor, values in zip(tensors, copies):
                    tensor.copy_(values)
                vars(self.estimator).update(estimator_before)
                vars(adam).update(adam_before)
            raise

    def _follow_schedules(self, steps: int) -> None:
        first, last = c.FIRST_RELATIVE_DAMPING, c.LAST_RELATIVE_DAMPING
        self.estimator.relative_damping = first + (last - first) * steps / (steps + c.DAMPING_STEPS)
        self._optimizer.param_groups[0]["lr"] = min(1.0, math.sqrt(c.FULL_GAIN_STEPS / steps))
        fading = 1 + steps / c.EXPLORING_STEPS
        if self._has_choices:
            self.estimator.log_barrier = c.LOG_BARRIER / fading
        if self._has_quantities:
            self.estimator.entropy = c.ENTROPY / fading

    def _completed(
        self, policy: Any, critic: Any, environments: Environments, seed: int
    ) -> tuple[Any, Any]:
        if (features := self._features) is not None:
            with seeded_torch(derive_seed(seed, "networks")):
                if policy is None:
                    policy = DefaultPolicy(features, environments.action_space)
                if critic is None:
                    critic = default_critic(features)
        return policy, critic

    @torch.no_grad()
    def _fold_into_average(self) -> None:
        share = weighted_share(self.estimator.calls, c.AVERAGE_POWER)
        fold_in(list(self.average.parameters()), list(self.policy.parameters()), share)
        for kept, buffer in zip(self.average.buffers(), self.policy.buffers()):
            kept.copy_(buffer)


def _checked_networks(policy: Any, critic: Any) -> list[nn.Module]:
    given = {name: net for name, net in (("policy", policy), ("critic", critic)) if net is not None}
    for name, network in given.items():
        networks.check_module(name, network)
        if not any(param.requires_grad for param in network.parameters()):
            raise ValueError(f"Invalid {name} with no trainable parameter. Set requires_grad=True.")
    if len(given) == 2:
        shared = set(policy.parameters()) & set(critic.parameters())
        if any(param.requires_grad for param in shared):
            raise ValueError(
                "Invalid critic that shares trainable parameters with the policy, which its steps "
                "would move past the cap on a step. Give each its own layers, or freeze these."
            )
    return list(given.values())


def _adam(critic: nn.Module, is_default: bool) -> torch.optim.Adam:
    """Adam moves each weight alike, so a wider layer than the default needs a lower rate."""
    params = list(critic.parameters())
    widths = [] if is_default else [math.prod(param.shape[1:]) for param in params]
    rate = c.CRITIC_RATE * math.sqrt(c.WIDTH / max([c.WIDTH, *widths]))
    return torch.optim.Adam(params, rate, fused=params[0].device.type in ("cpu", "cuda") or None)
