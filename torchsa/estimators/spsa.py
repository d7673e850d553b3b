"""Simultaneous perturbation."""

from collections.abc import Callable, Iterator

from torch import Tensor

from torchsa.core.checks import check_choice, check_count
from torchsa.core.parameters import Params
from torchsa.core.ranks import shared_seed
from torchsa.core.schedules import Schedule
from torchsa.core.streams import derive_seed
from torchsa.estimators.differences.base import (
    DEFAULT_PERTURBATION,
    Changes,
    PerturbingEstimator,
)
from torchsa.estimators.simulation import CountSchedule
from torchsa.feasible.constraints import Constraint
from torchsa.feasible.directions import DISTRIBUTIONS, Directions


class SPSA(PerturbingEstimator):
    """Perturb every coordinate at once, along a random direction Δ with E[ΔΔᵀ] = I.

        g = (Y(θ + cΔ) - Y(θ - cΔ)) / 2c · Δ

    It needs nothing but costs, and two runs in any dimension. See Spall, "Multivariate stochastic
    approximation using a simultaneous perturbation gradient approximation".

    Args:
        params: The tensors to perturb, or a module. Whatever else needs a gradient keeps its
            autograd one.
        perturbation: The c above, or a schedule of it.
        directions: How many directions a call averages.
        distribution: `"rademacher"` (signs), `"gaussian"`, `"sphere"`, or `"orthogonal"`, whose
            directions are on the sphere and at right angles to each other.
        hold: How many calls keep the same directions. A system in `sim.state` needs time to feel
            a perturbation.
        scheme: `"central"`, or `"forward"`, whose directions share one unperturbed run.
        common_random_numbers: Whether all the runs of a call share their random numbers.
        constraint: A set that no run may leave.
        replications, horizon, seed, sampling, check: As for `SimulationEstimator`.

    Examples:
        >>> theta = torch.tensor([1.0, 2.0], requires_grad=True)
        >>> estimator = sa.SPSA([theta], directions=2, distribution="orthogonal")
        >>> estimator(lambda: theta.square().sum()).backward()
        >>> theta.grad.round(decimals=2)
        tensor([2., 4.])
    """

    def __init__(
        self,
        params: Params,
        perturbation: Schedule = DEFAULT_PERTURBATION,
        *,
        directions: int = 1,
        distribution: str = "rademacher",
        hold: int = 1,
        scheme: str = "central",
        common_random_numbers: bool = True,
        constraint: Constraint | None = None,
        replications: CountSchedule = 1,
        horizon: CountSchedule | None = None,
        seed: int | None = None,
        sampling: str = "independent",
        check: bool = True,
    ) -> None:
        self.directions = check_count("directions", directions)
        self.distribution = check_choice("distribution", distribution, DISTRIBUTIONS)
        self.hold = check_count("hold", hold)
        super().__init__(
            params,
            perturbation,
            scheme=scheme,
            common_random_numbers=common_random_numbers,
            constraint=constraint,
            replications=replications,
            horizon=horizon,
            seed=seed,
            sampling=sampling,
            check=check,
        )

    def _directions(self, params: list[Tensor]) -> tuple[Callable[[], Iterator[Changes]], float]:
        count, call = self.directions, self._call
        seed = derive_seed(self.seed, "directions", (call.step - 1) // self.hold, call.attempt)
        seed = call.attempt if call.is_paired else seed
        source = Directions(params, shared_seed(seed, params[0].device), count, self.distribution)

        def directions() -> Iterator[Changes]:
            for number in range(count):
                yield {index: source.whole(number, index) for index in range(len(params))}

        return directions, 1 / count
