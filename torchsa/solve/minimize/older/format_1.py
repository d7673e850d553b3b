"""The fields of a search that release 0.1 saved, as those of format 2 that are still read."""

import math

import numpy as np

from torchsa.saving.saved_state import Fields, rename
from torchsa.solve.minimize.space import Space

# A contest's rounds and an estimate's runs: one for so many calls of the budget, least and most.
_ROUNDS, _RUNS = (125, 2, 200), (40, 4, 1000)
# A variable that had gone so many times its scale, with no bound ahead, was tried as far again.
_FAR = 3.0


def add_stages(fields: Fields, space: Space) -> None:
    """Edit `fields` in place. That release had no model, and kept no calls."""
    box, stage, descent = space.region.box, fields["stage"], fields["descent"]
    fields["method"] = "coordinates" if np.ndim(descent["width"]) else "directions"
    if fields["method"] == "coordinates":
        rename(descent, was_bold="stepped_past_probes")
    record = {name: fields[name] for name in ("lowest_value", "highest_value", "failures")}
    none = np.zeros((0, len(box.start)))
    empty = {"points": none, "values": [], "key": fields["batches"]}
    fields.update(parallel=1, is_robust=False, model=None, ending=None, screening=empty)
    fields.update(record=record | {"spikes": 0}, rare={"phase": ""})
    fields["archive"] = {"points": none, "values": none[:, :1], "seeds": np.zeros(0, np.int64)}
    if stage in ("descent", "polish"):
        return
    first, recent = [fields["polish"]["point"]] * 2 if fields["polish"] else fields["averages"]
    travel = recent - box.start
    is_open = np.isinf(np.where(travel > 0, box.high, box.low))
    onward = recent + travel * (is_open & (np.abs(travel) > _FAR * box.scale()))
    points = box.project(np.array([first, recent, fields["lowest"], box.start, onward]))
    rounds, count = (
        min(max(fields["budget"] // n, low), high) for n, low, high in (_ROUNDS, _RUNS)
    )
    contest = empty | {"points": points, "values": [none[:, :1]] * len(points), "roles": []}
    contest.update(live=range(len(points)), left=rounds * len(points), round_calls=math.inf)
    appraisal = {"count": count, "pairs": 0, "deviation": 0.0, "gain": (math.nan, math.nan, 0)}
    appraisal["estimates"] = [(fields["value"], fields["error"], count)]
    # Its verdict stands: it asked for no proof of a minimum, nor of a polish.
    ending = {"stage": stage, "answer": fields["answer"], "is_confirmed": True, "fault": ""}
    ending.update(contest=contest, appraisal=appraisal, binding=np.zeros(0, dtype=bool))
    fields.update(ending=ending, polish=None)
