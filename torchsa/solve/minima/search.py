"""The order of `minimize`'s stages, and their shares of the budget."""

import numpy as np

from torchsa.core.checks import check_choice
from torchsa.core.saved_state import Checkpointed, Fields, migration
from torchsa.core.streams import derive_seed
from torchsa.optim.averaging import weighted_share
from torchsa.solve.domain import Domain
from torchsa.solve.minima import verdict
from torchsa.solve.minima.coordinates import CoordinateDescent
from torchsa.solve.minima.directions import DirectionDescent
from torchsa.solve.minima.polish import Polish

# A checkpoint names its descent, so it resumes with that one even if the rule for choosing changes.
_DESCENTS: dict[str, type[CoordinateDescent | DirectionDescent]] = {
    "coordinates": CoordinateDescent,
    "directions": DirectionDescent,
}
# A batch of coordinate differences holds 2d² numbers.
_MOST_COORDINATES = 1000
# Step k weighs kᵖ in the long and in the recent average.
_POWERS = np.array([[2.0], [15.0]])
_POLISH_FROM = 0.5
_RUNAWAY = 1e15


def least_budget(dimension: int) -> int:
    return 30 + 2 * dimension


class MinimumSearch(Checkpointed):
    """Descent, a polish if there is no noise, a contest, and fresh replications of its winner."""

    checkpointed = (
        "budget",
        "seed",
        "method",
        "descent",
        "polish",
        "may_polish",
        "stage",
        "batches",
        "spent",
        "averages",
        "lowest",
        "lowest_value",
        "highest_value",
        "answer",
        "value",
        "error",
        "failures",
        "fault",
    )
    _checkpointed_parts = ("descent", "polish")

    def __init__(self, domain: Domain, budget: int, seed: int) -> None:
        self.domain, self.budget, self.seed = domain, budget, seed
        dimension = len(domain.start)
        sweeps = budget / (2 * dimension + 1)
        # Each variable needs some sweeps to find its scale, and in many dimensions random
        # directions average the noise better.
        by_coordinates = sweeps >= 10 + 3 * dimension**0.5 and dimension <= _MOST_COORDINATES
        self.method = "coordinates" if by_coordinates else "directions"
        self.descent = _DESCENTS[self.method](domain)
        self.polish: Polish | None = None
        self.may_polish = sweeps >= 10 and dimension <= _MOST_COORDINATES
        self.stage = "descent"
        self.batches = self.spent = 0
        self.averages = np.tile(domain.start, (2, 1))
        self.lowest, self.lowest_value, self.highest_value = domain.start, np.inf, -np.inf
        self.answer = domain.start
        self.value = self.error = np.nan
        self.failures = 0
        self.fault = ""

    @migration(from_format=1)
    def _name_method(self, fields: Fields) -> None:
        del fields["domain"]  # It follows from the problem, which `AskTell` saves.
        fields["method"] = "coordinates" if "scouting" in fields["descent"] else "directions"

    def _blank_part(self, name: str, fields: Fields) -> Checkpointed | None:
        if name == "descent":
            return _DESCENTS[check_choice("method", fields["method"], _DESCENTS)](self.domain)
        if fields["polish"] is None:
            return None
        return Polish(self.domain.start, 0.0, self.domain.scale())

    def propose(self) -> tuple[np.ndarray, list[int]]:
        """The next points and their seeds. It changes nothing."""
        if self.stage == "contest":
            points = np.tile(self._candidates(), (self._rounds, 1))
            return points, [self._seed(row // verdict.CANDIDATES) for row in range(len(points))]
        if self.stage == "estimate":
            count = self._replications
            return np.tile(self.answer, (count, 1)), list(map(self._seed, range(count)))
        rng = np.random.default_rng(self._seed("points"))
        points = self._mover.propose(self.domain, rng)
        return points, [self._seed(0)] * len(points)

    @np.errstate(over="ignore", invalid="ignore")
    def learn(self, points: np.ndarray, values: np.ndarray) -> None:
        values = np.where(np.isfinite(values), values, np.nan)
        self.batches += 1
        self.spent += len(values)
        self.failures += int(np.isnan(values).sum())
        if self.stage == "contest":
            entrants = points[: verdict.CANDIDATES]
            winner, fault = verdict.judge(
                self.domain, entrants, values.reshape(-1, verdict.CANDIDATES)
            )
            self.answer, self.fault, self.stage = entrants[winner], self.fault or fault, "estimate"
        elif self.stage == "estimate":
            self.value, self.error = verdict.mean_and_error(values)
            self.fault, self.stage = self._last_fault(), "done"
        else:
            self._move(points, values)
            self._choose_stage()

    def _move(self, points: np.ndarray, values: np.ndarray) -> None:
        if not np.isnan(values).all():
            self.highest_value = max(self.highest_value, float(np.nanmax(values)))
            if values[best := np.nanargmin(values)] < self.lowest_value:
                self.lowest, self.lowest_value = points[best], float(values[best])
        self._mover.learn(self.domain, points, values)
        if self.stage == "descent" and self.descent.steps and not np.isnan(values[0]):
            shares = weighted_share(self.descent.steps, _POWERS)
            self.averages = self.averages + shares * (self.descent.last_good - self.averages)
            self.answer = self.domain.project(self.averages[1])
            earlier = np.nan_to_num(self.value, nan=values[0])
            self.value = float(earlier + shares[1, 0] * (values[0] - earlier))
        elif self.polish and self.stage == "polish" and not self.polish.has_noise:
            self.answer, self.value = self.polish.point, self.polish.value

    def _choose_stage(self) -> None:
        left = self.budget - self.spent - self._rounds * verdict.CANDIDATES - self._replications
        if self.polish and self.polish.has_noise:
            self.polish, self.stage = None, "descent"
        elif self.may_polish and self.spent >= _POLISH_FROM * self.budget:
            self.may_polish = False
            if np.isfinite(self.lowest_value):
                width = np.abs(self.lowest - self.averages[0]) + 0.05 * self.domain.scale()
                self.polish, self.stage = Polish(self.lowest, self.lowest_value, width), "polish"
        reach = _RUNAWAY * self.domain.scale()
        if not (np.abs(self._mover.point - self.domain.start) < reach).all():
            self.fault = "The function falls without end: it has no minimum. Bound it."
        if self.fault or left < self._mover.batch_size or (self.polish and self.polish.is_settled):
            self.stage = "contest"

    def _last_fault(self) -> str:
        if np.isnan(self.value):
            return "The function gave no finite value at x. Start where it is defined."
        if self.lowest_value == self.highest_value:
            return "The function never changed. Start elsewhere, or give bounds to show its scale."
        return self.fault

    def _candidates(self) -> np.ndarray:
        averages = self.averages
        if self.polish:
            averages = np.vstack([self.polish.point, self.polish.point])
        return verdict.candidates(self.domain, averages, self.lowest)

    @property
    def _mover(self) -> Polish | CoordinateDescent | DirectionDescent:
        return self.polish or self.descent

    @property
    def _rounds(self) -> int:
        return min(max(self.budget // 125, 2), 200)

    @property
    def _replications(self) -> int:
        return min(max(self.budget // 40, 4), 1000)

    def _seed(self, stream: int | str) -> int:
        return derive_seed(self.seed, self.batches, stream)
