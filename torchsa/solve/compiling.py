"""Whether a door's objective runs on the tape, and the checks that it must pass to stay there."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsa.core.lines import definition_line
from torchsa.core.modules import repeated_runs
from torchsa.core.pairing import Pairing, paired
from torchsa.core.schedules import value_at
from torchsa.core.streams import derive_seed
from torchsa.core.torch_internals import is_transformed
from torchsa.estimators.auto import Auto
from torchsa.estimators.base import GradientEstimator
from torchsa.estimators.call import Call, Objective
from torchsa.estimators.differences.base import PerturbingEstimator
from torchsa.estimators.methods.flips import LEAST_ROWS
from torchsa.estimators.pathwise import Pathwise
from torchsa.estimators.simulation import simulating_part
from torchsa.estimators.taping.check import CHECKED_ROWS, check
from torchsa.estimators.taping.objective import TapedObjective
from torchsa.simulation.tape import table as ops
from torchsa.simulation.tape.graph import ROWS, CannotCompile

# A call's tables hold at most so many numbers, and it has at most so many times torch's rows.
_MOST_NUMBERS, _LARGER = 2**23, 4
# In a gradient, one of torch's operations takes as long as so many nodes do for one row. And each
# entry that it computes takes as long as so many, unless that is a term of a product of matrices.
_OPERATION, _ENTRY = 20_000, 2
# A model with jumps takes at least about so many replays in torch.
_REPLAYS = 2
# Recording and checking may take at most this share of a budget.
_MOST_SHARE = 0.25
_CHECKS = ROWS + 2 * CHECKED_ROWS + 2 * LEAST_ROWS


class Compilation:
    """A door's objective, on the tape if that is right and faster.

    Attributes:
        reason: Why it runs in torch, or `None`.
        loss: The same, if the model has been tried on the tape.
    """

    def __init__(
        self,
        objective: Objective,
        params: list[Tensor],
        estimator: GradientEstimator,
        batch: int | None,
        budget: int,
        is_wanted: bool,
        inputs: Sequence[Tensor] = (),
    ) -> None:
        self._objective, self._params, self._batch = objective, params, batch
        self._estimator, self._inner = estimator, simulating_part(estimator)
        self._read = [*params, *inputs]  # Inputs move too, though they get no gradient.
        self._tape: TapedObjective | None = None
        self.loss: str | None = None
        self._reason = self._obstacle(budget) if is_wanted else "The call has compile=False."

    @property
    def reason(self) -> str | None:
        if self._tape is not None and self._tape.fault:
            self._give_up(self._tape.fault)
        return self._reason

    def lose(self, reason: str) -> None:
        """Go on in torch."""
        self._tape, self._reason, self.loss = None, reason, reason

    @property
    def tape(self) -> TapedObjective | None:
        return None if self.reason else self._tape

    def fields(self) -> dict[str, Any]:
        """For a result."""
        return {"compiled": self.reason is None, "compiled_reason": self.reason}

    def most_rows(self, usual: int) -> int:
        """Those of a call, for the memory."""
        if (tape := self.tape) is None:
            return usual
        return min(max(_MOST_NUMBERS // tape.row_size, tape.program.code.lanes), _LARGER * usual)

    def begin(self, rows: float, joins_steps: bool) -> int:
        """Record and check the objective, for calls of about so many rows. It counts its own."""
        if self._reason:
            return 0
        inner = self._inner
        horizon = None if inner.horizon is None else value_at(inner.horizon, inner.calls + 1)
        call = Call(1, 0, 0, ROWS, horizon, self._batch, inner.sampling, False, {})
        try:
            tape = TapedObjective(self._objective, self._read, call, isinstance(inner, Auto))
            self._refuse_unsuited(tape, min(rows, _MOST_NUMBERS / tape.row_size), joins_steps)
        except Exception as error:  # If the fault is the model's own, torch will meet it too.
            self._give_up(error)
            return ROWS
        self._tape = tape
        return ROWS + self.check()

    def check(self) -> int:
        """Give up the tape unless torch agrees with it here. It returns the rows it ran."""
        if (tape := self.tape) is None:
            return 0
        try:
            check(tape)
        except Exception as error:
            self._give_up(error)
        return CHECKED_ROWS

    def inspect(self, pairing: Pairing) -> None:
        """Show the guards a run in torch, at the pairing's cost. They see nothing of the tape."""
        tape = self.tape
        if tape is None or tape.is_transparent or isinstance(self._inner, PerturbingEstimator):
            return
        own = Pairing(derive_seed(pairing.key, "guards"), True, pairing.pooled, LEAST_ROWS)
        own.tape, own.is_inspection = tape, True
        with paired(own), torch.enable_grad(), repeated_runs([]) as buffers:
            self._inner.simulate(self._objective, batch=self._batch)  # type: ignore[call-arg]
            buffers.restore()
        pairing.evaluations += own.evaluations
        pairing.has_corners |= own.has_corners

    def _obstacle(self, budget: int) -> str | None:
        inner = self._inner
        if not isinstance(inner, Auto | Pathwise | PerturbingEstimator):
            return f"{type(inner).__name__} does not run on the tape."
        if isinstance(inner, Auto) and inner.methods:
            return "The tape does not take Auto's methods."
        if is_transformed(own_modes=0):
            return "Autocast or a transform must see every operation."
        if _MOST_SHARE * budget < _CHECKS:
            return "The budget is too small to repay the tape's checks."
        return None

    def _refuse_unsuited(self, tape: TapedObjective, rows: float, joins_steps: bool) -> None:
        program, inner = tape.program, self._inner
        if tape.has_counts and not (
            isinstance(inner, PerturbingEstimator) and inner.perturbs(self._params)
        ):
            raise CannotCompile("has a discrete draw that a parameter moves")
        if tape.columns.has_shared_roundings and joins_steps and inner is not self._estimator:
            raise CannotCompile("rounds a parameter under a risk measure")
        lanes, shared = program.code.lanes, program.code.shared
        nodes = (len(program) - shared) * max(rows, lanes) + shared * lanes
        entries = (len(program) - shared - program.count(ops.MULADD)) * rows
        runs = 1 + min(len(tape.columns) + tape.contrast_sites.shape[1], _REPLAYS)
        if nodes > runs * (_OPERATION * tape.operations + _ENTRY * entries):
            raise CannotCompile("is mostly products of matrices, which torch does faster")

    def _give_up(self, error: Exception) -> None:
        line = getattr(error, "line", None) or definition_line(self._objective)
        is_clause = isinstance(error, CannotCompile)
        clause = error if is_clause else f"raised {type(error).__name__} while it was recorded"
        self.lose(f"At {line} the objective {clause}.")
