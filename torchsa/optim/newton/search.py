"""The order of `Newton`'s work: an approach, and then rounds of measuring and stepping."""

import copy
from typing import Any

import numpy as np

from torchsa.core.saved_state import Checkpointed, Fields
from torchsa.optim.newton import constants as c
from torchsa.optim.newton import curvature
from torchsa.optim.newton.approach import Approach
from torchsa.optim.newton.curvature import Sweep
from torchsa.optim.newton.evidence import Measure, Reading, Round, lightest_pair, pooled
from torchsa.optim.newton.model import Model
from torchsa.optim.newton.region import Region


class Unmeasurable(Exception):
    """The closure failed at a point where there is nothing to fall back on."""


class Search(Checkpointed):
    """Averaged Newton steps on a gradient and a curvature that are both measured.

    Each round stays at one point. Its gradients join those of the earlier rounds, and the answer
    is the minimum of their quadratic model. A round is forgotten once it is too far from that
    minimum for the model to carry it there, which drops the way in. A step past the probes is
    checked on shared random numbers first. It replaces its arrays and lists, and never edits them.

    Attributes:
        point: Where the next step measures.
        calls: The closure's calls so far.
        rows: Their replications.
    """

    checkpointed = (
        *("point", "last_good", "steps", "calls", "rows", "approach", "metric", "multipliers"),
        *("_rounds", "_sweeps", "length", "left", "sweeps_due", "probes", "is_probed", "target"),
        "has_overshot",
    )
    _checkpointed_parts = ("approach",)

    def __init__(self, start: np.ndarray) -> None:
        self.point = self.last_good = start
        self.steps = self.calls = 0
        self.rows = 0.0
        self.approach = Approach(start)
        self.metric: np.ndarray | None = None
        self.multipliers = np.zeros(0)
        self.rounds: list[Round] = []
        self.sweeps: list[Sweep] = []
        # This round's steps, those still to come, and the sweeps that they owe.
        self.length = self.left = self.sweeps_due = 0
        # The next sweep's probes as columns, and the coordinates that they move.
        self.probes, self.is_probed = np.zeros((len(start), 0)), np.ones(len(start), dtype=bool)
        # Where a long step would go, until it has been checked.
        self.target: np.ndarray | None = None
        self.has_overshot = False

    @property
    def _rounds(self) -> list[tuple[Any, ...]]:
        return [tuple(part) for part in self.rounds]

    @property
    def _sweeps(self) -> list[tuple[Any, ...]]:
        return [tuple(part) for part in self.sweeps]

    def restore(self, attributes: Fields) -> None:
        self.rounds = [Round(*part) for part in attributes.pop("_rounds")]
        self.sweeps = [Sweep(*part) for part in attributes.pop("_sweeps")]
        vars(self).update(attributes)

    @property
    def next_calls(self) -> int:
        """How many calls the next step makes, unless some fail."""
        if self.target is not None:
            return 2
        return 1 + (self.probes.shape[1] if self._is_sweep_due else 0)

    @property
    def _is_sweep_due(self) -> bool:
        # A round's sweeps come last, when its own readings have shown how wide they must be.
        return 0 < self.left <= self.sweeps_due

    def model(self, region: Region) -> Model | None:
        """The model of the rounds so far, or `None` during the approach."""
        if self.metric is None or not self.rounds:
            return None
        return Model(self.rounds, self.metric, region, self.approach.stride)

    def advanced(self, measure: Measure, region: Region, rate: np.ndarray) -> "Search":
        """The search after one more step, whose calls all share their random numbers."""
        after = copy.copy(self)
        after.approach = copy.copy(self.approach)

        def counted(point: np.ndarray) -> Reading | None:
            reading = measure(point)
            after.calls += 1
            after.rows += reading.rows if reading else 0
            return reading

        after._step(counted, region, rate)
        after.steps += 1
        return after

    def _step(self, measure: Measure, region: Region, rate: np.ndarray) -> None:
        centre = self._centre(measure, region)
        if self.metric is None:
            move = self.approach.next_point(centre, region) - self.point
            self.point = region.project(self.point + rate * move)
            if self.approach.is_over:
                self.metric = self.approach.metric()
                self._begin_round(0, sweeps=2)
            return
        if self.target is not None:
            centre = self._checked_step(measure, centre, region)
        is_new = self.left == self.length or not np.array_equal(self.rounds[-1].point, self.point)
        if is_new:
            self.rounds = [*self.rounds, Round.of(centre)]
        else:
            self.rounds = [*self.rounds[:-1], self.rounds[-1].plus(centre)]
        if self._is_sweep_due and self.probes.size:
            steps = self.probes * (-1) ** self.left
            hessians = curvature.probe(measure, centre, steps, self.metric, region)
            self.sweeps = [*self.sweeps, Sweep(self.point, hessians, centre.rows, self.is_probed)]
        self.left -= 1
        if self.sweeps_due and self.left == self.sweeps_due:
            model = self._relevant_model(region)
            self.probes, self.is_probed = model.frame * model.widths, model.is_probed
        if not self.left:
            self._end_round(region, rate)

    def _centre(self, measure: Measure, region: Region) -> Reading:
        for _ in range(4 * c.BACKTRACKS):
            if (reading := measure(self.point)) is not None:
                self.last_good = self.point
                return reading
            if np.array_equal(self.point, self.last_good):
                break
            if self.metric is None:
                self.approach.retreat(self.point)
            nearer = region.project((self.point + self.last_good) / 2)
            self.point = self.last_good if np.array_equal(nearer, self.point) else nearer
        raise Unmeasurable

    def _checked_step(self, measure: Measure, centre: Reading, region: Region) -> Reading:
        """Go as far towards the target as lowers the cost, with the limits priced in."""
        assert self.target is not None and self.metric is not None
        move, self.target = self.target - self.point, None
        known, model = self.rounds[-1].table[:, 0], self.model(region)
        assert model is not None
        allowed = np.abs(region.excess(known)) + model.units

        def excess(reading: Reading) -> np.ndarray:
            # The change is from shared numbers, and the level from the whole round.
            return np.abs(region.excess(known + (reading.values - centre.values)))

        def merit(reading: Reading) -> float:
            return reading.values[0] + 2 * np.abs(self.multipliers) @ excess(reading)

        weights, metric = np.append(1, self.multipliers), self.metric
        for attempt in range(c.BACKTRACKS):
            point = region.project(self.point + move / c.BACKTRACK**attempt)
            self.has_overshot |= attempt > 0
            if (reading := measure(point)) is None:
                continue
            taken = point - self.point
            self._learn_from_step(taken, weights @ (reading.gradients - centre.gradients))
            # Within the probes one sample's slope is noise, and only its bend may overrule them.
            is_near = np.abs(np.linalg.lstsq(self.probes, taken, rcond=None)[0]).max(initial=0) < 1
            bend = weights @ (reading.values - centre.values - centre.gradients @ taken)
            is_sound = is_near and self.rounds[-1].scatter.any() and bend < taken @ metric @ taken
            # A limit that is slack here has no price yet, so it must hold for itself.
            if (excess(reading) <= allowed).all() and (is_sound or merit(reading) <= merit(centre)):
                self.point = self.last_good = point
                return reading
        self.metric = self.metric * c.UNCLEAR_FALL
        return centre

    def _learn_from_step(self, move: np.ndarray, change: np.ndarray) -> None:
        """Compare the curvature that a `move` met, by its `change` of gradient, with the metric."""
        assert self.metric is not None
        ratio = change @ move / (move @ self.metric @ move)
        if ratio > c.OVERSHOT:
            self.metric, self.has_overshot = curvature.raised(self.metric, move, change), True
        elif ratio > 1 / c.OVERSHOT and not self.has_overshot:
            self.sweeps_due = 0  # The way in needs no better metric yet.

    def _relevant_model(self, region: Region) -> Model:
        """Forget the rounds that are too far from the minimum or too noisy, oldest first."""
        while True:
            model = self.model(region)
            assert model is not None
            # The oldest may be near by chance, so all that start in the first half are judged.
            starts = np.cumsum([0, *(part.rows for part in self.rounds[:-1])])
            early = [r for r, at in zip(self.rounds[:-1], starts) if at < model.pool.rows / 2]
            is_noisy = len(self.rounds) > 1 and model.is_noisier_for(self.rounds[0])
            if not is_noisy and not any(map(model.is_biased_by, early)):
                return model
            oldest, heir, *rest = self.rounds
            if not is_noisy and not model.is_far(oldest.point, heir.point, c.SAME_NOISE):
                noise = pooled([oldest, heir])
                heir = heir._replace(scatter=noise.scatter, freedom=noise.freedom)
            self.rounds = [heir, *rest]

    def _end_round(self, region: Region, rate: np.ndarray) -> None:
        model = self._relevant_model(region)
        self._forget_sweeps(model, self.point)
        kick, error = np.zeros_like(self.point), np.inf
        if len(self.sweeps) > 1 and model.frame.size:
            rows = np.array([sweep.rows for sweep in self.sweeps])
            matrices = curvature.in_frame(self.sweeps, model.weights, model.frame)
            matrices += model.frame.T @ model.penalty @ model.frame
            found = curvature.principal(matrices, rows)
            error = float(np.sqrt(np.mean((found.errors / np.abs(found.values).clip(1e-3)) ** 2)))
            kick = _off_saddle(model, found)
            lever = model.metric @ model.frame
            change = curvature.estimate(matrices, rows, self.has_overshot) - np.eye(len(lever.T))
            metric = model.metric + lever @ change @ lever.T
            self.metric = (metric + metric.T) / 2
            model = self._relevant_model(region)
        self.multipliers, self.has_overshot = model.plan.multipliers, False
        target = model.plan.point + kick
        # That only helps if the rounds so far will be kept beside as many on the other side.
        half = model.pool._replace(rows=model.pool.rows / 2)
        if not model.is_far(model.pool.point, target) and not model.is_biased_by(half):
            is_free = region.on_bound(target) == 0
            lead = region.along_sums((target - model.pool.point) * is_free, is_free) * is_free
            target = target + min(c.OVERSHOOT, region.room(target, lead) / 2) * lead
        target = region.project(self.point + rate * (target - self.point))
        self.probes = model.frame * model.widths
        if model.is_long(target - self.point):
            self.target = target
        else:
            self.point = target
        self._forget_sweeps(model, target)
        # A sweep that left out a coordinate which is now free still steadies the steps.
        whole = [sweep for sweep in self.sweeps if sweep.is_probed[model.is_probed].all()]
        probed = sum(sweep.rows for sweep in self.sweeps) * model.frame.shape[1]
        is_rough = error > c.CURVATURE_ERROR or len(whole) < 4
        is_due = len(whole) < 2 or (is_rough and probed < c.PROBE_SHARE * model.pool.rows)
        self._merge()
        length = max(c.ROUND_SHARE * model.pool.steps, c.LEAST_SHARE * self.steps)
        self._begin_round(round(length), 2 * is_due)

    def _begin_round(self, length: int, sweeps: int) -> None:
        least = max(c.LEAST_ROUND, round(c.ROWS_EACH * len(self.point) * self.calls / self.rows))
        self.length = self.left = max(length, least)
        self.sweeps_due = sweeps

    def _forget_sweeps(self, model: Model, point: np.ndarray) -> None:
        self.sweeps = [s for s in self.sweeps if not model.is_far(s.point, point, c.STALE)]

    def _merge(self) -> None:
        while len(self.rounds) > c.KEPT:
            at = lightest_pair([part.rows for part in self.rounds[:-1]])
            self.rounds = [
                *self.rounds[:at],
                pooled(self.rounds[at : at + 2]),
                *self.rounds[at + 2 :],
            ]
        while len(self.sweeps) > c.KEPT:
            at = lightest_pair([sweep.rows for sweep in self.sweeps])
            one, other = self.sweeps[at : at + 2]
            rows = one.rows + other.rows
            hessians = (one.rows * one.hessians + other.rows * other.hessians) / rows
            both = Sweep(other.point, hessians, rows, one.is_probed & other.is_probed)
            self.sweeps = [*self.sweeps[:at], both, *self.sweeps[at + 2 :]]


def _off_saddle(model: Model, found: curvature.Curvature) -> np.ndarray:
    """A move downhill along any certainly negative curvature, where the gradient may be zero."""
    direction = found.directions[:, 0]
    if found.values[0] >= -max(c.CERTAIN * found.errors[0], 1 / c.CLEAR_FALL):
        return np.zeros(len(model.frame))
    move = model.frame @ direction * np.linalg.norm(direction * model.widths) * c.UNCLEAR_FALL
    return -move if model.slope @ move > 0 else move
