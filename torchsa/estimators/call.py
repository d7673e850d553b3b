"""One call of an estimator, and the runs of the objective that it makes."""

from collections.abc import Callable, Collection
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from torchsa.core.checks import required_arguments
from torchsa.core.costs import total_costs
from torchsa.core.streams import derive_seed, seeded_torch
from torchsa.simulation.draws.inversion import BY_REJECTION
from torchsa.simulation.draws.noise import Method, Noise
from torchsa.simulation.run import Compiling, Once, Run
from torchsa.simulation.simulation import Simulation
from torchsa.simulation.state import copied_state
from torchsa.simulation.trace import Trace
from torchsa.simulation.watch.mode import Interceptor, Observer, Place, Watch

Objective = Callable[..., Any]
# Each arm's `sim.state`.
Systems = dict[str, dict[Any, Any]]


class NeedsOneRow(ValueError):
    """The objective gave one cost, and never asked how many were wanted."""


@dataclass
class Call:
    """A call in progress. Nothing in it reaches the estimator unless the call succeeds.

    Attributes:
        step: Its place among the training calls, from 1.
        attempt: Which random numbers it takes, after failures or for validation.
        key: The root of its streams.
        is_checked: Whether it runs the slower guards.
        earlier: The running systems, as the last call left them.
        systems: The same, as this call leaves them.
        perturbs: Whether its runs are at perturbed parameters, which then need no gradient.
        limits: The highest derivatives that are right, each with what to do past it.
        is_paired: Whether it is compared with other calls, and so commits no state.
        pooled: For such a call, the replications that will be averaged, if they are known.
        joins_steps: Whether its pairing asks for the slope of a cost with its steps joined.
        has_steps: Whether it joined some.
        has_corners, has_draws: As for a `Pairing`.
        tape, is_inspection, is_repeated, inverted: As for a `Pairing`.
        attributes: What else to set on the estimator.
        notes: What to set on it even after a paired call.
    """

    step: int
    attempt: int
    key: int
    replications: int
    horizon: int | None
    batch: int | None
    sampling: str
    is_checked: bool
    earlier: Systems
    perturbs: bool = False
    is_paired: bool = False
    pooled: int | None = None
    joins_steps: bool = False
    has_steps: bool = False
    has_corners: bool = False
    has_draws: bool = False
    tape: Any = None
    is_inspection: bool = False
    is_repeated: bool = False
    inverted: Collection[type] = ()
    evaluations: int = 0
    systems: Systems = field(default_factory=dict)
    stats: dict[str, Any] = field(default_factory=dict)
    limits: list[tuple[int, Callable[[], None]]] = field(default_factory=list)
    attributes: dict[str, Any] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)

    def cells(self, rows: int | None = None) -> tuple[int, ...]:
        """The leading shape of a run's draws and costs."""
        rows = rows or self.replications
        return (rows,) if self.batch is None else (rows, self.batch)

    def stream_key(self, stream: int) -> int:
        return derive_seed(self.key, stream)

    def noise(self, stream: int = 0, inverted: Collection[type] = (), blocks: int = 1) -> Noise:
        """The noise for a run. Runs of one stream share their random numbers."""
        inverted = inverted or self.inverted or (BY_REJECTION if self.is_paired else ())
        return Noise(self.stream_key(stream), inverted, self.sampling, blocks)

    def run(
        self,
        objective: Objective,
        method: Method,
        noise: Noise,
        *,
        arm: str = "",
        rows: Tensor | None = None,
        once: Once | None = None,
        interceptor: Interceptor | None = None,
        observer: Observer | None = None,
        compiling: Compiling | None = None,
        places: set[Place] | None = None,
    ) -> Trace:
        """Run the objective once, from the arm's earlier state, and change nothing.

        Args:
            objective: What the estimator was called on.
            method: Answers each draw.
            noise: The run's random numbers.
            arm: Whose running system to go on with.
            rows: For a replay, the row of the first run that each of its rows repeats.
            once: Stands in for `sim.once`.
            interceptor: Makes each operation.
            observer: Is shown each operation and draw.
            compiling: How to compile its loops, if they may be.
            places: Collects the places of its operations, if it is watched.
        """
        watch = Watch(interceptor, observer, places) if interceptor or observer else None
        sim, run = self.open(watch.showing(method) if watch else method, noise, arm, rows)
        run.once, run.compiling, run.watch, trace = once, compiling, watch, run.trace
        run.is_taped = self.tape is not None
        takes_sim = required_arguments("objective", objective)
        with seeded_torch(noise.key), watch.watching() if watch else nullcontext():
            noise.notice_other_draws()
            result = objective(sim) if takes_sim else objective()
            noise.notice_other_draws()
            try:
                trace.costs = total_costs(result, trace.early_costs, run.cells)
            except ValueError as error:
                if np.shape(result) == () and not run.has_read_rows:
                    raise NeedsOneRow(*error.args) from None
                raise
        self.has_draws |= bool(run.draws or run.scans) or trace.has_outside_streams
        trace.state = sim.state  # The objective may have replaced it.
        # A scalar is one replication.
        has_rows = result is None or bool(getattr(result, "ndim", 0))
        trace.is_stackable &= has_rows and noise.is_alone
        return trace

    def taped(self, key: int, is_whole: bool = False) -> Any:
        """A run that counts, as `TapedObjective.run` gives it, if the call has a tape to use."""
        if self.tape is None or self.is_inspection:
            return None
        if outcome := self.tape.run(self, key, self.replications, is_whole):
            self.evaluations += self.replications
            self.has_draws |= bool(self.tape.draw_rows)
        else:
            self.tape = None
        return outcome

    def open(
        self,
        method: Method,
        noise: Noise,
        arm: str,
        rows: Tensor | None = None,
    ) -> tuple[Simulation, Run]:
        """The handle for a run, and the run that it will fill."""
        cells = self.cells(None if rows is None else len(rows))
        state = copied_state(self.earlier.get(arm, {}), self.replications, rows)
        run = Run(cells, method, noise, Trace(state=state), self.step if self.is_checked else 0)
        return Simulation(run, self.horizon, state), run

    def record(self, trace: Trace, arm: str) -> None:
        """Count a run, and keep the state that it left for the arm's next call."""
        self.evaluations += self.replications
        self.systems[arm] = copied_state(trace.state)
