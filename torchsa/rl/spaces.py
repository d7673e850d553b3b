"""Between Gymnasium's spaces and what a policy sees and draws."""

from typing import Any

import numpy as np
from torch import distributions as td

from torchsa.core.extras import require
from torchsa.rl.distributions import ungrouped


class ObservationSpace:
    """An array stays as it is. A `Dict` or a `Tuple` becomes one vector, as Gymnasium flattens."""

    def __init__(self, space: Any) -> None:
        spaces, self.space = self._spaces, space
        self.is_nested = isinstance(space, spaces.Dict | spaces.Tuple)
        self.parts = self._values(space, space)
        known = spaces.Box | spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary
        self.is_known = bool(self.parts) and all(isinstance(part, known) for part in self.parts)
        if not self.is_known and space.shape is None:
            raise self.refusal()
        self.shape = (self.flat_size(),) if self.is_nested else space.shape

    @property
    def _spaces(self) -> Any:
        """Not an attribute, since a module cannot be copied or pickled."""
        return require("gymnasium.spaces", "rl")

    def refusal(self) -> ValueError:
        return ValueError(
            f"Invalid observation space {self.space}. Use Box, Discrete, MultiDiscrete or "
            "MultiBinary, alone or in a Dict or a Tuple."
        )

    def one(self, observation: Any) -> np.ndarray:
        if self.is_nested:
            return self._spaces.flatten(self.space, observation).astype(np.float64)
        return np.asarray(observation)

    def rows(self, observations: Any, batched_space: Any) -> np.ndarray:
        """Those of a vector environment, one a row."""
        if not self.is_nested:
            return observations
        iterate = require("gymnasium.vector.utils", "rl").iterate
        return np.stack([self.one(row) for row in iterate(batched_space, observations)])

    def checked_rows(self, given: Any) -> tuple[np.ndarray, bool]:
        """A user's observation or batch of them as rows, and whether it was a batch."""
        try:
            arrays = [np.asarray(value) for value in self._values(self.space, given)]
            dims = arrays[0].ndim - len(self.parts[0].shape)
            leading = arrays[0].shape[: min(max(dims, 0), 1)]
            fits = all(_fits(*pair, leading) for pair in zip(self.parts, arrays, strict=True))
        except (TypeError, ValueError, KeyError, IndexError):
            fits = False
        if not fits:
            raise ValueError(
                f"Invalid observation={given!r} for the space {self.space}. Pass what the "
                "environment returned, without the info, and with finite entries."
            )
        arrays = [array.reshape(-1, *part.shape) for part, array in zip(self.parts, arrays)]
        if not self.is_nested:
            return np.array(arrays[0], dtype=self.space.dtype), bool(leading)
        flatten = self._spaces.flatten
        rows = [np.concatenate(list(map(flatten, self.parts, row))) for row in zip(*arrays)]
        return np.array(rows, dtype=np.float64), bool(leading)

    def flat_size(self) -> int:
        return self._spaces.flatdim(self.space)

    def real_entries(self) -> np.ndarray:
        """Which entries of a flattened observation are a `Box`'s. The others are 0 or 1."""
        sizes = [self._spaces.flatdim(part) for part in self.parts]
        return np.repeat([isinstance(part, self._spaces.Box) for part in self.parts], sizes)

    def indicator_starts(self) -> list[int] | None:
        """If observations arrive as choices, what to add to each for its indicator's place."""
        space = self.space
        if not isinstance(space, self._spaces.Discrete | self._spaces.MultiDiscrete):
            return None
        counts = np.ravel(space.n if isinstance(space, self._spaces.Discrete) else space.nvec)
        return (counts.cumsum(dtype=int) - counts - np.ravel(space.start)).astype(int).tolist()

    def _values(self, space: Any, given: Any) -> list[Any]:
        """What `given` holds for each leaf of `space`, in the order of flattening."""
        if isinstance(space, self._spaces.Dict):
            pairs = [(part, given[key]) for key, part in space.items()]
        elif isinstance(space, self._spaces.Tuple):
            pairs = list(zip(space, given, strict=True))
        else:
            return [given]
        return [leaf for pair in pairs for leaf in self._values(*pair)]


class ActionSpace:
    """A policy counts choices from 0, and may draw outside a box or between whole numbers.

    Attributes:
        choices: How many each entry of an action has, or `None` for a `Box`.
        legal: The mask that forbids nothing: for each entry, which choices exist.
    """

    def __init__(self, space: Any) -> None:
        spaces = require("gymnasium.spaces", "rl")
        self.space = space
        self.choices: Any = None
        self._start = getattr(space, "start", 0)
        self._is_binary = isinstance(space, spaces.MultiBinary)
        if isinstance(space, spaces.Discrete):
            self.choices = np.asarray(space.n)
        elif isinstance(space, spaces.MultiDiscrete):
            self.choices = space.nvec
        elif self._is_binary:
            self.choices = np.full(space.shape, 2)
        elif not isinstance(space, spaces.Box):
            raise ValueError(
                f"Invalid action space {space}. Use Box, Discrete, MultiDiscrete or MultiBinary."
            )
        if self.choices is not None:
            self.legal = np.arange(self.choices.max()) < self.choices[..., None]

    def check(self, dist: td.Distribution) -> None:
        """Refuse a distribution whose draws cannot be this space's actions."""
        base = ungrouped(dist)
        is_discrete = _is_discrete(base)
        if dist.event_shape != self.space.shape:
            fault = f"has shape {tuple(dist.event_shape)}"
        elif (is_discrete and self.space.dtype.kind == "f") or (
            is_discrete is False and self.choices is not None
        ):
            fault = f"is drawn from {type(base).__name__}"
        elif (
            isinstance(base, td.Categorical)
            and self.choices is not None
            and base.param_shape[-1] != self.choices.max()
        ):
            fault = f"has {base.param_shape[-1]} choices"
        else:
            return
        raise self._misfit(fault)

    def to_environment(self, actions: np.ndarray) -> np.ndarray:
        space = self.space
        if self.choices is None:
            if not np.isfinite(actions).all():
                raise self._misfit(f"is {actions.tolist()}")
            actions = actions if space.dtype.kind == "f" else actions.round()
            # NumPy 1 would round a scalar's bounds to the actions' dtype, and so pass them.
            actions = actions.astype(np.promote_types(actions.dtype, space.dtype), copy=False)
            return actions.clip(space.low, space.high).astype(space.dtype)
        if ((actions < 0) | (actions >= self.choices)).any():
            raise self._misfit(f"is {actions.tolist()}")
        return (actions + self._start).astype(space.dtype)

    def mask(self, given: Any) -> np.ndarray:
        """A mask in the form of `legal`, from the form that the space's own `sample` takes."""
        if self.choices is None:
            raise ValueError(f"Invalid action_mask for {self.space}, which has no choices to mask.")
        values = _joined(given)
        if self._is_binary:  # It fixes an entry at 0 or 1, and 2 leaves it free.
            size, largest = self.choices.size, 2
        else:
            size, largest = int(self.choices.sum()), 1
        if values.size != size or values.min() < 0 or values.max() > largest:
            raise ValueError(
                f"Invalid action_mask={given!r} for {self.space}. Give {size} whole numbers from 0 "
                f"to {largest}, as the space's sample(mask=...) takes."
            )
        if self._is_binary:
            return np.stack([values != 1, values != 0], -1).reshape(self.legal.shape)
        mask = np.zeros_like(self.legal)
        mask[self.legal] = values
        if not mask.any(-1).all():
            raise ValueError(
                f"Invalid action_mask={given!r}, which forbids every action. End the episode in "
                "such a state, or allow an action that does nothing."
            )
        return mask

    def _misfit(self, fault: str) -> ValueError:
        return ValueError(
            f"The policy's action {fault}, which does not fit the action space {self.space}. Use "
            "Categorical for a Discrete space, and Independent(Normal(...), 1) for a Box."
        )


def description(space: Any, bounds: bool) -> Any:
    """What a policy depends on in a space, in primitives. Its `repr` varies between versions."""
    parts = getattr(space, "spaces", None)
    if isinstance(parts, dict):
        return [[str(key), description(part, bounds)] for key, part in parts.items()]
    if parts is not None:
        return [description(part, bounds) for part in parts]
    names = ("shape", "n", "nvec", "start", *(("low", "high") if bounds else ()))
    sizes = {
        name: np.array(getattr(space, name)).tolist() for name in names if hasattr(space, name)
    }
    return {"kind": type(space).__name__} | sizes


def _fits(space: Any, values: np.ndarray, leading: tuple[int, ...]) -> bool:
    """A `Box`'s bounds are not held against the values, since environments often overstep them."""
    if values.shape != (*leading, *space.shape) or not np.isfinite(values).all():
        return False
    if not hasattr(space, "start"):
        return True
    places, counts = values - space.start, space.nvec if hasattr(space, "nvec") else space.n
    return bool(((places >= 0) & (places < counts) & (places % 1 == 0)).all())


def _joined(mask: Any) -> np.ndarray:
    if isinstance(mask, tuple | list) and len(mask) and not np.isscalar(mask[0]):
        return np.concatenate([_joined(part) for part in mask])
    return np.ravel(np.asarray(mask))


def _is_discrete(dist: td.Distribution) -> bool | None:
    try:
        return getattr(dist.support, "is_discrete", None)
    except NotImplementedError:
        return None
