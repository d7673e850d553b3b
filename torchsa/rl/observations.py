"""Between a Gymnasium observation space and what a policy sees."""

from typing import Any

import numpy as np

from torchsa.core.extras import require
from torchsa.rl import nests


class ObservationSpace:
    """An array stays as it is. A `Dict` or a `Tuple` becomes one vector, as Gymnasium flattens."""

    def __init__(self, space: Any) -> None:
        spaces, self.space = self._spaces, space
        self.is_nested = isinstance(space, spaces.Dict | spaces.Tuple)
        self.parts = list(nests.leaves(space).values())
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
        arrays: list[np.ndarray] = []
        for path, part in nests.leaves(self.space).items():
            try:
                arrays.append(np.asarray(self._value(given, path)))
                dims = arrays[0].ndim - len(self.parts[0].shape)
                leading = arrays[0].shape[: min(max(dims, 0), 1)]
                fits = _fits(part, arrays[-1], leading)
            except (TypeError, ValueError, KeyError, IndexError):
                fits = False
            if not fits:
                where = "".join(f"[{key!r}]" for key in path)
                wanted = f"a value of {part}" if hasattr(part, "start") else "finite numbers"
                raise ValueError(
                    f"Invalid observation={given!r}, where observation{where} must be {wanted}, "
                    f"of shape {part.shape}. Pass what the environment returned, without the info."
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

    def _value(self, given: Any, path: nests.Path) -> Any:
        is_too_long = isinstance(self.space, self._spaces.Tuple) and len(given) != len(self.space)
        return None if is_too_long else nests.at(given, path)


def _fits(space: Any, values: np.ndarray, leading: tuple[int, ...]) -> bool:
    """A `Box`'s bounds are not held against the values, since environments often overstep them."""
    if values.shape != (*leading, *space.shape) or not np.isfinite(values).all():
        return False
    if not hasattr(space, "start"):
        return True
    places, counts = values - space.start, space.nvec if hasattr(space, "nvec") else space.n
    return bool(((places >= 0) & (places < counts) & (places % 1 == 0)).all())
