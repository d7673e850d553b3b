"""Smoothed perturbation analysis."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsa.core.lines import Line
from torchsa.estimators.call import Objective
from torchsa.estimators.guards.refusal import refuse
from torchsa.estimators.methods import pathwise, smoothed
from torchsa.estimators.surrogate import ContrastTerms
from torchsa.estimators.traced import ReplayingEstimator
from torchsa.simulation.draws.noise import Noise
from torchsa.simulation.trace import Drawn, Site, Trace

# At a kink, the two replays' costs differ by no more than so many roundings.
_ROUNDINGS = 100


class SmoothedPathwise(ReplayingEstimator):
    """The pathwise method, with a term for each jump or kink that `sim.threshold` marks.

        surrogate = Y + Σ over thresholds (p - p.detach()) · (Y¹ - Y⁰),   p = P(draw < level)

    Y¹ and Y⁰ are replays with the draw moved to the level, and `below` forced to 1 and to 0. First
    derivatives are then unbiased across jumps, and second derivatives across kinks. See Fu, Hu,
    Ryzhov and Zhou, "Simulation optimization and stochastic gradients: theory & practice".

    The arguments are those of `MeasureValued`.

    Examples:
        >>> price = torch.tensor(0.25, requires_grad=True)
        >>> def lost_sale(sim):
        ...     _, too_dear = sim.threshold(torch.distributions.Uniform(0.0, 2.0), price)
        ...     return too_dear
        >>> sa.SmoothedPathwise()(lost_sale).backward()
        >>> price.grad
        tensor(0.5000)
    """

    _replays_with_graph = True

    def _method(self, site: Site, noise: Noise) -> Drawn:
        drawn = pathwise.draw(site, noise, type(self).__name__)
        return drawn if site.level is None else smoothed.mark(site, drawn)

    def _replay_method(self, site: Site, noise: Noise) -> Drawn:
        drawn = pathwise.draw(site, noise)
        return drawn if site.level is None else smoothed.outcome(site, drawn)

    def _replays(
        self, objective: Objective, trace: Trace, noise: Any
    ) -> tuple[Tensor, ContrastTerms] | None:
        replayed = super()._replays(objective, trace, noise)
        if replayed is not None and self.check:
            lines = [step.site.line for step in trace.steps if step.drawn.contrasts]
            self._call.limits.append((2, partial(refuse, lines[0], _PAST_SECOND)))
            if sum(contrast.weight.shape[1] for _, contrast in trace.contrasts()) > 1:
                costs = trace.costs.detach(), replayed[0].detach()
                self._call.limits.append((1, partial(_refuse_jumps, lines[0], *costs, replayed[1])))
        return replayed


_PAST_SECOND = (
    "SmoothedPathwise gives no right derivative past the second at a threshold. Use ScoreFunction "
    "with the parameter inside a distribution, or derivatives(order=2)."
)


def _refuse_jumps(line: Line, costs: Tensor, replayed: Tensor, terms: ContrastTerms) -> None:
    """Two thresholds that both jump have a joint term, which no single replay can give."""
    plus, minus = terms.sides(costs, replayed)
    size = plus.abs() + plus.abs().mean(0)
    if ((plus - minus).abs() > _ROUNDINGS * torch.finfo(plus.dtype).eps * size).any():
        refuse(
            line,
            "The second derivative from SmoothedPathwise is biased where the cost jumps at several "
            "thresholds, since it lacks the terms of their pairs. Use ScoreFunction with the "
            "parameter inside a distribution, or derivatives(order=2).",
        )
