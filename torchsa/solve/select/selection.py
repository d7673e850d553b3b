"""The search that `select` runs: which plan runs next, and when to stop."""

import heapq
import math
from collections.abc import Iterable
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchsa.core.streams import derive_seed
from torchsa.saving.checkpoints import encode, stamp
from torchsa.saving.saved_state import Checkpointed, Fields, saved_fields, state_dict_attributes
from torchsa.solve import figures
from torchsa.solve.loop import check_resumable, of_another_search
from torchsa.solve.select.candidates import Candidates
from torchsa.solve.select.race import Race
from torchsa.solve.select.standing import Standing

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# Fewer runs of a plan say too little of its noise.
LEAST_RUNS = 10
# The first round is even. It takes this share of the budget, or so many runs of each plan.
_FIRST_SHARE, _MOST_FIRST_RUNS = 1 / 3, 300
# A plan that is behind keeps this part of an even share of the calls, since a rare gain may come.
_WATCHED = 0.5
# A tolerance stops no run until the leader has had so many times the root of the budget, or this
# share of it if that is less. A cost that has not come yet leaves no trace, and a larger budget
# says that rarer ones matter.
_PATIENCE, _MOST_PATIENCE = 30, 0.2
# A batch is this share of the budget, which is what a kill loses. It has enough calls to keep an
# executor busy, and few enough to bound the memory.
_BATCH_SHARE, _LEAST_BATCH, _MOST_BATCH = 1 / 40, 64, 4096


class SelectionOptions(NamedTuple):
    budget: int
    tolerance: float | None
    level: float
    limits: np.ndarray
    parallel: int


class Selection(Checkpointed):
    """A `Search` whose points are indices of plans. Each round doubles the calls so far.

    It judges only between rounds, so where a batch ends changes nothing.
    """

    checkpointed = MappingProxyType(
        {name.lstrip("_"): name for name in ("_terms", "budget", "seed", "_race", "_targets")}
    )
    _checkpointed_parts = ("race",)

    def __init__(self, candidates: Candidates, options: SelectionOptions, seed: int) -> None:
        self._candidates, self._options = candidates, options
        self.budget, self.seed, self.done = options.budget, seed, False
        self._terms = {
            "candidates": candidates.descriptions(),
            "limits": options.limits.tolist(),
            "level": options.level,
            "parallel": options.parallel,
        }
        count = len(candidates)
        self._race = Race(count, options.limits)
        first = min(int(_FIRST_SHARE * self.budget / count), _MOST_FIRST_RUNS)
        first = self._filled(count * max(first, LEAST_RUNS))
        # The runs that each plan is to have at the end of this round.
        self._targets = _levelled(self._race.runs, range(count), first)
        looks = 1 + math.ceil(math.log2(self.budget / first))
        # Only the truly best plan's comparisons can mislead, and each in one direction.
        risk = 2 * (1 - options.level) / (looks * max(count - 1, 1))
        self._each_level = max(1 - risk, options.level)

    def ask(self) -> tuple[np.ndarray, list[int]]:
        batch = min(max(_BATCH_SHARE * self.budget, _LEAST_BATCH), _MOST_BATCH)
        owners, numbers = self._next_runs(self._filled(batch))
        seeds = [derive_seed(self.seed, "select", number) for number in numbers]
        return np.array(owners)[:, None], seeds

    def tell(self, values: Any) -> None:
        self._race.learn(np.array(self._next_runs(len(values))[0]), values)
        self._end_round_if_due()

    def tell_first(self, values: np.ndarray) -> None:
        self.tell(values)

    def result(self) -> "OptimizeResult":
        from torchsa.solve.select.result import result_of  # Slow to import.

        level = self._options.level
        return result_of(self._race, self._standing(), self._candidates, level, self.done)

    def figures(self) -> dict[str, Any]:
        standing, limits, level = self._standing(), self._options.limits, self._options.level
        means = [self._race.mean(standing.best, column) for column in range(1 + len(limits))]
        costs = figures.costs(np.array([(e.mean, *e.interval(level)) for e in means]), limits)
        return costs | {"selection/leader": standing.best, "selection/rivals": len(standing.rivals)}

    def state_dict(self) -> dict[str, Any]:
        return stamp("select") | encode(saved_fields(self), "state")

    def resume(self, state_dict: Any, seed: int | None) -> None:
        """Go on from a saved search, whose budget may have been smaller."""
        attributes = state_dict_attributes(self, state_dict, "select")
        check_resumable(attributes["budget"], self.budget, attributes["seed"], seed)
        vars(self).update(attributes, budget=self.budget)
        self._end_round_if_due()

    def _check_loaded(self, attributes: Fields) -> None:
        for name, value in self._terms.items():
            if (saved := attributes["_terms"].get(name)) != value:
                raise of_another_search(name, saved)

    def _standing(self) -> Standing:
        return Standing(self._race, self._options.tolerance or 0.0, self._each_level)

    def _end_round_if_due(self) -> None:
        runs = self._race.runs
        if (runs < self._targets).any():
            return
        spent, standing = int(runs.sum()), self._standing()
        self.done = spent == self.budget or self._may_stop(standing)
        if not self.done:
            calls = self._filled(spent)
            least = int(_WATCHED * (spent + calls) / len(runs))
            watching = min(int((least - runs).clip(0).sum()), calls)
            runs = _levelled(runs, range(len(runs)), watching)
            self._targets = _levelled(runs, [standing.best, *standing.rivals], calls - watching)

    def _may_stop(self, standing: Standing) -> bool:
        if self._options.tolerance is None or len(self._candidates) == 1:
            return False
        patience = min(_PATIENCE * math.sqrt(self.budget), _MOST_PATIENCE * self.budget)
        return self._race.runs[standing.best] >= patience and not standing.fault(self._candidates)

    def _filled(self, calls: float) -> int:
        parallel = self._options.parallel
        return min(math.ceil(calls / parallel) * parallel, self.budget - int(self._race.runs.sum()))

    def _next_runs(self, most: int) -> tuple[list[int], list[int]]:
        """The plan and the number of each run that the round still owes, lowest numbers first."""
        count, targets = len(self._candidates), self._targets.tolist()
        owners: list[int] = []
        numbers: list[int] = []

        def turn(i: int, number: int) -> tuple[int, int, int]:
            # Plans take turns to be last on a seed, since a checkpoint keeps that call of each.
            return number, (i - number) % count, i

        queue = sorted(turn(i, n) for i, n in enumerate(self._race.runs.tolist()) if n < targets[i])
        while queue and len(owners) < most:
            number, _, i = heapq.heappop(queue)
            owners.append(i)
            numbers.append(number)
            if number + 1 < targets[i]:
                heapq.heappush(queue, turn(i, number + 1))
        return owners, numbers


def _levelled(runs: np.ndarray, among: Iterable[int], calls: int) -> np.ndarray:
    """`runs` after so many more calls, each for the one of `among` that has had the fewest."""
    queue, runs = sorted((int(runs[i]), i) for i in among), runs.copy()
    for _ in range(calls):
        heapq.heapreplace(queue, (queue[0][0] + 1, queue[0][1]))
    for count, i in queue:
        runs[i] = count
    return runs
