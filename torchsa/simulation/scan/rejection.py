"""Inside a compiled loop, the draws whose quantiles no kernel can compute."""

from typing import Any

import torch
from torch import Tensor
from torch import distributions as td

from torchsa.simulation import inversion, laws


def standard_draws(law: Any, levels: Tensor) -> Tensor:
    """Draws at these levels from `law` without its location and scale. They have no graph."""
    match law:
        case td.Gamma():
            kind, given = td.Gamma, {"concentration": law.concentration}
            given["rate"] = torch.ones_like(law.rate)
        case td.StudentT():
            kind, given = td.StudentT, {"df": law.df}  # type: ignore[assignment]
        case td.Beta():
            kind, given = td.Beta, {name: getattr(law, name) for name in law.arg_constraints}  # type: ignore[assignment]
        case _:
            names = [name for name in vars(laws.prepared(law)) if name in law.arg_constraints]
            kind, given = laws.family(law), {name: getattr(law, name) for name in names}  # type: ignore[assignment]
    return _invert(levels, kind.__name__, " ".join(given), [t.detach() for t in given.values()])


def rescaled(law: Any, standard: Tensor) -> Tensor:
    if isinstance(law, td.Gamma):
        return (standard / law.rate).clamp(min=torch.finfo(standard.dtype).tiny)
    return law.loc + law.scale * standard if isinstance(law, td.StudentT) else standard


# torch 2.6 cannot infer a schema from `list[Tensor]`.
@torch.library.custom_op(
    "torchsa::invert",
    mutates_args=(),
    schema="(Tensor levels, str family, str names, Tensor[] parameters) -> Tensor",
)
def _invert(levels: Tensor, family: str, names: str, parameters: list[Tensor]) -> Tensor:
    law = getattr(td, family)(**dict(zip(names.split(), parameters)), validate_args=False)
    shape = levels.shape[: levels.ndim - len(law.batch_shape + law.event_shape)]
    return inversion.invert(law, shape, lambda size: levels).contiguous()


@_invert.register_fake
def _(levels: Tensor, family: str, names: str, parameters: list[Tensor]) -> Tensor:
    return parameters[0].new_empty(levels.shape)
