"""How `optimize` divides its budget: between the search and the verdict, and among the calls."""

import math

from torchsa.estimators.base import GradientEstimator
from torchsa.estimators.simulation import simulating_part
from torchsa.inference.gauge import MOST_ROWS
from torchsa.optim.newton.units import Units
from torchsa.saving.saved_state import Checkpointed
from torchsa.solve.checking import least_rows
from torchsa.solve.verdict.trial import LEAST_BUDGET

# A search makes about so many calls, and so many more for each coordinate, up to so many. Each
# call has a fixed cost in time, and the metric needs a few for each coordinate.
_CALLS, _CALLS_EACH, _MOST_CALLS = 440, 12, 1800
# A network's metric is a few small factors, which are fitted sooner.
_MOST_NETWORK_CALLS = 1200
# Beside so many replications that cost is small, so a large budget buys more calls.
_LARGE_CALL = 1000
# A first answer needs so many, with so many more for each coordinate, up to so many.
_FEWEST_CALLS, _FEWEST_CALLS_EACH, _MOST_FEWEST_CALLS = 40, 4, 240
# Calls grow as this + (the share that is spent)^⅔, and so with the square of the time. The way in
# is then cheap, and the average has little noise to bias it. The second number is the mean of the
# inverse of that, over the budget.
_FIRST_SIZE, _MEAN_INVERSE = 0.06, 2.02
# The verdict's share of the budget: for a smooth cost, and where values must settle the last step.
_VERDICT_SHARE, _DISCRETE_SHARE = 0.09, 0.3
# The price of a call is not known until one has run without the guards.
UNPRICED_STEPS = 3
# A step makes at most so many calls, and their replays may be so much dearer than usual.
_STEP_CALLS, _MARGIN = 3, 1.25
# With a tolerance the budget is a cap, and calls are sized for so many times the work so far.
_HORIZON = 4
# It does not stop before so many times the root of the budget, or this share of it if that is less.
# A cost that has not come yet leaves no trace, and a larger budget says that rarer ones matter.
_PATIENCE, _MOST_PATIENCE = 30, 0.1


class Schedule(Checkpointed):
    """Counts the replications, and sizes the next call.

    Attributes:
        spent: The replications run so far.
        begun: Those that are not the present search's.
        price: Those that a call runs for each of its own, with its replays.
        checked_price: The same for a call that runs the guards too.
    """

    checkpointed = ("spent", "begun", "price", "checked_price")

    def __init__(
        self, budget: int, units: Units, estimator: GradientEstimator, has_tolerance: bool
    ) -> None:
        self.budget, self._size, self._has_tolerance = budget, len(units.sizes), has_tolerance
        self._most_calls = _MOST_NETWORK_CALLS if units.is_network else _MOST_CALLS
        self._sampling = simulating_part(estimator).sampling
        self.least_rows, self.least_value_rows = least_rows(estimator)
        self.most_rows = MOST_ROWS
        self.spent, self.begun, self.price, self.checked_price = 0, 0, 1.0, 1.0

    @property
    def patience(self) -> float:
        return min(_PATIENCE * math.sqrt(self.budget), _MOST_PATIENCE * self.budget)

    def horizon(self) -> float:
        """The work that the run is now expected to do in all."""
        ahead = _HORIZON * max(self.spent, self.patience)
        return min(ahead, self.budget) if self._has_tolerance else self.budget

    def spare(self) -> int:
        """The replications that are left before the verdict's."""
        return self.budget - self.reserve(self.budget, False) - self.spent

    def least_work(self, price: float) -> int:
        """That of a first answer, from calls that run so many replications for each of theirs."""
        calls = min(_FEWEST_CALLS + _FEWEST_CALLS_EACH * self._size, _MOST_FEWEST_CALLS)
        return math.ceil(self.least_rows * calls * price)

    def check(self) -> None:
        least = self.least_work(self.price) + self.reserve(0, False)
        if self.budget < least:
            raise ValueError(
                f"Invalid budget={self.budget:,} for {self._size:,} coordinates of this model, "
                f"which need {least:,} replications for a first answer. Raise the budget, or pass "
                "fewer params."
            )

    def reserve(self, work: float, is_discrete: bool) -> int:
        """The verdict's replications, out of so many in all."""
        share = _DISCRETE_SHARE if is_discrete else _VERDICT_SHARE
        return max(int(share * work), LEAST_BUDGET * self.least_value_rows)

    def calls(self, work: int) -> float:
        """About how many a search makes with so many replications."""
        return min(max(_CALLS + _CALLS_EACH * self._size, work / _LARGE_CALL), self._most_calls)

    def rows(self, end: int, steps: int) -> int:
        """The replications of the next step's calls, or 0 if it might pass `end`."""
        done, whole = self.spent - self.begun, end - self.begun
        if self._has_tolerance:
            whole = min(whole, _HORIZON * max(done, math.ceil(self.patience)))
        calls = self.calls(whole)
        growth = _FIRST_SIZE + (done / max(whole, 1)) ** (2 / 3)
        wanted = _MEAN_INVERSE * growth * whole / (calls * self.price) * (steps >= UNPRICED_STEPS)
        dearest = _MARGIN * ((_STEP_CALLS - 1) * self.price + max(self.price, self.checked_price))
        affordable = (end - self.spent) / dearest
        # The last few are left to the verdict, since small calls would only add noise.
        if affordable < max(self.least_rows, min(wanted, self.most_rows) / 2):
            return 0
        return self.granted(max(min(wanted, affordable), self.least_rows))

    def granted(self, rows: float) -> int:
        """The most replications, up to `rows`, that one call can have under this sampling."""
        rows = int(min(rows, max(self.most_rows, self.least_rows)))
        if self._sampling == "sobol":
            return 2 ** int(math.log2(rows))
        return rows - rows % 2 if self._sampling == "antithetic" else rows

    def count(self, replications: float, rows: int, is_checked: bool) -> None:
        """One call of the search."""
        self.spent += round(replications)
        if is_checked:
            self.checked_price = replications / rows
        else:  # Replays vary by chance, so ten calls are averaged.
            self.price += (replications / rows - self.price) / (10 if self.price > 1 else 2)
