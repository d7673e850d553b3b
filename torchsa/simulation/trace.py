"""What one run did, as plain data: its sites and its costs, in order."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsa.core.lines import Line


@dataclass(slots=True)
class Site:
    """One draw.

    Attributes:
        order: Its place among the run's draws, from 1.
        line: The user's line that asked for it.
        cells: The leading shape of every draw and cost: `(n,)`, or `(n, batch)`. A *cell* is one
            replication of one example, and is independent of the others.
        given: Its distribution, as the user gave it.
        law: The same, with any formula that torch gets wrong mended.
        shape: The sample shape, as for `law.sample`.
        moves: Whether the law holds a tensor that needs a gradient.
        is_stock: Whether the law is all torch's own. A user's class may hide its parameters.
        checked_call: The call's number if it can afford the slower checks, and else 0.
        name: The user's name for it.
        baseline: The user's baseline for its score.
        level: From `sim.threshold`: what the draw is compared with.
        is_level_by_row: Whether a threshold took its own first dimension for the replications.
    """

    order: int
    line: Line
    cells: tuple[int, ...]
    given: Distribution
    law: Distribution
    shape: torch.Size
    moves: bool
    is_stock: bool
    checked_call: int = 0
    name: str | None = None
    baseline: Tensor | None = None
    level: Tensor | None = None
    is_level_by_row: bool = False

    def refusal(self, message: str) -> ValueError:
        named = "" if self.name is None else f" {self.name!r}"
        return ValueError(f"{message} The draw{named} is at {self.line}.")


class Places(NamedTuple):
    """Entries of a replay's draw: their cells there and in the first run, and their positions."""

    cells: Tensor
    sources: Tensor
    entries: Tensor


# How a replay alters a site's outcome at some places.
Change = Callable[[Site, "Drawn", Places], "Drawn"]


class Contrast(NamedTuple):
    """For each entry of a draw, the term (weight - weight.detach()) · (L⁺ - L⁻).

    L⁺ and L⁻ are the costs of replays in which `plus` and `minus` have changed that entry alone.
    `None` is the first run itself. `weight` has a row for each cell and a column for each entry.
    """

    weight: Tensor
    plus: Change | None
    minus: Change | None

    @property
    def replays(self) -> int:
        """How many replays it needs of each cell."""
        return self.weight.shape[1] * ((self.plus is not None) + (self.minus is not None))


class Drawn(NamedTuple):
    """A method's answer at a site.

    Attributes:
        value: The draw. If it has a graph, autograd gives its pathwise derivative.
        log_prob: For a score term: the log-probability of each cell's draws.
        contrasts: Terms that need replays.
        below: A threshold's outcome, if the method accounts for its jump.
        doubt: Why the gradient is wrong, and the cure, for a checked call to refuse it.
    """

    value: Tensor
    log_prob: Tensor | None = None
    contrasts: tuple[Contrast, ...] = ()
    below: Tensor | None = None
    doubt: str | None = None

    @property
    def has_terms(self) -> bool:
        """Whether its gradient comes from terms that credit each cell's cost to that cell."""
        return self.log_prob is not None or bool(self.contrasts)


class Step(NamedTuple):
    """A site, its outcome, and the count of `sim.cost` calls that came before it."""

    site: Site
    drawn: Drawn
    costs_before: int


class Declared(NamedTuple):
    """Draws made elsewhere, from `sim.score`."""

    line: Line
    log_prob: Tensor


@dataclass
class Trace:
    """One run.

    Attributes:
        steps: The draws that add terms to the surrogate, and on a checked call the pathwise ones
            too. The others are not kept, so that their memory is free at once.
        declared: The calls of `sim.score`.
        early_costs: The values given to `sim.cost`, in order.
        costs: The total, once the run has ended.
        state: What it left in `sim.state`.
        is_stackable: Whether a run with another count of rows could repeat it. Randomness from
            outside `sim.sample` is shared only by runs of one size.
        has_outside_streams: Whether it asked for `sim.rng`, `sim.stream` or `sim.seed`.
        ran_once: Whether it called `sim.once`.
        notices: Warnings for the user, with their lines.
    """

    steps: list[Step] = field(default_factory=list)
    declared: list[Declared] = field(default_factory=list)
    early_costs: list[Tensor] = field(default_factory=list)
    costs: Tensor = field(init=False)
    state: dict[Any, Any] = field(default_factory=dict)
    is_stackable: bool = True
    has_outside_streams: bool = False
    ran_once: bool = False
    notices: list[tuple[Line, str]] = field(default_factory=list)

    @classmethod
    def of_costs(cls, costs: Tensor) -> "Trace":
        """Of a run that left nothing else."""
        trace = cls()
        trace.costs = costs
        return trace

    @property
    def has_contrasts(self) -> bool:
        return any(step.drawn.contrasts for step in self.steps)

    def log_probs(self) -> list[Tensor]:
        """Those of the declared and the scored draws that need a gradient."""
        found = [part.log_prob for part in self.declared]
        found += [step.drawn.log_prob for step in self.steps if step.drawn.log_prob is not None]
        return [log_prob for log_prob in found if log_prob.requires_grad]

    def contrasts(self) -> list[tuple[int, Contrast]]:
        """Each contrast, after the order of its site."""
        return [(step.site.order, term) for step in self.steps for term in step.drawn.contrasts]
