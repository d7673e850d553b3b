"""A loop's draws, as functions of numbers that depend only on the step and the row.

A compiled loop takes the same numbers as an uncompiled one, so the two agree to rounding.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Size, Tensor
from torch import distributions as td

from torchsa.core.tensors import wide_dtype
from torchsa.simulation.draws import inversion, laws
from torchsa.simulation.draws.noise import Noise
from torchsa.simulation.trace import Site


class Scaled(NamedTuple):
    """A family whose draws only shift and scale a standard one, which is inverted ahead."""

    parameter: str
    standard: Callable[[Tensor], Tensor]
    draw: Callable[[Any, Tensor], Tensor]


SCALED: dict[type, Scaled] = {
    td.Normal: Scaled(
        "loc",
        lambda u: u.mul_(2).sub_(1).erfinv_().mul_(2**0.5),
        lambda law, z: torch.addcmul(law.loc, law.scale, z),
    ),
    td.Exponential: Scaled("rate", lambda u: u.log_().neg_(), lambda law, z: z / law.rate),
    td.Uniform: Scaled("low", lambda u: u, lambda law, z: law.low + (law.high - law.low) * z),
}


def standard_draws(scaled: Scaled, law: td.Distribution, levels: Tensor) -> Tensor:
    """Those of a scaled family at these levels, which are kept inside (0, 1)."""
    like = getattr(law, scaled.parameter)
    margin = torch.finfo(wide_dtype(like)).eps / 2
    return scaled.standard(levels.to(wide_dtype(like)).clamp(margin, 1 - margin)).to(like)


def is_inverted(root: td.Distribution, has_graph: bool) -> bool:
    """Whether a loop draws from it by inversion."""
    return laws.family(root) in inversion.ALL and (
        not has_graph or inversion.is_differentiable(root)
    )


class Variates:
    """The numbers for one draw of each step: standard draws of a scaled family, or else levels."""

    def __init__(
        self, noise: Noise, label: tuple[int | str, ...], size: Size, root: td.Distribution
    ) -> None:
        self.label, self._noise, self._size = label, noise, size
        self._scaled, self._root = SCALED.get(type(root)), root
        # The levels of the first steps, and the numbers that are ready for the next ones.
        self._first: Tensor | None = None
        self._ready: list[Tensor] = []
        self._used = 0

    def next(self, steps: int) -> Tensor:
        """Those of one step, of the so many that remain."""
        if not self._ready:
            block = self._noise.loop_levels(self.label, self._used, steps, self._size)
            self._first = block if self._first is None else self._first
            block = standard_draws(self._scaled, self._root, block) if self._scaled else block
            self._ready = list(block.unbind())[::-1]
        self._used += 1
        return self._ready.pop()

    def levels_after(self, start: int, steps: int) -> Tensor:
        """The levels of so many steps from `start` on, once the first step has been made."""
        assert self._first is not None
        parts, end = [self._first], start + steps
        while (done := sum(map(len, parts))) < end:
            parts.append(self._noise.loop_levels(self.label, done, end - done, self._size))
        return torch.cat(parts)[start:end]

    def seeds(self, start: int, steps: int) -> np.ndarray:
        """With independent rows, the streams that give those levels."""
        return self._noise.loop_seeds(self.label, start, steps, self._size[1:].numel())


class LoopNoise(Noise):
    """The noise inside one loop. What it cannot invert, it leaves to the run's own noise.

    Args:
        outer: The run's own noise.
        number: The loop's place among the run's loops.
        seeds: Whether every draw starts a stream of torch's, as a method may need.

    Attributes:
        steps: How many remain, with the one in progress.
        last: The source of the last draw, or `None` if that was not inverted.
    """

    def __init__(self, outer: Noise, number: int, seeds: bool) -> None:
        self.outer: Noise = outer.outer if isinstance(outer, LoopNoise) else outer
        self.key, self.levels, self.order = outer.key, outer.levels, outer.order
        self.steps = self._place = 0
        self.last: Variates | None = None
        self._number, self._seeds = number, seeds
        self._sources: dict[tuple[Any, ...], Variates] = {}

    def begin_step(self, steps: int) -> None:
        self.steps, self._place = steps, 0

    def begin(self, site: Site) -> None:
        self._site, self.order, self.last = site, site.order, None
        self._place += 1
        if self._seeds:
            self.outer.begin(site)
            self.order = self.outer.order

    def end(self) -> None:
        if self._seeds or self.last is None:
            self.outer.end()

    def close(self) -> None:
        """Leave torch's generator as the loop would, whether or not it was compiled."""
        self.outer.notice_other_draws()
        self.outer.order = -self._number
        self.outer.end()

    def sample(self, law: td.Distribution, shape: Size) -> Tensor:
        if self._site.moves or not self._site.is_stock:
            with torch.no_grad():
                return self._draw(law, shape, pathwise=False).detach()
        return self._draw(law, shape, pathwise=False)

    def _draw(self, law: td.Distribution, shape: Size, pathwise: bool) -> Tensor:
        root = laws.root(law)
        if scaled := SCALED.get(type(root)):
            dtype = getattr(root, scaled.parameter).dtype
            value = scaled.draw(root, self._next(root, shape + root.batch_shape, dtype))
        elif is_inverted(root, pathwise and torch.is_grad_enabled()):
            value = inversion.invert(root, shape, lambda size: self._next(root, size, None))
        else:
            if not self._seeds:
                self.outer.begin(self._site)
            return (self.outer.rsample if pathwise else self.outer.sample)(law, shape)
        return laws.from_root(law, value, root)

    def _next(self, root: td.Distribution, size: Size, dtype: torch.dtype | None) -> Tensor:
        # With a stream for each place in the step, an extra draw leaves the others in step.
        kind = self._place, type(root), size, dtype
        if (source := self._sources.get(kind)) is None:
            label = self._number, self._place, f"{laws.family(root).__name__}{[*size[1:]]}{dtype}"
            source = self._sources[kind] = Variates(self.outer, label, size, root)
        self.last = source
        return source.next(self.steps)
