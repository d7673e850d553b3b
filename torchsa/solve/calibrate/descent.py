"""Gauss–Newton steps from one start, on samples that grow as the steps sink into their noise."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from torchsa.core.costs import SimulationError
from torchsa.solve.calibrate import constants as c
from torchsa.solve.calibrate.observed import Observed
from torchsa.solve.calibrate.pool import Bends, Pool, Round
from torchsa.solve.calibrate.probes import probe
from torchsa.solve.calibrate.sources import OutOfBudget, Source, TorchModel
from torchsa.solve.calibrate.steps import Steps, Stride
from torchsa.solve.domain import Domain


class Progress(NamedTuple):
    """Where the steps from one start have come to, as plain data.

    Attributes:
        axes, bends: The next probes, and what the last ones showed.
        work, slope_share: The replications of the next round, and the slopes' share of them.
        radius: The trust region's.
        rounds: Those that are pooled.
        is_near: Whether the approach is over, so that the statistics' correlations count.
        is_lost: Whether the last step was lost in the noise. If not, the pool starts afresh.
        is_settled: Whether that step came after the approach.
        is_stalled: Whether it could at best have removed a small share of the misfit.
        age: The rounds so far.
        tail: Some replications of the last rounds.
        failing: The share of the last one's that were not finite.
    """

    point: np.ndarray
    axes: np.ndarray
    tail: np.ndarray
    bends: tuple[np.ndarray, ...] | None = None
    work: float = 0.0
    slope_share: float = c.SLOPE_SHARE
    radius: float = 1.0
    rounds: tuple[tuple[Any, ...], ...] = ()
    is_near: bool = False
    is_lost: bool = False
    is_settled: bool = False
    is_stalled: bool = False
    age: int = 0
    failing: float = 0.0


def least_work(parameters: int, statistics: int) -> int:
    """That of a round: its mean, its slopes and a trial."""
    return 3 * c.LEAST_ROWS + c.ROWS_EACH * statistics + c.GROUPS * (2 * parameters + 1)


class Descent(NamedTuple):
    """What every round shares. It has no state of its own."""

    source: Source
    observed: Observed
    domain: Domain

    def begun(self, point: np.ndarray) -> Progress:
        sizes = np.where(point == 0, self.domain.scale(), np.abs(point))
        tail = np.zeros((0, self.observed.size))
        return Progress(self.source.rounded(point), np.diag(c.FIRST_PROBE * sizes), tail)

    def pool(self, now: Progress) -> Pool:
        rounds = [Round(*each) for each in now.rounds]
        bends = Bends(*now.bends) if now.bends else None
        freedom = sum(each.replications - 1 for each in rounds)
        is_near = now.is_near and freedom > self.observed.size + 2
        return Pool(rounds, now.point, self.observed, bends, is_near, self.source.rounding)

    def work(self, now: Progress) -> float:
        """That of the next round."""
        budget, least = self.source.budget, least_work(len(now.point), self.observed.size)
        wanted = np.clip(now.work, c.FIRST_SHARE * budget, c.MOST_SHARE * budget)
        return max(min(float(wanted), c.MOST_WORK), least)

    def round(self, now: Progress, work: float, stream: int, by_gradient: bool) -> Progress:
        source, point, share = self.source, now.point, now.slope_share
        now = now if now.rounds else now._replace(failing=self._failing(point, stream))
        least = (c.LEAST_ROWS + c.ROWS_EACH * self.observed.size) / (1 - now.failing)
        count, probes = int(max(work * (1 - share), least)), None
        # The slopes come first, so that the mean can take whatever they leave of a last round.
        if by_gradient and isinstance(source, TorchModel):
            slopes = source.gradients(point, (stream, "slopes"), share * work)
        else:
            fewest = c.GROUPS if not now.failing else c.LEAST_ROWS / (1 - now.failing)
            each = int(max(share * work / (2 * len(point) + 1), fewest))
            probes = probe(source, self.domain, point, now.axes, (stream, "slopes"), each)
            slopes = probes.jacobians, probes.rows
        count = max(min(count, source.budget - source.spent - 2 * c.LEAST_ROWS), int(least))
        rows = self._finite(source.runs([point], (stream, "mean"), count, False)[0], point)
        mean, cov = rows.mean(0), np.atleast_2d(np.cov((rows - rows[0]).T))
        kept = [each for each in now.rounds * now.is_lost if each[1] >= c.LEAST_POOLED * len(rows)]
        now = now._replace(
            rounds=(*kept, (point, len(rows), mean, cov, *slopes)),
            bends=(*probes.bends(source.rounding * np.abs(mean)),) if probes else None,
            tail=np.vstack([rows, now.tail[: c.TAIL_ROWS * now.is_lost]])[: c.TAIL_ROWS].copy(),
            failing=1 - len(rows) / max(count, len(rows)),
        )
        pool = self.pool(now)
        now = now._replace(axes=probes.next_axes(pool) if probes else now.axes, work=work)
        return self._stepped(now, pool, (stream, "trial"), count)

    def _stepped(self, now: Progress, pool: Pool, stream: Any, count: int) -> Progress:
        steps, (noise, data) = Steps(pool, now.point, self.domain), pool.noise()
        promise, size = steps.promise(), max(pool.moves.shape[1], 1)
        is_lost = promise <= c.NOISY * noise + c.NEGLIGIBLE * data / size
        is_stalled, stride = promise <= c.STALLED * pool.misfit, Stride(now.point, now.radius)

        def taken(steps: Steps, radius: float, share: float) -> Stride:
            return steps.take(
                self.source,
                radius,
                stream,
                int(max(share * count, c.LEAST_ROWS / (1 - now.failing))),
            )

        with suppress(OutOfBudget):
            if pool.faint.size and pool.is_missed:
                bold = Steps(pool, now.point, self.domain, bold=True)
                stride = taken(bold, max(now.radius, 1), c.TRIAL_SHARE)
            if stride.point is now.point:
                stride = taken(steps, now.radius, c.LATE_TRIAL_SHARE if is_lost else c.TRIAL_SHARE)
            else:
                is_lost = is_stalled = False
        growth = c.GROWTH if is_lost else c.CREEP if promise < c.CLEAR * noise else 1 / c.GROWTH
        has_arrived = is_stalled or promise <= c.NOISY * (min(noise, size) + data)
        is_known = len(pool.doubts) == len(now.point) and pool.doubts.max() < c.SLOPE_ERROR**2
        return now._replace(
            **stride._asdict(),
            # With no slope in sight, it is still the approach that must find one.
            is_near=bool(now.is_near or (has_arrived and pool.moves.size)),
            is_lost=bool(is_lost),
            is_settled=bool(is_lost and now.is_near),
            age=now.age + 1,
            is_stalled=bool(is_stalled),
            work=growth * now.work,
            slope_share=c.LATE_SLOPE_SHARE if is_known and is_lost else c.SLOPE_SHARE,
        )

    def _failing(self, point: np.ndarray, stream: int) -> float:
        """The share of a start's replications that are not finite. An error there is the user's."""
        for count in c.LEAST_ROWS * c.GROUPS ** np.arange(3):
            rows = self.source.runs([point], (stream, "start"), int(count), False)[0]
            if np.isfinite(rows).all(1).sum() >= c.LEAST_ROWS / 2:
                break
        return 1 - len(self._finite(rows, point)) / len(rows)

    def _finite(self, rows: np.ndarray, point: np.ndarray) -> np.ndarray:
        """The data's statistics exist, so they are compared with replications in which they do."""
        is_finite = np.isfinite(rows)
        if is_finite.all(1).sum() < max(c.DEFINED * len(rows), 2):
            name = self.observed.names[is_finite.sum(0).argmin()]
            raise SimulationError(
                f"The model's {name!r} is hardly ever finite at x={point.tolist()}. Start where it "
                "is, or give bounds within which it is."
            )
        return rows[is_finite.all(1)]
