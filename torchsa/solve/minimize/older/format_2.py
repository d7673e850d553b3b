"""A search of format 2, as the start of a present one."""

import numpy as np

from torchsa.core.streams import derive_seed
from torchsa.saving.saved_state import Fields
from torchsa.solve.minimize.ledger import CallBatch, Calls
from torchsa.solve.minimize.older import batches, results
from torchsa.solve.minimize.search import Legacy
from torchsa.solve.minimize.space import Space

# With more variables no model reads past calls, and a contest's plans would swell the checkpoint.
_MOST_MODELLED = 200


def legacy_of(fields: Fields, space: Space, level: float) -> Legacy:
    ending, pending, figures = fields["ending"], None, None
    stage = (ending or fields)["stage"]
    if stage in ("estimate", "done"):
        figures = results.settled(fields)
    if figures and stage == "done":
        estimates, gain = (ending["appraisal"][name] for name in ("estimates", "gain"))
        figures = results.figures(figures, estimates, gain, space.region.limits, level)
    else:
        points, numbers = batches.pending(fields, space.region)
        key = ending["contest"]["key"] if stage == "contest" else fields["batches"]
        pending = CallBatch(space.plans(points), _seeds(fields, key, numbers))
    answer, value = space.plans((ending or fields)["answer"]), fields["value"]
    counts = fields["spent"], fields["batches"]
    width = _width(fields, space)
    return Legacy(_past(fields, space), *counts, answer, value, width, pending, figures)


def _seeds(fields: Fields, key: int, numbers: np.ndarray) -> np.ndarray:
    return np.array([derive_seed(fields["seed"], key, n) for n in numbers.tolist()], np.int64)


def _past(fields: Fields, space: Space) -> Calls:
    """The calls that it had kept: the model's, and the runs of its contests, seed by seed."""
    parts = [tuple(fields["archive"][name] for name in ("points", "values", "seeds"))]
    for contest in (fields["screening"], fields["ending"] and fields["ending"]["contest"]):
        if contest and contest["values"] and space.region.size <= _MOST_MODELLED:
            counts = list(map(len, contest["values"]))
            numbers = np.concatenate(list(map(np.arange, counts)))
            runs = contest["points"].repeat(counts, 0), np.vstack(contest["values"])
            order, seeds = numbers.argsort(kind="stable"), _seeds(fields, contest["key"], numbers)
            parts.append(tuple(part[order] for part in (*runs, seeds)))
    points, values, seeds = map(np.concatenate, zip(*parts))
    return Calls(space.plans(points), values, seeds)


def _width(fields: Fields, space: Space) -> np.ndarray | None:
    """Each variable's, or `None` if the search was still finding its scales."""
    descent, width = fields["descent"], space.domain.scale()
    if fields["model"]:
        width[space.kept] = np.hypot.reduce(fields["model"]["frame"], axis=1)
    elif fields["stage"] == "balance" or not fields["batches"]:
        return None
    elif fields["method"] == "directions":
        width[space.kept] = descent["width"] * descent["scale"]
    elif descent["scouting"]["is_open"].any() and not fields["ending"]:
        return None
    else:
        width[space.kept] = descent["width"]
    return width
