"""Minimisation in which the user runs the evaluations."""

import copy
import math
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from torchsa.core.arrays import as_array
from torchsa.core.checks import check_count, check_flag, check_number
from torchsa.core.streams import resolve_seed
from torchsa.running.history import Rows, record, with_history
from torchsa.saving.checkpoints import encode, stamp
from torchsa.saving.interrupts import uninterrupted
from torchsa.saving.saved_state import (
    Checkpointed,
    Fields,
    check_fields,
    migration,
    saved_fields,
    state_dict_attributes,
)
from torchsa.solve.loop import check_resumable, new_result, of_another_search
from torchsa.solve.minimize import constants as c
from torchsa.solve.minimize.earlier import as_calls
from torchsa.solve.minimize.journal import Journal
from torchsa.solve.minimize.ledger import CallBatch
from torchsa.solve.minimize.search import Legacy, MinimumOptions
from torchsa.solve.minimize.variables import Variables

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


class AskTell(Checkpointed):
    """The method of `minimize`, for evaluations that you run yourself: on a cluster, or in a lab.

    Args:
        x0: The start: a number, a vector, or a dict of numbers, arrays and choices by name.
        budget: The most evaluations to ask for, at least 30 plus twice the variables.
        bounds: A `(low, high)` pair for each variable or one for all, with `None` for no bound,
            or `scipy.optimize.Bounds`, or a dict of pairs by name.
        integrality: Which variables are whole numbers: one bool, one for each, or their names.
        choices: By name, the values of each variable that has no order. They may be any objects.
        constraints: One or more of SciPy's `LinearConstraint`, which every point meets.
        limits: A `(low, high)` pair for the mean of each output that `tell` gets after the cost.
        earlier: `(points, values)` of runs that were made before. They cost no budget.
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
        {"problem": "_domain", "terms": "_terms", "search": "_journal", "history": "_history"}
    )
    _checkpointed_parts = ("search",)

    def __init__(
        self,
        x0: Any,
        *,
        budget: int,
        bounds: Any = None,
        integrality: Any = None,
        choices: Any = None,
        constraints: Any = None,
        limits: Any = None,
        earlier: Any = None,
        robust: bool = False,
        level: float = 0.95,
        parallel: int = 1,
        seed: int | None = None,
    ) -> None:
        budget, parallel = check_count("budget", budget), check_count("parallel", parallel)
        robust, level = check_flag("robust", robust), check_number("level", level, above=0, below=1)
        self._variables = found = Variables(x0, bounds, integrality, constraints, limits, choices)
        self._domain, self._terms = np.array(found.domain), found.terms
        past, size = as_calls(earlier, found), found.space.region.size
        if budget < (least := max(30 + 2 * size, c.LEAST_BATCHES * parallel)):
            raise ValueError(
                f"Invalid budget={budget} for {size} variables"
                f"{f' and {parallel=}' * (parallel > 1)}. Use at least {least}; a noisy function "
                "wants 60 or more for each."
            )
        options = MinimumOptions(budget, resolve_seed(seed), parallel, robust, level)
        self._journal = Journal(found.space, found.settings, options, Legacy(past))
        self._history: Rows = []

    @migration(from_format=1)
    def _add_terms_and_history(self, fields: Fields) -> None:
        fields.update(terms={"integrality": [], "constraints": [], "limits": []}, history=[])

    @migration(from_format=2)
    def _add_names(self, fields: Fields) -> None:
        fields["terms"] = fields["terms"] | {"names": [], "choices": []}

    @property
    def budget(self) -> int:
        """The most evaluations that it asks for."""
        return self._journal.options.budget

    @property
    def done(self) -> bool:
        """Whether it has its answer."""
        return self._journal.pending is None

    def ask(self) -> tuple[Any, list[int]]:
        """The next points, and a seed for each. They stay the same until `tell`.

        The points are the rows of an array, or a list of dicts if `x0` is one. Those with equal
        seeds should share their random numbers, if they can.
        """
        (plans, seeds), variables = self._batch(), self._variables
        points = plans.copy() if variables.keys is None else list(map(variables.given, plans))
        return points, seeds.tolist()

    def tell(self, values: Any) -> None:
        """Take one value for each point of `ask`, in order. Give NaN for one that failed.

        With `limits`, a point's value is a row: its cost, and then its outputs.
        """
        count, width = len(self._batch().seeds), 1 + len(self._terms["limits"])
        values = as_array("values", values, finite=False)
        if values.shape != (count, width) and (width > 1 or values.shape != (count,)):
            wanted = "one number" if width == 1 else f"a row of the cost and {width - 1} outputs"
            raise ValueError(
                f"Invalid values of shape {values.shape}. Give {wanted} for each of the "
                f"{count} points of ask(), with NaN for one that failed."
            )
        with uninterrupted():
            self._journal.tell(values.reshape(count, width).copy())
            record(self._history, self._journal.search.ledger.spent, self._answer)

    def result(self) -> "OptimizeResult":
        """The answer so far, as `minimize` returns it."""
        result, variables = with_history(self._answer(), self._history), self._variables
        if variables.keys is not None:
            plan, held = self._journal.search.answer, variables.by_name(result.at_bound)
            flags = {key: part if part.ndim else bool(part) for key, part in held.items()}
            result.update(x=variables.given(plan), at_bound=flags, names=list(variables.names))
        return result

    def state_dict(self) -> dict[str, Any]:
        """The whole state, in tensors and primitives. It may be taken between `ask` and `tell`."""
        return stamp("AskTell") | encode(saved_fields(self), "state")

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume bit for bit, with the seed of `state_dict`, or raise and stay unchanged."""
        self._resume(state_dict, may_extend=False)

    def _answer(self) -> "OptimizeResult":
        search, variables, count = self._journal.search, self._variables, len(self._terms["limits"])
        numeric, unknown = slice(len(variables.names)), (-math.inf, math.inf)
        result = new_result(
            x=search.answer[numeric].copy(),
            at_bound=variables.space.at_bound(search.answer)[numeric],
            fun=search.value,
            fun_stderr=math.nan,
            fun_interval=unknown,
            improvement=math.nan,
            improvement_interval=unknown,
            level=self._journal.options.level,
            nfev=search.ledger.spent,
            nit=search.ledger.batches,
            success=False,
            message="The search is under way.",
        )
        if count:
            blank = np.full((2, count), np.nan)
            result.update(outputs=blank[0], outputs_stderr=blank[1], binding=np.zeros(count, bool))
        result.update(copy.deepcopy(search.figures or {}))
        return result

    def _resume(self, state_dict: Any, may_extend: bool, seed: int | None = None) -> None:
        attributes = state_dict_attributes(self, state_dict, "AskTell")
        saved, own = attributes["_journal"], self._journal.options
        for option, field in (("robust", "is_robust"), ("parallel", "parallel")):
            if getattr(saved, field) != getattr(own, field):
                raise of_another_search(option, getattr(saved, field))
        if saved.budget != own.budget and not may_extend:
            raise of_another_search("budget", saved.budget)
        check_resumable(saved.budget, own.budget, saved.seed, seed)
        saved.reopen(own.budget)
        vars(self).update(attributes)

    def _blank_part(self, name: str, fields: Fields) -> Journal:
        # Before the search is rebuilt, which needs arrays that fit this problem.
        check_fields(self, fields["terms"], self._terms)
        for term in ("names", "choices"):
            if (saved := fields["terms"][term]) != self._terms[term]:
                raise of_another_search(term, saved or None)
        if not np.array_equal(fields["problem"], self._domain):
            start, low, high = fields["problem"]
            raise of_another_search("x0", f"{start} and bounds from {low} to {high}")
        for term, value in self._terms.items():
            if (saved := fields["terms"][term]) != value:
                raise of_another_search(term, saved or None)
        return self._journal

    def _batch(self) -> CallBatch:
        if (batch := self._journal.pending) is None:
            raise RuntimeError("The search is done. Read result(), and loop `while not done`.")
        return batch
