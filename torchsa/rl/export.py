"""A policy as one module, from raw observations to the environment's actions."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsa.core.torch_internals import assert_in_graph, without_argument_checks
from torchsa.rl import distributions, nests, networks
from torchsa.rl.actions import FORGOTTEN_MASK, NO_ACTION, ActionSpace, Part, by_part
from torchsa.rl.observations import ObservationSpace


class ExportedPolicy(nn.Module):
    """`Agent.predict` for a batch, in torch's operations alone."""

    places: Tensor

    def __init__(
        self,
        policy: nn.Module,
        observations: ObservationSpace,
        actions: ActionSpace,
        needs_mask: bool,
    ) -> None:
        super().__init__()
        self.policy, self._needs_mask = copy.deepcopy(policy), needs_mask
        self._form, self._paths = actions.form, list(actions.parts)
        self._masked = [
            (path, part.flags, part.is_binary) for path, part in actions.masked_parts.items()
        ]
        self._seen, self._is_nested = list(nests.leaves(observations.space)), observations.is_nested
        self.inputs = nn.ModuleList(map(_Input, observations.parts))
        self.outputs = nn.ModuleList(map(_Output, actions.parts.values()))
        self.register_buffer("places", torch.tensor(actions.places if actions.flags else []))
        self.to(networks.like_weights(policy).device).requires_grad_(False).eval()

    def forward(self, observations: Any, action_mask: Any = None) -> Any:
        like = networks.like_weights(self.policy)
        if action_mask is None and self._needs_mask:
            raise ValueError(FORGOTTEN_MASK)
        parts = [read(nests.at(observations, p)) for p, read in zip(self._seen, self.inputs)]
        if self._is_nested:
            observations = torch.cat([part.to(like) for part in parts], 1)
        masks = None if action_mask is None else self._masks(action_mask, observations.shape[0])
        with without_argument_checks():  # They branch on values, which an export cannot follow.
            dist = networks.action_distribution(
                self.policy, networks.as_input(observations, like), masks
            )
            drawn = dist.parts.values() if isinstance(dist, distributions.Joint) else [dist]
            actions = [write(distributions.mode(d)) for d, write in zip(drawn, self.outputs)]
        return nests.mapped(self._form, dict(zip(self._paths, actions)).__getitem__)

    def _masks(self, given: Any, rows: int) -> Tensor:
        if not self._masked:
            raise ValueError("Invalid action_mask for a policy that has no choices to mask.")
        allowed = self.places.new_ones((rows, 1), dtype=torch.bool)
        if self._form is not None and not isinstance(given, Mapping | tuple | list):
            flags = [given != 0]
        else:
            found = by_part(self._form, given)
            flags = [
                _flags(found.get(path), allowed, n, binary) for path, n, binary in self._masked
            ]
        flat, count = torch.cat([*flags, ~allowed, allowed], 1), sum(m[1] for m in self._masked)
        if flat.shape[1] != count + 2:
            raise ValueError(
                f"Invalid action_mask with {flat.shape[1] - 2} flags a row. Give {count}, one for "
                "each choice."
            )
        masks = flat[:, self.places]
        assert_in_graph(masks.any(-1), f"Invalid action_mask, {NO_ACTION}")
        return masks


def _flags(mask: Any, allowed: Tensor, count: int, is_binary: bool) -> Tensor:
    if mask is None:
        return allowed.expand(-1, count)
    values = torch.cat([part.flatten(1) for part in nests.leaves(mask).values()], 1)
    if is_binary and values.shape[1] != count:
        return torch.stack([values != 1, values != 0], -1).flatten(1)
    return values != 0


class _Input(nn.Module):
    """A part of an observation, checked, and as Gymnasium flattens it: choices are indicators."""

    entries: Tensor
    values: Tensor

    def __init__(self, space: Any) -> None:
        super().__init__()
        self._size, self._is_choice = int(np.prod(space.shape)), hasattr(space, "start")
        if self._is_choice:
            counts = np.ravel(space.nvec if hasattr(space, "nvec") else space.n).astype(int)
            values = [start + np.arange(n) for start, n in zip(np.ravel(space.start), counts)]
            self.register_buffer("entries", torch.tensor(np.arange(self._size).repeat(counts)))
            self.register_buffer("values", torch.tensor(np.concatenate(values)))

    def forward(self, observations: Tensor) -> Tensor:
        rows = observations.reshape(-1, self._size)
        if self._is_choice:
            rows = rows[:, self.entries] == self.values
        is_valid = rows.sum(1) == self._size if self._is_choice else rows.isfinite()
        assert_in_graph(is_valid, "Invalid observation. Give finite numbers, and choices in range.")
        return rows


class _Output(nn.Module):
    """A part of an action, as `Part.to_environment` gives it."""

    low: Tensor
    high: Tensor

    def __init__(self, part: Part) -> None:
        super().__init__()
        space, self._is_choice = part.space, bool(part.flags)
        ends = (
            (part.start, part.start + part.choices - 1) if part.flags else (space.low, space.high)
        )
        for name, end in zip(("low", "high"), ends):
            self.register_buffer(name, torch.tensor(np.array(end, dtype=space.dtype)))

    def forward(self, actions: Tensor) -> Tensor:
        if self._is_choice:
            return (actions.long() + self.low).to(self.low.dtype)
        if actions.is_floating_point() and not self.low.is_floating_point():
            actions = actions.round()
        return actions.maximum(self.low).minimum(self.high).to(self.low.dtype)
