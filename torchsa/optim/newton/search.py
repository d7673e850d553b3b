"""One step of `Newton`: measure, move, average, and now and then probe."""

import copy
import math

import numpy as np

from torchsa.optim.newton import constants as c
from torchsa.optim.newton import plateau
from torchsa.optim.newton.alarm import Alarm
from torchsa.optim.newton.average import Average
from torchsa.optim.newton.field import Field
from torchsa.optim.newton.metric import Metric, dot, norm
from torchsa.optim.newton.noises import Noises
from torchsa.optim.newton.pace import Pace
from torchsa.optim.newton.prices import Prices
from torchsa.optim.newton.reading import FieldReading, Measure
from torchsa.optim.newton.region import Region
from torchsa.optim.newton.twin import Twin
from torchsa.optim.newton.units import Units
from torchsa.saving.saved_state import Checkpointed, Fields


class Unmeasurable(Exception):
    """The closure failed at a point where there is nothing to fall back on."""


class NewtonSearch(Checkpointed):
    """Short Newton steps in a metric that probes keep fitting, and the average of where they aim.

        z ← z - gain · QᵀQ · F(z),   answer = mean of z - QᵀQ · F(z)

    No Hessian is formed, and values only raise an alarm, so kinks and smoothed jumps need nothing
    special. It and its parts replace their arrays, and never edit them.

    Attributes:
        position: z, where the next step measures. It may lie beyond a bound.
        point: The feasible, rounded point that stands for it in the parameters.
        anchor: The last position that was accepted.
        values: The cost and the outputs there, in that call.
        level: Their moving mean.
        springs: The inverse of QᵀQ's diagonal.
        owed: What is left of steps that were too long to take at once.
        lasts: The last step's whitened field, and its part that no limit decides.
        way_in: The steps that all probe, at the full gain.
        looks: The calls in a row that have looked for a slope.
        failing: The moving share of the calls that failed.
        has_corners: Whether the mean cost has been seen to have some.
        calls: The closure's calls so far.
        average: Of the aims of the position and of the multipliers, and then of the outputs.
    """

    _checkpointed_parts = ("units", "metric", "pace", "alarm", "prices", "average", "twin")
    checkpointed = (
        *("position", "point", "anchor", "values", "level", "springs", "owed", "lasts"),
        *("way_in", "looks", "failing", "has_corners", "steps", "calls", *_checkpointed_parts),
    )

    def __init__(self, start: np.ndarray, shapes: list[tuple[int, ...]], outputs: int) -> None:
        size = len(start)
        self.position = self.point = self.anchor = start
        self.values = self.level = np.full(1 + outputs, np.nan)
        self.springs, self.owed = np.ones(size), np.zeros(size + outputs)
        self.lasts = np.zeros(size), np.zeros(size)
        self.way_in = min(c.WAY_IN + c.WAY_IN_EACH * size, c.MOST_WAY_IN)
        self.looks = self.steps = self.calls = 0
        self.failing, self.has_corners = 0.0, False
        self.units = Units(start, shapes)
        self.metric: Metric | None = None
        self.pace, self.alarm, self.prices = Pace(size), Alarm(outputs), Prices(size, outputs)
        self.average, self.twin = Average(), Twin(size)

    def _blank_part(self, name: str, fields: Fields) -> Checkpointed | None:
        if name == "metric":
            return fields[name] and Metric(np.ones(1), [(1,)])
        return super()._blank_part(name, fields)

    @property
    def has_intervals(self) -> bool:
        return len(self.point) <= c.MOST_INTERVALS and not self.units.is_network

    @property
    def age(self) -> float:
        """The steps since the way in, as a multiple of it. It is 0 on the way in."""
        return max((self.steps + 1) / self.way_in - 1, 0)

    def answer(self, region: Region) -> np.ndarray:
        mean = self.average.mean()[: len(self.point)] if self.average.means else self.anchor
        return region.project(region.nearest(mean, self.springs))

    def latest(self) -> np.ndarray:
        """The mean of the last few steps' aims, which a lagging answer has yet to reach."""
        return self.average.mean(-2)[: len(self.point)] if self.average.means else self.anchor

    def noisy_step(self) -> np.ndarray:
        """For each coordinate, the typical length of a whole Newton step."""
        return self.pace.typical / np.sqrt(len(self.springs) * self.springs)

    def noise_along(self, move: np.ndarray, is_priced: bool) -> float:
        """One replication's standard deviation of the change of cost that a move makes."""
        if self.metric is None:
            return 0.0
        noises = Noises.of(self.average.noises() * math.sqrt(self.average.rows))
        along = noises.field * self.metric.length_of(move) / math.sqrt(len(move))
        return min(along, noises.priced if is_priced else noises.cost)

    def doubtful_directions(self, region: Region, point: np.ndarray) -> list[np.ndarray]:
        """Moves of one noisy step: down the recent slope, and across each limit that binds."""
        if (metric := self.metric) is None:
            return []
        slopes = self.prices.slopes[1:][self.prices.multipliers != 0] * region.is_inside(point)
        whitened = [self.pace.drift, *map(metric.whitened, slopes)]
        length = self.pace.typical / math.sqrt(len(point))
        return [metric.move(-each * length / norm(each)) for each in whitened if each.any()]

    def advanced(
        self, measure: Measure, region: Region, rates: np.ndarray, seed: int
    ) -> "NewtonSearch":
        """The search after one more step, whose calls all share their random numbers."""
        after = copy.copy(self)
        vars(after).update({name: copy.copy(vars(self)[name]) for name in self._checkpointed_parts})

        def counted(point: np.ndarray) -> FieldReading | None:
            reading = measure(point)
            after.calls += 1
            after.failing += c.FAILING_MEMORY * ((reading is None) - after.failing)
            after.has_corners |= reading is not None and reading.has_corners
            return reading

        after._step(counted, region, rates, np.random.default_rng(seed))  # noqa: SLF001
        after.point = region.project(region.nearest(after.position, after.springs))
        return after

    def _step(
        self, measure: Measure, region: Region, rates: np.ndarray, rng: "np.random.Generator"
    ) -> None:
        reading = self._accepted(measure, region)
        jitter = self._follow(reading, region)
        if self._is_blind(reading, region):
            self._look(measure, reading, region, rng)
            return
        field = Field(
            measure, region, self.position, self.springs, reading, self.prices.multipliers
        )
        self.units.follow(field.point, field.gradient)
        if self.metric is None:
            slope = field.gradient if field.gradient.any() else field.slopes.sum(0)
            self.metric = Metric(self.units.first_scale(slope), self.units.shapes)
            self.springs = 1 / self.metric.diagonal()
        if self.average.is_drifting and not self.age:
            self.way_in = min(max(self.way_in, round(c.PAST_DRIFT * self.steps)), c.MOST_WAY_IN)
        self._probe(field, self.metric, self._move(field, self.metric, jitter, rates), rng)
        self.steps, self.looks = self.steps + 1, 0

    def _accepted(self, measure: Measure, region: Region) -> FieldReading:
        """The reading here, or back at the anchor if the last step failed or made things worse.

        The step then goes on with the same numbers, so that a rare cost is never thrown away.
        """
        here = measure(region.nearest(self.position, self.springs))
        rise = cause = np.zeros(len(self.values))
        if here is not None and not math.isnan(self.values[0]):
            rise = self._merit(here.values, region) - self._merit(self.values, region)
        is_suspect = here is None or self.alarm.is_raised_by(rise)
        there = None
        if is_suspect and not np.array_equal(self.position, self.anchor):
            there = measure(region.nearest(self.anchor, self.springs))
        if here is not None and there is not None:
            cause = self._merit(here.values, region) - self._merit(there.values, region)
        if here is not None and not self.alarm.is_raised_by(cause):
            self.alarm.follow(rise)
            return here
        if there is None:
            raise Unmeasurable
        self.alarm.follow(rise - c.BLAMED * cause)
        self.position, self.owed = self.anchor, np.zeros_like(self.owed)
        self.pace.slow_down()
        if self.metric is not None:
            self.metric.scale = self.metric.scale * c.RECOIL
        return there

    def _follow(self, reading: FieldReading, region: Region) -> np.ndarray:
        """Make this position the anchor. Return a sample of the noise in one call's values."""
        if math.isnan(self.values[0]):  # It is the first.
            self.level = self.values = reading.values
        here, there = (region.nearest(z, self.springs) for z in (self.position, self.anchor))
        explained = [dot(gradient, here - there) for gradient in reading.gradients]
        jitter = (reading.values - self.values - explained) / math.sqrt(2)
        self.level = self.level + c.MEMORY * (reading.values - self.level)
        self.anchor, self.values = self.position, reading.values
        return jitter

    def _merit(self, values: np.ndarray, region: Region) -> np.ndarray:
        priced = values[0] + self.prices.multipliers @ values[1:]
        return np.append(priced, np.abs(region.excess(values)))

    def _is_blind(self, reading: FieldReading, region: Region) -> bool:
        """Whether what must change, a broken limit or else the cost, has never shown a slope."""
        is_broken = region.excess(reading.values) != 0
        if is_broken.any():
            slopes = reading.gradients[1:][is_broken], self.prices.slopes[1:][is_broken]
            return not np.any(slopes)
        return self.metric is None and not reading.gradients[0].any()

    def _look(
        self, measure: Measure, reading: FieldReading, region: Region, rng: "np.random.Generator"
    ) -> None:
        move = plateau.look(self.looks, self.units.sizes, rng)
        point, self.looks = region.nearest(self.position + move, self.springs), self.looks + 1
        if (found := measure(point)) is not None and plateau.is_better(found, reading, region):
            self.position = self.anchor = point
            self.values, self.looks = found.values, 0

    def _move(self, field: Field, metric: Metric, jitter: np.ndarray, rates: np.ndarray) -> float:
        """Take a share of the Newton step, and average its aim. Return its whitened length."""
        pace, prices, size = self.pace, self.prices, len(self.position)
        trust = pace.brake * min(metric.safe_gain / c.GAIN, 1)
        gain = trust * c.GAIN * self._decay(metric, field)
        plain = metric.whitened(field.value())
        whitened, repricing, free = prices.step(field, metric, plain, gain, self.age)
        pace.typical = pace.typical or norm(plain)
        share = pace.share(norm(whitened), is_early=not self.age)
        step = np.append(-metric.move(whitened), repricing)
        # After the way in a long step is a rare event, and cutting it would bias the answer.
        counted = 1 if self.age else share
        lengths = [counted * norm(plain), counted * norm(free)]
        if self.age:  # A slope that lasts is no noise.
            lengths = [
                norm(now - last) / math.sqrt(2) for now, last in zip((plain, free), self.lasts)
            ]
        self.lasts = plain, free
        self._record(field, counted * step, trust * rates.clip(max=1), lengths, jitter)
        pace.follow(whitened, share, metric, self.age)
        taken = share * step + c.MEMORY * self.owed
        if self.age:
            self.owed = self.owed + step - taken
        if (pace.haste > 1).any():
            taken[:size] -= metric.move((pace.haste - 1) * share * whitened)
        self.position = self.position + gain * rates * taken[:size]
        prices.move(gain * taken[size:], field.region.limits)
        return share * norm(whitened)

    def _decay(self, metric: Metric, field: Field) -> float:
        """The share of the way in's gain that is left."""
        held = 1 - field.is_free.mean()
        decay = (1 + self.age) ** -c.DECAY / (1 + c.HELD * held * min(self.age, 1))
        if crowding := max(1 - field.reading.rows / len(self.position), 0):
            return decay / (1 + c.CROWDED * crowding * min(self.age / c.CROWDED_AGE, 1))
        return min(decay * metric.shortfall, 1)

    def _record(
        self,
        field: Field,
        step: np.ndarray,
        trust: np.ndarray,
        lengths: list[float],
        jitter: np.ndarray,
    ) -> None:
        """Add a step's aim to the average, and its noises."""
        reading, multipliers, size = field.reading, self.prices.multipliers, len(self.position)
        aims = self.position + trust * step[:size], multipliers + trust.max() * step[size:]
        limits = 0.0
        if multipliers.any():
            limits = dot(self.prices.slopes[0] * field.is_free, step[:size])
        noises = Noises(
            field=lengths[0],
            free=lengths[1],
            cost=jitter[0],
            priced=jitter[0] + multipliers @ jitter[1:],
            limits=limits,
            steps=step if self.has_intervals else step[:0],
        )
        # A step that is cut misses a limit, and one that is mostly noise feels the cost's bends.
        if not self.age and (len(multipliers) or c.FEW_ROWS * reading.rows < size):
            self.average.unsettled = self.average.work + reading.rows

        def scales() -> tuple[np.ndarray, np.ndarray]:
            rest, grain = np.zeros(2 * len(multipliers)), field.region.precision * self.units.sizes
            return np.append(grain, rest), np.append(self.springs * field.is_free, rest)

        self.average.add(
            np.concatenate([*aims, reading.values[1:]]), reading.rows, noises.flat(), scales
        )

    def _probe(self, field: Field, metric: Metric, step: float, rng: "np.random.Generator") -> None:
        """Spend one more call on the metric, or else on the twin, if either is due."""
        size, pace, average, region = len(self.position), self.pace, self.average, field.region
        is_due = not self.age or self.steps % (c.RARELY if metric.fits else 2) == 0
        is_twin_due = self.has_intervals and self.twin.is_due(average.work, average.rows)
        if not (is_due or is_twin_due):
            return
        length = c.LATE_PROBE * pace.typical if self.age else pace.brake * min(step, pace.typical)
        # With fewer replications than coordinates, a whole step's length is mostly noise.
        length *= math.sqrt(min(field.reading.rows / size, 1))
        rounding = norm(region.precision * field.point * np.sqrt(self.springs))
        if not (length := max(length, c.ROUNDINGS * rounding)):
            return
        # With ample replications, what is left of an echo's noise comes from jumps and kinks.
        is_settled = self.age and not average.is_drifting
        stretch = metric.stretch if is_settled and field.reading.rows >= c.FEW_ROWS * size else 1
        if not is_due:
            if self.twin.offset is None:
                units = np.maximum(self.units.sizes, c.TWIN_UNIT * self.noisy_step())
                self.twin.start(
                    metric,
                    field.is_free / units**2,
                    length * metric.shortfall,
                    rng.normal(size=size),
                )
            self.twin.follow(field, metric, self.prices, self.springs, average.work)
            return
        length *= stretch
        probe = (2.0 * rng.integers(2, size=size) - 1) * (length / math.sqrt(size))
        move = metric.move(probe)
        if (change := field.change(move)) is None:
            metric.learn(2 * probe, probe)  # It was too long.
        else:
            damping = self.units.damping(field.gradient, length / math.sqrt(size))
            metric.learn(metric.whitened(change + damping * move), probe, stretch)
        point, slack = region.nearest(self.position, self.springs), self.springs
        self.springs = 1 / metric.diagonal()
        if region.is_bounded:  # A stiffer spring keeps its force.
            self.position = point + (self.position - point) * np.minimum(slack / self.springs, 1)
