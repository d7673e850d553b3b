"""Gauss–Newton steps from one start, on samples that grow as the steps sink into their noise."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from torchsa.core.costs import SimulationError
from torchsa.solve.calibrate import constants as c
from torchsa.solve.calibrate.observed import Observed
from torchsa.solve.calibrate.pool import Bends, Pool, Round
from torchsa.solve.calibrate.probes import AxisProbes, probe
from torchsa.solve.calibrate.sizes import sizes_at
from torchsa.solve.calibrate.sources import OutOfBudget, Source, TorchModel
from torchsa.solve.calibrate.steps import Stride, TrustRegion
from torchsa.solve.domain import Domain


class Progress(NamedTuple):
    """Where the steps from one start have come to, as plain data.

    Attributes:
        sizes: The parameters', once the first round has found them.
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
    sizes: np.ndarray = np.zeros(0)
    axes: np.ndarray = np.zeros(0)
    tail: np.ndarray = np.zeros(0)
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

    @property
    def pooled(self) -> list[Round]:
        return [Round(*each) for each in self.rounds]

    @property
    def scale(self) -> np.ndarray:
        return np.maximum(self.sizes, np.abs(self.point))


def least_work(parameters: int, statistics: int) -> int:
    """That of a round: its mean, its slopes and a trial."""
    return 3 * c.LEAST_ROWS + c.ROWS_EACH * statistics + c.GROUPS * (2 * parameters + 1)


def _fewest_rows(failing: float) -> float:
    """Those of a probe, of which that share is lost."""
    return c.LEAST_ROWS / (1 - failing) if failing else c.GROUPS


class GaussNewton(NamedTuple):
    """What every round shares. It has no state of its own."""

    source: Source
    observed: Observed
    domain: Domain

    def pool(self, now: Progress) -> Pool:
        rounds = now.pooled
        bends = Bends(*now.bends) if now.bends else None
        freedom = sum(each.replications - 1 for each in rounds)
        is_near = now.is_near and freedom > self.observed.size + 2
        return Pool(rounds, now.point, self.observed, bends, is_near, self.source.rounding)

    def work(self, now: Progress) -> float:
        """That of the next round."""
        budget, least = self.source.budget, least_work(len(now.point), self.observed.size)
        wanted = max(now.work, c.FIRST_SHARE * budget, c.RARE_WORK * self.observed.kurtosis)
        return max(min(wanted, c.MOST_SHARE * budget, c.MOST_WORK), least)

    def round(self, now: Progress, work: float, stream: int, by_gradient: bool) -> Progress:
        source, point, share = self.source, now.point, now.slope_share
        now = now if now.rounds else self._begun(point, stream)
        least = (c.LEAST_ROWS + c.ROWS_EACH * self.observed.size) / (1 - now.failing)
        count, probes = int(max(work * (1 - share), least)), None
        # The slopes come first, so that the mean can take whatever they leave of a last round.
        if by_gradient and isinstance(source, TorchModel):
            slopes = source.gradients(point, (stream, "slopes"), share * work)
        else:
            probes = self._probed(now, now.axes, stream, share * work)
            slopes = probes.jacobians, probes.rows
        count = max(min(count, source.budget - source.spent - 2 * c.LEAST_ROWS), int(least))
        rows = self._finite(source.runs([point], (stream, "mean"), count, False)[0], point)
        mean, cov = rows.mean(0), np.atleast_2d(np.cov((rows - rows[0]).T))
        earlier = now.pooled if now.is_lost else []
        kept = [tuple(each) for each in earlier if each.replications >= c.LEAST_POOLED * len(rows)]
        now = now._replace(
            rounds=(*kept, (point, len(rows), mean, cov, *slopes)),
            bends=(*probes.bends(source.rounding * np.abs(mean)),) if probes else None,
            tail=np.vstack([rows, now.tail[: c.TAIL_ROWS * now.is_lost]])[: c.TAIL_ROWS].copy(),
            failing=1 - len(rows) / max(count, len(rows)),
        )
        pool, now = self.pool(now), now._replace(work=work)
        if probes:
            now = now._replace(axes=probes.next_axes(pool, now.scale))
        return self._stepped(now, pool, (stream, "trial"), count)

    def checked(self, now: Progress, stream: int) -> tuple[Progress, str]:
        """With probes to start from, and why they should replace a gradient, if they should."""
        source = self.source
        assert isinstance(source, TorchModel)
        source.check_tape(now.point)
        pool, work = self.pool(now), c.SLOPE_SHARE * c.MOST_SHARE * source.budget
        # A prior of a parameter's own size bounds the probes where the statistics are flat.
        sizes = c.FIRST_PROBE * c.PROBE_GROWTH * now.scale
        _, values, turn = np.linalg.svd(pool.slopes * sizes / pool.usual_probe)
        values = np.pad(values, (0, len(sizes) - len(values)))
        axes = sizes[:, None] * turn.T / np.hypot(values, 1)
        theirs = source.price * sum(len(each.jacobians) * each.rows for each in now.pooled)
        return now._replace(axes=axes), self._probed(now, axes, -stream, work).judge(
            pool, work, theirs
        )

    def _probed(self, now: Progress, axes: np.ndarray, stream: int, work: float) -> AxisProbes:
        each = int(max(work / (2 * len(now.point) + 1), _fewest_rows(now.failing)))
        return probe(self.source, self.domain, now.point, axes, (stream, "slopes"), each)

    def _stepped(self, now: Progress, pool: Pool, stream: Any, count: int) -> Progress:
        steps, (noise, data) = TrustRegion(pool, now.point, now.sizes, self.domain), pool.noise()
        promise, size = steps.promise(), max(pool.moves.shape[1], 1)
        is_lost = promise <= c.NOISY * noise + c.NEGLIGIBLE * data
        is_stalled, stride = promise <= c.STALLED * pool.misfit, Stride(now.point, now.radius)

        def taken(steps: TrustRegion, radius: float, share: float) -> Stride:
            rare = min(c.RARE_TRIAL * self.observed.kurtosis, count / 2)
            rows = max(share * count, rare, c.LEAST_ROWS / (1 - now.failing))
            return steps.take(self.source, radius, stream, int(rows))

        with suppress(OutOfBudget):
            if pool.faint.size and pool.is_missed:
                bold = TrustRegion(pool, now.point, now.sizes, self.domain, bold=True)
                stride = taken(bold, max(now.radius, 1), c.TRIAL_SHARE)
            if stride.point is now.point:
                stride = taken(steps, now.radius, c.LATE_TRIAL_SHARE if is_lost else c.TRIAL_SHARE)
            else:
                is_lost = is_stalled = False
        growth = c.GROWTH if is_lost else c.CREEP if promise < c.CLEAR * noise else 1 / c.GROWTH
        has_arrived = is_stalled or promise <= c.NOISY * (min(noise, size) + data)
        return now._replace(
            **stride._asdict(),
            # With no slope in sight, it is still the approach that must find one.
            is_near=bool(now.is_near or (has_arrived and pool.moves.size)),
            is_lost=bool(is_lost),
            is_settled=bool(is_lost and now.is_near),
            age=now.age + 1,
            is_stalled=bool(is_stalled),
            work=growth * now.work,
            slope_share=c.LATE_SLOPE_SHARE if pool.is_sharp and is_lost else c.SLOPE_SHARE,
        )

    def _begun(self, point: np.ndarray, stream: int) -> Progress:
        """An error at a start is the user's to see."""
        for tried in c.LEAST_ROWS * c.GROUPS ** np.arange(3):
            rows = self.source.runs([point], (stream, "start"), int(tried), False)[0]
            if np.isfinite(rows).all(1).sum() >= c.LEAST_ROWS / 2:
                break
        failing = 1 - len(self._finite(rows, point)) / len(rows)
        rare = min(self.observed.kurtosis, c.FIRST_SHARE * self.source.budget / len(point))
        count = int(max(_fewest_rows(failing), rare))
        sizes = sizes_at(*self, point, (stream, "sizes"), count)
        return Progress(point, sizes, np.diag(c.FIRST_PROBE * sizes), rows[:0], failing=failing)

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
