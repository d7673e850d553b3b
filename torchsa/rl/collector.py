"""Running a policy in a Gymnasium vector environment."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchsa.core.checks import check_count, check_flag
from torchsa.core.ranks import rank
from torchsa.core.streams import derive_seed, resolve_seed, seeded_torch
from torchsa.rl import networks
from torchsa.rl.environments import Environments, Transition
from torchsa.rl.rollout import Episode, Rollout, concatenated
from torchsa.saving.checkpoints import stamp
from torchsa.saving.saved_state import Checkpointed, Fields, saved_fields, state_dict_attributes


class Collector(Checkpointed):
    """An endless iterator of `Rollout`s, each drawn with the policy's weights of the moment.

    It follows the environment's autoreset mode, and a rollout holds only real transitions. An
    action outside a `Box` reaches the environment clipped, and is stored as it was drawn. A
    `Dict` or `Tuple` observation is flattened to one vector, and so is such an action.

    Args:
        envs: A Gymnasium vector environment.
        policy: A module from a batch of observations to a distribution of whole actions.
        steps: The steps that each environment takes for a rollout.
        whole_episodes: Whether to go on until the finished episodes hold that many steps, and keep
            the unfinished ones for the next rollout. Returns without a critic need this.
        masked: Whether to draw only the actions that `info["action_mask"]` allows, or else the
            environment's `action_masks()`, if it has either.
        seed: The root of the environments' and the policy's streams. `None` draws it from torch.

    Attributes:
        total_steps: The transitions made so far, in all environments.
        episodes: The `(step, total_reward, length)` of each episode that ended in the last rollout.

    Examples:
        >>> import gymnasium
        >>> from torchsa.rl import Collector
        >>> class Policy(torch.nn.Linear):
        ...     def forward(self, observations):
        ...         return torch.distributions.Categorical(logits=super().forward(observations))
        >>> envs = gymnasium.make_vec("CartPole-v1", 2, vectorization_mode="sync")
        >>> len(next(Collector(envs, Policy(4, 2), steps=5, seed=0)))
        10
    """

    checkpointed = MappingProxyType(
        {"seed": "seed", "total_steps": "total_steps", "rollouts": "_rollouts"}
    )

    def __init__(
        self,
        envs: Any,
        policy: nn.Module,
        *,
        steps: int,
        whole_episodes: bool = False,
        masked: bool = False,
        seed: int | None = None,
    ) -> None:
        self._environments = Environments(envs, check_flag("masked", masked))
        networks.check_module("policy", policy)
        self.envs = envs
        self.policy = networks.without_ddp(policy)
        self.steps = check_count("steps", steps)
        self.whole_episodes = check_flag("whole_episodes", whole_episodes)
        self.seed = resolve_seed(seed)
        self.total_steps = 0
        self.episodes: list[Episode] = []
        self._rollouts, self._is_running = 0, False
        self._ended: list[Episode] = []
        self._forget_episodes()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Rollout:
        self._rollouts += 1
        key = derive_seed(self.seed, rank(), self._rollouts)
        with self._stepping(key):
            if not self._is_running:
                self._environments.reset(derive_seed(key, "environments"))
                self._is_running = True
            while not (ready := self._collect()):
                pass
        self.episodes, self._ended = self._ended, []
        rollout = Rollout(**concatenated(ready))
        rollout.episodes = tuple(self.episodes)
        return rollout

    def finish_episodes(self, most_steps: int) -> None:
        """Play the running episodes out, so that the environments are free for another use.

        The next rollout has these transitions, and then those of new episodes. An episode that is
        still running after `most_steps`, or that began meanwhile, counts as truncated.
        """
        if self._is_running:
            environments, like = self._environments, networks.like_weights(self.policy)
            with self._stepping(derive_seed(self.seed, rank(), self._rollouts, "finish")):
                rows, is_waiting = list[Transition](), environments.lengths > 0
                while is_waiting.any() and len(rows) < most_steps:
                    rows.append(self._step(like, check=False))
                    is_waiting &= environments.lengths > 0
                if rows:
                    self._hold(rows)
                for held in self._held:
                    if held:
                        held["truncated"][-1:] = True
        self._is_running = False

    def state_dict(self) -> dict[str, Any]:
        """The seed and counts. Environments cannot be saved, so loading starts new episodes."""
        return stamp("Collector") | saved_fields(self)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from `state_dict`, in new episodes, or raise and stay unchanged."""
        vars(self).update(state_dict_attributes(self, state_dict, "Collector"))
        self._forget_episodes()

    def _check_loaded(self, attributes: Fields) -> None:
        for name in ("seed", "total_steps", "_rollouts"):
            check_count(name.lstrip("_"), attributes[name], at_least=0)

    def _forget_episodes(self) -> None:
        # Each environment's transitions that no rollout has taken, and the episodes that they end.
        self._held: list[dict[str, Tensor]] = [{} for _ in range(self._environments.count)]
        self._ended, self._is_running = [], False

    @contextmanager
    def _stepping(self, key: int) -> Iterator[None]:
        try:
            with torch.no_grad(), seeded_torch(key):
                yield
        except BaseException:
            self._forget_episodes()  # The environments are mid-step, so start them afresh.
            raise

    def _collect(self) -> list[dict[str, Tensor]]:
        """Step every environment, and return each one's transitions if there are enough."""
        like = networks.like_weights(self.policy)
        self._hold([self._step(like, check=not step) for step in range(self.steps)])
        counts = [len(held["rewards"]) for held in self._held]
        if self.whole_episodes:
            counts = [count - running for count, running in zip(counts, self._environments.lengths)]
            if sum(counts) < self.steps * len(counts):
                return []
        return [_take(held, count) for held, count in zip(self._held, counts) if count]

    def _hold(self, rows: list[Transition]) -> None:
        environments = self._environments
        listed = dict(zip(Transition._fields, zip(*rows)))
        masks = listed.pop("action_masks")
        if any(mask is not None for mask in masks):
            legal = np.stack([environments.action_space.legal] * environments.count)
            listed["action_masks"] = tuple(legal if mask is None else mask for mask in masks)
        columns = {name: torch.from_numpy(np.stack(values, 1)) for name, values in listed.items()}
        # The weights have not changed since the first step, so one pass scores all the actions.
        flat = {name: values.flatten(0, 1) for name, values in columns.items()}
        _, scores = networks.scored(
            self.policy, flat["observations"], flat["actions"], flat.get("action_masks")
        )
        columns["log_probs"] = scores.cpu().view(-1, len(rows))
        for place, real in enumerate(columns.pop("real")):
            rows_kept = slice(None) if real.all() else real
            fresh = {name: values[place, rows_kept] for name, values in columns.items()}
            held = self._held[place]
            self._held[place] = concatenated([held, fresh]) if held else fresh

    def _step(self, like: Tensor, check: bool) -> Transition:
        environments = self._environments
        dist = networks.distribution_at(
            self.policy, like, environments.observations, environments.masks
        )
        if check:
            environments.action_space.check(dist)
        step = environments.step(networks.as_array(dist.sample()))
        self.total_steps += int(np.count_nonzero(step.real))
        for _, total, length in environments.finished:
            self._ended.append(Episode(self.total_steps, total, length))
        return step


def _take(held: dict[str, Tensor], count: int) -> dict[str, Tensor]:
    """Remove the first `count` transitions of one environment, and return them."""
    if count == len(held["rewards"]):
        taken = held.copy()
        held.clear()
    else:
        taken = {name: values[:count] for name, values in held.items()}
        held.update({name: values[count:] for name, values in held.items()})
    return taken | {"cut": torch.arange(count, device="cpu") == count - 1}
