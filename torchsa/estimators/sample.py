"""The outcome of one call of a simulation estimator."""

import copy
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

Transform = Callable[[Tensor], Tensor]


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
        self._runs = [costs, *replays]
        self._surrogate = surrogate
        self._pooled_dims: tuple[int, ...] = (0,)
        # From a perturbing estimator: its parameters, and how far each replay moved them.
        self._perturbed: set[Tensor] = set()
        self._moves: Callable[[], Iterable[dict[Tensor, Tensor]]] = tuple
        self._coordinates_per_direction = 1.0

    def mean(self, transform: Transform | None = None) -> Tensor:
        """The surrogate for the mean of `transform(costs)`, which acts on each row alone."""
        runs = self._runs
        if transform is not None:
            runs = [self._transformed(costs, transform) for costs in runs]
        terms = runs[0] if self._surrogate is None else self._surrogate(*runs)
        return terms.mean(self._pooled_dims)

    def _detrended(self, slopes: dict[Tensor, Tensor]) -> "Sample":
        """Each perturbed run less slopes · its move. Slopes have a row for each cost column."""
        runs = []
        for costs, move in zip(self._runs[1:], self._moves()):
            for param in filter(slopes.__contains__, move):
                costs = costs - (slopes[param] @ move[param].flatten().to(slopes[param])).to(costs)
            runs.append(costs)
        if not runs:
            return self
        twin = copy.copy(self)
        twin.costs = torch.cat(runs[: len(self.costs) // len(runs[0])]).detach()
        twin._runs = [twin.costs, *runs]
        return twin

    def _transformed(self, costs: Tensor, transform: Transform) -> Tensor:
        values = transform(costs)
        leading = costs.shape[: len(self._pooled_dims)]
        if values.shape[: len(leading)] != leading:
            raise ValueError(
                f"The transform turned costs of shape {tuple(costs.shape)} into shape "
                f"{tuple(values.shape)}. It must keep one row for each replication."
            )
        return values.to(costs.dtype)
