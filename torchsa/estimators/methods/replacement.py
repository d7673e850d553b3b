"""The change to a replay that puts another value in a draw's place."""

from functools import partial

import torch
from torch import Tensor

from torchsa.simulation.trace import Change, Drawn, Places, Site


def entries_of(site: Site, value: Tensor, event_shape: torch.Size) -> tuple[int, int, int]:
    """A draw's layout as (cells, entries of each, numbers in an entry)."""
    cells, numbers = torch.Size(site.cells).numel(), event_shape.numel()
    return cells, value.numel() // max(cells * numbers, 1), numbers


def replacing(value: Tensor, others: Tensor, layout: tuple[int, int, int]) -> Change:
    """The change that gives an entry of `value` the same entry of `others`."""
    # A copy, since they may be the draw or a parameter, which the user may edit in place.
    kept = others.detach().to(value).clone(memory_format=torch.contiguous_format)
    return partial(_replace, kept.view(layout))


def _replace(others: Tensor, site: Site, drawn: Drawn, places: Places) -> Drawn:
    value = drawn.value.contiguous()
    entries = value.view(-1, *others.shape[1:])
    entries[places.cells, places.entries] = others[places.sources, places.entries]
    return drawn._replace(value=value)
