"""The fields of a search that release 0.1 saved, as the present ones."""

from torchsa.core.saved_state import Fields, saved_fields
from torchsa.solve.minima.contest import Contest, onward
from torchsa.solve.minima.ending import Ending
from torchsa.solve.minima.region import Region


def upgrade(fields: Fields, fresh: Fields, region: Region) -> None:
    """Edit `fields` in place. Its pending batch keeps its points and their seeds."""
    del fields["domain"]  # It follows from the problem, which `AskTell` saves.
    fields["method"] = "coordinates" if "scouting" in fields["descent"] else "directions"
    moved = ("averages", "lowest", "lowest_value", "highest_value", "failures")
    record = fields["record"] = fresh["record"] | {name: fields.pop(name) for name in moved}
    for name in (
        "parallel",
        "is_robust",
        "screening",
        "model",
        "rare",
        "archive",
        "width",
        "rivals",
    ):
        fields[name] = fresh[name]
    error, stage, polish = fields.pop("error"), fields["stage"], fields["polish"]
    fields["ending"] = None
    if stage in ("descent", "polish"):
        return
    fields["stage"] = "polish" if polish else "descent"
    first, recent = [polish["point"]] * 2 if polish else record["averages"]
    ending = Ending(region, region.box.project(recent) if stage == "contest" else fields["answer"])
    # The sizes are that release's, and so is its verdict on a contest that is over.
    ending.stage, ending.is_confirmed = stage, stage != "contest"
    calls = 5 * min(max(fields["budget"] // 125, 2), 200)
    ending.contest = Contest(region, False, fields["batches"], calls, calls)
    points = first, recent, record["lowest"], region.box.start, onward(region, recent)
    for role, point in zip(("first", "rival", "lowest", "start", "onward"), points):
        ending.contest.admit(role, region.box.project(point), may_repeat=True)
    ending.appraisal.count = count = min(max(fields["budget"] // 40, 4), 1000)
    if stage == "done":
        ending.appraisal.estimates = [(fields["value"], error, count, 0.0)]
    fields["ending"] = saved_fields(ending)
