"""Where a policy plays without disturbing the episodes that are being trained on."""

import io
import pickle
import types
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from torchsa.core.extras import require
from torchsa.core.streams import seeded_globals, seeded_torch
from torchsa.rl.collector import Collector
from torchsa.rl.environments import Environments, vectorised
from torchsa.rl.evaluation import chosen_actions

# Two copies take turns for so many steps. If they share a state, it moves twice as fast for them.
_PROBE_STEPS = 3


class Arena:
    """New environments from an id, or else a copy of the training ones, or else those."""

    def __init__(self, name: str | None, collector: Collector) -> None:
        self._name, self._collector = name, collector
        self._can_copy: bool | None = True if name else None

    @property
    def width(self) -> int:
        """How many environments play together in a trial."""
        return 1 if _members(self._collector.envs) else self._collector.envs.num_envs

    def probe(self) -> None:
        """Find whether copies are apart from each other. No training episode may be running."""
        if self._can_copy is None:
            try:
                self._can_copy = self._are_copies_apart()
            except Exception:
                self._can_copy = False

    @contextmanager
    def opened(self, count: int, most_steps: int) -> Iterator[Any]:
        """A vector environment, of `count` members if there is a choice.

        If it is the training one, each member first takes up to `most_steps` to end its episode.
        """
        self.probe()
        if self._name:
            with closing(vectorised(self._name, count)) as envs:
                yield envs
            return
        try:
            envs = copied(self._collector.envs) if self._can_copy else None
        except Exception:  # A running episode may hold more than a new one, such as a generator.
            envs = None
        if envs is None:
            self._collector.finish_episodes(most_steps)
        yield envs or self._collector.envs

    def _are_copies_apart(self) -> bool:
        pair = [Environments(copied(self._collector.envs), masked=True) for _ in range(2)]
        for step in range(_PROBE_STEPS + 1):
            rewards = []
            for each in pair:
                with seeded_globals(step), seeded_torch(step):
                    if not step:
                        each.reset(0)
                        continue
                    seen = each.observations, each.masks
                    actions = chosen_actions(self._collector.policy, *seen, deterministic=False)
                    rewards.append(each.step(actions).rewards)
            if not np.array_equal(pair[0].observations, pair[1].observations) or np.any(
                np.diff(rewards, axis=0)
            ):
                return False
        return True


def players(envs: Any) -> list[Environments]:
    """Each member alone, where it can be had, so that none waits for another's episode to end."""
    members = [vectorised(member, 1) for member in _members(envs)]
    return [Environments(each, masked=True) for each in members or [envs]]


def _members(envs: Any) -> list[Any]:
    return envs.envs if type(envs) is require("gymnasium.vector", "rl").SyncVectorEnv else []


def copied(envs: Any) -> Any:
    """A deep copy with all of its present state, or an error."""
    stream = io.BytesIO()
    writer = _CopyWriter(stream)
    writer.dump(envs)
    copy = _CopyReader(io.BytesIO(stream.getvalue()), writer.shared).load()
    copy.unwrapped.closed = True  # Closing it might close what it shares, such as a display.
    return copy


class _CopyWriter(pickle.Pickler):
    """Unlike `copy.deepcopy`, a pickler sees each object before anything is built."""

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.shared: list[Any] = []
        gym = require("gymnasium", "rl")
        self._rebuilt, self._vector = gym.utils.EzPickle, gym.vector.VectorEnv

    def persistent_id(self, value: Any) -> int | None:
        if isinstance(value, type | types.FunctionType | types.ModuleType):
            self.shared.append(value)
            return len(self.shared) - 1
        return None

    def reducer_override(self, value: Any) -> Any:
        if hasattr(type(value), "__del__") and not isinstance(value, self._vector):
            raise TypeError("A copy would release what the original holds, such as a pipe.")
        if isinstance(value, self._rebuilt):  # Its own way forgets all but its first arguments.
            return object.__new__, (type(value),), vars(value), None, None, _set_attributes
        return NotImplemented


class _CopyReader(pickle.Unpickler):
    def __init__(self, stream: io.BytesIO, shared: list[Any]) -> None:
        super().__init__(stream)
        self._shared = shared

    def persistent_load(self, place: Any) -> Any:
        return self._shared[place]


def _set_attributes(value: Any, attributes: dict[str, Any]) -> None:
    vars(value).update(attributes)
