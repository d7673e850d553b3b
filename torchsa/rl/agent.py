"""The front door to reinforcement learning."""

import copy
import math
import os
import statistics
from collections.abc import Callable
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import torch
from torch import nn

from torchsa.core.checkpoints import FORMAT_VERSION, check_stamp, decode, encode, stamp
from torchsa.core.checks import check_count, check_flag, check_number
from torchsa.core.lines import users_line
from torchsa.core.ranks import world_size
from torchsa.core.saved_state import (
    Checkpointed,
    Fields,
    check_fields,
    declared_fields,
    loaded_attributes,
    migrated,
    saved_fields,
    state_dict_attributes,
)
from torchsa.core.streams import derive_seed, resolve_seed
from torchsa.rl import constants as c
from torchsa.rl.collector import Collector
from torchsa.rl.environments import Environments, vectorised
from torchsa.rl.evaluation import chosen_actions, episode_returns
from torchsa.rl.learner import Learner
from torchsa.rl.rollout import Episode
from torchsa.rl.spaces import description
from torchsa.running.loop import LogDir, check_loop_options, drive


class Agent(Checkpointed):
    """Learns a policy for a Gymnasium environment, with one setting for every task.

    It takes natural policy gradient steps that reuse the last rollouts. The rollouts grow as the
    run goes on, and the answer is an average of the recent policies, which steadies it.

    Args:
        env: An id, an environment or a vector environment. From an id it makes four copies.
        policy: A module from a batch of observations to a distribution of whole actions, as for
            `Collector`. By default it builds one, to which the task's units do not matter.
        critic: A module from a batch of observations to one number each, which it trains to give
            values in standard units. By default it builds one.
        discount: The weight of a reward one step later.
        seed: The root of every stream. `None` draws it from torch.
        device: Where to put the networks. By default they stay where they are.

    Attributes:
        policy, critic: The networks in training.
        averaged_policy: The average of the recent policies, which `predict` and `evaluate` use.
        total_steps: The environment steps that it has learnt from.
        episodes: The `(step, total_reward, length)` of each episode that the last update saw end.

    Examples:
        >>> from torchsa.rl import Agent
        >>> agent = Agent("CartPole-v1", seed=0).learn(256)
        >>> mean, stderr = agent.evaluate(episodes=4)
        >>> agent.predict([0.0, 0.0, 0.1, 0.0]) in (0, 1)
        True
    """

    # Each of `_parts` is saved beside these, as its own `state_dict`. A migration gets both.
    checkpointed = MappingProxyType({"spaces": "_spaces"})

    def __init__(
        self,
        env: Any,
        *,
        policy: nn.Module | None = None,
        critic: nn.Module | None = None,
        discount: float = 0.99,
        seed: int | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        if world_size() > 1:
            raise RuntimeError(
                "Agent runs in one process. Under torch.distributed, write a loop with Collector "
                "and NaturalPolicyGradient."
            )
        discount = check_number("discount", discount, at_least=0, at_most=1)
        self._id = env if isinstance(env, str) else None
        self._envs = vectorised(env, c.ENVIRONMENTS)
        self._trials = Environments(self._envs, masked=True)
        self._is_seed_given, seed = seed is not None, resolve_seed(seed)
        self._learner = Learner(self._trials, policy, critic, discount, seed, _as_device(device))
        self.policy, self.critic = self._learner.policy, self._learner.critic
        self._collector = Collector(self._envs, self.policy, steps=1, masked=True, seed=seed)
        self._parts = self._learner.parts | {"collector": self._collector}
        self._spaces = {
            "observation": description(self._envs.single_observation_space, bounds=False),
            "action": description(self._envs.single_action_space, bounds=True),
        }

    @property
    def seed(self) -> int:
        return self._collector.seed

    @property
    def total_steps(self) -> int:
        return self._collector.total_steps

    @property
    def episodes(self) -> tuple[Episode, ...]:
        return self._learner.estimator.episodes

    @property
    def averaged_policy(self) -> nn.Module:
        return self._learner.average if self.total_steps else self.policy

    def learn(
        self,
        steps: int,
        *,
        callback: Callable[["Agent"], Any] | None = None,
        progress: bool = True,
        log_dir: LogDir = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> Self:
        """Train until it has taken `steps` steps in all, and return the agent.

        An error or Ctrl-C leaves it as it was after its last whole update.

        Args:
            steps: The total to reach, so that the same call finishes a run that was cut short.
            callback: Gets the agent after each update, and returns `True` to stop.
            progress: Whether to show a progress bar.
            log_dir: Where to write curves for TensorBoard.
            checkpoint: A file to save to as the run goes, and to resume from if it exists.
        """
        steps = check_count("steps", steps)
        check_loop_options(callback, progress, log_dir)
        if self.total_steps >= steps:
            users_line().warn(
                f"The agent has taken {self.total_steps} steps already, so learn({steps}) does "
                "nothing. Give the total that it should reach."
            )
        job = _Training(self, self._learner, self._collector, steps)
        options: dict[str, Any] = {"callback": callback, "progress": progress, "log_dir": log_dir}
        try:
            drive(job, "step", **options, checkpoint=checkpoint)
        except KeyboardInterrupt:
            users_line().warn(f"Learning was interrupted after {self.total_steps} steps.")
        return self

    def predict(
        self, observation: Any, *, deterministic: bool = True, action_mask: Any = None
    ) -> Any:
        """The action for an observation, or the actions for a vector environment's batch of them.

        Args:
            observation: As the environment gives it.
            deterministic: Whether to take the likeliest action. If not, torch's generator draws it.
            action_mask: The environment's `info["action_mask"]`, if it has one.
        """
        deterministic, actions = (
            check_flag("deterministic", deterministic),
            self._trials.action_space,
        )
        rows, is_batch = self._trials.observation_space.checked_rows(observation)
        masks = None
        if action_mask is not None:
            given = action_mask if is_batch else [action_mask]
            if len(given) != len(rows):
                raise ValueError(
                    f"Invalid action_mask of length {len(given)}. Give one for each of the "
                    f"{len(rows)} observations."
                )
            masks = np.stack([actions.mask(mask) for mask in given])
        chosen = chosen_actions(self.averaged_policy, rows, masks, deterministic)
        chosen = actions.to_environment(chosen)
        if is_batch:
            return chosen
        return chosen[0, ...] if actions.choices is None or chosen.ndim > 1 else chosen[0]

    def evaluate(
        self, episodes: int = 20, *, deterministic: bool = True, max_steps: int = 10_000
    ) -> tuple[float, float]:
        """The mean undiscounted return of `predict` in new episodes, and its standard error.

        Each call starts from the same seeds. An agent that was given an environment, and not an id,
        plays in that one, and then starts new episodes when it goes on learning.

        Args:
            episodes: How many to play.
            deterministic: As for `predict`.
            max_steps: Where to stop, with a warning, an episode that does not end.
        """
        options = check_count("episodes", episodes), check_flag("deterministic", deterministic)
        max_steps, key = check_count("max_steps", max_steps), derive_seed(self.seed, "evaluation")
        envs = (
            self._envs if self._id is None else vectorised(self._id, min(episodes, c.ENVIRONMENTS))
        )
        try:
            trials = Environments(envs, masked=True)
            returns = episode_returns(self.averaged_policy, trials, *options, max_steps, key)
        finally:
            if self._id is None:
                self._collector.load_state_dict(self._collector.state_dict())
            else:
                envs.close()
        spread = statistics.stdev(returns) if episodes > 1 else math.nan
        return statistics.fmean(returns), spread / math.sqrt(episodes)

    def state_dict(self) -> dict[str, Any]:
        """A copy of all that it has learnt. Environments cannot be saved, so episodes restart."""
        parts = {name: part.state_dict() for name, part in self._parts.items()}
        return stamp("Agent") | encode(saved_fields(self), "state") | copy.deepcopy(parts)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from `state_dict`, or raise and stay unchanged."""
        attributes, parts = self._parsed(state_dict)
        with self._learner.all_or_nothing():
            for name, part in self._parts.items():  # The collector is last, so it needs no undoing.
                try:
                    part.load_state_dict(copy.deepcopy(parts[name]))
                except (RuntimeError, KeyError, TypeError, AttributeError) as error:
                    raise ValueError(
                        f"The checkpoint's {name} does not fit this agent's. Build the agent with "
                        f"the same policy= and critic= as the one that saved it. {error}"
                    ) from error
            vars(self).update(attributes)

    def _parsed(self, state_dict: Any) -> tuple[Fields, Fields]:
        """The checked attributes of a state, and its parts' states, in the present format."""
        version, declared = check_stamp(state_dict, "Agent"), declared_fields(self)
        saved = {k: v if k in self._parts else decode(v) for k, v in state_dict.items()}
        fields, needed = migrated(self, saved, version), declared.keys() | self._parts.keys()
        check_fields(self, fields.keys() & needed, needed)  # A user may have added entries.
        attributes = loaded_attributes(self, {k: fields[k] for k in declared}, FORMAT_VERSION)
        return attributes, {name: fields[name] for name in self._parts}

    def _check_loaded(self, attributes: Fields) -> None:
        for name, space in self._spaces.items():
            if (saved := attributes["_spaces"].get(name)) != space:
                raise ValueError(
                    f"The checkpoint is for the {name} space {saved}, but this agent's is {space}. "
                    "Load it into an agent for its own environment."
                )

    def _is_behind(self, saved: Any) -> bool:
        """Whether a state is further on than the agent. One of another seed is refused."""
        _, parts = self._parsed(saved)
        counts = state_dict_attributes(self._collector, parts["collector"], "Collector")
        if counts["seed"] != self.seed and (self._is_seed_given or self.total_steps):
            raise ValueError(
                f"Invalid checkpoint, of a run with seed={counts['seed']} and not {self.seed}. "
                "Give a new agent that seed or none, or name another file."
            )
        return counts["total_steps"] > self.total_steps


class _Training:
    """One call of `learn`, as a job for the shared loop. Episodes cannot be run again."""

    def __init__(self, agent: Agent, learner: Learner, collector: Collector, budget: int) -> None:
        self._agent, self._learner, self._collector = agent, learner, collector
        self.budget = budget
        # The count, return and length of the episodes since the last record, as sums.
        self._unlogged = np.zeros(3)

    @property
    def spent(self) -> int:
        return self._collector.total_steps

    @property
    def done(self) -> bool:
        return self.spent >= self.budget

    def advance(self, bar: Any) -> None:
        collector, counts, before = self._collector, self._collector.state_dict(), self.spent
        collector.steps = math.ceil(self._batch() / collector.envs.num_envs)
        try:
            with self._learner.all_or_nothing():
                rollout = next(collector)
                self._learner.update(rollout, collector.total_steps)
        except BaseException:
            collector.load_state_dict(counts)
            raise
        for episode in rollout.episodes:
            self._unlogged += (1, episode.total_reward, episode.length)
        if rollout.episodes:
            mean = statistics.fmean(episode.total_reward for episode in rollout.episodes)
            bar.set_postfix(episode_return=mean, refresh=False)
        bar.update(min(self.spent, self.budget) - before)

    def state_dict(self) -> dict[str, Any]:
        return self._agent.state_dict()

    def prepare_resume(self, saved: Any) -> Callable[[], None] | None:
        agent = self._agent
        return (lambda: agent.load_state_dict(saved)) if agent._is_behind(saved) else None

    def result(self) -> Agent:
        return self._agent

    def figures(self) -> dict[str, Any]:
        stats = self._learner.estimator.stats
        figures = {f"estimator/{name}": value for name, value in stats.items()}
        count, total_reward, length = self._unlogged
        if count:
            figures |= {"episode/return": total_reward / count, "episode/length": length / count}
        self._unlogged = np.zeros(3)
        return figures

    def _batch(self) -> float:
        largest = min(c.LARGEST_BATCH, c.WINDOW_ENTRIES / (c.CRITIC_REUSE * self._learner.inputs))
        batch = min(max(c.BATCH_GROWTH * math.sqrt(self.spent), c.SMALLEST_BATCH), largest)
        left = self.budget - self.spent
        return left if left < 1.5 * batch else batch  # So that no sliver is left for the end.


def _as_device(device: Any) -> torch.device | None:
    try:
        return None if device is None else torch.empty(0, device=device).device
    except (RuntimeError, TypeError, AssertionError) as error:
        raise ValueError(
            f"Invalid device={device!r}. Name one that this torch can use, such as 'cpu'. {error}"
        ) from error
