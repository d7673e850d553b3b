"""Following a run's jumps: noting their margins in a first run, and crossing some in a replay."""

import math
from collections import Counter
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa.core.devices import sent
from torchsa.core.graphs import shares_parameters
from torchsa.core.lines import Line
from torchsa.core.torch_internals import storage_id
from torchsa.simulation.watch import jumps
from torchsa.simulation.watch.jumps import Jump
from torchsa.simulation.watch.kinks import bends_at_atoms
from torchsa.simulation.watch.mode import Operation, tensors_in
from torchsa.simulation.watch.straight_through import WrittenSlopes


class JumpKey(NamedTuple):
    """A jump by its line and its count there, which a loop elsewhere cannot shift."""

    line: Line
    operation: str
    occurrence: int


class JumpSite(NamedTuple):
    """A jump of the first run. Its tensors have a row for each cell, and a column for each entry.

    Attributes:
        axis: The dimension at which the operation's own tensors have their cells.
        rounding: About how far apart the margins' representable values are.
        shape: The shape of the operation's own margin.
        has_rows: False if that has the examples alone, so that all replications share it.
    """

    key: JumpKey
    axis: int
    margin: Tensor
    position: Tensor
    spacing: float
    rounding: float
    is_kinked: bool
    has_ties: bool
    rounds: str
    shape: tuple[int, ...]
    has_rows: bool = True

    def as_shared(self) -> "JumpSite":
        """As one cell, since a dimension only happened to be as long as the rows."""
        before = math.prod(self.shape[: self.axis])
        margin, position = (
            part.reshape(len(part), before, -1).transpose(0, 1).reshape(1, -1)
            for part in (self.margin, self.position)
        )
        return self._replace(axis=0, margin=margin, position=position)


# How often a loop's step comes to each line's operation.
Visits = Counter[tuple[Line, str]]


class _Interceptor:
    def __init__(self, cells: tuple[int, ...]) -> None:
        self.cells = cells
        self._counts = Counter[tuple[Line, str]]()

    def _key(self, operation: Operation) -> JumpKey | None:
        """Count the operation, whether or not it needs a gradient, as a replay cannot tell."""
        if operation.name not in jumps.KINDS or (line := operation.line) is None:
            return None
        self._counts[line, operation.name] += 1
        return JumpKey(line, operation.name, self._counts[line, operation.name])

    def _skip(self, visits: Visits, steps: int) -> None:
        """Count the operations of a compiled loop's steps."""
        self._counts.update({place: count * steps for place, count in visits.items()})

    def _by_cell(self, tensor: Tensor, axis: int) -> Tensor:
        """`tensor` with the cells' dimensions first. With one cell, it need have none."""
        dims = tuple(range(len(self.cells)))
        return tensor.movedim(tuple(axis + dim for dim in dims), dims) if axis > 0 else tensor


class JumpRecorder(_Interceptor):
    """Notes each jump of a tensor that needs a gradient.

    Args:
        cells: The leading shape of the run.
        is_inspected: Whether the call is checked.
        is_own_loop: Whether it is a call in the user's loop, where the examples are draws.

    Attributes:
        sites: The jumps, in order.
        shared: The roundings that have no dimension for the cells, each as one cell.
        margins: Every margin as its operation has it, with or without cells.
        written: What an inspection in the user's loop found of slopes that were written by hand.
        has_corners: Whether an inspection found a kink against atoms.
        operations: The count of operations that gave a tensor.
        numbers: The entries of all those tensors.
        widest: The entries of the largest.
    """

    def __init__(
        self, cells: tuple[int, ...], is_inspected: bool = False, is_own_loop: bool = False
    ) -> None:
        super().__init__(cells)
        self._is_inspected, self._is_own_loop = is_inspected, is_own_loop
        self.written = WrittenSlopes() if is_inspected and is_own_loop else None
        self.sites: list[JumpSite] = []
        self.shared: list[JumpSite] = []
        self.margins: dict[JumpKey, Tensor] = {}
        self.has_corners = False
        self.operations = self.numbers = self.widest = 0
        # Indices that nothing has read yet, by their id, with the operation that made them.
        self._unread: dict[int, tuple[Tensor, JumpKey, Operation]] = {}
        self._roundings: dict[JumpKey, Tensor] = {}

    def finish(self) -> None:
        """Give the sites their `rounding`, for which a device is waited for once."""
        if parts := list(self._roundings.values()):
            values = torch.stack([part.to(parts[0].device) for part in parts]).tolist()
            found = dict(zip(self._roundings, values))
            for sites in (self.sites, self.shared):
                sites[:] = [s._replace(rounding=found.get(s.key, s.rounding)) for s in sites]

    def call(self, operation: Operation) -> tuple[Any, bool]:
        if self._unread:
            for tensor in operation.inputs():
                if unread := self._unread.pop(id(tensor), None):
                    self._record(*unread[1:])
            if operation.is_in_place:
                self._keep_arguments(operation.inputs()[0])
        if self._is_inspected and not self.has_corners and _needs_gradient(operation):
            self.has_corners = bends_at_atoms(operation, self.cells[0])
        key = self._key(operation)
        is_tracked = bool(key) and _needs_gradient(operation)
        is_deferred = operation.name in jumps.WITH_VALUES
        is_followed = bool(key and is_tracked and not is_deferred and self._record(key, operation))
        twin = self.written.twin_of(operation) if self.written else None
        result = operation.function(*operation.args, **operation.kwargs)
        if self.written and twin is not None and isinstance(result, Tensor):
            self.written.note(operation, result, twin)
        if is_tracked and operation.name in jumps.WITHOUT_SLOPE:
            result = result.detach_()
        if isinstance(result, Tensor):
            self.operations += 1
            self.numbers += result.numel()
            self.widest = max(self.widest, result.numel())
        elif key and is_tracked and is_deferred and operation.args:
            self._unread[id(result[1])] = result[1], key, operation._replace(frame=None)
            is_followed = self._is_across_entries(operation)
        return result, is_followed

    def add_loop(self, sites: list[JumpSite], visits: Visits, steps: int) -> None:
        """Note the jumps of a compiled loop's steps, whose keys count from the first of them."""
        for site in sites:
            key = site.key._replace(occurrence=site.key.occurrence + self._counts[site.key[:2]])
            self.sites.append(site._replace(key=key))
        self._skip(visits, steps)

    def _keep_arguments(self, target: Tensor) -> None:
        """Copy what unread indices were taken from, before `target` is edited."""
        for identity, (indices, key, made) in self._unread.items():
            if storage_id(made.args[0]) == storage_id(target):
                with torch.enable_grad():
                    args = made.args[0].clone(), *made.args[1:]
                self._unread[identity] = indices, key, made._replace(args=args)

    def _record(self, key: JumpKey, operation: Operation) -> bool:
        with torch.enable_grad():  # Indices may be read without it.
            jump = jumps.describe(operation)
            if jump is None or not jump.margin.numel() or not jump.margin.requires_grad:
                return jump is not None
            found, self.margins[key] = self.axis(jump.margin), jump.margin
            if found is None and not jump.rounds:
                return False
            axis, count = (0, 1) if found is None else (found, math.prod(self.cells))
            has_rows = found is None or _has_rows(jump.margin, self.cells, axis)
            margin, position = (
                (self._by_cell(part, axis) if has_rows else part.expand(self.cells[0], *part.shape))
                for part in (jump.margin, jump.position)
            )
            margin, position = margin.reshape(count, -1), position.reshape(count, -1)
        size = jump.size.reshape(-1)[:_SAMPLED].abs().nan_to_num(0, 0).float().median()
        self._roundings[key] = size * torch.finfo(margin.dtype).eps
        traits = jump.is_kinked, jump.has_ties, jump.rounds, tuple(jump.margin.shape), has_rows
        site = JumpSite(key, axis, margin, position, jump.spacing, math.nan, *traits)
        (self.shared if found is None else self.sites).append(site)
        return found is not None

    def axis(self, tensor: Tensor) -> int | None:
        """The dimension at which `tensor` has its cells."""
        width = len(self.cells)
        starts = range(tensor.ndim - width + 1)
        axis = next((at for at in starts if tensor.shape[at : at + width] == self.cells), None)
        if axis is not None or tensor.shape[: width - 1] != self.cells[1:]:
            return axis
        # A run of one replication may leave that dimension out, and so may a minibatch's data.
        is_data = self._is_own_loop and width > 1 and self.cells[0] > 1
        return 0 if self.cells[0] == 1 or (is_data and shares_parameters(tensor)) else None

    def _is_across_entries(self, operation: Operation) -> bool:
        """Whether it orders each cell's own entries, and not the cells. Only an inspection asks."""
        jump = jumps.describe(operation) if self._is_inspected else None
        return jump is not None and self.axis(jump.margin) is not None


_SAMPLED = 256


def _has_rows(margin: Tensor, cells: tuple[int, ...], axis: int) -> bool:
    return len(cells) == 1 or margin.shape[axis : axis + 2] == cells


def _needs_gradient(operation: Operation) -> bool:
    return torch.is_grad_enabled() and any(t.requires_grad for t in operation.inputs())


class Flips(NamedTuple):
    """One site's crossings in a replay: their cells and entries, and their margins so far."""

    cells: Tensor
    entries: Tensor
    margins: Tensor


class Moves(NamedTuple):
    """One site's moves over steps: as `Flips`, with the margins to go to.

    A later test goes with a move if its margin is the same to within the move's tolerance.
    """

    cells: Tensor
    entries: Tensor
    margins: Tensor
    targets: Tensor
    tolerances: Tensor


class Moving(NamedTuple):
    """A replay's moves over steps.

    Attributes:
        moves: What to move, by site.
        tied: The lines whose later tests go with a move.
        is_by_entry: Whether only the tests of the move's own entry do.
    """

    moves: dict[JumpKey, Moves]
    tied: Collection[tuple[Line, str]]
    is_by_entry: bool


class JumpFlipper(_Interceptor):
    """Crosses one jump in each of some cells.

    Args:
        cells: The leading shape of the replay.
        axes: Where each site of the first run has its cells.
        flips: What to cross, by site.
        atoms: For some sites, the margin to go to. The others go to their mirror image.
        tied: The sites that test some margin again. Such tests must be crossed together.
        moving: What to move over steps, in other cells.
    """

    def __init__(
        self,
        cells: tuple[int, ...],
        axes: dict[JumpKey, int],
        flips: dict[JumpKey, Flips],
        atoms: dict[JumpKey, float],
        tied: Collection[tuple[Line, str]],
        moving: Moving | None = None,
    ) -> None:
        super().__init__(cells)
        self._axes, self._flips, self._atoms, self._tied = axes, flips, atoms, tied
        self._moving = moving or Moving({}, (), False)
        self._due = sum(len(part[0]) for part in (*flips.values(), *self._moving.moves.values()))
        # For each site that came, the count of margins as planned. They stay on their device.
        self._met: list[Tensor] = []
        # For each cell, the distance that it has crossed.
        self._crossed: Tensor | None = None
        # For each cell that has moved: its entry, margin, target and tolerance.
        self._steps: Tensor | None = None

    def call(self, operation: Operation) -> tuple[Any, bool]:
        key = self._key(operation)
        args = operation.args
        if (
            key
            and (self._is_flipped(key) or self._is_moved(key))
            and (jump := jumps.describe(operation))
        ):
            args = self._moved(key, jump) or args
        result = operation.function(*args, **operation.kwargs)
        if args is not operation.args and operation.is_in_place:
            result = operation.args[0].copy_(tensors_in(result)[0])
        return result, False

    @property
    def missed(self) -> int:
        """The flips whose site never came, or came with another margin.

        Those of a loop's later rounds do not count, if it has ended for want of live rows.
        """
        late = (key for key in self._flips if 0 < self._counts[key[:2]] < key.occurrence)
        due = self._due - sum(len(self._flips[key][0]) for key in late)
        return due - int(sum(count.to(self._met[0].device) for count in self._met))

    def has_ties_at(self, visits: Visits) -> bool:
        """Whether some of those operations have tied tests or moves, which it must see itself."""
        places = [*self._tied, *self._moving.tied, *(key[:2] for key in self._moving.moves)]
        return any(place in visits for place in places)

    def flips_in_loop(
        self, starts: dict[JumpKey, int], visits: Visits, steps: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cells, columns and new margins of the flips in a compiled loop's steps.

        `starts` has the first column of each of its sites, whose keys count from those steps.
        """
        parts = [np.zeros((3, 0))]
        for key, (cells, entries, margins) in self._flips.items():
            own = key._replace(occurrence=key.occurrence - self._counts[key[:2]])
            if own in starts:
                targets = np.full(len(cells), self._atoms.get(key, -margins.numpy()))
                parts.append(np.array([cells.numpy(), entries.numpy() + starts[own], targets]))
        self._skip(visits, steps)
        table = np.hstack(parts)
        cells, columns, targets = table[:, table[0].argsort(kind="stable")]
        self._due -= len(cells)
        return cells.astype(int), columns.astype(int), targets

    def _is_flipped(self, key: JumpKey) -> bool:
        return key in self._flips or (self._crossed is not None and key[:2] in self._tied)

    def _is_moved(self, key: JumpKey) -> bool:
        moves, tied, _ = self._moving
        return key in moves or (self._steps is not None and key[:2] in tied)

    def _moved(self, key: JumpKey, jump: Jump) -> list[Any] | None:
        # A loop may run longer than it did, and its line keeps its layout.
        axis = self._axes.get(key, self._axes.get(key._replace(occurrence=1), 0))
        count, margin = torch.Size(self.cells).numel(), jump.margin
        if count > 1 and margin.shape[axis : axis + 1] not in (self.cells[:1], self.cells[1:]):
            if len(self.cells) > 1 and margin.shape[axis : axis + 2] == (1, self.cells[1]):
                return None  # Data written as `x[None]` need whole runs.
            for part in (self._flips.get(key), self._moving.moves.get(key)):
                self._due -= len(part.cells) if part else 0  # It was never a matter of rows.
            return None
        arranged = self._by_cell(margin[None] if not margin.ndim else margin, axis)
        if margin.shape[:1] == self.cells[1:] and not _has_rows(margin, self.cells, axis):
            arranged = margin.expand(self.cells[0], *margin.shape)  # Each row has the same flips.
        table = arranged.reshape(count, -1)
        parts = [self._flipped(key, jump, table)] if self._is_flipped(key) else []
        parts += [self._stepped(key, jump, table)] if self._is_moved(key) else []
        cells, entries, margins = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts))
        if not len(cells):
            return None
        index = _unravelled(cells * table.shape[1] + entries, arranged.shape)[-margin.ndim :]
        if axis > 0:
            width = len(self.cells)
            index = (*index[width : width + axis], *index[:width], *index[width + axis :])
        return jump.moved(index, margins) if margin.ndim else jump.moved((), margins[0])

    def _flipped(self, key: JumpKey, jump: Jump, table: Tensor) -> Flips:
        """The entries to flip, with their new margins."""
        cells, entries, found = self._found(self._flips.get(key), jump, table)
        if self._tied and len(cells):
            if self._crossed is None:
                self._crossed = table.new_full((len(table),), torch.nan)
            self._crossed[cells] = found.abs().to(self._crossed)
        if key[:2] in self._tied and self._crossed is not None:
            cells, entries = (table.abs() == self._crossed[:, None]).nonzero(as_tuple=True)
        atom = self._atoms.get(key)
        margins = -table[cells, entries] if atom is None else table.new_full(cells.shape, atom)
        return Flips(cells, entries, margins)

    def _stepped(self, key: JumpKey, jump: Jump, table: Tensor) -> Flips:
        """The entries to move over a step, with their new margins."""
        moves = self._moving.moves.get(key)
        cells, entries, found = self._found(moves, jump, table)
        targets = found
        if moves is not None and len(cells):
            targets = sent(moves.targets, table.device, table.dtype)
            if self._moving.tied:
                if self._steps is None:
                    self._steps = torch.full((4, len(table)), torch.nan, device=table.device)
                step = entries, found, targets, moves.tolerances
                self._steps[:, cells] = torch.stack([part.to(self._steps) for part in step])
        if key[:2] in self._moving.tied and self._steps is not None:
            entry, margin, target, tolerance = self._steps[..., None]
            is_tied = (table - margin).abs() <= tolerance
            if self._moving.is_by_entry:
                is_tied &= entry == torch.arange(table.shape[1], device=table.device)
            cells, entries = is_tied.nonzero(as_tuple=True)
            targets = target[cells, 0].to(table)
        return Flips(cells, entries, targets)

    def _found(self, planned: Flips | Moves | None, jump: Jump, table: Tensor) -> Flips:
        """The planned entries, with the margins that this run gives them."""
        if planned is None or planned.entries.max() >= table.shape[1]:
            nothing = torch.zeros(0, dtype=torch.long, device=table.device)
            return Flips(nothing, nothing, table.new_zeros(0))
        cells, entries, before = (sent(part, table.device) for part in planned[:3])
        found = table[cells, entries]
        rounding = _ROUNDINGS * torch.finfo(table.dtype).eps * jump.size.reshape(-1)[:_SAMPLED]
        allowed = _DRIFT * before.abs() + rounding.abs().nan_to_num(0, 0).max()
        self._met.append(((found - before).abs() <= allowed).sum())
        return Flips(cells, entries, found)


# A replay's margin may differ from the first run's by this share, and by so many roundings, since
# kernels for other sizes add in another order.
_DRIFT, _ROUNDINGS = 0.05, 100


def _unravelled(flat: Tensor, shape: torch.Size) -> tuple[Tensor, ...]:
    index = []
    for size in reversed(shape[1:]):
        index.append(flat % size)
        flat = flat // size
    return flat, *reversed(index)
