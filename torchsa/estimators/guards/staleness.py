"""Finding a tensor that was computed once, from a parameter that has moved since."""

from typing import Any

import torch
from torch import Tensor, nn

from torchsa.core.graphs import behind_views, is_view, nodes
from torchsa.core.lines import Line
from torchsa.simulation.draws import laws
from torchsa.simulation.trace import Trace

_KEY = "torchsa.parameters"
# So many entries of a parameter stand for all of it.
_SAMPLED = 256


class StaleGraph(ValueError):
    """The objective reads a tensor that does not follow its parameter."""


def check(trace: Trace, call: int, objective: Line) -> bool:
    """Refuse a stale graph, and say whether part of this one served an earlier call too.

    Each node that reads a parameter is stamped with that parameter's values. A node that comes
    back with a stamp was not computed anew, and is stale if the values differ.
    """
    roots = [(step.site.line, laws.tensors(step.site.law)) for step in trace.steps]
    roots += [(part.line, [part.log_prob]) for part in trace.declared]
    roots += [(step.site.line, [t.weight for t in step.drawn.contrasts]) for step in trace.steps]
    seen: set[Any] = set()
    samples: dict[Any, Tensor | None] = {}
    is_reused = False
    for line, outputs in [*roots, (objective, [trace.costs])]:
        for node in nodes(outputs, seen):
            sources = [] if is_view(node) else [_source(p) for p, _ in node.next_functions]
            for source in filter(None, sources):
                if source not in samples:
                    samples[source] = _sampled(source.variable)
            values = [samples[source] for source in sources if source]
            if values:
                stamped_by, stamp = node.metadata.setdefault(_KEY, (call, values))
                is_reused |= stamped_by != call
                if not all(map(_is_same, stamp, values)):
                    raise StaleGraph(
                        f"The objective, at {line}, uses a tensor or a distribution that was "
                        "computed once from a parameter, which has moved since. So the cost and "
                        "its gradient are stale. Build it inside the objective, or anew each step."
                    )
    return is_reused


def _source(node: Any) -> Any:
    """The node of the parameter whose memory `node` shows, or `None`."""
    node = behind_views(node)
    return node if hasattr(node, "variable") else None


def _sampled(param: Tensor) -> Tensor | None:
    # A sharded parameter may have no memory outside its forward pass.
    is_plain = type(param) in (Tensor, nn.Parameter) and param.layout is torch.strided
    if not is_plain or param.is_meta or not param.untyped_storage().nbytes():
        return None
    flat = param.detach().reshape(-1)
    return torch.cat([flat[:: len(flat) // _SAMPLED + 1], flat.sum()[None]]).nan_to_num()


def _is_same(old: Tensor | None, new: Tensor | None) -> bool:
    return old is None or new is None or torch.equal(old.to(new), new)
