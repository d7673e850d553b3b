"""Between a policy's draws and a Gymnasium action space."""

from typing import Any

import numpy as np
from torch import distributions as td

from torchsa.core.extras import require


class ActionSpace:
    """A policy counts choices from 0, and may draw outside a box."""

    def __init__(self, space: Any) -> None:
        spaces = require("gymnasium.spaces", "rl")
        self._space = space
        self._choices: Any = None
        self._start = getattr(space, "start", 0)
        if isinstance(space, spaces.Discrete):
            self._choices = space.n
        elif isinstance(space, spaces.MultiDiscrete):
            self._choices = space.nvec
        elif isinstance(space, spaces.MultiBinary):
            self._choices = 2
        elif not isinstance(space, spaces.Box):
            raise ValueError(
                f"Invalid action space {space}. Use Box, Discrete, MultiDiscrete or MultiBinary."
            )

    def check(self, dist: td.Distribution) -> None:
        """Refuse a distribution whose draws cannot be this space's actions."""
        base = dist
        while isinstance(base, td.Independent):
            base = base.base_dist
        is_discrete = _is_discrete(base)
        if dist.event_shape != self._space.shape:
            fault = f"has shape {tuple(dist.event_shape)}"
        elif is_discrete is not None and is_discrete != (self._space.dtype.kind != "f"):
            fault = f"is drawn from {type(base).__name__}"
        elif (
            isinstance(base, td.Categorical)
            and self._choices is not None
            and base.param_shape[-1] != np.max(self._choices)
        ):
            fault = f"has {base.param_shape[-1]} choices"
        else:
            return
        raise self._misfit(fault)

    def to_environment(self, actions: np.ndarray) -> np.ndarray:
        if self._choices is None:
            if not np.isfinite(actions).all():
                raise self._misfit(f"is {actions.tolist()}")
            return actions.clip(self._space.low, self._space.high).astype(self._space.dtype)
        if ((actions < 0) | (actions >= self._choices)).any():
            raise self._misfit(f"is {actions.tolist()}")
        return (actions + self._start).astype(self._space.dtype)

    def _misfit(self, fault: str) -> ValueError:
        return ValueError(
            f"The policy's action {fault}, which does not fit the action space {self._space}. Use "
            "Categorical for a Discrete space, and Independent(Normal(...), 1) for a Box."
        )


def _is_discrete(dist: td.Distribution) -> bool | None:
    try:
        return getattr(dist.support, "is_discrete", None)
    except NotImplementedError:
        return None
