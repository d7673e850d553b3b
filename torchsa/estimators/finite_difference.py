"""The Kiefer–Wolfowitz method."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchsa.core.tensors import as_real, wide_dtype
from torchsa.estimators.differences.base import Changes, PerturbingEstimator

MAX_COORDINATES = 10_000


class FiniteDifference(PerturbingEstimator):
    """Perturb one coordinate at a time.

        gᵢ = (Y(θ + c eᵢ) - Y(θ - c eᵢ)) / 2c

    It needs nothing but costs, and 2d runs for d coordinates, of which it takes at most 10,000.
    The bias is O(c²). The forward scheme needs d + 1 runs, for a bias of O(c). See Kiefer and
    Wolfowitz, "Stochastic estimation of the maximum of a regression function".

    Args:
        params: The tensors to perturb, or a module. Whatever else needs a gradient keeps its
            autograd one.
        perturbation: The c above, or a schedule of it.
        scheme: `"central"` or `"forward"`.
        common_random_numbers: Whether all the runs of a call share their random numbers.
        constraint: A set that no run may leave.
        replications, horizon, seed, sampling, check: As for `SimulationEstimator`.

    Examples:
        >>> theta = torch.tensor([1.0, 2.0], requires_grad=True)
        >>> estimator = sa.FiniteDifference([theta], perturbation=0.5)
        >>> estimator(lambda: (theta.numpy() ** 2).sum()).backward()
        >>> theta.grad
        tensor([2., 4.])
    """

    def _trainable(self) -> list[Tensor]:
        params = super()._trainable()
        coordinates = sum(as_real(param).numel() for param in params)
        if coordinates > MAX_COORDINATES:
            raise ValueError(
                f"Invalid params with {coordinates:,} coordinates: FiniteDifference makes a run or "
                f"two for each, and takes at most {MAX_COORDINATES:,}. Use SPSA."
            )
        return params

    def _directions(self, params: list[Tensor]) -> tuple[Callable[[], Iterator[Changes]], float]:
        def axes() -> Iterator[Changes]:
            for index, param in enumerate(params):
                shape = as_real(param).shape
                for position in range(shape.numel()):
                    axis = torch.zeros(shape, dtype=wide_dtype(param), device=param.device)
                    axis.view(-1)[position] = 1
                    yield {index: axis}

        return axes, 1.0
