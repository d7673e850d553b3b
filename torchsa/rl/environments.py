"""Stepping a Gymnasium vector environment, in whichever way it resets its episodes."""

import copy
from typing import Any, NamedTuple

import numpy as np

from torchsa.core.extras import require
from torchsa.rl.actions import ActionSpace
from torchsa.rl.observations import ObservationSpace

# Older environments and their C libraries take a signed 32-bit seed, to which Gymnasium adds each
# environment's place.
_SEEDS = 2**31 - 2**20


class Transition(NamedTuple):
    """One row for each environment. A row is not `real` if its environment was only reset."""

    real: np.ndarray
    observations: np.ndarray
    next_observations: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    action_masks: np.ndarray | None


class Environments:
    """A vector environment that only ever asks for actions in states where one can be taken.

    Attributes:
        observations, masks: What to choose the next actions from. `masks` is `None` if they are
            not wanted, or if the last step gave none.
        totals, lengths: The rewards and steps so far of each running episode.
        finished: The place, total reward and length of each episode that the last step ended.
    """

    def __init__(self, envs: Any, masked: bool) -> None:
        vector = require("gymnasium.vector", "rl")
        if not isinstance(envs, vector.VectorEnv):
            raise TypeError(
                f"Invalid envs of type {type(envs).__name__}. Use gymnasium.make_vec(name, count)."
            )
        self._envs, self.count = envs, envs.num_envs
        self.observation_space = ObservationSpace(envs.single_observation_space)
        self.action_space = ActionSpace(envs.single_action_space)
        self._is_masked = masked and bool(self.action_space.flags)
        # Environments of one class share their metadata, which the last one built overwrites.
        mode = getattr(envs.unwrapped, "autoreset_mode", envs.metadata.get("autoreset_mode"))
        self._mode = vector.AutoresetMode(mode or vector.AutoresetMode.NEXT_STEP).name
        inner = envs.unwrapped
        self._is_local = isinstance(inner, vector.SyncVectorEnv)
        self._has_mask_method = (
            self._is_masked
            and isinstance(inner, vector.SyncVectorEnv | vector.AsyncVectorEnv)
            and all(inner.call("has_wrapper_attr", "action_masks"))
        )

    def reset(self, key: int) -> None:
        observations, info = self._envs.reset(seed=key % _SEEDS)
        self._real = np.ones(self.count, dtype=bool)
        self.totals, self.lengths = np.zeros(self.count), np.zeros(self.count, dtype=int)
        self.observations = self._rows(observations)
        self.masks = self._masks(info, self._real, None)

    def step(self, actions: np.ndarray) -> Transition:
        after, rewards, *flags, info = self._stepped(self.action_space.to_environment(actions))
        after, rewards = self._rows(after), _finite("rewards", rewards)
        terminated, truncated = np.array(flags, dtype=bool)
        before, masks, real = self.observations, self.masks, self._real
        ended = terminated | truncated
        self.observations, self._real = after, np.ones_like(real)
        live = self._real if self._mode == "SAME_STEP" else ~ended
        self.masks = self._masks(info, live, None)
        self.totals += rewards * real
        self.lengths += real
        self.finished: list[tuple[int, float, int]] = []
        if ended.any():
            after = after.copy()
            self._end_episodes(ended, before, after, info)
        return Transition(real, before, after, actions, rewards, terminated, truncated, masks)

    def _stepped(self, actions: Any) -> Any:
        if self._mode != "SAME_STEP" or not self._is_local:
            return self._envs.step(actions)
        inner = self._envs.unwrapped
        members, inner.envs = inner.envs, [_KeepsLastObservation(env) for env in inner.envs]
        try:
            return self._envs.step(actions)
        finally:
            inner.envs = members

    def _end_episodes(
        self, ended: np.ndarray, before: np.ndarray, after: np.ndarray, info: dict[str, Any]
    ) -> None:
        """Put each one's last observation in `after`, and go on from a state that has actions."""
        for place in ended.nonzero()[0]:
            self.finished.append((int(place), float(self.totals[place]), int(self.lengths[place])))
        self.totals[ended] = self.lengths[ended] = 0
        if self._mode == "NEXT_STEP":
            # The next step only resets, and ignores its action. A policy may fail on a last state.
            self.observations[ended], self._real = before[ended], ~ended
        elif self._mode == "SAME_STEP":
            last = [self.observation_space.one(row) for row in info["final_obs"][ended]]
            after[ended] = _finite("observations", last)
            if not self._is_local and after.ndim > 1:
                # The reset may have written over it in a worker. The one before is the nearest.
                is_lost = ended & (after == self.observations).reshape(self.count, -1).all(1)
                after[is_lost] = before[is_lost]
        else:
            fresh, info = self._envs.reset(options={"reset_mask": ended.copy()})
            self.observations = self._rows(fresh)
            self.masks = self._masks(info, ended, self.masks)

    def _rows(self, observations: Any) -> np.ndarray:
        rows = self.observation_space.rows(observations, self._envs.observation_space)
        return _finite("observations", rows)

    def _masks(self, info: Any, wanted: np.ndarray, known: np.ndarray | None) -> np.ndarray | None:
        """`known`, with the `wanted` environments' masks, from `info` or `action_masks()`."""
        if not self._is_masked or not (self._has_mask_method or "action_mask" in info):
            return known
        places, inner = wanted.nonzero()[0], self._envs.unwrapped
        if "action_mask" in info:
            given = [_unbatched(info, "action_mask", place) for place in places]
        elif self._is_local:  # It may fail on an episode's last state, which is not wanted.
            given = [inner.envs[place].get_wrapper_attr("action_masks") for place in places]
            given = [method() if callable(method) else method for method in given]
        else:
            every = inner.call("action_masks")
            given = [every[place] for place in places]
        masks = np.stack([self.action_space.legal] * self.count) if known is None else known
        for place, mask in zip(places, given):
            if mask is not None:
                masks[place] = self.action_space.mask(mask)
        return masks


class _KeepsLastObservation:
    """Gymnasium's `SAME_STEP` mode resets before it copies, and an environment may reuse arrays."""

    def __init__(self, env: Any) -> None:
        self._env, self.reset = env, env.reset

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self._env.step(action)
        if terminated or truncated:
            observation, reward = copy.deepcopy((observation, reward))
        return observation, reward, terminated, truncated, info


def unbatched_masks(masks: Any, count: int) -> Any:
    """One for each environment, from a sequence or from a vector environment's `info`."""
    if isinstance(masks, dict):
        return [_unbatched({"": masks}, "", place) for place in range(count)]
    if len(masks) != count:
        raise ValueError(
            f"Invalid action_mask of length {len(masks)}. Give one for each of the {count} "
            "observations."
        )
    return masks


def _unbatched(info: dict[Any, Any], key: Any, place: int) -> Any:
    """One environment's entry. Gymnasium flags those that have it, under the key with a "_"."""
    values, has_it = info[key], info.get(f"_{key}")
    if has_it is not None and not has_it[place]:
        return None
    if not isinstance(values, dict):
        return values[place]
    flags = {f"_{name}" for name in values}
    return {name: _unbatched(values, name, place) for name in values if name not in flags}


def vectorised(env: Any, copies: int) -> Any:
    """A vector environment as it is, a single one wrapped, or so many `copies` of an id."""
    gym = require("gymnasium", "rl")
    if isinstance(env, gym.vector.VectorEnv):
        return env
    options = {"copy": False, "autoreset_mode": gym.vector.AutoresetMode.SAME_STEP}
    if isinstance(env, str):
        return gym.vector.SyncVectorEnv([lambda: gym.make(env)] * copies, **options)
    if not isinstance(env, gym.Env):
        raise TypeError(
            f"Invalid env={env!r}. Pass an id such as 'CartPole-v1', or an instance of a Gymnasium "
            "environment or vector environment."
        )
    ObservationSpace(env.observation_space), ActionSpace(env.action_space)  # Gymnasium says less.
    borrowed = gym.Wrapper(env)
    # The vector environment would edit the metadata, and close its member when it is collected.
    borrowed.metadata, borrowed.close = dict(env.metadata), lambda: None
    return gym.vector.SyncVectorEnv([lambda: borrowed], **options)


def _finite(name: str, values: Any) -> np.ndarray:
    """A copy, since an environment may reuse its buffer."""
    values = np.array(values)
    if not np.isfinite(values).all():
        raise ValueError(
            f"The environment returned non-finite {name}: {values}. Mend or clip them in a wrapper."
        )
    return values
