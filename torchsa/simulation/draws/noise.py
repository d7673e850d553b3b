"""Where a run's random numbers come from: its own streams, or an earlier run's."""

from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Size, Tensor
from torch.distributions import Distribution

from torchsa.core.devices import sent
from torchsa.core.lines import Line
from torchsa.core.streams import (
    derive_seed,
    draw_seed,
    seed_torch,
    seeded_torch,
    torch_state,
)
from torchsa.core.tensors import with_trailing_dims
from torchsa.simulation.draws import inversion, laws
from torchsa.simulation.draws.levels import levels_of, stream_seeds
from torchsa.simulation.draws.sampling import RowLevels
from torchsa.simulation.trace import Drawn, Site

# Torch's own sampler, ready to call.
Native = Callable[[], Tensor]
Label = tuple[int | str, ...]
# A loop draws its levels in blocks of about so many.
_LOOP_NUMBERS = 2**18


class CannotStack(Exception):
    """Replays side by side would not share the first run's random numbers."""


class Noise:
    """The random numbers of one run. Runs with one key share them.

    Args:
        key: The root of its streams.
        inverted: The families to draw by inversion, out of `inversion.ALL`.
        sampling: How the rows spread their levels. Any but `"independent"` inverts all it can.
        blocks: The independent blocks of Sobol rows.

    Attributes:
        levels: The source of the inverted draws' levels.
        order: The number of the draw in progress.
    """

    # Whether a draw that is not inverted can go straight to torch.
    _is_plain = True

    def __init__(
        self,
        key: int,
        inverted: Collection[type] = (),
        sampling: str = "independent",
        blocks: int = 1,
    ) -> None:
        self.key = key
        self.levels = RowLevels(sampling, key, blocks)
        self.is_independent = sampling == "independent"
        self.inverted = inverted if self.is_independent else inversion.ALL
        self.order = 0

    def begin(self, site: Site) -> None:
        """Start the stream of a draw."""
        self.order = site.order
        seed_torch(draw_seed(self.key, b"draw", self.order))

    def end(self) -> None:
        """A rejection sampler uses a varying count of numbers. This puts dropout back in step."""
        seed_torch(draw_seed(self.key, b"after", self.order))

    def row_numbers(self, rows: int) -> np.ndarray:
        """The rows of the streams that so many rows of this run take."""
        return np.arange(rows)

    def loop_seeds(self, label: Label, start: int, steps: int, entries: int) -> np.ndarray:
        """The streams of one draw of a loop, with a row for each of so many steps."""
        key = derive_seed(self.key, "scan", *label)
        return stream_seeds(key, start * entries, steps * entries).reshape(steps, entries)

    def loop_levels(self, label: Label, start: int, steps: int, size: Size) -> Tensor:
        """The levels of one draw of a loop, for some of the `steps` from `start` on, as rows."""
        count = max(min(steps, _LOOP_NUMBERS // max(size.numel(), 1)), 1)
        # Only first blocks are even, so that no order of later ones can shift Sobol's dimensions.
        if self.is_independent or (start and self.levels.sampling == "sobol"):
            count = count if start else 1  # A compiled loop needs no more.
            seeds = self.loop_seeds(label, start, count, size[1:].numel())[:, None]
            levels = levels_of(seeds, self.row_numbers(size[0])[:, None])
            return torch.from_numpy(levels).view(count, *size)
        with seeded_torch(derive_seed(self.key, "scan", *label, start)):
            return self.levels(Size([size[0], count, *size[1:]])).movedim(1, 0)

    def notice_other_draws(self) -> None:
        """Called as the run starts and ends, for noise that must know if it is the only one."""

    @property
    def is_alone(self) -> bool:
        """Whether torch's generator is known to have served nothing but the draws."""
        return False

    def sample(self, law: Distribution, shape: Size) -> Tensor:
        """Like `law.sample(shape)`."""
        return self._draw(law, shape, pathwise=False).detach()

    def rsample(self, law: Distribution, shape: Size) -> Tensor:
        """Like `law.rsample(shape)`."""
        return self._draw(law, shape, pathwise=True)

    def _draw(self, law: Distribution, shape: Size, pathwise: bool) -> Tensor:
        root = laws.root(law)
        if self._is_plain and laws.family(root) not in self.inverted:
            return law.rsample(shape) if pathwise else law.sample(shape)
        with torch.set_grad_enabled(pathwise and torch.is_grad_enabled()):
            # A user's class may hide its parameters.
            graph = torch.is_grad_enabled() and (laws.survey(law)[0] or not laws.survey(root)[1])
            native = partial(root.rsample if pathwise else root.sample, shape)
            return laws.from_root(law, self._draw_root(root, shape, graph, native), root)

    def _draw_root(self, law: Distribution, shape: Size, graph: bool, native: Native) -> Tensor:
        return inversion.invert(law, shape, self._levels) if self._inverts(law, graph) else native()

    def _levels(self, size: Size) -> Tensor:
        return self.levels(size)

    def _inverts(self, law: Distribution, graph: bool) -> bool:
        kind = laws.family(law)
        if kind in inversion.BY_REJECTION and graph:
            # Torch's sampler is faster, so only rows that must be spread pay for SciPy's.
            return not self.is_independent and inversion.is_differentiable(law)
        return kind in self.inverted


# A way to differentiate a draw.
Method = Callable[[Site, Noise], Drawn]


class NoiseEntry(NamedTuple):
    """One draw of a first run, before any transforms. A user's class has no known `law`."""

    value: Tensor
    law: list[Tensor] | None
    levels: Tensor | None


class RecordedNoise(Noise):
    """Noise that is kept for replays, and is inverted so that one whose law changes stays close.

    Attributes:
        entries: Each draw, by its order.
        loops: The levels of each loop's draws that are not independent, by label and first step.
        visits: The orders of the draws at each of the user's lines.
    """

    _is_plain = False

    def __init__(
        self,
        key: int,
        sampling: str = "independent",
        blocks: int = 1,
    ) -> None:
        super().__init__(key, inversion.ALL, sampling, blocks)
        self.entries: dict[int, NoiseEntry] = {}
        self.loops: dict[tuple[Any, int], Tensor] = {}
        self.visits: dict[Line, list[int]] = {}
        self._is_alone = True
        self._state: list[Tensor] = []
        self._last_levels: Tensor | None = None

    @property
    def is_alone(self) -> bool:
        return self._is_alone

    def loop_levels(self, label: Label, start: int, steps: int, size: Size) -> Tensor:
        if self.is_independent:  # A replay can draw its rows again.
            return super().loop_levels(label, start, steps, size)
        if (label, start) not in self.loops:
            self.loops[label, start] = super().loop_levels(label, start, steps, size)
        return self.loops[label, start]

    def notice_other_draws(self) -> None:
        state = torch_state()
        self._is_alone &= all(map(torch.equal, self._state, state))
        self._state = state

    def begin(self, site: Site) -> None:
        self.notice_other_draws()
        self.visits.setdefault(site.line, []).append(site.order)
        super().begin(site)

    def end(self) -> None:
        super().end()
        self._state = torch_state()

    def _draw_root(self, law: Distribution, shape: Size, graph: bool, native: Native) -> Tensor:
        defining, self._last_levels = _defining_tensors(law), None
        value = super()._draw_root(law, shape, graph, native)
        kept = None if defining is None else [tensor.clone() for tensor in defining]
        self.entries[self.order] = NoiseEntry(value.detach().clone(), kept, self._last_levels)
        return value

    def _levels(self, size: Size) -> Tensor:
        self._last_levels = super()._levels(size)
        return self._last_levels


class ReplayedNoise(Noise):
    """The numbers of a recorded run again. Row i of the replay repeats its row `rows[i]`.

    Args:
        first: The first run's noise.
        rows: The rows to repeat, or `None` for all of them, once and in order.
    """

    _is_plain = False

    def __init__(self, first: RecordedNoise, rows: Tensor | None) -> None:
        super().__init__(first.key, first.inverted)
        self.is_independent = first.is_independent
        self._entries, self._loops, self._rows = first.entries, first.loops, rows

    def loop_levels(self, label: Label, start: int, steps: int, size: Size) -> Tensor:
        if (levels := self._loops.get((label, start))) is None:
            return super().loop_levels(label, start, steps, size)
        return levels if self._rows is None else levels.index_select(1, self._rows)

    def row_numbers(self, rows: int) -> np.ndarray:
        return np.arange(rows) if self._rows is None else self._rows.numpy()

    def _draw_root(self, law: Distribution, shape: Size, graph: bool, native: Native) -> Tensor:
        entry = self._entries.get(self.order)
        size = shape + law.batch_shape + law.event_shape
        if entry is not None and size[1:] != entry.value.shape[1:]:
            if self._rows is not None:
                raise CannotStack
            entry = None
        if entry is not None and not graph and self._can_repeat(entry, law):
            return self._repeated(entry.value)
        if self._rows is not None and not self._inverts(law, graph):
            raise CannotStack
        return super()._draw_root(law, shape, graph, native)

    def _levels(self, size: Size) -> Tensor:
        entry = self._entries.get(self.order)
        if entry is not None and entry.levels is not None and entry.levels.shape[1:] == size[1:]:
            return self._repeated(entry.levels)
        return self.levels(size)  # The first run made no such draw, so there is nothing to share.

    def _repeated(self, values: Tensor) -> Tensor:
        return (
            values.clone()
            if self._rows is None
            else values.index_select(0, sent(self._rows, values.device))
        )

    def _can_repeat(self, entry: NoiseEntry, law: Distribution) -> bool:
        """Whether the first run's values serve, since the law is the same."""
        has_formula = entry.levels is not None and laws.family(law) not in inversion.BY_REJECTION
        if has_formula and not entry.value.is_cpu:
            return False  # To invert again costs a device less than a wait for the answer.
        pairs = self._law_pairs(entry, law)
        return pairs is not None and all(torch.equal(new, old) for new, old in pairs)

    def _law_pairs(
        self, entry: NoiseEntry, law: Distribution
    ) -> list[tuple[Tensor, Tensor]] | None:
        """Each tensor of `law`, beside what it was in the first run, if that can be known."""
        defining = _defining_tensors(law)
        if defining is None or entry.law is None or len(defining) != len(entry.law):
            return None
        rows = len(entry.value if self._rows is None else self._rows)
        # A first dimension as long as the rows may be a coincidence, if it has not grown.
        return [
            (new, self._repeated(old))
            if old.shape[:1] == entry.value.shape[:1] and new.shape[:1] == (rows,)
            else (new, old)
            for new, old in zip(defining, entry.law)
        ]


class RowwiseNoise(ReplayedNoise):
    """For a replay whose rows are changed at different sites, so that none may disturb another.

    A draw is known by its line and its count there, since a change may lengthen a loop. And a law
    that has changed in some cells, and cannot be inverted, is drawn anew in those cells alone.
    """

    def __init__(self, first: RecordedNoise, rows: Tensor | None) -> None:
        super().__init__(first, rows)
        self._visits, self._counts = first.visits, Counter[Line]()
        self._last = max((orders[-1] for orders in first.visits.values()), default=0)
        self._cells: tuple[int, ...] = ()

    def begin(self, site: Site) -> None:
        orders, count = self._visits.get(site.line, []), self._counts[site.line]
        self._counts[site.line] += 1
        self._cells = site.cells
        order = orders[count] if count < len(orders) else self._last + site.order
        super().begin(replace(site, order=order))

    def _draw_root(self, law: Distribution, shape: Size, graph: bool, native: Native) -> Tensor:
        entry = self._entries.get(self.order)
        if entry is None:
            return Noise._draw_root(self, law, shape, graph, native)  # noqa: SLF001
        pairs = self._law_pairs(entry, law) if entry.levels is None else None
        size = shape + law.batch_shape + law.event_shape
        if pairs is None or size[1:] != entry.value.shape[1:]:
            return super()._draw_root(law, shape, graph, native)
        value = self._repeated(entry.value)
        is_same = torch.ones(self._cells, dtype=torch.bool, device=value.device)
        for new, old in pairs:
            has_cells = new.shape == old.shape and new.shape[: len(self._cells)] == self._cells
            is_equal = (new == old).reshape(*self._cells, -1).all(-1) if has_cells else None
            is_same &= torch.equal(new, old) if is_equal is None else is_equal
        if is_same.all():
            return value
        return value.where(with_trailing_dims(is_same, value.ndim), native())


def _defining_tensors(law: Distribution) -> list[Tensor] | None:
    """The tensors that fix the law, or `None` for a user's class, which may hide some."""
    return laws.defining_tensors(law) if laws.survey(law)[1] else None
