"""The front door to reinforcement learning."""

import copy
import math
import os
import statistics
from collections.abc import Callable
from pathlib import Path
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import torch
from torch import nn

from torchsa.core.checks import check_count, check_flag, check_number
from torchsa.core.extras import require
from torchsa.core.lines import users_line
from torchsa.core.ranks import world_size
from torchsa.core.streams import derive_seed, resolve_seed
from torchsa.rl import constants as c
from torchsa.rl import nests
from torchsa.rl.actions import FORGOTTEN_MASK
from torchsa.rl.arena import Arena
from torchsa.rl.collector import Collector
from torchsa.rl.default_networks import DefaultPolicy
from torchsa.rl.descriptions import description, difference, space_from
from torchsa.rl.environments import Environments, unbatched_masks, vectorised
from torchsa.rl.evaluation import chosen_actions, play
from torchsa.rl.export import ExportedPolicy
from torchsa.rl.incumbent import Incumbent
from torchsa.rl.learner import Learner
from torchsa.rl.rollout import Episode
from torchsa.rl.training import Training
from torchsa.running.loop import LogDir, check_loop_options, drive
from torchsa.saving.checkpoint_file import CheckpointFile
from torchsa.saving.checkpoints import (
    FORMAT_VERSION,
    check_stamp,
    decode,
    encode,
    from_bytes,
    is_machine_fault,
    stamp,
)
from torchsa.saving.saved_state import (
    Checkpointed,
    Fields,
    check_fields,
    declared_fields,
    loaded_attributes,
    migrated,
    migration,
    saved_fields,
    state_dict_attributes,
)

_DISCOUNT = 0.99


class Agent(Checkpointed):
    """Learns a policy for a Gymnasium environment, with one setting for every task.

    It takes natural policy gradient steps that reuse the last rollouts. The rollouts grow as the
    run goes on. An average of the recent policies is tried now and then beside the one that the
    agent keeps, and takes its place only if it earns as much.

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
        averaged_policy: The average of the recent policies.
        kept_policy: The best such average so far, which `predict` and `evaluate` use. Until the
            steps have paid for a first trial, it is the present one.
        total_steps: The environment steps of `learn`, of which `trial_steps` went to trials.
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
        discount: float = _DISCOUNT,
        seed: int | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        if world_size() > 1:
            raise RuntimeError(
                "Agent runs in one process. Under torch.distributed, write a loop with Collector "
                "and NaturalPolicyGradient."
            )
        discount = check_number("discount", discount, at_least=0, at_most=1)
        envs = vectorised(env, c.ENVIRONMENTS)
        environments = Environments(envs, masked=True)
        self._observations, self._actions = (
            environments.observation_space,
            environments.action_space,
        )
        self._is_seed_given, seed = seed is not None, resolve_seed(seed)
        learner = Learner(environments, policy, critic, discount, seed, _as_device(device))
        self.policy, self.critic, self._has_env = learner.policy, learner.critic, True
        collector = Collector(envs, self.policy, steps=1, masked=True, seed=seed)
        arena = Arena(env if isinstance(env, str) else None, collector)
        self._training = Training(learner, collector, arena, self._actions)
        self._parts: dict[str, Any] = self._training.parts
        self._spaces = {
            "observation": description(envs.single_observation_space, bounds=False),
            "action": description(envs.single_action_space, bounds=True),
        }

    @property
    def seed(self) -> int:
        return self._training.collector.seed

    @property
    def total_steps(self) -> int:
        return self._training.spent

    @property
    def trial_steps(self) -> int:
        return self._training.incumbent.steps

    @property
    def episodes(self) -> tuple[Episode, ...]:
        return self._training.learner.estimator.episodes

    @property
    def averaged_policy(self) -> nn.Module:
        return self._training.averaged_policy

    @property
    def kept_policy(self) -> nn.Module:
        return self._training.kept_policy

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
        self._check_env("learn")
        if self.total_steps >= steps:
            users_line().warn(
                f"The agent has taken {self.total_steps} steps already, so learn({steps}) does "
                "nothing. Give the total that it should reach."
            )
        job = _Job(self, self._training, steps)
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
            action_mask: The environment's `info["action_mask"]` or `action_masks()`, if it has one.
                For a batch it is a sequence of those.
        """
        deterministic = check_flag("deterministic", deterministic)
        rows, is_batch = self._observations.checked_rows(observation)
        masks = None
        if action_mask is not None:
            given = unbatched_masks(action_mask, len(rows)) if is_batch else [action_mask]
            masks = np.stack([self._actions.mask(mask) for mask in given])
        elif self._training.incumbent.needs_mask:
            raise ValueError(FORGOTTEN_MASK)
        chosen = chosen_actions(self.kept_policy, rows, masks, deterministic)
        batch = self._actions.to_environment(chosen)

        def first(path: nests.Path) -> Any:
            values = nests.at(batch, path)
            return values[0] if self._actions.parts[path].flags else values[0, ...]

        return batch if is_batch else nests.mapped(self._actions.form, first)

    def evaluate(
        self, episodes: int = 20, *, deterministic: bool = True, max_steps: int = 10_000
    ) -> tuple[float, float]:
        """The mean undiscounted return of `predict` in new episodes, and its standard error.

        Each call starts from the same seeds, and plays in a copy of the environment, so training
        does not change. If there can be no copy, training first finishes its running episodes.

        Args:
            episodes: How many to play.
            deterministic: As for `predict`.
            max_steps: Where to stop, with a warning, an episode that does not end.
        """
        options = check_count("episodes", episodes), check_flag("deterministic", deterministic)
        max_steps, key = check_count("max_steps", max_steps), derive_seed(self.seed, "evaluation")
        self._check_env("evaluate")
        with self._training.arena.opened(min(episodes, c.ENVIRONMENTS), max_steps) as envs:
            environments = Environments(envs, masked=True)
            returns, _, stopped = play(self.kept_policy, environments, *options, max_steps, key)
        if stopped:
            users_line().warn(
                f"{stopped} of the {episodes} episodes were stopped after max_steps={max_steps}, "
                "and count with their rewards so far. Raise it, or wrap the environment in "
                "TimeLimit."
            )
        spread = statistics.stdev(returns) if episodes > 1 else math.nan
        return statistics.fmean(returns), spread / math.sqrt(episodes)

    def export(self) -> nn.Module:
        """A copy of the kept policy that gives `predict`'s actions, and that `torch.export` takes.

        Its `forward(observations, action_mask=None)` takes and returns tensors with a row for each
        observation, in dicts and tuples like the spaces.
        """
        needs_mask = self._training.incumbent.needs_mask
        return ExportedPolicy(self.kept_policy, self._observations, self._actions, needs_mask)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a small file for `Agent.load`. It leaves out the last rollouts, and no more."""
        estimator = copy.copy(self._training.learner.estimator)
        estimator.forget_rollouts()
        CheckpointFile(path, "path").replace(self._state(self._parts | {"estimator": estimator}))

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        env: Any = None,
        *,
        policy: nn.Module | None = None,
        critic: nn.Module | None = None,
    ) -> Self:
        """The agent that `save` or `learn(checkpoint=)` wrote. It runs no code from the file.

        Args:
            path: The file.
            env: As for a new agent. Only `learn` and `evaluate` need it.
            policy: Your own network, if the agent had one. It takes the saved weights.
            critic: The same.
        """
        content, stand_in = Path(path).read_bytes(), require("gymnasium", "rl").Env()
        try:
            check_stamp(saved := from_bytes(content), "Agent")
            if env is None:
                stand_in.observation_space = space_from(saved["spaces"]["observation"])
                stand_in.action_space = space_from(saved["spaces"]["action"])
        except Exception as error:
            if is_machine_fault(error):
                raise
            reason = f" {error}" if "Upgrade" in str(error) or "saved by" in str(error) else ""
            raise ValueError(
                f"Invalid path={str(path)!r}, which holds no agent or is damaged. Name a file that "
                f"Agent.save wrote.{reason}"
            ) from error
        options = {"policy": policy, "critic": critic, "discount": saved.get("discount", _DISCOUNT)}
        agent = cls(stand_in if env is None else env, **options, seed=0)
        agent.load_state_dict(saved)
        agent._has_env = env is not None
        return agent

    def __getstate__(self) -> Any:
        raise TypeError("An Agent cannot be pickled. Use agent.save(path) and Agent.load(path).")

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    def state_dict(self) -> dict[str, Any]:
        """A copy of all that it has learnt. Environments cannot be saved, so episodes restart."""
        return self._state(self._parts)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from `state_dict`, or raise and stay unchanged."""
        attributes, parts = self._parsed(state_dict)
        attributes.pop("_spaces")  # An older description may lack dtypes.
        incumbent = self._training.incumbent
        state_dict_attributes(incumbent, parts["trials"], "Incumbent")
        state_dict_attributes(self._training.collector, parts["collector"], "Collector")
        with self._training.learner.all_or_nothing(incumbent.policy):
            for name, part in self._parts.items():  # Those that it cannot undo are checked above.
                try:
                    part.load_state_dict(copy.deepcopy(parts[name]))
                except (RuntimeError, KeyError, TypeError, AttributeError) as error:
                    raise ValueError(
                        f"The checkpoint's {name} does not fit this agent's. Build the agent with "
                        f"the same policy= and critic= as the one that saved it. {error}"
                    ) from error
            vars(self).update(attributes)

    def _state(self, parts: dict[str, Any]) -> dict[str, Any]:
        states = copy.deepcopy({name: part.state_dict() for name, part in parts.items()})
        discount = {"discount": self._training.learner.estimator.discount}
        return stamp("Agent") | encode(saved_fields(self), "state") | discount | states

    @migration(from_format=2)
    def _add_incumbent(self, fields: Fields) -> None:
        if isinstance(self.policy, DefaultPolicy):
            for name in ("policy", "average"):
                weights = fields[name].items()
                fields[name] = {k.replace("std_logit", "heads.0.std_logit"): v for k, v in weights}
        # What `predict` used is kept, and plays when it is first challenged.
        is_chosen = {"is_chosen": fields["collector"]["total_steps"] > 0}
        fields["trials"] = Incumbent(nn.Module()).state_dict() | is_chosen
        fields["kept"] = fields["average"]

    def _check_env(self, action: str) -> None:
        if not self._has_env:
            raise ValueError(
                f"Cannot {action} with env=None. Pass the environment: Agent.load(path, env)."
            )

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
            if found := difference(attributes["_spaces"].get(name), space):
                raise ValueError(
                    f"The checkpoint is for the {name} space{found[0]} {found[1]!s:.300}, but this "
                    f"agent's is {found[2]!s:.300}. Load it into an agent for its own environment."
                )

    def _is_behind(self, saved: Any) -> bool:
        """Whether a state is further on than the agent. One of another seed is refused."""
        _, parts = self._parsed(saved)
        counts = state_dict_attributes(self._training.collector, parts["collector"], "Collector")
        if counts["seed"] != self.seed and (self._is_seed_given or self.total_steps):
            raise ValueError(
                f"Invalid checkpoint, of a run with seed={counts['seed']} and not {self.seed}. "
                "Give a new agent that seed or none, or name another file."
            )
        return counts["total_steps"] + parts["trials"].get("steps", 0) > self.total_steps


class _Job:
    """One call of `learn`, for the shared loop. Episodes cannot be run again."""

    def __init__(self, agent: Agent, training: Training, budget: int) -> None:
        self._agent, self._training, self.budget = agent, training, budget
        self._start, self.figures, self.state_dict = self.spent, training.figures, agent.state_dict
        self._shown: dict[str, float] = {}

    @property
    def spent(self) -> int:
        return self._training.spent

    @property
    def done(self) -> bool:
        return self.spent >= self.budget

    def advance(self, bar: Any) -> None:
        self._shown |= self._training.advance(self._start, self.budget)
        bar.set_postfix(self._shown, refresh=False)
        bar.update(min(self.spent, self.budget) - bar.n)

    def prepare_resume(self, saved: Any) -> Callable[[], None] | None:
        agent = self._agent
        return (lambda: agent.load_state_dict(saved)) if agent._is_behind(saved) else None  # noqa: SLF001

    def result(self) -> Agent:
        return self._agent


def _as_device(device: Any) -> torch.device | None:
    try:
        return None if device is None else torch.empty(0, device=device).device
    except (RuntimeError, TypeError, AssertionError) as error:
        raise ValueError(
            f"Invalid device={device!r}. Name one that this torch can use, such as 'cpu'. {error}"
        ) from error
