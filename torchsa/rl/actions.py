"""Between a Gymnasium action space, with its masks, and what a policy draws."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import distributions as td

from torchsa.core.extras import require
from torchsa.rl import nests
from torchsa.rl.distributions import Joint, ungrouped

FORGOTTEN_MASK = (
    "Invalid action_mask=None, for an agent that has learnt under masks and could choose an "
    "illegal action without one. Pass the environment's mask."
)
NO_ACTION = (
    "which forbids every action. End the episode in such a state, or allow an action that does "
    "nothing."
)


class Part:
    """A leaf of an action space.

    A policy counts choices from 0, and may draw outside a box or between whole numbers.

    Attributes:
        choices: How many each entry has, or `None` for a `Box`.
        legal: For each entry, which choices exist.
    """

    def __init__(self, space: Any) -> None:
        spaces = require("gymnasium.spaces", "rl")
        self.space, self.start = space, getattr(space, "start", 0)
        self.choices: Any = None
        self.is_binary = isinstance(space, spaces.MultiBinary)
        if isinstance(space, spaces.Discrete):
            self.choices = np.asarray(space.n)
        elif isinstance(space, spaces.MultiDiscrete):
            self.choices = space.nvec
        elif self.is_binary:
            self.choices = np.full(space.shape, 2)
        elif not isinstance(space, spaces.Box):
            raise ValueError(
                f"Invalid action space {space}. Use Box, Discrete, MultiDiscrete or MultiBinary, "
                "alone or in a Dict or a Tuple."
            )
        self.size = math.prod(space.shape)
        self.flags = 0 if self.choices is None else int(self.choices.sum())
        if self.flags:
            self.legal = np.arange(self.choices.max()) < self.choices[..., None]

    def check(self, dist: td.Distribution) -> None:
        base = ungrouped(dist)
        is_discrete = _is_discrete(base)
        if dist.event_shape != self.space.shape:
            fault = f"has shape {tuple(dist.event_shape)}"
        elif (is_discrete and self.space.dtype.kind == "f") or (
            is_discrete is False and self.flags
        ):
            fault = f"is drawn from {type(base).__name__}"
        elif (
            isinstance(base, td.Categorical)
            and self.flags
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
            return actions.clip(space.low, space.high).astype(space.dtype)
        if ((actions < 0) | (actions >= self.choices)).any():
            raise self._misfit(f"is {actions.tolist()}")
        return (actions + self.start).astype(space.dtype)

    def flags_of(self, given: Any) -> np.ndarray:
        """One flag for each choice, from that form or the one that `sample(mask=...)` takes."""
        if given is None:
            return np.ones(self.flags, dtype=bool)
        values = _joined(given)
        if self.is_binary and values.size == self.size and set(values.tolist()) <= {0, 1, 2}:
            return np.stack([values != 1, values != 0], -1).ravel()  # A 2 leaves an entry free.
        return _checked_flags(given, values, self.flags, self.space)

    def _misfit(self, fault: str) -> ValueError:
        return ValueError(
            f"The policy's action {fault}, which does not fit the action space {self.space}. Use "
            "Categorical for a Discrete space, and Independent(Normal(...), 1) for a Box."
        )


class ActionSpace:
    """An action of a `Dict` or a `Tuple` is one vector, with the entries of each of `parts`.

    Attributes:
        form: The space as plain dicts and tuples.
        masked_parts: Those with choices, in the space's own order, which is that of a flat mask.
        places: For each entry of an action and each choice, its place in a flat mask that has two
            more flags: one that forbids, for a choice that does not exist, and one that allows.
        legal: The mask that forbids nothing.
    """

    def __init__(self, space: Any) -> None:
        self.space, self.is_nested = space, nests.is_nest(space)
        self.form = nests.mapped(space, lambda _: None)
        found = nests.sorted_leaves(space) or {(): space}
        self.parts = {path: Part(leaf) for path, leaf in found.items()}
        ordered = {path: self.parts[path] for path in nests.leaves(space)}
        self.masked_parts = {path: part for path, part in ordered.items() if part.flags}
        self.flags = sum(part.flags for part in ordered.values())
        self.has_quantities = len(self.masked_parts) < len(self.parts)
        self._ends = np.cumsum([part.size for part in self.parts.values()])
        if self.flags:
            self.places = self._places()
            self.legal = self.places != self.flags

    def check(self, dist: td.Distribution) -> None:
        """Refuse a distribution whose draws cannot be this space's actions."""
        drawn = dist.parts if isinstance(dist, Joint) else {(): dist}
        if drawn.keys() != self.parts.keys():
            raise ValueError(
                f"The policy's action has the parts {list(drawn)}, which do not fit the action "
                f"space {self.space}. Return one distribution for each part, in dicts and tuples "
                "like the space's."
            )
        for path, part in self.parts.items():
            part.check(drawn[path])

    def to_environment(self, actions: np.ndarray) -> Any:
        """A batch of drawn actions, as a vector environment takes it."""
        if not self.is_nested:
            return self.parts[()].to_environment(actions)
        made = {path: self.parts[path].to_environment(v) for path, v in self._split(actions)}
        return nests.mapped(self.form, made.__getitem__)

    def share_at_bound(self, actions: np.ndarray) -> float:
        """Of the quantities in a batch of drawn actions."""
        boxes = [(self.parts[path], values) for path, values in self._split(actions)]
        flags = [(v <= p.space.low) | (v >= p.space.high) for p, v in boxes if not p.flags]
        return float(np.concatenate([each.ravel() for each in flags]).mean())

    def mask(self, given: Any) -> np.ndarray:
        """A mask in the form of `legal`, from a flat one or from a nest like the space."""
        if not self.flags:
            raise ValueError(f"Invalid action_mask for {self.space}, which has no choices to mask.")
        if self.is_nested and _is_flat(given):
            flags = [_checked_flags(given, _joined(given), self.flags, self.space)]
        else:
            found = by_part(self.form, given)
            flags = [part.flags_of(found.get(path)) for path, part in self.masked_parts.items()]
        mask = np.concatenate([*flags, [False, True]])[self.places]
        if not mask.any(-1).all():
            raise ValueError(f"Invalid action_mask={given!r}, {NO_ACTION}")
        return mask

    def _split(self, actions: np.ndarray) -> list[tuple[nests.Path, np.ndarray]]:
        columns = np.split(actions.reshape(len(actions), -1), self._ends[:-1], axis=1)
        return [
            (path, values.reshape(-1, *part.space.shape))
            for (path, part), values in zip(self.parts.items(), columns)
        ]

    def _places(self) -> np.ndarray:
        width = max(part.choices.max() for part in self.masked_parts.values())
        rows = {path: np.full((p.size, width), self.flags + 1) for path, p in self.parts.items()}
        start = 0
        for path, part in self.masked_parts.items():
            exists = np.arange(width) < part.choices.reshape(-1, 1)
            rows[path][exists], rows[path][~exists] = start + np.arange(part.flags), self.flags
            start += part.flags
        places = np.concatenate(list(rows.values()))
        return places if self.is_nested else places.reshape(*self.space.shape, width)


def by_part(form: Any, mask: Any, path: nests.Path = ()) -> dict[nests.Path, Any]:
    """What a nest of masks holds for each part. It may leave parts out, or give them `None`."""
    if form is None or mask is None:
        return {path: mask}
    if isinstance(form, dict) and isinstance(mask, Mapping) and mask.keys() <= form.keys():
        keys: Any = mask.keys()
    elif isinstance(form, tuple) and not isinstance(mask, Mapping) and len(mask) == len(form):
        keys = range(len(form))
    else:
        wanted = f"the keys {list(form)}" if isinstance(form, dict) else f"{len(form)} parts"
        raise ValueError(
            f"Invalid action_mask={mask!r} for an action with {wanted}. Give a mask or None for "
            "each, or one flat array with a flag for each choice."
        )
    return {p: m for key in keys for p, m in by_part(form[key], mask[key], (*path, key)).items()}


def _is_flat(mask: Any) -> bool:
    if isinstance(mask, tuple | list):
        return all(map(np.isscalar, mask))
    return not isinstance(mask, Mapping) and np.asarray(mask).dtype != object and np.ndim(mask) < 2


def _checked_flags(given: Any, values: np.ndarray, count: int, space: Any) -> np.ndarray:
    if values.size != count or not set(values.tolist()) <= {0, 1}:
        raise ValueError(
            f"Invalid action_mask={given!r} for {space}. Give {count} whole numbers: 1 for each "
            "choice that is allowed, and 0 for each other."
        )
    return values.astype(bool)


def _joined(mask: Any) -> np.ndarray:
    if isinstance(mask, tuple | list) and len(mask) and not np.isscalar(mask[0]):
        return np.concatenate([_joined(part) for part in mask])
    return np.ravel(np.asarray(mask))


def _is_discrete(dist: td.Distribution) -> bool | None:
    try:
        return getattr(dist.support, "is_discrete", None)
    except NotImplementedError:
        return None
