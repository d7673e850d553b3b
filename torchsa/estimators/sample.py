"""The outcome of one call of a simulation estimator."""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsa.estimators.orders import up_to_order

Transform = Callable[[Tensor], Tensor]


class Reading(NamedTuple):
    """How a sample's costs are being read.

    Attributes:
        transform: The function of the costs whose mean is wanted, if any.
        shape: The shape of a row of the costs, before it.
        is_tracked: Whether a wrapper reads every call this way, so that a running baseline should
            follow the transformed costs.
    """

    transform: Transform | None
    shape: torch.Size
    is_tracked: bool


@dataclass
class Layout:
    """The runs behind a sample, as the package's estimators and risk wrappers share them.

    Attributes:
        runs: The costs with their graph, and then each replay's.
        pooled_dims: The dimensions that a mean is taken over: replications, and any examples.
        perturbed: The parameters that a perturbing estimator moved in the replays.
        moves: Yields how far each replay moved them.
        coordinates_per_direction: Their count of coordinates, over that of the differences.
    """

    runs: list[Tensor]
    pooled_dims: tuple[int, ...] = (0,)
    perturbed: set[Tensor] = field(default_factory=set)
    moves: Callable[[], Iterable[dict[Tensor, Tensor]]] = tuple
    coordinates_per_direction: float = 1.0


class Sample:
    """Simulated costs, with the means to differentiate the mean of any function of them.

    Args:
        costs: The costs, one row for each replication, with any graph that they have.
        surrogate: Maps the (transformed) costs to a tensor with the same values, whose gradient
            is the estimate. The default leaves them as they are, which is the pathwise method.
        replays: The costs of further runs. Each is transformed too, and passed on to `surrogate`.

    Attributes:
        costs: The costs, detached.

    Examples:
        >>> theta = torch.tensor(3.0, requires_grad=True)
        >>> sample = sa.Sample(theta * torch.ones(4))
        >>> sample.mean(torch.square).backward()
        >>> theta.grad
        tensor(6.)
    """

    def __init__(
        self,
        costs: Tensor,
        surrogate: Callable[..., Tensor] | None = None,
        *,
        replays: Sequence[Tensor] = (),
    ) -> None:
        self.costs = costs.detach()
        self._layout = Layout([costs, *replays])
        self._surrogate = surrogate
        self._is_tracked = False
        # The highest derivatives that are right, each with what to do when asked for the next.
        self._limits: list[tuple[int, Callable[[], None]]] = []

    def mean(self, transform: Transform | None = None) -> Tensor:
        """The surrogate for the mean of `transform(costs)`, which acts on each row alone."""
        runs = self._layout.runs
        if transform is not None:
            runs = [self._transformed(run, transform) if len(run) else run for run in runs]
        terms = self._terms(runs, transform)
        for order, objection in self._limits:
            terms = up_to_order(terms, order, objection)
        return terms.mean(self._layout.pooled_dims)

    def _terms(self, runs: list[Tensor], transform: Transform | None) -> Tensor:
        return runs[0] if self._surrogate is None else self._surrogate(*runs)

    def _transformed(self, costs: Tensor, transform: Transform) -> Tensor:
        values = transform(costs)
        leading = costs.shape[: len(self._layout.pooled_dims)]
        if values.shape[: len(leading)] != leading:
            raise ValueError(
                f"The transform turned costs of shape {tuple(costs.shape)} into shape "
                f"{tuple(values.shape)}. It must keep one row for each replication."
            )
        return values.to(costs.dtype)


class TracedSample(Sample):
    """A sample whose surrogate takes the `Reading` first, since a draw's credit depends on it."""

    def _terms(self, runs: list[Tensor], transform: Transform | None) -> Tensor:
        assert self._surrogate is not None
        return self._surrogate(Reading(transform, self.costs.shape[1:], self._is_tracked), *runs)


def layout_of(sample: Sample) -> Layout:
    return sample._layout  # noqa: SLF001


def detrended(sample: Sample, slopes: dict[Tensor, Tensor]) -> Sample:
    """Each perturbed run less slopes · its move. Slopes have a row for each cost column."""
    layout, runs = sample._layout, []  # noqa: SLF001
    for costs, move in zip(layout.runs[1:], layout.moves()):
        for param in filter(slopes.__contains__, move):
            costs = costs - (slopes[param] @ move[param].flatten().to(slopes[param])).to(costs)
        runs.append(costs)
    if not runs:
        return sample
    twin = copy.copy(sample)
    twin.costs = torch.cat(runs[: len(sample.costs) // len(runs[0])]).detach()
    twin._layout = replace(layout, runs=[twin.costs, *runs])  # noqa: SLF001
    return twin


def tracked(sample: Sample) -> Sample:
    """`sample`, for a wrapper that transforms the costs of every call alike."""
    sample._is_tracked = True  # noqa: SLF001
    return sample


def limit_orders(sample: Sample, limits: list[tuple[int, Callable[[], None]]]) -> None:
    """For each `(order, objection)`, object if autograd is asked for a derivative past it."""
    sample._limits = limits  # noqa: SLF001
