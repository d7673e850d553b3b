"""A tape's jumps as the columns of one table, and that table as the sites that `Auto` knows."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa.simulation.tape.graph import FIRST_ROW, ROWS, SECOND_ROW, CannotCompile
from torchsa.simulation.tape.sites import TapedJump
from torchsa.simulation.watch.crossings import JumpSite

# The size of a site's numbers is their median over so many cells.
_SAMPLED_CELLS = 3


class Visit(NamedTuple):
    """One operation's jumps. Its arrays have a row for each example."""

    jump: TapedJump
    margins: np.ndarray
    sizes: np.ndarray
    ties: np.ndarray


def visits_of(
    jumps: list[TapedJump], is_needed: np.ndarray, rows: int, batch: int | None
) -> list[Visit]:
    """Of the jumps that the costs depend on, in their first row."""
    found, cells = [], (min(rows, ROWS), batch) if batch else (min(rows, ROWS),)
    for jump in jumps:
        if not (is_live := is_needed[jump.margin.ids]).any():
            continue
        axis = _axis_of_cells(jump, is_live, cells)
        if axis is not None or jump.rounds or cells == (1,):  # Without noise no other has a term.
            cut = partial(_first_row, axis, cells)
            ties = np.zeros((batch or 1, 0), np.int32) if jump.ties is None else cut(jump.ties.ids)
            found.append(
                Visit(jump._replace(axis=axis or 0), cut(jump.margin.ids), cut(jump.size.ids), ties)
            )
    return found


def _axis_of_cells(jump: TapedJump, is_live: np.ndarray, cells: tuple[int, ...]) -> int | None:
    shape, marks = jump.margin.shape, jump.margin.marks
    for axis in range(len(shape)):
        if shape[axis : axis + len(cells)] == cells and not (
            is_live.take(range(1, cells[0]), axis).any() or (marks.take(0, axis) & SECOND_ROW).any()
        ):
            return axis
    if cells != (1,) and ((marks & (FIRST_ROW | SECOND_ROW)).any() or (cells[1:] and jump.rounds)):
        raise CannotCompile("has a jump with no dimension for its replications", jump.key.line)
    return None


def _first_row(axis: int | None, cells: tuple[int, ...], ids: np.ndarray) -> np.ndarray:
    if axis is None:
        return ids.reshape(1, -1)
    ids = np.moveaxis(ids, range(axis, axis + len(cells)), range(len(cells)))
    return ids[0].reshape(math.prod(cells[1:]), -1)


class Columns:
    """The visits side by side.

    Attributes:
        outputs: The nodes of three tables, each with a row for each example: the margins, the sizes
            of their numbers, and the orders' ties.
        settable: The margins as `Program` takes its sites.
        places: Each site's first column.
        has_shared_roundings: Whether it rounds something with no noise in it.
    """

    def __init__(self, visits: list[Visit], examples: int) -> None:
        blank = np.zeros((examples, 0), np.int32)
        self.outputs = [
            np.hstack([blank, *(getattr(visit, name) for visit in visits)])
            for name in Visit._fields[1:]
        ]
        self.has_shared_roundings = any(
            visit.jump.rounds and not (visit.jump.margin.marks & FIRST_ROW).any()
            for visit in visits
        )
        self._counts = [visit.margins.shape[1] for visit in visits]
        numbers = np.arange(len(visits))
        self._sites = numbers.repeat(self._counts)
        self._tie_sites = numbers.repeat([visit.ties.shape[1] for visit in visits])
        starts = np.cumsum([0, *self._counts]).tolist()
        own = np.arange(len(self._sites)) - np.array(starts)[self._sites]
        self.settable = np.array(
            [self.outputs[0], np.arange(examples)[:, None] * len(own) + own]
        ).reshape(2, -1)
        self.places = {visit.jump.key: start for visit, start in zip(visits, starts)}
        # Without their nodes, which would keep the whole graph alive.
        blanks: dict[str, Any] = {"margin": None, "size": None, "ties": None}
        self._jumps = [visit.jump._replace(**blanks) for visit in visits]

    def __len__(self) -> int:
        return len(self._sites)

    def sites(
        self, margins: Tensor, sizes: Tensor, ties: Tensor, has_graph: bool = True
    ) -> list[JumpSite]:
        """From a run's tables, with a row for each cell."""
        sample = np.nan_to_num(np.abs(sizes[:_SAMPLED_CELLS].numpy().T), posinf=0)
        order = np.lexsort((sample.ravel(), self._sites.repeat(sample.shape[1])))
        middles = (np.cumsum(self._counts) * 2 - self._counts) * sample.shape[1] // 2
        roundings = sample.ravel()[order[middles]] * torch.finfo(margins.dtype).eps
        has_ties = np.bincount(self._tie_sites, ties.numpy().any(0), len(self._counts)) > 0
        values = margins.detach().split_with_sizes(self._counts, 1)
        is_periodic = any(jump.is_periodic for jump in self._jumps)
        positions = sizes.split_with_sizes(self._counts, 1) if is_periodic else values
        values = margins.split_with_sizes(self._counts, 1) if has_graph else values
        parts = zip(self._jumps, values, positions, roundings.tolist(), has_ties.tolist())
        return [
            JumpSite(
                key=jump.key,
                axis=jump.axis,
                margin=value,
                position=position if jump.is_periodic else value.detach() if has_graph else value,
                spacing=1 if jump.is_periodic else np.inf,
                rounding=rounding,
                is_kinked=jump.is_kinked,
                has_ties=is_tied,
                rounds=jump.rounds,
                shape=(),
            )
            for jump, value, position, rounding, is_tied in parts
        ]
