"""What the estimators that replay a run with one draw changed have in common."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsa.core.checks import check_count
from torchsa.core.costs import check_finite
from torchsa.core.modules import repeated_runs
from torchsa.core.simulation import Simulation
from torchsa.core.streams import derive_seed, torch_state
from torchsa.core.tensors import with_trailing_dims
from torchsa.estimators.autograd import AutogradEstimator
from torchsa.estimators.sample import Sample
from torchsa.estimators.simulation import CountSchedule, Objective, call_objective
from torchsa.estimators.tape import CannotStack, Tape

MAX_REPLAYS = 10_000
# One stacked call holds at most so many drawn numbers, and so many costs.
_STACKED_DRAWS, _STACKED_COSTS = 2**22, 2**16


class Contrast(NamedTuple):
    """For each entry of one draw, the term (weight - weight.detach()) · (L⁺ - L⁻).

    `plus` and `minus` say how each replay changes the entry. `None` is the first run itself.
    """

    draw: int
    entries: int
    weight: Callable[[], Tensor]
    plus: Any
    minus: Any


class Edit(NamedTuple):
    """In a stacked call, copy `copies[i]` gets `change` at entry `entries[i]` of a draw."""

    copies: Tensor
    entries: Tensor
    change: Any


# The edits of one stacked call, by the index of the draw.
Edits = dict[int, list[Edit]]
Replays = list[tuple[int, Tensor, Any]]


class ReplayingEstimator(AutogradEstimator):
    """Adds the terms of a subclass's contrasts to the costs of a first run."""

    def __init__(
        self,
        max_replays: int | None = None,
        *,
        max_stacked: int | None = None,
        check: bool = True,
        replications: CountSchedule = 1,
        horizon: CountSchedule | None = None,
        seed: int | None = None,
    ) -> None:
        self.max_replays = max_replays
        self.max_stacked = max_stacked
        if max_replays is not None:
            check_count("max_replays", max_replays, at_least=2)
        if max_stacked is not None:
            check_count("max_stacked", max_stacked)
        super().__init__(check=check, replications=replications, horizon=horizon, seed=seed)

    def _replay(self, objective: Objective, tape: Tape, copies: int, edits: Edits) -> Tensor:
        """The costs of so many copies of the first run, side by side, under `edits`."""
        raise NotImplementedError

    def _first_run(self, objective: Objective, sim: Simulation) -> Tensor:
        def watched(sim: Simulation) -> Any:
            sim._watched_state = torch_state()
            result = call_objective(objective, sim)
            sim._notice_torch_draws()
            sim._is_stackable &= bool(getattr(result, "ndim", 0))  # A scalar is one replication.
            return result

        return self._watched_run(watched, sim)

    def _repeating(self, tape: Tape, copies: int, edit: Callable[[int, Tensor], Tensor]) -> Any:
        """The handle for a replay, whose draw number i is passed through `edit(i, draw)`."""

        def draw(dist: Any, shape: torch.Size) -> Tensor:
            index = sim._draws - 1
            return edit(index, tape.repeat(index, copies, dist, shape))

        sim = self._simulation(draw, rows=copies * self._call.replications)
        return sim

    def _sample(
        self,
        objective: Objective,
        sim: Simulation,
        costs: Tensor,
        tape: Tape,
        contrasts: list[Contrast],
    ) -> Sample:
        if not contrasts:
            self._require_graph(costs)
            return Sample(costs)
        chosen, scale = self._choose(contrasts)
        replays = [
            (contrast.draw, entries, change)
            for contrast, entries in chosen
            for change in (contrast.plus, contrast.minus)
            if change is not None
        ]
        capacity = self._capacity(tape, costs) if sim._is_stackable else 1
        replayed = self._replay_all(objective, tape, replays, capacity)
        leading = sim._leading
        weights = [c.weight().reshape(*leading, -1)[..., e].movedim(-1, 0) for c, e in chosen]

        def surrogate(values: Tensor, others: Tensor) -> Tensor:
            parts = iter(others.view(-1, *values.shape).split([len(e) for _, e, _ in replays]))
            total = values
            for (contrast, _), weight in zip(chosen, weights):
                plus, minus = (
                    values.detach() if change is None else next(parts)
                    for change in (contrast.plus, contrast.minus)
                )
                factor = with_trailing_dims(weight - weight.detach(), values.ndim + 1)
                total = total + scale * (factor * (plus - minus)).sum(0)
            return total

        return Sample(costs, surrogate, replays=[replayed])

    def _choose(self, contrasts: list[Contrast]) -> tuple[list[tuple[Contrast, Tensor]], float]:
        """The entries of each contrast to replay, and the factor that makes up for the rest."""
        sides = [(c.plus is not None) + (c.minus is not None) for c in contrasts]
        total = sum(contrast.entries for contrast in contrasts)
        needed = sum(contrast.entries * count for contrast, count in zip(contrasts, sides))
        if self.max_replays is None and needed > MAX_REPLAYS:
            raise ValueError(
                f"{type(self).__name__} needs {needed:,} replays here, and makes at most "
                f"{MAX_REPLAYS:,} unasked. Pass max_replays=100 for a random subset, or batch= if "
                "the draws belong to independent examples."
            )
        kept = total
        if self.max_replays is not None and needed > self.max_replays:
            kept = self.max_replays // max(sides)
        generator = torch.Generator().manual_seed(derive_seed(self._call.key, "replays"))
        picked = torch.randperm(total, generator=generator, device="cpu") < kept
        masks = picked.split([contrast.entries for contrast in contrasts])
        chosen = [(c, mask.nonzero()[:, 0]) for c, mask in zip(contrasts, masks) if mask.any()]
        return chosen, total / kept

    def _capacity(self, tape: Tape, costs: Tensor) -> int:
        drawn = sum(entry.value.numel() for entry in tape.entries)
        return self.max_stacked or max(
            min(_STACKED_DRAWS // drawn, _STACKED_COSTS // costs.numel()), 1
        )

    def _replay_all(
        self, objective: Objective, tape: Tape, replays: Replays, capacity: int
    ) -> Tensor:
        with repeated_runs([]) as buffers:

            def in_stacks(size: int) -> list[Tensor]:
                results = []
                for copies, edits in _stacks(replays, size):
                    try:
                        results.append(self._replay(objective, tape, copies, edits))
                    finally:
                        buffers.restore()
                return results

            results = None
            with suppress(CannotStack):
                results = in_stacks(capacity)
            results = results or in_stacks(1)
        costs = torch.cat(results)
        check_finite(costs, " in a replay")
        self._call.evaluations += len(costs)
        self._call.stats.update(
            replays=len(costs) // self._call.replications, runs=1 + len(results)
        )
        return costs


def _stacks(replays: Replays, capacity: int) -> Iterator[tuple[int, Edits]]:
    """Pack the replays, in order, into calls of at most `capacity` copies."""
    used = 0
    edits: Edits = {}
    for index, entries, change in replays:
        while len(entries):
            taken, entries = entries[: capacity - used], entries[capacity - used :]
            copies = torch.arange(used, used + len(taken), device="cpu")
            edits.setdefault(index, []).append(Edit(copies, taken, change))
            used += len(taken)
            if used == capacity:
                yield used, edits
                used, edits = 0, {}
    if used:
        yield used, edits
