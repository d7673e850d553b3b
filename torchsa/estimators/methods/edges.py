"""Entries of a discrete draw at the edge of their parameter's range, such as a rate of 0.

There some value has no chance, but a slope. It is never drawn, so a score cannot weigh its cost.
Those entries are replayed instead, and the others keep their score. But a value that no
parameter can give a chance has no term, and no replay may draw it: the model need not allow for it.
"""

from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td

from torchsa.core.costs import summed_by_cell
from torchsa.core.graphs import leaves, slopes
from torchsa.core.torch_internals import categorical_of
from torchsa.estimators.methods import measure_valued
from torchsa.simulation.draws import laws
from torchsa.simulation.trace import Change, Contrast, Drawn, Places, Site, Trace


class Edge:
    """A draw with some entries at the edge. `find` makes it."""

    def __init__(self, site: Site, value: Tensor, parameter: Tensor, is_edge: Tensor) -> None:
        # A copy, since the user may edit the draw in place.
        self._site, self._value = site, value.clone()
        self.parameters, self._is_edge = parameter[is_edge], is_edge

    def drawn(self, scored: Drawn) -> Drawn:
        """With contrasts for the entries at the edge, and a score for the rest."""
        site, law = self._site, laws.ungrouped(self._site.law)
        terms = law.log_prob(self._value)
        is_choice = self._is_edge.ndim > len(law.batch_shape)
        is_edge = (self._is_edge.any(-1) if is_choice else self._is_edge).expand(terms.shape)
        log_prob = summed_by_cell(terms.masked_fill(is_edge, 0), site.cells, laws.name_of(law))
        table = is_edge.reshape(torch.Size(site.cells).numel(), -1)
        columns = table.any(0).nonzero()[:, 0]
        contrasts = tuple(
            Contrast(
                (weight * table)[:, columns],
                *(change and partial(_among, columns.cpu(), change) for change in changes),
            )
            for weight, *changes in measure_valued.contrasts(site, self._value)
        )
        return scored._replace(log_prob=log_prob, contrasts=contrasts)


def find(site: Site) -> partial[Edge] | None:
    """Before the draw, which may cache chances from logits: what makes an `Edge` of its value."""
    law: Any = laws.ungrouped(site.law)
    law = categorical_of(law) if laws.family(law) is td.OneHotCategorical else law
    kind = laws.family(law)
    if not site.moves or kind not in _FAMILIES or "logits" in vars(law):
        return None
    parameter = law.rate if kind is td.Poisson else law.probs
    is_edge = parameter == 0 if kind is td.Poisson else (parameter == 0) | (parameter == 1)
    if not (parameter.requires_grad and is_edge.any()):
        return None
    return partial(Edge, site, parameter=parameter, is_edge=is_edge)


def any_moves(edges: list[Edge]) -> bool:
    """Whether a parameter can take one off its edge. None frees a masked choice, for one."""
    return moves(torch.cat([edge.parameters.cpu() for edge in edges]))


def moves(values: Tensor) -> bool:
    """Whether any entry of a vector has a slope."""
    # Uneven, so that the slopes of chances that add up to 1 do not cancel.
    return any(slope.nan_to_num(0).any() for slope in slopes(values, weights=_uneven(values)))


def rule_out(trace: Trace) -> None:
    """Leave an entry as it was drawn, in each replay whose weight is 0 and has no slope."""
    weights = [contrast.weight for _, contrast in trace.contrasts()]
    if not weights:
        return
    joined = torch.cat([weight.reshape(-1).to(weights[0].device) for weight in weights])
    if (is_stuck := _stuck(joined)) is None:
        return
    tables = iter(is_stuck.cpu().split([weight.numel() for weight in weights]))
    for place, step in enumerate(trace.steps):
        contrasts = tuple(_without(term, next(tables)) for term in step.drawn.contrasts)
        trace.steps[place] = step._replace(drawn=step.drawn._replace(contrasts=contrasts))


def _without(contrast: Contrast, is_stuck: Tensor) -> Contrast:
    weight, *changes = contrast
    is_stuck = is_stuck.view(weight.shape)
    columns = (~is_stuck).any(0).nonzero()[:, 0]
    columns = columns if len(columns) else columns.new_zeros(1)  # The cost still needs a graph.
    kept = (c and partial(_among, columns, partial(_except, is_stuck, c)) for c in changes)
    return Contrast(weight[:, columns], *kept)


def _stuck(weights: Tensor) -> Tensor | None:
    """Which are 0 and have no slope, if any are known to be."""
    is_zero = weights == 0
    if not is_zero.any():
        return None
    if not moves(weights[is_zero]):
        return is_zero
    # Two backward passes give each entry's slope along one direction. Not every operation allows
    # the second, or says that it does not, so a first one confirms it.
    with suppress(RuntimeError):
        probe = torch.zeros_like(weights, requires_grad=True)
        found = torch.autograd.grad(weights, leaves(weights), probe, create_graph=True)
        total = torch.cat([slope.reshape(-1).to(probe) for slope in found])
        is_zero &= slopes(total, [probe], _uneven(total))[0] == 0
        return None if moves(weights[is_zero]) else is_zero
    return None


def _uneven(like: Tensor) -> Tensor:
    return torch.linspace(1, 2, len(like), dtype=like.dtype, device=like.device)


_FAMILIES = frozenset({td.Poisson, td.Bernoulli, td.Binomial, td.Geometric, td.Categorical})


def _among(columns: Tensor, change: Change, site: Site, drawn: Drawn, places: Places) -> Drawn:
    return change(site, drawn, places._replace(entries=columns[places.entries]))


def _except(is_stuck: Tensor, change: Change, site: Site, drawn: Drawn, places: Places) -> Drawn:
    is_kept = ~is_stuck[places.sources, places.entries]
    return change(site, drawn, Places(*(part[is_kept] for part in places)))
