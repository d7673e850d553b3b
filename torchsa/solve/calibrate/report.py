"""A run of `calibrate` as a result for the user."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from torchsa.core.statistics import ratio, student_quantile
from torchsa.solve.calibrate import constants as c
from torchsa.solve.calibrate.descent import Progress
from torchsa.solve.calibrate.observed import Observed
from torchsa.solve.calibrate.pool import Pool
from torchsa.solve.minimize.variables import Variables

_LISTED = 8


class FitReport:
    """`params` are the tensors of a torch model, whose results stay flat."""

    def __init__(
        self, variables: Variables, observed: Observed, level: float, params: dict[str, Tensor]
    ) -> None:
        self._variables, self._observed, self._level = variables, observed, level
        self.names, self._params = variables.names, params

    def of(self, now: Progress, pool: Pool | None, is_done: bool) -> Any:
        from torchsa.solve.calibrate.result import Calibration  # Slow to import.

        point = now.point
        observed, size, (_, low, high) = self._observed, len(point), self._variables.domain
        slack = c.ROUNDINGS * np.finfo(np.float32).eps * np.abs(point) * bool(self._params)
        at_bound = self._variables.domain.room(point) <= slack
        cov, data, is_identified = np.zeros((size, size)), np.zeros((size, size)), at_bound & False
        misfit, spare, p_value, reach = math.nan, 0, math.nan, math.inf
        if pool and is_done:
            misfit, spare, p_value = pool.test(~at_bound, now.tail)
        if pool and now.is_settled:
            (cov, data), is_identified = pool.covariances(), pool.is_identified()
            reach = student_quantile(self._level, pool.freedom)
        shares = np.where(is_identified, 1 - ratio(data.diagonal(), cov.diagonal()), np.nan)
        cov = np.where(np.outer(is_identified, is_identified), cov, np.nan)
        stderr = np.where(is_identified, np.sqrt(cov.diagonal()), np.inf)
        np.fill_diagonal(cov, stderr**2)
        ends = (point + sign * reach * stderr for sign in (-1, 1))
        unknown = np.full(observed.size, np.nan)
        result = Calibration(
            x=point.copy(),
            names=self.names,
            stderr=stderr,
            cov=cov,
            interval=tuple(np.where(is_identified, end.clip(low, high), end) for end in ends),
            level=self._level,
            at_bound=at_bound,
            simulation_share=shares,
            fun=pool.misfit if pool and math.isnan(misfit) else misfit,
            dof=spare,
            p_value=p_value,
            statistics=observed.names,
            observed=observed.mean.copy(),
            simulated=pool.mean if pool else unknown,
            statistics_stderr=pool.errors if pool else unknown,
            params=self._params,
        )
        fault = self._fault(result, pool, now) if is_done else "The search is under way."
        result.update(success=not fault, message=fault or self._success(result))
        if is_done and now.failing > c.REJECTED:
            result.message += (
                f" {now.failing:.0%} of the runs there were not finite, and were left out."
            )
        return result

    def by_name(self, result: Any) -> Any:
        """With dicts like the user's start, if that was one."""
        variables = self._variables
        if variables.keys is not None and not self._params:

            def named(vector: np.ndarray) -> dict[Any, Any]:
                parts = variables.by_name(vector).items()
                return {key: part if part.ndim else part.item() for key, part in parts}

            fields = "x", "stderr", "at_bound", "simulation_share"
            result.update({name: named(result[name]) for name in fields})
            result.update(interval=tuple(map(named, result.interval)))
        return result

    def _fault(self, result: Any, pool: Pool | None, now: Progress) -> str:
        if pool is None:
            return "The budget ran out in the first round. Raise it."
        if not pool.moves.size:
            return (
                "The statistics show no slope here. Start where they change with the parameters, "
                "and see that the model can reach the data at all."
            )
        faults, is_rejected = [], result.p_value < c.REJECTED
        gaps = np.abs(ratio(result.simulated - result.observed, result.statistics_stderr))
        worst = f"It misses {result.statistics[gaps.argmax()]!r} most."
        is_tabled = self._observed.units > c.LEAST_ROWS and self._observed.cov is None
        if is_tabled and now.is_near and not 1 / c.UNLIKE < pool.spread < c.UNLIKE:
            faults.append(
                f"A replication has {pool.spread:.2g} times the variance of a row of the data, so "
                "the errors cannot be trusted. Simulate one row in each, or pass cov=."
            )
        if not (now.is_settled or (is_rejected and now.is_stalled)):
            far = f" {worst} The model or the data may also be wrong." * is_rejected
            return " ".join(
                [*faults, f"The fit was still moving. Raise the budget, or start nearer.{far}"]
            )
        if is_rejected:
            faults.append(
                f"The model cannot reproduce the data (p = {result.p_value:.2g}), and this is its "
                f"best fit so far. {worst} Change the model"
                f"{', widen the bounds' * bool(result.at_bound.any())}, or try another start."
            )
        loose = [name for name, error in zip(self.names, result.stderr) if error == math.inf]
        if loose and now.is_settled:
            more = f" and {len(loose) - _LISTED} more" * (len(loose) > _LISTED)
            faults.append(
                f"The statistics do not pin down {', '.join(map(repr, loose[:_LISTED]))}{more}. "
                "Add statistics that do, or hold a parameter fixed. If their slopes may only be "
                "lost in the noise, raise the budget."
            )
        return " ".join(faults)

    def _success(self, result: Any) -> str:
        held = [name for name, is_held in zip(self.names, result.at_bound) if is_held]
        found = f"Found a fit{f', with {held[:_LISTED]} on a bound' * bool(held)}."
        if result.p_value > 1 - c.LOST and result.dof > 1 and self._observed.units == 1:
            found += (
                " It is closer than its noise allows: does a replication simulate all the data?"
            )
        if (share := result.simulation_share.max()) < c.WORTH_MORE:
            return f"{found} Its errors are the data's, so more budget would not narrow them."
        return (
            f"{found} The simulation makes up to {share:.0%} of a variance, so more budget, and "
            "not more data, would narrow its errors."
        )
