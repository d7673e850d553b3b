"""Entries of a discrete draw at the edge of their parameter's range, such as a rate of 0.

There some value has no chance, but a slope. It is never drawn, so a score cannot weigh its cost.
Those entries are replayed instead, and the others keep their score.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td

from torchsa.core.costs import summed_by_cell
from torchsa.core.graphs import slopes
from torchsa.core.torch_internals import categorical_of
from torchsa.estimators.methods import measure_valued
from torchsa.simulation import laws
from torchsa.simulation.trace import Change, Contrast, Drawn, Places, Site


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
    found = torch.cat([edge.parameters.cpu() for edge in edges])
    # Uneven, so that the slopes of chances that add up to 1 do not cancel.
    weights = torch.linspace(1, 2, len(found), dtype=found.dtype, device="cpu")
    return any(slope.nan_to_num(0).any() for slope in slopes(found, weights=weights))


_FAMILIES = frozenset({td.Poisson, td.Bernoulli, td.Binomial, td.Geometric, td.Categorical})


def _among(columns: Tensor, change: Change, site: Site, drawn: Drawn, places: Places) -> Drawn:
    return change(site, drawn, places._replace(entries=columns[places.entries]))
