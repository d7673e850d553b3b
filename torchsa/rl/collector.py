"""Running a policy in a Gymnasium vector environment."""

from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchsa.core.checkpoints import stamp
from torchsa.core.checks import check_count, check_flag
from torchsa.core.extras import require
from torchsa.core.ranks import rank
from torchsa.core.saved_state import Checkpointed, Fields, saved_fields, state_dict_attributes
from torchsa.core.streams import derive_seed, resolve_seed, seeded_torch
from torchsa.rl import networks
from torchsa.rl.rollout import FIELDS, Rollout
from torchsa.rl.spaces import ActionSpace


class Episode(NamedTuple):
    """A finished episode, and the count of environment steps at which it ended."""

    step: int
    total_reward: float
    length: int


class Collector(Checkpointed):
    """An endless iterator of `Rollout`s, each drawn with the policy's weights of the moment.

    It follows the environment's autoreset mode, and a rollout holds only real transitions. An
    action outside a `Box` reaches the environment clipped, and is stored as it was drawn.

    Args:
        envs: A Gymnasium vector environment.
        policy: A module from a batch of observations to a distribution of whole actions.
        steps: The steps that each environment takes for a rollout.
        whole_episodes: Whether to go on until the finished episodes hold that many steps, and keep
            the unfinished ones for the next rollout. Returns without a critic need this.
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
        seed: int | None = None,
    ) -> None:
        vector = require("gymnasium.vector", "rl")
        if not isinstance(envs, vector.VectorEnv):
            raise TypeError(
                f"Invalid envs of type {type(envs).__name__}. Use gymnasium.make_vec(name, count)."
            )
        if envs.single_observation_space.shape is None:
            raise ValueError(
                f"Invalid observation space {envs.single_observation_space}. Wrap each environment "
                "in gymnasium.wrappers.FlattenObservation."
            )
        networks.check_module("policy", policy)
        self.envs = envs
        self.policy = networks.without_ddp(policy)
        self.steps = check_count("steps", steps)
        self.whole_episodes = check_flag("whole_episodes", whole_episodes)
        self._space = ActionSpace(envs.single_action_space)
        # Environments of one class share their metadata, which the last one built overwrites.
        mode = getattr(envs.unwrapped, "autoreset_mode", envs.metadata.get("autoreset_mode"))
        self._mode = vector.AutoresetMode(mode or vector.AutoresetMode.NEXT_STEP).name
        self.seed = resolve_seed(seed)
        self.total_steps = 0
        self.episodes: list[Episode] = []
        self._rollouts = 0
        self._observations: np.ndarray | None = None

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Rollout:
        self._rollouts += 1
        key = derive_seed(self.seed, rank(), self._rollouts)
        self.episodes = []
        try:
            with torch.no_grad(), seeded_torch(key):
                if self._observations is None:
                    self._reset(key)
                while not (ready := self._collect()):
                    pass
        except BaseException:
            self._observations = None  # The environments are mid-step, so start them afresh.
            raise
        return Rollout(**{name: torch.cat([part[name] for part in ready]) for name in FIELDS})

    def state_dict(self) -> dict[str, Any]:
        """The seed and counts. Environments cannot be saved, so loading starts new episodes."""
        return stamp("Collector") | saved_fields(self)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from `state_dict`, in new episodes, or raise and stay unchanged."""
        vars(self).update(state_dict_attributes(self, state_dict, "Collector"), _observations=None)

    def _check_loaded(self, attributes: Fields) -> None:
        for name in ("seed", "total_steps", "_rollouts"):
            check_count(name.lstrip("_"), attributes[name], at_least=0)

    def _reset(self, key: int) -> None:
        # Gymnasium seeds environment i with seed + i, so nearby seeds would share streams.
        observations, _ = self.envs.reset(seed=derive_seed(key, "environments") >> 1)
        count = self.envs.num_envs
        self._observations = _finite("observations", observations)
        self._resetting = np.zeros(count, dtype=bool)
        self._totals, self._lengths = np.zeros(count), np.zeros(count, dtype=int)
        self._held: list[dict[str, Tensor]] = [{} for _ in range(count)]

    def _collect(self) -> list[dict[str, Tensor]]:
        """Step every environment, and return each one's transitions if there are enough."""
        like = networks.like_weights(self.policy)
        rows = [self._step(like, check=not step) for step in range(self.steps)]
        names = ("real", *(name for name in FIELDS if name not in ("log_probs", "cut")))
        columns = {name: torch.from_numpy(np.stack(c, 1)) for name, c in zip(names, zip(*rows))}
        # The weights have not changed since the first step, so one pass scores all the actions.
        pairs = (columns[name].flatten(0, 1) for name in ("observations", "actions"))
        columns["log_probs"] = networks.log_probs(self.policy, *pairs).cpu().view(-1, self.steps)
        for place, (held, real) in enumerate(zip(self._held, columns.pop("real"))):
            for name, values in columns.items():
                fresh = values[place][real]
                held[name] = torch.cat([held[name], fresh]) if name in held else fresh
        counts = [len(held["rewards"]) for held in self._held]
        if self.whole_episodes:
            counts = [count - unfinished for count, unfinished in zip(counts, self._lengths)]
            if sum(counts) < self.steps * len(counts):
                return []
        return [_take(held, count) for held, count in zip(self._held, counts) if count]

    def _step(self, like: Tensor, check: bool) -> tuple[np.ndarray, ...]:
        observations: Any = self._observations
        inputs = networks.as_input(torch.from_numpy(observations), like)
        dist = networks.action_distribution(self.policy, inputs)
        if check:
            self._space.check(dist)
        drawn = dist.sample()
        actions = (drawn.float() if drawn.dtype is torch.bfloat16 else drawn).cpu().numpy()
        after, rewards, *flags, info = self.envs.step(self._space.to_environment(actions))
        after, rewards = _finite("observations", after), _finite("rewards", rewards)
        terminated, truncated = (np.array(flag, dtype=bool) for flag in flags)
        ended, real = terminated | truncated, ~self._resetting
        self._observations = after
        self._count(rewards, real, ended)
        if self._mode == "NEXT_STEP":
            self._resetting = ended  # The next step only resets, and ignores its action.
        elif self._mode == "SAME_STEP" and ended.any():
            after = after.copy()
            after[ended] = _finite("observations", np.stack(info["final_obs"][ended]))
        elif ended.any():
            fresh, _ = self.envs.reset(options={"reset_mask": ended.copy()})
            self._observations = _finite("observations", fresh)
        return real, observations, after, actions, rewards, terminated, truncated

    def _count(self, rewards: np.ndarray, real: np.ndarray, ended: np.ndarray) -> None:
        self.total_steps += int(np.count_nonzero(real))
        self._totals += rewards * real
        self._lengths += real
        for place in ended.nonzero()[0]:
            total, length = float(self._totals[place]), int(self._lengths[place])
            self.episodes.append(Episode(self.total_steps, total, length))
            self._totals[place] = self._lengths[place] = 0


def _take(held: dict[str, Tensor], count: int) -> dict[str, Tensor]:
    """Remove the first `count` transitions of one environment, and return them."""
    taken = {name: values[:count] for name, values in held.items()}
    held.update({name: values[count:] for name, values in held.items()})
    return taken | {"cut": torch.arange(count, device="cpu") == count - 1}


def _finite(name: str, values: Any) -> np.ndarray:
    """A copy, since an environment may reuse its buffer."""
    values = np.array(values)
    if not np.isfinite(values).all():
        raise ValueError(
            f"The environment returned non-finite {name}: {values}. Mend or clip them in a wrapper."
        )
    return values
