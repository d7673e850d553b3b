"""The batch that a search of format 2 had asked for, which it did not save."""

import heapq

import numpy as np

from torchsa.core.streams import derive_seed
from torchsa.saving.saved_state import Fields
from torchsa.solve.domain import Domain
from torchsa.solve.minimize.older.region import holds, pulled_in, reflected, rounded
from torchsa.solve.minimize.region import PlanRegion

# Points, and the number of each one's seed.
Proposal = tuple[np.ndarray, np.ndarray]

# Each number is release 0.2's, for no other reason than that it must give the same points.
_REPEATS, _LOOKS, _LOOK_JITTER = 3, 8, (0.25, 0.75)
_LEAST_REACH, _JITTER = 0.25, (0.75, 1.25)
_FEW_VARIABLES, _ONE_SIDED, _FIRST_REPEATS, _REPEAT_EVERY = 4, 5, 4, 10
_PRESSED_REACH, _PRESSED_SCALE, _SHORTEST = 0.2, 0.1, 0.4
_MOST_PAIRS, _MOST_COUPLED, _LENGTHS = 4, 20, (0.5, 1.45)
_LEAST_BATCH, _BATCH_EACH, _BATCH_SHARE, _CHEAP_BATCH, _CHEAP_SHARE = 10, 0.35, 0.08, 15, 0.025
_CONTEST_SHARE, _WHOLE_CONTEST_SHARE, _LEAST_CONTEST, _MOST_RUNS = 0.04, 0.3, 14, 1000
_ESTIMATE_SHARE, _SMALL_ESTIMATE_SHARE, _LEAST_RUNS, _ENOUGH_RUNS = 0.02, 0.1, 4, 20
_CALIBRATIONS, _CALIBRATION_SHARE, _LEAST_CALIBRATION, _BASE_SHARE = 2, 0.07, 2, 0.4


def pending(fields: Fields, region: PlanRegion) -> Proposal:
    box, ending, polish = region.box, fields["ending"], fields["polish"]
    rng = np.random.default_rng(derive_seed(fields["seed"], fields["batches"], "points"))
    match (ending or fields)["stage"]:
        case "screening":
            return _round(fields["screening"], region)
        case "contest":
            return _round(ending["contest"], region)
        case "calibration":
            count = _calibration(fields, region)
            return np.tile(ending["answer"], (count, 1)), np.arange(count)
        case "estimate":
            counts = ending["appraisal"]["pairs"], ending["appraisal"]["count"]
            points = np.repeat([box.start, ending["answer"]], counts, axis=0)
            return points, np.concatenate(list(map(np.arange, counts)))
        case "model":
            return _sample(fields, region, rng)
        case "balance":
            points = _balance(region, fields["width"])
        case "look":
            points = _look(box, fields["answer"], rng)
        case "polish" if len(polish["leaps"]):
            points = np.vstack([polish["point"], box.project(polish["leaps"])])
        case "polish":
            points = _neighbours(box, polish["point"], polish["width"])
        case _:
            propose = _sweep if fields["method"] == "coordinates" else _directions
            points = propose(box, fields["descent"], rng)
    numbers, rows = np.divmod(np.arange(_filled(fields, len(points))), len(points))
    return points[rows], numbers


def _neighbours(box: Domain, point: np.ndarray, widths: np.ndarray) -> np.ndarray:
    return box.project(np.vstack([point, point + np.diag(widths), point - np.diag(widths)]))


def _sweep(box: Domain, descent: Fields, rng: np.random.Generator) -> np.ndarray:
    point, width = descent["point"], descent["width"]
    reach = np.minimum(width, np.maximum(box.room(point) / 2, _LEAST_REACH * width))
    extras = [descent["last_good"]] * descent["stepped_past_probes"]
    extras += [point] * _REPEATS * bool(descent["scouting"]["is_open"].any())
    return np.vstack([_neighbours(box, point, reach * rng.uniform(*_JITTER, len(reach))), *extras])


def _directions(box: Domain, descent: Fields, rng: np.random.Generator) -> np.ndarray:
    point, scale, steps = descent["point"], descent["scale"], descent["steps"]
    full = np.minimum(descent["width"] * scale, (box.high - box.low) / 2)
    least = _PRESSED_REACH * np.minimum(full, _PRESSED_SCALE * scale)
    reach = np.clip(box.room(point) / 2, least, full)
    centre = np.clip(point, box.low + reach, box.high - reach)
    ahead, behind = (_ONE_SIDED, 1) if descent["is_steady"] else (2, 2)
    ahead = 1 if len(point) < _FEW_VARIABLES else ahead
    draws = rng.uniform(_SHORTEST - 1, 1 - _SHORTEST, (ahead, len(point)))
    offsets = reach * (draws + np.copysign(_SHORTEST, draws))
    repeats = [centre] * (steps < _FIRST_REPEATS or steps % _REPEAT_EVERY == 0)
    return box.project(np.vstack([centre, centre + offsets, centre - offsets[:behind], *repeats]))


def _balance(region: PlanRegion, width: np.ndarray) -> np.ndarray:
    start = region.box.start
    found = pulled_in(region, start, _neighbours(region.box, start, width))
    found = np.where(region.is_whole, start + np.trunc(found - start), found)
    return np.vstack([np.where(holds(region, found)[:, None], found, start), *[start] * _REPEATS])


def _look(box: Domain, centre: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    way = np.maximum(np.abs(centre - box.start) / 2, box.scale())
    low = box.project(np.minimum(centre, box.start) - way)
    high = box.project(np.maximum(centre, box.start) + way)
    shares = (np.arange(_LOOKS)[:, None] + rng.uniform(*_LOOK_JITTER, len(centre))) / _LOOKS
    is_moved = np.eye(len(centre), dtype=bool)[:, None]
    return np.vstack([centre, *np.where(is_moved, low + shares * (high - low), centre)])


def _sample(fields: Fields, region: PlanRegion, rng: np.random.Generator) -> Proposal:
    """The model's: on each seed its point, and a few pairs around it."""
    model, size, pairs = fields["model"], region.size, min(region.size, _MOST_PAIRS)
    group, terms = 1 + 2 * pairs, 1 + 2 * size + size * (size - 1) // 2 * (size <= _MOST_COUPLED)
    least = max(_LEAST_BATCH, _BATCH_EACH * terms, model["gap"], _BATCH_SHARE * model["near_calls"])
    cheap = min(_CHEAP_BATCH, _CHEAP_SHARE * fields["budget"])
    wanted = _filled(fields, max(group * max(round(least / group), 2), cheap))
    count = min(wanted, _within(fields, _left(fields, region)))
    groups = -(-count // group)
    draws = np.linalg.qr(rng.standard_normal((groups, size, pairs)))[0].transpose(0, 2, 1)
    draws = size**0.5 * rng.uniform(*_LENGTHS, (groups, pairs, 1)) * draws
    sides = np.stack([draws, -draws], 2).reshape(groups, 2 * pairs, size)
    offsets = np.concatenate([0 * sides[:, :1], sides], 1).reshape(-1, size)[:count]
    points = reflected(region, model["point"], model["frame"], offsets)
    if region.is_whole.any():
        points = rounded(region, points, model["anchor"], rng)
    return points, np.arange(count) // group


def _round(contest: Fields, region: PlanRegion) -> Proposal:
    """Runs for those that had the fewest. With limits, the most-run whole plan got a share."""
    calls, counts = min(contest["round_calls"], contest["left"]), list(map(len, contest["values"]))
    extra = int(_BASE_SHARE * calls) if len(region.limits) and "plan" in contest["roles"] else 0
    queue, base = sorted((counts[i], i) for i in contest["live"]), int(np.argmax(counts))
    runs = [heapq.heapreplace(queue, (queue[0][0] + 1, queue[0][1])) for _ in range(calls - extra)]
    first = counts[base] + sum(entrant == base for _, entrant in runs)
    numbers, entrants = np.transpose(runs + [(first + number, base) for number in range(extra)])
    return contest["points"][entrants], numbers


def _left(fields: Fields, region: PlanRegion) -> int:
    """The calls that the model might still spend."""
    budget = fields["budget"]
    contest = _filled(fields, min(max(_CONTEST_SHARE * budget, _LEAST_CONTEST), _MOST_RUNS))
    if region.is_whole.any():
        contest = max(_within(fields, _WHOLE_CONTEST_SHARE * budget), fields["parallel"])
    least = min(max(_SMALL_ESTIMATE_SHARE * budget, _LEAST_RUNS), _ENOUGH_RUNS)
    runs = int(min(max(_ESTIMATE_SHARE * budget, least), _MOST_RUNS))
    kept = _CALIBRATIONS * _calibration(fields, region) + contest + runs + runs // 2
    return budget - fields["spent"] - kept


def _calibration(fields: Fields, region: PlanRegion) -> int:
    calls = _filled(fields, max(_CALIBRATION_SHARE * fields["budget"], _LEAST_CALIBRATION))
    return calls if len(region.limits) and not region.is_whole.any() else 0


def _filled(fields: Fields, calls: float) -> int:
    return -_within(fields, -calls)


def _within(fields: Fields, calls: float) -> int:
    return int(calls) // fields["parallel"] * fields["parallel"]
