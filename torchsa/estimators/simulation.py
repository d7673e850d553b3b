"""Seeding, shape checks, guards and counting for every estimator that runs an objective."""

import functools
import threading
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsa.core.checks import check_choice, check_count, check_flag
from torchsa.core.costs import SimulationError, attempt_after, check_finite
from torchsa.core.modules import repeated_runs
from torchsa.core.pairing import Pairing, current_pairing, is_checked, paired
from torchsa.core.ranks import rank
from torchsa.core.schedules import value_at
from torchsa.core.streams import derive_seed, resolve_seed
from torchsa.core.torch_internals import disable_dynamo
from torchsa.estimators.base import GradientEstimator
from torchsa.estimators.call import Call, Objective, Systems
from torchsa.estimators.guards.refusal import WrongGradient
from torchsa.estimators.guards.review import GuardMemory, Review
from torchsa.estimators.methods import pathwise
from torchsa.estimators.sample import Sample, layout_of, limit_orders
from torchsa.saving.checkpoints import unpack
from torchsa.simulation.draws.inversion import BY_REJECTION
from torchsa.simulation.draws.noise import Method, Noise
from torchsa.simulation.draws.sampling import SAMPLINGS
from torchsa.simulation.run import Compiling, Once
from torchsa.simulation.trace import Drawn, Site, Trace
from torchsa.simulation.watch.mode import Interceptor

CountSchedule = int | Callable[[int], int]
Draw = Callable[[Distribution, torch.Size], Tensor]


class SimulationEstimator(GradientEstimator):
    """The base of estimators that run an objective. A subclass writes `simulate`.

    Args:
        replications: The replications in each run, or a schedule of them.
        horizon: What `sim.horizon` holds, or a schedule of it.
        seed: The root of every stream. `None` draws it from torch's CPU generator.
        sampling: How the replications of a run share out their draws: `"independent"`,
            `"antithetic"` (in mirrored pairs, so an even count) or `"sobol"` (evenly).
        check: Whether calls 1, 2, 4, 8 and so on follow each operation, and refuse a gradient
            that is wrong: at a jump, at a draw outside `sim`, or where replications mix.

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
    # Whether it accounts for jumps itself, and so watches every call.
    _follows_jumps = False

    def __init__(
        self,
        *,
        replications: CountSchedule = 1,
        horizon: CountSchedule | None = None,
        seed: int | None = None,
        sampling: str = "independent",
        check: bool = True,
    ) -> None:
        super().__init__()
        self.sampling = check_choice("sampling", sampling, SAMPLINGS)
        self.check = check_flag("check", check)
        self.replications = replications
        self.horizon = horizon
        self._sizes(step=1)
        self.seed = resolve_seed(seed)
        self.calls = 0
        self._systems: Systems = {}
        self._open: tuple[Call, Review, int] | None = None
        self._guards = GuardMemory()
        self._was_refused = False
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
        name = type(self).__name__
        if draw is not None and self._call.sampling != "independent":
            raise ValueError(
                f"Invalid sampling={self.sampling!r} for {name}, which makes its own draws. Use "
                "sampling='independent'."
            )

        def method(site: Site, noise: Noise) -> Drawn:
            if site.baseline is not None and torch.is_grad_enabled():
                raise site.refusal(
                    f"{name} cannot honour baseline= in sim.sample. Use ScoreFunction or Hybrid."
                )
            return Drawn(
                draw(site.given, site.shape) if draw else noise.sample(site.law, site.shape)
            )

        compiling = None if draw or torch.is_grad_enabled() else Compiling(pathwise.draw)
        trace = self._run(objective, method, self._call.noise(stream), arm=arm, compiling=compiling)
        if any(part.log_prob.requires_grad for part in trace.declared):
            raise ValueError(
                f"{name} cannot honour sim.score, at {trace.declared[0].line}. Use ScoreFunction "
                "or Hybrid."
            )
        check_finite(trace.costs)
        return trace.costs

    def set_extra_state(self, state: Tensor) -> None:
        super().set_extra_state(state)
        vars(self)["_guards"] = self._guards._replace(resting=unpack(state).get("resting", {}))

    def _packed(self) -> dict[str, Any]:
        # Beside the fields, since a state that lacks it only repeats some of the guards' replays.
        return super()._packed() | {"resting": dict(self._guards.resting)}

    def _run(
        self,
        objective: Objective,
        method: Method,
        noise: Noise,
        *,
        arm: str = "",
        once: Once | None = None,
        interceptor: Interceptor | None = None,
        compiling: Compiling | None = None,
    ) -> Trace:
        """A run that counts, and that moves its arm's state on. The guards see a call's first."""
        call, review = self._call, self._review
        if compiling and not compiling.follows_jumps and (outcome := call.taped(noise.key)):
            return Trace.of_costs(outcome[0].costs)
        inspection = review.inspection()
        trace = call.run(
            objective,
            method,
            noise,
            arm=arm,
            once=once,
            interceptor=interceptor,
            observer=inspection,
            compiling=compiling,
            places=review.places,
        )
        call.record(trace, arm)
        if interceptor and review.is_unseen():
            review.learn(self._inspected(objective))

        def rerun(
            method: Method,
            rows: Tensor | None,
            interceptor: Interceptor | None = None,
            is_fresh: bool = False,
        ) -> Trace:
            own = Noise(derive_seed(noise.key, "fresh") if is_fresh else noise.key, BY_REJECTION)
            call.evaluations += call.replications if rows is None else len(rows)
            with repeated_runs([]) as buffers, torch.no_grad():
                trace = call.run(
                    objective, method, own, arm=arm, rows=rows, interceptor=interceptor
                )
                buffers.restore()
            return trace

        review.after_run(objective, trace, noise, inspection, rerun)
        return trace

    def _inspected(self, objective: Objective) -> GuardMemory:
        """Make the call's first run again as a checked one, only for the guards' sake.

        It is not counted, since a resumed estimator makes it where an unbroken one does not.
        """
        opened = self._open
        assert opened is not None
        fresh: dict[str, Any] = {name: {} for name in ("systems", "stats", "attributes", "notes")}
        call = replace(self._call, is_checked=True, is_inspection=True, limits=[], **fresh)
        review = Review(type(self).__name__, call, self._guards, True, self._follows_jumps)
        try:
            vars(self)["_open"] = call, review, opened[2]
            with repeated_runs([]) as buffers:
                self.simulate(objective)
                buffers.restore()
        finally:
            vars(self)["_open"] = opened
        return review.after_call()

    @property
    def _call(self) -> Call:
        if self._open is None:
            raise RuntimeError("run() belongs inside simulate(). Call the estimator instead.")
        return self._open[0]

    @property
    def _review(self) -> Review:
        assert self._open is not None
        return self._open[1]

    def _sizes(self, step: int) -> tuple[int, int | None]:
        replications = check_count("replications", value_at(self.replications, step))
        if self.sampling == "antithetic" and replications % 2:
            if not callable(self.replications):
                raise ValueError(
                    f"Invalid replications={replications} with sampling='antithetic', which draws "
                    "in pairs. Use an even count."
                )
            replications += 1
        if self.horizon is None:
            return replications, None
        return replications, check_count("horizon", value_at(self.horizon, step))

    def _whole_call(
        self, simulate: Callable[..., Sample], objective: Objective, batch: int | None
    ) -> Sample:
        training, pairing = torch.is_grad_enabled(), current_pairing()
        call = self._new_call(training, pairing, batch)
        review = Review(type(self).__name__, call, self._guards, self.check, self._follows_jumps)
        try:
            vars(self)["_open"] = call, review, threading.get_ident()
            # An estimator inside the objective is no party to the pairing.
            with paired(None) if pairing else nullcontext():
                if training:
                    sample = simulate(self, objective)
                else:
                    self._validations += pairing is None
                    sample = Sample(self.run(objective, arm=next(iter(self._systems), "")))
            memory = review.after_call() if training else review.told(self._guards)
        except WrongGradient:
            vars(self)["_was_refused"] = True  # So the next call is checked too.
            raise
        except SimulationError:
            self._failures += training and pairing is None
            raise
        finally:
            vars(self)["_open"] = None
        if not isinstance(sample, Sample):
            raise TypeError(
                f"{type(self).__name__}.simulate returned {type(sample).__name__}. "
                "Return Sample(costs)."
            )
        layout_of(sample).pooled_dims = (0,) if batch is None else (0, 1)
        if training:
            call.notes |= {"_guards": memory, "_was_refused": False}
            limit_orders(sample, call.limits)
        else:
            vars(self)["_guards"] = memory
        if pairing:
            self._report(call, sample, pairing)
        elif training:
            self._commit(call, sample.costs.mean(layout_of(sample).pooled_dims).tolist())
        return sample

    def _new_call(self, training: bool, pairing: Pairing | None, batch: int | None) -> Call:
        step = self.calls + 1
        batch = None if batch is None else check_count("batch", batch)
        replications, horizon = self._sizes(step)
        if pairing is None:
            attempt = attempt_after(self._failures) if training else -1 - self._validations
            key, checks = derive_seed(self.seed, step, rank(), attempt), is_checked(step)
        else:
            # Each estimator that a closure calls gets numbers of its own.
            attempt = derive_seed(pairing.key, len(pairing.costs))
            key, checks = derive_seed(attempt, rank()), pairing.is_checked
            replications = pairing.replications or replications
        sizes, checks = (replications, horizon, batch), checks or self._was_refused
        call = Call(step, attempt, key, *sizes, self.sampling, training and checks, self._systems)
        if pairing:
            call.is_paired, call.pooled, call.inverted = True, pairing.pooled, pairing.inverted
            call.joins_steps, call.is_repeated = pairing.joins_steps, pairing.is_repeated
            call.tape, call.is_inspection = pairing.tape, pairing.is_inspection
        return call

    def _report(self, call: Call, sample: Sample, pairing: Pairing) -> None:
        if any(call.systems.values()):
            raise ValueError(
                "The objective uses sim.state, but its calls here are compared on shared random "
                "numbers, each from a fresh start. Simulate a whole horizon in one run, or use a "
                "loop with RobbinsMonro."
            )
        pairing.costs.append(sample.costs)
        pairing.rows = call.replications * (call.batch or 1)
        pairing.evaluations += call.evaluations
        pairing.has_steps |= call.has_steps
        pairing.has_corners |= call.has_corners
        pairing.has_draws |= call.has_draws
        objective = sample.costs.mean(layout_of(sample).pooled_dims).tolist()
        stats = {"objective": objective, "replications": call.replications, **call.stats}
        vars(self).update(call.notes, evaluations=self.evaluations + call.evaluations, stats=stats)

    def _commit(self, call: Call, objective: float | list[float]) -> None:
        stats = {"objective": objective, "replications": call.replications, **call.stats}
        if call.horizon is not None:
            stats["horizon"] = call.horizon
        systems = {arm: state for arm, state in (self._systems | call.systems).items() if state}
        # One update, which Ctrl-C cannot split. And `Module.__setattr__` is slow.
        vars(self).update(
            call.attributes | call.notes,
            calls=call.step,
            evaluations=self.evaluations + call.evaluations,
            stats=stats,
            _systems=systems,
            _failures=0,
            _validations=0,
        )


def _as_whole_call(simulate: Callable[..., Sample]) -> Any:
    @disable_dynamo  # Counters and seeds change at each call, and would recompile it.
    @functools.wraps(simulate)
    def whole_call(
        self: SimulationEstimator, objective: Objective, *, batch: int | None = None
    ) -> Sample:
        if self._open is None:
            return self._whole_call(simulate, objective, batch)
        if self._open[2] != threading.get_ident():
            raise RuntimeError(
                f"Another thread is calling this {type(self).__name__}. Give each thread an "
                "estimator of its own."
            )
        return simulate(self, objective)  # Reached through super().

    return whole_call


def roll_back(estimator: SimulationEstimator, attributes: dict[str, Any]) -> None:
    """Return to earlier `attributes`. Failures stay counted, so that a retry draws new numbers."""
    kept = {"_failures": estimator._failures, "_was_refused": estimator._was_refused}  # noqa: SLF001
    vars(estimator).update(attributes | kept)


def simulating_part(estimator: Any) -> SimulationEstimator:
    """The estimator itself, or the one inside a risk wrapper."""
    for part in estimator.modules() if isinstance(estimator, GradientEstimator) else ():
        if isinstance(part, SimulationEstimator):
            return part
    raise TypeError(
        f"Invalid estimator={estimator!r}. Pass an instance that takes an objective, such as "
        "sa.Auto() or sa.SPSA(params)."
    )
