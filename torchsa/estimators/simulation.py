"""Seeding, shape checks and counting for every estimator that runs an objective."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsa.core.checks import check_count, required_arguments
from torchsa.core.costs import SimulationError, as_costs, attempt_after, check_finite
from torchsa.core.interrupts import uninterrupted
from torchsa.core.ranks import rank
from torchsa.core.schedules import value_at
from torchsa.core.simulation import Draw, Simulation
from torchsa.core.state import copied_state
from torchsa.core.streams import derive_seed, resolve_seed, seeded_torch
from torchsa.estimators.base import GradientEstimator
from torchsa.estimators.sample import Sample

Objective = Callable[..., Any]
CountSchedule = int | Callable[[int], int]


@dataclass
class Call:
    """A call in progress. Nothing in it reaches the estimator unless the call succeeds."""

    step: int
    attempt: int
    key: int
    replications: int
    horizon: int | None
    batch: int | None
    evaluations: int = 0
    systems: dict[str, dict[Any, Any]] = field(default_factory=dict)
    stats: dict[str, Any] = field(default_factory=dict)
    attributes: dict[str, Any] = field(default_factory=dict)


class SimulationEstimator(GradientEstimator):
    """The base of estimators that run an objective. A subclass writes `simulate`.

    Args:
        replications: The replications in each run, or a schedule of them.
        horizon: What `sim.horizon` holds, or a schedule of it.
        seed: The root of every stream. `None` draws it from torch's CPU generator.

    Attributes:
        calls: The training calls made so far.

    Examples:
        >>> class Reparameterised(sa.SimulationEstimator):
        ...     def simulate(self, objective):
        ...         return sa.Sample(self.run(objective, lambda dist, shape: dist.rsample(shape)))
        >>> theta = torch.tensor(1.0, requires_grad=True)
        >>> noisy = lambda sim: sim.sample(torch.distributions.Normal(theta, 1.0), (sim.n,))
        >>> Reparameterised(replications=4)(noisy).backward()
        >>> theta.grad
        tensor(1.)
    """

    checkpointed: tuple[str, ...] = ("seed", "calls", "_systems")

    def __init__(
        self,
        *,
        replications: CountSchedule = 1,
        horizon: CountSchedule | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        self.replications = replications
        self.horizon = horizon
        self._sizes(step=1)
        self.seed = resolve_seed(seed)
        self.calls = 0
        self._systems: dict[str, dict[Any, Any]] = {}
        self._open_call: Call | None = None
        self._failures = 0
        self._validations = 0

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "simulate" in vars(cls):
            cls.simulate = _as_whole_call(cls.simulate)  # type: ignore[method-assign]

    def forward(self, objective: Objective, *, batch: int | None = None) -> Tensor:
        """Run `objective` and return the surrogate for its mean.

        With grad mode off, it runs once, unperturbed, on a separate stream, and changes no
        training state.

        Args:
            objective: `objective(sim)`, or a closure with no required parameter. It returns costs
                of shape `(sim.n,)` or `(sim.n, m)`, or a scalar for one replication.
            batch: The count of independent examples in the second dimension of draws and costs.
                Each then gets its own credit and baseline, and the surrogate is their mean.
        """
        options = {} if batch is None else {"batch": batch}
        return self.simulate(objective, **options).mean()

    def simulate(self, objective: Objective) -> Sample:
        """Make one call's runs with `self.run`, and return their `Sample`.

        Each subclass's version is wrapped so that it counts as a whole call and takes `batch=`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define simulate(objective).")

    def run(
        self, objective: Objective, draw: Draw | None = None, *, arm: str = "", stream: int = 0
    ) -> Tensor:
        """Run the objective once, from inside `simulate`, and return its checked costs.

        Args:
            objective: The objective that `simulate` received.
            draw: `draw(dist, shape)` answers each `sim.sample`. The default is `dist.sample`.
            arm: Runs of one arm share `sim.state` from call to call.
            stream: Runs of one stream share their random numbers within a call.
        """
        return self._run(objective, self._simulation(draw, arm, stream), arm)

    def _run(self, objective: Objective, sim: Simulation, arm: str = "") -> Tensor:
        costs = self._evaluate(objective, sim)
        check_finite(costs)
        self._record(sim, arm)
        return costs

    def _simulation(
        self, draw: Draw | None, arm: str = "", stream: int = 0, rows: int | None = None
    ) -> Simulation:
        """The handle for a run. A replay asks for more `rows`, and gets the state repeated."""
        call = self._call
        rows = rows or call.replications
        return Simulation(
            n=rows,
            key=derive_seed(call.key, stream),
            draw=draw or _plain_draw,
            horizon=call.horizon,
            batch=call.batch,
            state=copied_state(self._systems.get(arm, {}), call.replications, rows),
        )

    def _evaluate(self, objective: Objective, sim: Simulation) -> Tensor:
        with seeded_torch(sim._key):
            result = call_objective(objective, sim)
        return as_costs(result, sim.n, self._call.batch)

    def _record(self, sim: Simulation, arm: str) -> None:
        self._call.evaluations += sim.n
        self._call.systems[arm] = copied_state(sim.state)

    @property
    def _call(self) -> Call:
        if self._open_call is None:
            raise RuntimeError("run() belongs inside simulate(). Call the estimator instead.")
        return self._open_call

    def _sizes(self, step: int) -> tuple[int, int | None]:
        replications = check_count("replications", value_at(self.replications, step))
        if self.horizon is None:
            return replications, None
        return replications, check_count("horizon", value_at(self.horizon, step))

    def _whole_call(
        self, simulate: Callable[..., Sample], objective: Objective, batch: int | None
    ) -> Sample:
        training = torch.is_grad_enabled()
        step = self.calls + 1
        attempt = attempt_after(self._failures) if training else -1 - self._validations
        key = derive_seed(self.seed, step, rank(), attempt)
        batch = None if batch is None else check_count("batch", batch)
        call = Call(step, attempt, key, *self._sizes(step), batch)
        try:
            self._open_call = call
            if training:
                sample = simulate(self, objective)
            else:
                self._validations += 1
                sample = Sample(self.run(objective, arm=next(iter(self._systems), "")))
        except SimulationError:
            self._failures += training
            raise
        finally:
            self._open_call = None
        if not isinstance(sample, Sample):
            raise TypeError(
                f"{type(self).__name__}.simulate returned {type(sample).__name__}. "
                "Return Sample(costs)."
            )
        sample._pooled_dims = (0,) if batch is None else (0, 1)
        if training:
            self._commit(call, sample.costs.mean(sample._pooled_dims).tolist())
        return sample

    def _commit(self, call: Call, objective: float | list[float]) -> None:
        stats = {"objective": objective, "replications": call.replications, **call.stats}
        if call.horizon is not None:
            stats["horizon"] = call.horizon
        systems = {arm: state for arm, state in (self._systems | call.systems).items() if state}
        with uninterrupted():
            # Not by assignment: `Module.__setattr__` is slow, and none of these is a module.
            vars(self).update(
                call.attributes,
                calls=call.step,
                evaluations=self.evaluations + call.evaluations,
                stats=stats,
                _systems=systems,
                _failures=0,
                _validations=0,
            )


def call_objective(objective: Objective, sim: Simulation) -> Any:
    """A closure with no required parameter is called without `sim`."""
    return objective(sim) if required_arguments("objective", objective) else objective()


def _as_whole_call(simulate: Callable[..., Sample]) -> Any:
    @torch._disable_dynamo  # Counters and seeds change at each call, and would recompile it.
    @functools.wraps(simulate)
    def whole_call(
        self: SimulationEstimator, objective: Objective, *, batch: int | None = None
    ) -> Sample:
        if self._open_call is not None:  # Reached through super().
            return simulate(self, objective)
        return self._whole_call(simulate, objective, batch)

    return whole_call


def _plain_draw(dist: Distribution, shape: torch.Size) -> Tensor:
    return dist.sample(shape)
