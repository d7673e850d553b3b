"""Laws whose parameters are so extreme that their draws carry no right gradient."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td

from torchsa.core.graphs import slopes
from torchsa.core.lines import Line
from torchsa.simulation.draws import laws
from torchsa.simulation.trace import Step, Trace
from torchsa.simulation.watch.inspection import Finding

# A chance that nears 0 smoothly, as a sigmoid's does, has a slope of about its own size. One whose
# slope is so many times larger is held there by a bound.
_STEEP = 1e4


def doubts(trace: Trace) -> Iterator[tuple[Line, str]]:
    """Why the run's draws give a biased gradient. It refuses a derivative that overflows."""
    for step in trace.steps:
        _check_range(step)
        if step.drawn.doubt:
            yield step.site.line, step.drawn.doubt
    # A weak derivative replays the outcome that cannot be drawn, so an edge does it no harm.
    edges = [(s, edge) for s in trace.steps if not s.drawn.contrasts for edge in _edges(s.site.law)]
    if edges and _can_leave([edge for _, edge in edges]):
        # Bisection names a guilty line with few backward passes, each of which crosses the run.
        while len(edges) > 1:
            half = edges[: len(edges) // 2]
            edges = half if _can_leave([edge for _, edge in half]) else edges[len(half) :]
        site = edges[0][0].site
        yield (
            site.line,
            f"A draw from {laws.name_of(site.law)} has a chance or a rate at the edge of its "
            "range. The outcomes that a change would bring are never drawn, so the gradient is "
            "biased. Keep the parameter inside, with a constraint, or use MeasureValued or Auto.",
        )


def kinked_likelihoods(trace: Trace) -> list[Finding]:
    """The scored draws whose log-density has a kink in a parameter."""
    return [
        Finding("kink", "Laplace.log_prob", step.site.line)
        for step in trace.steps
        for part in (laws.parts(step.site.law) if step.drawn.log_prob is not None else ())
        if isinstance(part, td.Laplace) and part.loc.requires_grad
    ]


def _check_range(step: Step) -> None:
    value, log_prob = step.drawn.value, step.drawn.log_prob
    output = value if log_prob is None else log_prob
    if not (output.requires_grad and value.is_floating_point() and value.numel()):
        return
    # A derivative may hold a draw's square or cube, so it overflows first.
    if value.detach().abs().max() < torch.finfo(value.dtype).max ** 0.25:
        return
    own = [tensor for tensor in laws.tensors(step.site.law) if tensor.requires_grad]
    if not all(slope.isfinite().all() for slope in slopes(output, own)):
        raise step.site.refusal(
            f"The derivative of a draw from {laws.name_of(step.site.law)} overflows "
            f"{value.dtype}. Use float64 or milder parameters, draw its logarithm, or use SPSA."
        )


def _edges(law: td.Distribution) -> Iterator[Tensor]:
    """How far each chance or rate is from its edge, for those that are on it but for rounding."""
    parts: list[Any] = laws.parts(law)
    for part in parts:
        gaps = []
        # Its first entry tells which of the two it was built from. Logits have no edge.
        given = [name for name in getattr(part, "__dict__", ()) if name in ("probs", "logits")]
        if given[:1] == ["probs"]:
            gaps = (
                [part.probs] if isinstance(part, td.Categorical) else [part.probs, 1 - part.probs]
            )
        if isinstance(part, td.Poisson | td.NegativeBinomial):
            gaps.append(part.rate if isinstance(part, td.Poisson) else part.total_count)
        for gap in gaps:
            rounding = min(torch.finfo(gap.dtype).eps, torch.finfo(torch.float32).eps)
            if gap.requires_grad and (on_edge := gap <= rounding).any():
                yield gap[on_edge]


def _can_leave(edges: list[Tensor]) -> bool:
    """Whether a parameter moves one of them. A masked choice, or an empty population, stays."""
    gaps = torch.cat([edge.to(edges[0].device) for edge in edges])
    # Unequal weights, so that opposite slopes cannot cancel.
    weights = torch.linspace(1, 2, len(gaps), device=gaps.device).to(gaps.dtype)
    least = _STEEP * gaps.detach().sum().item()
    return any(bool((slope.abs() > least).any()) for slope in slopes(gaps, weights=weights))
