"""`optimize`'s parameters, bounds and limits, as an optimizer that measures every output."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsa.core.pairing import Pairing, paired
from torchsa.core.streams import derive_seed
from torchsa.feasible.constraints import Box, Constraint
from torchsa.optim.newton import Newton
from torchsa.optim.newton.coordinates import Coordinates
from torchsa.optim.newton.region import Region
from torchsa.optim.newton.search import NewtonSearch
from torchsa.solve.domain import as_ends, as_limits


class LimitedNewton(Newton):
    """Its closure takes the call's pairing and returns a surrogate: the cost, then the outputs.

    Attributes:
        pinned: For each coordinate, the value at which it is held, or NaN.
        observer: Gets the replications, the point, and the values and gradients of each step.
    """

    pinned: np.ndarray | None = None
    observer: Callable[[int, np.ndarray, np.ndarray], None] | None = None
    _observed_key: int | None = None

    @property
    def search(self) -> NewtonSearch | None:
        return self._search

    def coordinates(self) -> Coordinates:
        return self._coordinates()

    def stream(self, *path: int | str) -> int:
        """A seed, under the one that a checkpoint may yet replace."""
        return derive_seed(self.param_groups[0]["seed"], *path)

    def set_limits(self, limits: np.ndarray) -> None:
        """Keep each output after the cost within its `(low, high)` row."""
        self._limits = limits

    def advance(self, closure: Callable[[Pairing], Tensor], replications: int) -> None:
        """Take one step, whose calls each have so many replications."""
        self._step(closure, replications)

    def restart(self, point: np.ndarray) -> None:
        """Forget the search, and go on from `point`."""
        coordinates = self._coordinates()
        search = NewtonSearch(point, coordinates.shapes, len(self._limits))
        self._commit(search, coordinates, [param.grad for param in coordinates.params])

    def _region(self) -> Region:
        region = super()._region()
        if self.pinned is None:
            return region
        low, high = np.fmax(region.low, self.pinned), np.fmin(region.high, self.pinned)
        sums = [each for each in region.sums if np.isnan(self.pinned[each.places]).all()]
        return region._replace(low=low, high=high, sums=sums, is_bounded=True)

    def _measured(
        self, closure: Callable[..., Any], coordinates: Coordinates, pairing: Pairing
    ) -> tuple[Any, np.ndarray]:
        with paired(pairing), torch.enable_grad():
            outputs = closure(pairing)
            if outputs.numel() != 1 + len(self._limits):
                raise ValueError(
                    f"Invalid limits with {len(self._limits)} pairs, for an objective with "
                    f"{outputs.numel()} columns. Return the cost first, and then one column for "
                    "each (low, high) pair of limits."
                )
            each = outputs.unbind() if outputs.ndim else [outputs]
            grads = [_gradients(output, coordinates.params) for output in each]
        if self._search is None:
            for name, *of_param in zip(labels(self), *grads):
                if all(grad is None for grad in of_param):
                    raise ValueError(
                        f"Invalid params: the objective never uses {name!r}. Leave it out, or "
                        "compute from it inside the objective, with no .item() or .detach()."
                    )
        rows = [np.append(value.item(), coordinates.flat(row)) for value, row in zip(each, grads)]
        if self.observer and pairing.key != self._observed_key:  # Its others share their noise.
            self._observed_key = pairing.key
            self.observer(pairing.replications or 1, coordinates.read(), np.array(rows))
        return None, np.array(rows)


def _gradients(output: Tensor, params: list[Tensor]) -> list[Tensor | None]:
    if not output.requires_grad:
        return [None] * len(params)
    return list(torch.autograd.grad(output, params, retain_graph=True, allow_unused=True))


def as_optimizer(
    params: Any, bounds: Any, constraint: Constraint | None, limits: Any, **options: Any
) -> LimitedNewton:
    if isinstance(params, nn.Module):
        params = params.named_parameters()
    if isinstance(params, Mapping) and all(isinstance(v, Tensor) for v in params.values()):
        params = list(params.items())
    params = [params] if isinstance(params, Tensor) else params
    optimizer = LimitedNewton(params, constraint=constraint, **options)
    count = len(optimizer.coordinates())
    if bounds is not None:
        optimizer = LimitedNewton(_boxed(optimizer, *as_ends(bounds, count)), **options)
    optimizer.set_limits(as_limits(limits))
    return optimizer


def _boxed(optimizer: LimitedNewton, low: np.ndarray, high: np.ndarray) -> list[dict[str, Any]]:
    """A group for each parameter, with its share of the bounds."""
    coordinates, groups = optimizer.coordinates(), []
    parts = zip(coordinates.places, labels(optimizer), *map(coordinates.split, (low, high)))
    for (number, place), name, *ends in parts:
        group = optimizer.param_groups[number]
        if group["constraint"] is not None:
            raise ValueError(
                f"Invalid bounds together with constraint={group['constraint']!r}. Pass one of "
                "them: a Box and a Simplex take low= and high= themselves."
            )
        named = [(name, group["params"][place])]
        groups.append({"params": named, "lr": group["lr"], "constraint": Box(*ends)})
    return groups


def labels(optimizer: LimitedNewton) -> list[str]:
    """Each trainable parameter's name, or else its place among all of them."""
    groups, found = optimizer.param_groups, []
    for number, place in optimizer.coordinates().places:
        before = sum(len(group["params"]) for group in groups[:number])
        names = groups[number].get("param_names")
        found.append(names[place] if names else f"params[{before + place}]")
    return found
