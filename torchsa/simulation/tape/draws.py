"""A draw on the tape: a function of its streams' levels, or one that torch makes ahead.

A law that depends on a parameter or on the state must be inverted by the tape itself. A fixed one
with no formula for its quantiles is drawn ahead, for a whole run at once.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Size, Tensor, nn
from torch import distributions as td

from torchsa.core.torch_internals import categorical_of
from torchsa.simulation.draws import inversion, laws
from torchsa.simulation.draws.noise import Noise
from torchsa.simulation.tape import table as ops
from torchsa.simulation.tape.graph import Nodes
from torchsa.simulation.tape.lowering.reductions import lined, running
from torchsa.simulation.tape.recorder import Recorder

# A formula gets a function that reads one of the law's tensors, and one that draws.
Read = Callable[[str], Nodes]
Draw = Callable[[ops.Op], Nodes]


def _choice(read: Read, draw: Draw) -> Nodes:
    totals = running(read("probs"), -1, ops.ADD)
    return lined((draw(ops.UNIFORM) * totals[..., -1])[..., None] > totals[..., :-1], -1).fold()


FORMULAS: dict[type, Callable[[Read, Draw], Nodes]] = {
    td.Normal: lambda read, draw: read("scale").apply(ops.MULADD, draw(ops.NORMAL), read("loc")),
    td.Exponential: lambda read, draw: draw(ops.EXPONENTIAL) / read("rate"),
    td.Uniform: lambda read, draw: (read("high") - read("low")).apply(
        ops.MULADD, draw(ops.UNIFORM), read("low")
    ),
    td.Bernoulli: lambda read, draw: draw(ops.UNIFORM) < read("probs"),
    td.Geometric: lambda read, draw: (
        draw(ops.UNIFORM).apply(ops.LOG) / (-read("probs")).apply(ops.LOG1P)
    ).apply(ops.FLOOR),
    td.Poisson: lambda read, draw: draw(ops.UNIFORM).apply(ops.POISSON, read("rate")),
    td.Binomial: lambda read, draw: draw(ops.UNIFORM).apply(
        ops.BINOMIAL, read("total_count"), read("probs")
    ),
    td.Categorical: _choice,
}
# The families that can be drawn ahead, with the tensors that must then be fixed.
AHEAD: dict[type, tuple[str, ...]] = {
    td.Poisson: ("rate",),
    td.Binomial: ("total_count", "probs"),
    td.NegativeBinomial: ("total_count", "probs"),
    td.Categorical: ("probs",),
    td.Gamma: ("concentration",),
    td.Chi2: ("df",),
    td.StudentT: ("df",),
    td.Beta: ("concentration1", "concentration0"),
    td.Dirichlet: ("concentration",),
}
_VECTOR_NORMALS = td.MultivariateNormal, td.LowRankMultivariateNormal


def drawing_part(law: td.Distribution) -> Any:
    """The law whose draw a draw of `law` is computed from."""
    root = laws.root(law)
    return categorical_of(root) if laws.family(root) is td.OneHotCategorical else root


def from_part(law: td.Distribution, value: Tensor) -> Tensor:
    """The draw of `law` that a draw of its `drawing_part` gives."""
    root: Any = laws.root(law)
    if laws.family(root) is td.OneHotCategorical:
        value = nn.functional.one_hot(value, root.event_shape[0]).to(root.probs.dtype)
    return laws.from_root(law, value, root)


def fixed_tensors(law: td.Distribution) -> Iterator[Tensor]:
    return (getattr(law, name) for name in AHEAD[laws.family(law)])


def standard_law(kind: type, tensors: list[Tensor]) -> td.Distribution:
    """A family in `AHEAD` with those tensors, at a location of 0 and a scale of 1."""
    rate = [torch.ones_like(tensors[0])] if kind is td.Gamma else []
    return laws.prepared(kind(*tensors, *rate, validate_args=False))


def rescaled(law: Any, standard: Tensor) -> Tensor:
    """The draw of `law` that a draw of its `standard_law` gives."""
    if laws.family(law) is td.Gamma:
        return (standard / law.rate).clamp(min=torch.finfo(standard.dtype).tiny)
    return law.loc + law.scale * standard if isinstance(law, td.StudentT) else standard


class DrawSource(NamedTuple):
    """Where one draw's numbers come from.

    Attributes:
        start: Its first stream, or if it is drawn ahead, its first place in a row of the table.
        size: The shape of a row's numbers.
        kind: Its family.
        fixed: If it is drawn ahead, that law's tensors, with no dimension for the rows.
    """

    start: int
    size: Size
    kind: type
    fixed: list[Tensor] | None


class RecordingNoise(Noise):
    """Answers a recording's draws with nodes.

    Attributes:
        sources: One for each draw so far.
        is_fixed: Whether a law's `fixed_tensors` are the same in every run.
        on_count: Gets a discrete draw whose law needs a gradient, and returns the draw to use.
    """

    def __init__(self, recorder: Recorder) -> None:
        super().__init__(key=0)
        self._recorder = recorder
        self.sources: list[DrawSource] = []
        self.is_fixed = lambda law: (
            not any(recorder.holds(tensor) or tensor.requires_grad for tensor in fixed_tensors(law))
        )
        self.on_count: Callable[[td.Distribution, Tensor], Tensor] = lambda _, value: value

    def _draw(self, law: td.Distribution, shape: Size, pathwise: bool) -> Tensor:
        part, recorder = drawing_part(law), self._recorder
        kind, size = laws.family(part), shape + part.batch_shape + part.event_shape
        if kind in AHEAD and self.is_fixed(part):
            return from_part(law, rescaled(part, self._ahead(part, shape, size)))
        self.sources.append(DrawSource(recorder.draws, size[1:], kind, None))
        if kind in FORMULAS:
            value = self._by_formula(part, shape, pathwise)
        elif kind in _VECTOR_NORMALS:
            normals = self._standard(ops.NORMAL, size, part.loc.dtype)
            value = part.loc + (part.scale_tril @ normals[..., None])[..., 0]
        elif kind in inversion.ALL - inversion.BY_REJECTION:
            margin = torch.finfo(dtype := laws.tensors(part)[0].dtype).eps / 2
            value = part.icdf(self._standard(ops.UNIFORM, size, dtype).clamp(margin, 1 - margin))
        else:
            is_known = " whose shape changes" * (kind in AHEAD)
            raise recorder.refuse(
                f"draws from a {kind.__name__}{is_known}, which cannot be inverted"
            )
        if not part.has_rsample and laws.survey(part)[0]:
            value = self.on_count(part, value)
        return from_part(law, value)

    def _ahead(self, law: td.Distribution, shape: Size, size: Size) -> Tensor:
        recorder = self._recorder
        with recorder.paused():
            fixed = [tensor.detach().clone() for tensor in fixed_tensors(law)]
            example = standard_law(laws.family(law), fixed).sample(shape)
            fixed = fixed if shape else [tensor[0] for tensor in fixed]
        self.sources.append(DrawSource(recorder.row_count, size[1:], laws.family(law), fixed))
        return recorder.add_rows(example, recorder.marks_of_draws)

    def _by_formula(self, law: Any, shape: Size, pathwise: bool) -> Tensor:
        recorder, size = self._recorder, shape + law.batch_shape
        like = law.probs if "probs" in law.arg_constraints else laws.tensors(law)[0]
        with recorder.paused():  # Any valid values serve, since no branch depends on them.
            value = law.rsample(shape) if pathwise and law.has_rsample else law.sample(shape)
        recorder.work_in(like.dtype)
        formula = FORMULAS[laws.family(law)]
        nodes = formula(
            lambda name: recorder.read(getattr(law, name)), lambda op: recorder.draw(op, size)
        )
        return recorder.bind(value, nodes)

    def _standard(self, op: ops.Op, size: Size, dtype: torch.dtype) -> Tensor:
        self._recorder.work_in(dtype)
        value = torch.full(size, 0.5, dtype=dtype, device="cpu")
        return self._recorder.bind(value, self._recorder.draw(op, size))
