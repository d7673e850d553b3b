"""Minimisation in which the user runs the evaluations."""

from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from torchsa.core.arrays import as_array
from torchsa.core.checkpoints import encode, stamp
from torchsa.core.checks import check_count, check_flag, check_number
from torchsa.core.interrupts import uninterrupted
from torchsa.core.saved_state import (
    Checkpointed,
    Fields,
    check_fields,
    migration,
    saved_fields,
    state_dict_attributes,
)
from torchsa.core.streams import resolve_seed
from torchsa.running.history import Rows, record, with_history
from torchsa.solve.loop import check_resumable, of_another_search
from torchsa.solve.minima.budget import least_budget
from torchsa.solve.minima.problem import Problem
from torchsa.solve.minima.report import result_of
from torchsa.solve.minima.search import Batch, MinimumSearch

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


class AskTell(Checkpointed):
    """The method of `minimize`, for evaluations that you run yourself: on a cluster, or in a lab.

    Args:
        x0: The start: a number or a vector.
        budget: The most evaluations to ask for, at least 30 plus twice the variables.
        bounds: A `(low, high)` pair for each variable or one for all, with `None` for no bound,
            or `scipy.optimize.Bounds`.
        integrality: Which variables are whole numbers: one bool, or one for each.
        constraints: One or more of SciPy's `LinearConstraint`, which every point meets.
        limits: A `(low, high)` pair for the mean of each output that `tell` gets after the cost.
        robust: Whether rare wild values are faults of measurement, and not costs.
        level: The chance that each of the result's intervals covers its value.
        parallel: Every batch but the last has a multiple of so many points.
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
        {"problem": "_domain", "terms": "_terms", "search": "_search", "history": "_history"}
    )
    _checkpointed_parts = ("search",)

    def __init__(
        self,
        x0: Any,
        *,
        budget: int,
        bounds: Any = None,
        integrality: Any = None,
        constraints: Any = None,
        limits: Any = None,
        robust: bool = False,
        level: float = 0.95,
        parallel: int = 1,
        seed: int | None = None,
    ) -> None:
        budget, parallel = check_count("budget", budget), check_count("parallel", parallel)
        robust = check_flag("robust", robust)
        self._level = check_number("level", level, above=0, below=1)
        self._problem = problem = Problem(x0, bounds, integrality, constraints, limits)
        self._domain, self._terms = np.array(problem.domain), problem.terms
        dimension = len(problem.region.box.start)
        if budget < (least := least_budget(dimension, parallel)):
            raise ValueError(
                f"Invalid budget={budget} for {dimension} variables"
                f"{f' and {parallel=}' * (parallel > 1)}. Use at least {least}; a noisy function "
                "wants 100 or more for each."
            )
        self._search = MinimumSearch(problem.region, budget, resolve_seed(seed), parallel, robust)
        self._asked: Batch | None = None
        self._history: Rows = []

    @migration(from_format=1)
    def _add_terms_and_history(self, fields: Fields) -> None:
        fields.update(terms={"integrality": [], "constraints": [], "limits": []}, history=[])

    @property
    def budget(self) -> int:
        """The most evaluations that it asks for."""
        return self._search.budget

    @property
    def done(self) -> bool:
        """Whether it has its answer."""
        return self._search.is_done

    def ask(self) -> tuple[np.ndarray, list[int]]:
        """The next points, one a row, and a seed for each. They stay the same until `tell`.

        Points with equal seeds should share their random numbers, if they can.
        """
        batch = self._batch()
        return self._problem.variables(batch.points), list(batch.seeds)

    def tell(self, values: Any) -> None:
        """Take one value for each point of `ask`, in order. Give NaN for one that failed.

        With `limits`, a point's value is a row: its cost, and then its outputs.
        """
        batch, width = self._batch(), 1 + len(self._terms["limits"])
        values, count = as_array("values", values, finite=False), len(batch.points)
        if values.shape != (count, width) and (width > 1 or values.shape != (count,)):
            wanted = "one number" if width == 1 else f"a row of the cost and {width - 1} outputs"
            raise ValueError(
                f"Invalid values of shape {values.shape}. Give {wanted} for each of the "
                f"{count} points of ask(), with NaN for one that failed."
            )
        with uninterrupted():
            self._search.learn(batch, values.reshape(count, width))
            self._asked = None
            record(self._history, self._search.spent, self._answer)

    def result(self) -> "OptimizeResult":
        """The answer so far, as `minimize` returns it."""
        return with_history(self._answer(), self._history)

    def state_dict(self) -> dict[str, Any]:
        """The whole state, in tensors and primitives. It may be taken between `ask` and `tell`."""
        return stamp("AskTell") | encode(saved_fields(self), "state")

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume bit for bit, with the seed of `state_dict`, or raise and stay unchanged."""
        self._resume(state_dict, may_extend=False)

    def _answer(self) -> "OptimizeResult":
        return result_of(self._search, self._problem, self._level)

    def _resume(self, state_dict: Any, may_extend: bool, seed: int | None = None) -> None:
        attributes = state_dict_attributes(self, state_dict, "AskTell")
        saved, own = attributes["_search"], self._search
        if saved.budget != own.budget and not may_extend:
            raise of_another_search("budget", saved.budget)
        check_resumable(saved.budget, own.budget, saved.seed, seed)
        if saved.budget < own.budget:
            saved.extend(own.budget)
        vars(self).update(attributes, _asked=None)

    def _blank_part(self, name: str, fields: Fields) -> MinimumSearch:
        # Before the search is rebuilt, which needs arrays that fit this problem.
        if not np.array_equal(fields["problem"], self._domain):
            start, low, high = fields["problem"]
            raise of_another_search("x0", f"{start} and bounds from {low} to {high}")
        check_fields(self, fields["terms"], self._terms)
        for term, value in self._terms.items():
            if (saved := fields["terms"][term]) != value:
                raise of_another_search(term, saved or None)
        return MinimumSearch(self._problem.region, self.budget, seed=0)

    def _check_loaded(self, attributes: Fields) -> None:
        for option, field in (("robust", "is_robust"), ("parallel", "parallel")):
            if (saved := getattr(attributes["_search"], field)) != getattr(self._search, field):
                raise of_another_search(option, saved)

    def _batch(self) -> Batch:
        if self.done:
            raise RuntimeError("The search is done. Read result(), and loop `while not done`.")
        self._asked = self._asked or self._search.propose()
        return self._asked
