"""The random numbers of a run of a whole objective: for the tape, and again for torch."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Size, Tensor
from torch import distributions as td

from torchsa.core.streams import seeded_torch
from torchsa.simulation.draws import inversion, laws
from torchsa.simulation.draws.levels import levels_of, stream_seeds
from torchsa.simulation.draws.noise import Noise
from torchsa.simulation.scan.variates import SCALED, standard_draws
from torchsa.simulation.tape import draws
from torchsa.simulation.tape.draws import DrawSource
from torchsa.simulation.tape.graph import CannotCompile

# Their tensors have a dimension of their own, so only equal laws are drawn together.
_WITH_VECTORS = td.Categorical, td.Dirichlet


class Numbers(NamedTuple):
    """As in `Feed`."""

    table: np.ndarray
    seeds: np.ndarray
    levels: np.ndarray | None


class Supply:
    """Draws ahead with one call of torch for each family, however long a loop is."""

    def __init__(self, sources: list[DrawSource], streams: int, dtype: type) -> None:
        self.sources, self._streams, self._dtype = sources, streams, dtype
        groups: dict[Any, list[DrawSource]] = defaultdict(list)
        for source in sources:
            if source.fixed:
                first = source.fixed[0]
                own = (first.shape, first.numpy().tobytes()) if source.kind in _WITH_VECTORS else ()
                groups[source.kind, first.dtype, own].append(source)
        self._groups = list(map(_joined, groups.values()))
        self._width = sum(len(places) for *_, places in self._groups)

    def numbers(self, key: int, rows: int, sampling: str) -> Numbers:
        table: np.ndarray = np.empty((rows, self._width), self._dtype)
        levels = None
        if self._groups or sampling != "independent":
            noise = Noise(key, {td.Poisson}, sampling)
            with seeded_torch(key), torch.no_grad():
                if not noise.is_independent:
                    levels = noise.levels(Size([rows, self._streams])).numpy()
                for law, shape, places in self._groups:
                    values = noise.sample(law, Size([rows, *shape]))
                    table[:, places] = values.reshape(rows, -1).numpy()
        return Numbers(table, stream_seeds(key, 0, self._streams), levels)


def _joined(group: list[DrawSource]) -> tuple[td.Distribution, list[int], np.ndarray]:
    """One law for the draws of a group, the shape to draw for a row, and their places."""
    places = np.concatenate([source.start + np.arange(source.size.numel()) for source in group])
    kind, fixed = group[0].kind, group[0].fixed or []
    if kind in _WITH_VECTORS:
        law = draws.standard_law(kind, fixed)
        return law, [len(places) // (law.batch_shape + law.event_shape).numel()], places
    parts = (
        [tensor.expand(each.size).reshape(-1) for tensor in each.fixed or []] for each in group
    )
    return draws.standard_law(kind, [torch.cat(tensors) for tensors in zip(*parts)]), [], places


class SuppliedNoise(Noise):
    """The tape's numbers, for a run in torch. It refuses a draw that the recording did not make."""

    def __init__(self, supply: Supply, numbers: Numbers) -> None:
        super().__init__(key=0)
        self._sources, self._numbers = iter(supply.sources), numbers

    def _draw(self, law: td.Distribution, shape: Size, pathwise: bool) -> Tensor:
        part, source = draws.drawing_part(law), next(self._sources, None)
        size = shape + part.batch_shape + part.event_shape
        if source is None or (source.size, source.kind) != (size[1:], laws.family(part)):
            raise CannotCompile("makes other draws in another run")
        span = slice(source.start, source.start + source.size.numel())
        if source.fixed:
            if not all((a == b).all() for a, b in zip(source.fixed, draws.fixed_tensors(part))):
                raise CannotCompile(f"draws from another {source.kind.__name__} in another run")
            dtype = torch.int64 if source.kind is td.Categorical else source.fixed[0].dtype
            standard = torch.tensor(self._numbers.table[:, span], dtype=dtype, device="cpu")
            return draws.from_part(law, draws.rescaled(part, standard.view(size)))
        levels = torch.from_numpy(self._levels_at(span)).view(size)
        if scaled := SCALED.get(type(part)):
            standard = standard_draws(scaled, part, levels)
            return draws.from_part(law, scaled.draw(part, standard))
        return draws.from_part(law, inversion.invert(part, shape, lambda _: levels))

    def _levels_at(self, span: slice) -> np.ndarray:
        table, seeds, levels = self._numbers
        if levels is not None:
            return levels[:, span].copy()
        return levels_of(seeds[span], np.arange(len(table))[:, None])
