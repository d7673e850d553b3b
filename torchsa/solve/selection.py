"""The race that `select` runs, and its result."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from torchsa.core.statistics import student_quantile
from torchsa.core.streams import derive_seed
from torchsa.solve.estimate import BROKEN, Estimate
from torchsa.solve.race import Race

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

LEAST_RUNS = 10
# Nobody drops out before this share of the budget, or so many runs: a rare cost needs its chance.
_FIRST_SHARE, _MOST_FIRST_RUNS = 1 / 3, 300
# A batch has at most so many calls, which bounds the memory and what Ctrl-C loses.
_MOST_BATCH = 4096


class Selection:
    """A `Search` over given plans. It judges only when the runs have doubled, and at the end."""

    def __init__(
        self,
        plans: np.ndarray,
        budget: int,
        tolerance: float,
        level: float,
        limits: np.ndarray,
        seed: int,
    ) -> None:
        self._plans, self._tolerance, self._level, self._seed = plans, tolerance, level, seed
        self.budget, self.done = budget, False
        self._race, self._spent, self._is_decided = Race(limits), 0, False
        self._race.enter(len(plans))
        first = min(_FIRST_SHARE * budget / len(plans), _MOST_FIRST_RUNS)
        self._runs = max(int(first), LEAST_RUNS)
        looks = 1 + math.ceil(math.log2(max(budget / (2 * self._runs), 1)))
        # Only the truly best plan's comparisons can mislead, and each in one direction.
        self._each_level = max(1 - 2 * (1 - level) / (looks * max(len(plans) - 1, 1)), level)

    def ask(self) -> tuple[np.ndarray, list[int]]:
        runs = self._race.next_runs(self._next_calls())
        seeds = [derive_seed(self._seed, "select", number) for _, number in runs]
        return self._plans[[candidate for candidate, _ in runs]], seeds

    def tell(self, values: Any) -> None:
        race = self._race
        values = np.where(np.isfinite(values).all(1, keepdims=True), values, np.nan)
        race.learn(race.next_runs(len(values)), values)
        self._spent += len(values)
        if self._next_calls():
            return
        race.drop(self._each_level)
        self._runs *= 2
        self._is_decided = self._settles(race.leader(race.live))
        self.done = self._spent == self.budget or (self._is_decided and len(self._plans) > 1)

    def result(self) -> "OptimizeResult":
        from torchsa.solve.result import SelectionResult  # Slow to import.

        race, everyone = self._race, range(len(self._plans))
        best = race.leader(race.live) if self._spent else 0
        means = [race.mean(i) for i in everyone]
        differences = [race.difference(i, best) for i in everyone]
        fault = self._fault(best, means[best])
        result = SelectionResult(
            best=best,
            x=self._plans[best].copy(),
            candidates=self._plans.copy(),
            fun=means[best].mean,
            fun_stderr=means[best].error,
            fun_interval=means[best].interval(self._level),
            means=np.array([found.mean for found in means]),
            means_stderr=np.array([found.error for found in means]),
            difference=np.array([found.mean for found in differences]),
            difference_interval=tuple(np.transpose([d.interval(self._level) for d in differences])),
            runs=np.array([len(values) for values in race.values]),
            level=self._level,
            nfev=self._spent,
            success=not fault,
            message=fault or self._conclusion(best),
        )
        if failures := sum(np.isnan(values[:, 0]).sum() for values in race.values):
            result.message += f" {failures:,} values were not finite, and were left out."
        if count := len(race.limits):
            table = np.array([[race.mean(i, 1 + j)[:2] for j in range(count)] for i in everyone])
            result.update(outputs=table[..., 0], outputs_stderr=table[..., 1])
        return result

    def figures(self) -> dict[str, Any]:
        return {}

    def _next_calls(self) -> int:
        owed = sum(self._runs - len(self._race.values[i]) for i in self._race.live)
        return min(owed, self.budget - self._spent, _MOST_BATCH)

    def _settles(self, best: int) -> bool:
        """Whether `best` surely meets the limits, and no other plan may be better by enough."""
        race = self._race
        multiple = student_quantile(self._each_level, max(race.mean(best).count - 1, 1))
        if race.breach(best) > -multiple:
            return False
        leads = (race.difference(i, best) for i in race.live if i != best)
        return all(lead.interval(self._each_level)[0] >= -self._tolerance for lead in leads)

    def _fault(self, best: int, cost: Estimate) -> str:
        if math.isnan(cost.mean):
            return "The function gave no finite value. Give candidates where it is defined."
        if (breach := self._race.breach(best)) > BROKEN:
            return "No candidate meets the limits. Widen them, or add candidates."
        if self._is_decided or (self.done and len(self._plans) == 1 and breach <= 0):
            return ""
        if len(self._race.live) == 1:
            return f"Candidate {best} may not meet the limits. Raise budget."
        return (
            f"Candidate {best} leads, but the budget ran out with {len(self._race.live)} still in "
            "doubt. Raise budget or tolerance."
        )

    def _conclusion(self, best: int) -> str:
        if len(self._plans) == 1:
            return "The plan is evaluated."
        return f"Candidate {best} is the best{', to within the tolerance' * bool(self._tolerance)}."
