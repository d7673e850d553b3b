"""Minimisation in which the user runs the evaluations."""

from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from torchsa.core.arrays import as_array
from torchsa.core.checkpoints import encode, stamp
from torchsa.core.checks import check_count
from torchsa.core.history import Rows, record, with_history
from torchsa.core.interrupts import uninterrupted
from torchsa.core.saved_state import (
    Checkpointed,
    Fields,
    migration,
    saved_fields,
    state_dict_attributes,
)
from torchsa.core.streams import resolve_seed
from torchsa.solve.domain import Domain, as_domain
from torchsa.solve.loop import new_result
from torchsa.solve.minima.search import MinimumSearch, least_budget

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


class AskTell(Checkpointed):
    """The method of `minimize`, for evaluations that you run yourself: on a cluster, or in a lab.

    Args:
        x0: The start: a number or a vector.
        budget: The most evaluations to ask for, at least 30 plus twice the variables.
        bounds: A `(low, high)` pair for each variable or one for all, with `None` for no bound,
            or `scipy.optimize.Bounds`.
        seed: The root of every stream. `None` draws it from torch's CPU generator.

    Examples:
        >>> import numpy as np
        >>> search = sa.AskTell([4.0], budget=300, seed=0)
        >>> while not search.done:
        ...     points, seeds = search.ask()
        ...     noise = [np.random.default_rng(seed).normal() for seed in seeds]
        ...     search.tell((points[:, 0] - 1) ** 2 + noise)
        >>> search.result().x.round(2)
        array([1.])
    """

    checkpointed = MappingProxyType(
        {"problem": "_problem", "search": "_search", "history": "_history"}
    )
    _checkpointed_parts = ("search",)

    def __init__(
        self, x0: Any, *, budget: int, bounds: Any = None, seed: int | None = None
    ) -> None:
        self._domain = as_domain(x0, bounds)
        self._problem = np.array(self._domain)
        self._is_free = self._domain.low < self._domain.high
        if not (dimension := int(self._is_free.sum())):
            raise ValueError(f"Invalid bounds={bounds!r}, which fix every variable. Widen one.")
        if check_count("budget", budget) < least_budget(dimension):
            raise ValueError(
                f"Invalid budget={budget} for {dimension} variables. Use at least "
                f"{least_budget(dimension)}; a noisy function wants 100 or more for each."
            )
        free = Domain(*(vector[self._is_free] for vector in self._domain))
        self._search = MinimumSearch(free, int(budget), resolve_seed(seed))
        self._asked: tuple[np.ndarray, list[int]] | None = None
        self._history: Rows = []

    @migration(from_format=1)
    def _start_history(self, fields: Fields) -> None:
        fields["history"] = []

    @property
    def budget(self) -> int:
        """The most evaluations that it asks for."""
        return self._search.budget

    @property
    def done(self) -> bool:
        """Whether it has its answer."""
        return self._search.stage == "done"

    def ask(self) -> tuple[np.ndarray, list[int]]:
        """The next points, one a row, and a seed for each. They stay the same until `tell`.

        Points with equal seeds should share their random numbers, if they can.
        """
        points, seeds = self._batch()
        return self._with_fixed(points), list(seeds)

    def tell(self, values: Any) -> None:
        """Take one value for each point of `ask`, in order. Give NaN for one that failed."""
        points, _ = self._batch()
        values = as_array("values", values, finite=False)
        if values.shape not in ((len(points),), (len(points), 1)):
            raise ValueError(
                f"Invalid values of shape {values.shape}. Give one number for each of the "
                f"{len(points)} points of ask(), with NaN for one that failed."
            )
        with uninterrupted():
            self._search.learn(points, values.reshape(-1))
            self._asked = None
            record(self._history, self._search.spent, self._answer)

    def result(self) -> "OptimizeResult":
        """The answer so far, as `minimize` returns it."""
        return with_history(self._answer(), self._history)

    def _answer(self) -> "OptimizeResult":
        search = self._search
        message = search.fault or "The search is complete."
        if not self.done:
            message = "The search is not complete. This is the answer so far."
        if search.failures:
            message += f" {search.failures:,} values were not finite, and were left out."
        return new_result(
            x=self._with_fixed(search.answer),
            at_bound=self._domain.room(self._with_fixed(search.answer)) <= 0,
            fun=search.value,
            fun_stderr=search.error,
            nfev=search.spent,
            nit=search.batches,
            success=self.done and not search.fault,
            message=message,
        )

    def state_dict(self) -> dict[str, Any]:
        """The whole state, in tensors and primitives. It may be taken between `ask` and `tell`."""
        return stamp("AskTell") | encode(saved_fields(self), "state")

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume bit for bit, with the seed of `state_dict`, or raise and stay unchanged."""
        vars(self).update(state_dict_attributes(self, state_dict, "AskTell"), _asked=None)

    def _blank_part(self, name: str, fields: Fields) -> MinimumSearch:
        return MinimumSearch(self._search.domain, self.budget, seed=0)

    def _check_loaded(self, attributes: Fields) -> None:
        problem, budget = attributes["_problem"], attributes["_search"].budget
        if not np.array_equal(problem, self._problem) or budget != self.budget:
            start, low, high = problem
            raise ValueError(
                f"The checkpoint is of a search with x0={start}, bounds from {low} to {high} and "
                f"budget={budget}. Build the AskTell with those, then load."
            )

    def _batch(self) -> tuple[np.ndarray, list[int]]:
        if self.done:
            raise RuntimeError("The search is done. Read result(), and loop `while not done`.")
        self._asked = self._asked or self._search.propose()
        return self._asked

    def _with_fixed(self, points: np.ndarray) -> np.ndarray:
        whole = np.tile(self._domain.start, (*points.shape[:-1], 1))
        whole[..., self._is_free] = points
        return whole

    def _figures(self) -> dict[str, Any]:
        search = self._search
        return {
            "objective": search.value,
            "parameters/x": self._with_fixed(search.descent.point).tolist(),
            "average/x": self._with_fixed(search.answer).tolist(),
            "estimator/perturbation": np.asarray(search.descent.width).tolist(),
        }
