"""Differences of values judge a gradient.

    E[Y(b) - Y(a)] = E[(b - a) · g(a + U(b - a))],   U uniform on (0, 1)

That is exact between any two points, so the sides differ only by noise unless g is wrong. It needs
no knowledge of the model's operations. Both sides take the same random numbers.
"""

from typing import Any, NamedTuple

import numpy as np

from torchsa.core.statistics import ratio
from torchsa.inference.gauge import Gauge
from torchsa.inference.repeats import refuse_repeats
from torchsa.inference.steps import natural_step, units_of
from torchsa.inference.widths import TRIAL_ROWS

# So many calls show the gradient's direction and its noise.
FIRST_CALLS = 4
# Up to so many coordinates are checked one by one. More get the gradient's own direction, and so
# many random ones.
_AXES, _RANDOM_DIRECTIONS = 4, 2
# The groups of rows in a first look, and in each that follows up a suspicion on fresh numbers.
_FIRST_GROUPS, _LATER_GROUPS = 6, 12
# At most so many follow, each with so many times more rows, and if they are sparse a longer step.
_LATER_LOOKS, _GROWTH = 3, 2
# In standard errors: a suspicion at the first look, and at a later one, and a certainty. Together
# they come by chance in under one direction of a thousand.
_SUSPECT, _STILL_SUSPECT, _CERTAIN = 1.5, 2.0, 4.5
# A smaller error, as a share of the slope, is the bias that a kernel may have.
_TOLERANCE = 0.05
# They are if this share of the rows holds the changes' variance.
_SPARSE = 0.05
# A step shrinks by this factor if other changes drown a jump's.
_ZOOM = 4.0
# One group holds the whole disagreement if the usual residual is so many times below its mean.
_LONE = 3.0
# The two sides may differ by so many roundings of the values.
_ROUNDINGS = 8
# Differences are far less noisy at this ratio of variances. At their own, narrower width, jumps
# leave about a fifth of it.
_QUIETER = 40.0
# For so many replications, a kernel is too narrow to hold any row.
_NO_KERNELS = 10**40
# A natural step takes about so many calls.
_STEP_CALLS = 6
# So many rows show whether a margin has atoms. Replays may be so much dearer at another point.
_STEP_ROWS, _DEARER = 64, 1.5
# A jump is closed in so many times, and then so many other rows will seldom cross it by chance.
_HALVINGS, _OTHER_ROWS = 17, 2048
# The fewest rows that a risk measure takes bias its slope by up to this share of a row's.
_FEW_ROWS_BIAS = 0.05


class Ruling(NamedTuple):
    """What the check found.

    Attributes:
        is_made: Whether any direction could be judged.
        fault: How the gradient disagrees with the values, or "".
        is_noisy: Whether differences would be far less noisy for the same work.
        unseen: For each column of the costs and each coordinate with no slope in any call, the
            largest change of a replication that moving it brought about. Others are 0.
        steps: The moves that did so.
        doubt: How wrong a gradient that passed may still be, as a share of the slope.
    """

    is_made: bool
    fault: str = ""
    is_noisy: bool = False
    unseen: np.ndarray | None = None
    steps: np.ndarray | None = None
    doubt: float = np.inf


class Look(NamedTuple):
    """The two sides along one step, with a row for each group and a column for each output."""

    changes: np.ndarray
    integrals: np.ndarray
    places: np.ndarray
    rounding: np.ndarray
    rows: int
    # Whether few rows have changed otherwise than the rest, as when few have crossed a jump.
    is_sparse: bool
    # The gap of the wider look that led to this one, as a share of its change.
    share: float = 0.0

    def gaps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean gap beyond rounding, its standard error, and the usual size of a residual."""
        gaps, places = self.changes - self.integrals, self.places[:, None]
        mean = gaps.mean(0)
        # The places are in mirrored pairs, so a steady curvature is no part of the mean's error.
        residuals = gaps - mean - places * (places * gaps).sum(0) / (places**2).sum()
        error = np.sqrt((residuals**2).sum(0) / (len(gaps) * (len(gaps) - 2)))
        usual = np.median(np.abs(gaps - np.median(gaps, 0)), 0)
        return np.sign(mean) * (np.abs(mean) - self.rounding).clip(0), error, usual

    def doubt(self) -> float:
        gap, error, _ = self.gaps()
        return float(ratio(np.abs(gap) + _STILL_SUSPECT * error, self.size()).max())

    def size(self) -> np.ndarray:
        return np.maximum(np.abs(self.integrals).mean(0), np.abs(self.changes.mean(0)))


def first_gradients(gauge: Gauge, point: np.ndarray, rows: int) -> dict[Any, np.ndarray]:
    """Those that a check starts from, by their streams, or none if some call fails."""
    calls = {call: gauge.attempt(point, call, rows, slopes=True) for call in range(FIRST_CALLS)}
    found = {stream: call.gradients for stream, call in calls.items() if call}
    return found if len(found) == FIRST_CALLS else {}


class SlopeCheck:
    """One check, near one point.

    Args:
        gauge: It has the estimator to judge.
        point: Where.
        calls: The gradients of a few calls there, by their streams.
        rows: The replications of each of those calls.
        price: Those that such a call runs for each of its own.
        joins_steps: Whether the caller follows a staircase with its steps joined.
    """

    def __init__(
        self,
        gauge: Gauge,
        point: np.ndarray,
        calls: dict[Any, np.ndarray],
        rows: int,
        price: float,
        joins_steps: bool = False,
    ) -> None:
        self._joins_steps, self._has_excused = joins_steps, False
        self._gauge, self._point, self._rows, self._price = gauge, point, rows, price
        self._streams, self._gradients = list(calls), np.array(list(calls.values()))
        self._rng = np.random.default_rng(gauge.key("check"))
        self._end = self._start = self._spent
        self._looks = 0

    def ruling(self, usual: float, most: float, may_prefer: bool = False) -> Ruling:
        """From about `usual` replications, or up to `most` if a suspicion must be settled.

        Noise is judged only if the caller `may_prefer` differences. It raises `StaleGraph` if the
        values cannot follow the parameters.
        """
        gauge, point, self._end = self._gauge, self._point, self._start + most
        calls = _STEP_CALLS + _FIRST_GROUPS * (2 + self._price)
        directions = self._directions()[: int(most / (2 * calls * gauge.granted(0)))]
        if not directions:
            return Ruling(False)
        rows = max(usual / (len(directions) * calls), gauge.granted(0))
        trial_rows = min(rows, max(TRIAL_ROWS, gauge.least_rows))
        with gauge.borrowing():
            if (centre := gauge.attempt(point, "step", trial_rows)) is None:
                return Ruling(False)
            unseen, steps = np.zeros((centre.costs.shape[2], len(point))), np.zeros(len(point))
            noises, moves, doubts = [], [], []
            for direction in directions:
                if self._spent > self._end - 2 * calls * gauge.granted(0):
                    break
                step = natural_step(gauge, point, centre, direction, trial_rows)
                if step is None or step.is_blind:
                    continue
                move = step.length * direction
                if (first := self._look(move, _FIRST_GROUPS, rows)) is None:
                    continue
                if refuting := self._refuted(move, first):
                    gauge.refuse_stale(point, gauge.feasible(point + move / 2))
                    return Ruling(True, self._in_words(refuting, direction))
                doubts.append(first.doubt())
                noises.append(self._noises(move, first))
                moves.append(move)
                is_flat = len(point) <= _AXES and not self._gradients[..., move != 0].any()
                if is_flat and step.largest.any() and not self._has_steps():
                    unseen[:, move != 0], steps[move != 0] = step.largest[:, None], move.sum()
            if not noises:
                return Ruling(False)
            own, theirs = np.sum(noises, axis=0)
            is_noisy = (
                may_prefer
                and bool((own > _QUIETER * theirs).any() and (own >= theirs)[own > 0].all())
                and self._is_noisy(moves[np.argmax([each[0].sum() for each in noises])])
            )
        doubt = np.inf if self._has_excused else max(doubts)
        return Ruling(True, "", is_noisy, unseen, steps, doubt)

    @property
    def _spent(self) -> float:
        return float(self._gauge.over_ranks(np.array([float(self._gauge.spent)]))[0])

    def _directions(self) -> list[np.ndarray]:
        units = units_of(self._point)
        if len(units) <= _AXES:
            return list(np.diag(units))
        # No coordinate may drown the others, and those with no slope keep their whole unit.
        slopes = np.sqrt((self._gradients**2).mean(0))
        effects = ratio(slopes * units, (slopes * units).max(1, keepdims=True)).max(0)
        usual = np.median(effects[effects > 0]) if effects.any() else 1.0
        units = units / np.maximum(effects / usual, 1)
        signs = 2 * self._rng.integers(2, size=(_RANDOM_DIRECTIONS, len(units))) - 1
        own = np.where(self._gradients.mean(0)[0] < 0, -1, 1)
        return list(units * np.vstack([own, signs]))

    def _refuted(self, move: np.ndarray, look: Look) -> Look | None:
        """The look at which fresh numbers have confirmed a disagreement, if they do."""
        gap, error, usual = look.gaps()
        share = ratio(np.abs(gap), look.size())
        is_clear = np.abs(gap) > _SUSPECT * error
        if (is_suspect := (share > _TOLERANCE) & (is_clear | (np.abs(gap) > _LONE * usual))).any():
            signs = np.sign(gap) * is_suspect
            self._has_excused |= (is_excused := self._is_staircase(move))
            return None if is_excused else self._confirmed(move, look, signs)
        # It is certain, and small beside the change over so long a step.
        found = share[np.abs(gap) > _CERTAIN * error].max(initial=0)
        if found > _ZOOM / 2 * look.share and (
            closer := self._look(move / _ZOOM, _LATER_GROUPS, look.rows)
        ):
            return self._refuted(move / _ZOOM, closer._replace(share=found))
        return None

    def _confirmed(self, move: np.ndarray, look: Look, signs: np.ndarray) -> Look | None:
        """The evidence of the later looks adds up."""
        total = np.zeros_like(signs)
        for count in range(1, _LATER_LOOKS + 1):
            rows = _GROWTH * look.rows
            if look.is_sparse and (later := self._look(_GROWTH * move, _LATER_GROUPS, rows)):
                move = _GROWTH * move
            elif not (later := self._look(move, _LATER_GROUPS, rows)):
                break
            look = later
            gap, error, _ = look.gaps()
            is_large = np.abs(gap) > _TOLERANCE * look.size()
            total = total + signs * ratio(gap, np.maximum(error, np.abs(gap) / (2 * _CERTAIN)))
            if (is_certain := is_large & (total > _CERTAIN * count**0.5)).any():
                is_certain &= np.abs(gap) > np.sign(gap) * self._missed(move, look)
                return look if is_certain.any() else None
            if not (is_large & (total > _STILL_SUSPECT * count**0.5)).any():
                break
        return None

    def _missed(self, move: np.ndarray, look: Look) -> np.ndarray | float:
        """What the groups may have missed of a slope that is steep only at an end of the step."""
        gauge, groups = self._gauge, len(look.places)
        if self._spent + 2 * look.rows * _DEARER * self._price > self._end:
            return 0.0
        upper, lower = (gauge.feasible(self._point + sign * move) for sign in (1, -1))
        ends = [
            gauge.attempt(end, "ends", look.rows, True, pooled=groups * look.rows)
            for end in (upper, lower)
        ]
        rises = [end.gradients @ (upper - lower) - look.integrals.mean(0) for end in ends if end]
        return sum(rises) / groups

    def _is_noisy(self, move: np.ndarray) -> bool:
        """Whether, on the two calls whose gradients lie farthest apart, differences are far closer.

        Kernels are left out. Differences meet the same jumps, even if they have met none yet.
        """
        gauge, rows = self._gauge, self._rows
        upper, lower = (gauge.feasible(self._point + sign * move) for sign in (1, -1))
        own = self._gradients @ (upper - lower)
        output = int(ratio(np.ptp(own, axis=0), np.abs(own).mean(0)).argmax())
        if self._spent + 2 * rows * (2 + self._price) > self._end:
            return False
        sides = []
        for call in (own[:, output].argmax(), own[:, output].argmin()):
            stream = self._streams[call]
            inside = gauge.attempt(self._point, stream, rows, True, pooled=_NO_KERNELS)
            above, below = (gauge.attempt(end, stream, rows) for end in (upper, lower))
            if not (inside and above and below):
                return False
            sides.append([inside.gradients @ (upper - lower), above.values - below.values])
        ours, theirs = np.ptp(sides, axis=0)[:, output] ** 2
        return bool(ours * self._price > _QUIETER * theirs * 2 * len(move))

    def _is_staircase(self, move: np.ndarray) -> bool:
        """Its slope is 0 by right, and does not add up to its change.

        A hidden jump can give a margin atoms too. But a step stays where it is on other numbers.
        """
        if not self._has_steps():
            return False
        gauge, rows = self._gauge, max(self._gauge.least_rows, _STEP_ROWS)
        needed = 2 * (2 * _HALVINGS * rows + _OTHER_ROWS)
        if self._joins_steps or len(move) > _AXES or self._spent + needed > self._end:
            return True

        def jump(ends: list[np.ndarray], stream: str, rows: int) -> float:
            one, other = (gauge.attempt(end, stream, rows) for end in ends)
            return float(np.abs(one.costs - other.costs).max()) if one and other else np.inf

        ends = [gauge.feasible(self._point + sign * move) for sign in (1, -1)]
        for _ in range(_HALVINGS):
            middle = gauge.feasible((ends[0] + ends[1]) / 2)
            size, _, ends = max(
                (jump([end, middle], "stairs", rows), side, [end, middle])
                for side, end in enumerate(ends)
            )
        return jump(ends, "other stairs", _OTHER_ROWS) >= size / 2

    def _has_steps(self) -> bool:
        rows = max(self._gauge.least_rows, _STEP_ROWS)
        if self._spent + 4 * rows * self._price > self._end:
            return False
        found = self._gauge.attempt(self._point, "stairs", rows, True, joins_steps=True)
        flag = float(found is not None and found.pairing.has_steps)
        return bool(self._gauge.over_ranks(np.array([flag]))[0])

    def _look(self, move: np.ndarray, groups: int, rows: float) -> Look | None:
        """`None` if the model fails on the way, or the budget is spent."""
        gauge, self._looks = self._gauge, self._looks + 1
        affordable = (self._end - self._spent) / (groups * (2 + _DEARER * self._price))
        if affordable < max(gauge.granted(0), rows / _GROWTH**2):
            return None
        rows = min(rows, affordable)
        rows = gauge.granted(rows) * max(int(rows / gauge.most_rows), 1)
        upper, lower = (gauge.feasible(self._point + sign * move) for sign in (1, -1))
        half = (np.arange(groups // 2) + self._rng.random(groups // 2)) / groups
        places, found = np.concatenate([half, -half]), []
        for group, place in enumerate(places):
            stream, within = (self._looks, group), (upper + lower) / 2 + place * (upper - lower)
            calls = (
                gauge.attempt(gauge.feasible(within), stream, rows, True, pooled=groups * rows),
                gauge.attempt(upper, stream, rows),
                gauge.attempt(lower, stream, rows),
            )
            found.append([call for call in calls if call])
            if len(found[-1]) < len(calls):
                return None
        inside, above, below = zip(*found)
        refuse_repeats(gauge, above)
        values = np.array([[call.values for call in side] for side in (above, below)])
        integrals = np.array([call.gradients @ (upper - lower) for call in inside])
        # The terms of a cost may be far larger than their sum, and then so are their slopes.
        sizes = np.abs(values).max((0, 1)) + np.abs(inside[0].gradients) @ np.abs(self._point)
        rounding = _ROUNDINGS * max(above[0].rounding, gauge.precision().max()) * sizes
        changes = np.concatenate([one.costs - other.costs for one, other in zip(above, below)])
        typical = gauge.over_ranks(np.abs(changes).mean((0, 1)))
        typical = typical if len(typical) == len(rounding) else typical.max()
        rounding = rounding + _FEW_ROWS_BIAS * typical * gauge.least_rows / gauge.granted(rows)
        squares = (changes - np.median(changes, 0)) ** 2
        share = ratio(squares.mean((0, 1)) ** 2, (squares**2).mean((0, 1))).min(keepdims=True)
        is_sparse = bool(gauge.over_ranks(share)[0] < _SPARSE)
        return Look(values[0] - values[1], integrals, places, rounding, rows, is_sparse)

    def _noises(self, move: np.ndarray, look: Look) -> np.ndarray:
        """The variance along a move that one replication of work leaves each method."""
        gauge = self._gauge
        span = gauge.feasible(self._point + move) - gauge.feasible(self._point - move)
        own = (self._gradients @ span).var(0, ddof=1) * self._rows * self._price
        theirs = (look.changes.var(0, ddof=1) + look.rounding**2) * look.rows
        return np.array([own, theirs * 2 * len(move)])

    def _in_words(self, look: Look, direction: np.ndarray) -> str:
        gap, error, _ = look.gaps()
        worst = int(ratio(np.abs(gap), error + _TOLERANCE * look.size()).argmax())
        moved = np.flatnonzero(direction)
        where = f"coordinate {moved[0]}" if len(moved) == 1 else "all the coordinates"
        what = "the cost" if len(gap) == 1 else f"column {worst}"
        change, integral = look.changes[:, worst].mean(), look.integrals[:, worst].mean()
        return (
            f"a step in {where} changes {what} by {change:.3g}, where the gradient "
            f"gives {integral:.3g}"
        )
