"""A run in progress: what its `sim`, its estimator and its loops share."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from torch import Tensor

from torchsa.simulation.draws.noise import Method, Noise
from torchsa.simulation.trace import Drawn, Site, Step, Trace
from torchsa.simulation.watch.mode import Watch

if TYPE_CHECKING:
    from torchsa.simulation.scan.transcript import Transcriber

# What stands in for `sim.once`: it gets the function that computes the result.
Once = Callable[[Callable[[], Tensor]], Tensor]


class Compiling(NamedTuple):
    """How an estimator answers the draws of a compiled loop.

    Attributes:
        method: One that keeps no state, since it is recorded once.
        follows_jumps: Whether it must be told of each jump.
        named: The names of the draws that it treats in another way.
        loops: If it follows jumps, the programs of the first run's loops, for its replays.
        is_replay: Whether this is one of those.
    """

    method: Method
    follows_jumps: bool = False
    named: Collection[str] = frozenset()
    loops: Any = None
    is_replay: bool = False


@dataclass(slots=True)
class Run:
    """One run.

    Attributes:
        cells, checked_call: As in `Site`.
        compiling: `None` if its loops cannot be compiled.
        draws, scans: How many it has begun.
        joins_costs: Whether `sim.cost` adds to the last cost, as in a loop it does up to a scored
            draw. It is `None` outside a loop.
        is_taped: Whether the whole objective has a tape, so that its loops need none.
        has_read_rows: Whether the objective has looked at `sim.n`.
        recorder: What records the step in progress, if one does.
    """

    cells: tuple[int, ...]
    method: Method
    noise: Noise
    trace: Trace
    checked_call: int = 0
    once: Once | None = None
    compiling: Compiling | None = None
    watch: Watch | None = None
    draws: int = 0
    scans: int = 0
    joins_costs: bool | None = None
    is_taped: bool = False
    has_read_rows: bool = False
    recorder: "Transcriber | None" = None

    def draw(self, site: Site) -> Drawn:
        self.draws = site.order
        self.noise.begin(site)
        drawn = self.method(site, self.noise)
        self.noise.end()
        return drawn

    def add_step(self, site: Site, drawn: Drawn) -> None:
        self.trace.steps.append(Step(site, drawn, len(self.trace.early_costs)))
        if self.joins_costs and drawn.has_terms:
            self.joins_costs = False

    def add_cost(self, costs: Tensor, is_own: bool = False) -> None:
        """Unless it `is_own`, the user may still edit the tensor."""
        early = self.trace.early_costs
        if self.joins_costs:
            early[-1] = early[-1] + costs
        else:
            early.append(costs if is_own else costs.clone())
            self.joins_costs = None if self.joins_costs is None else True
