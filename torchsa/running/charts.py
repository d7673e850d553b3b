"""TensorBoard's Custom Scalars page, with a chart for each group of curves that has data."""

import re
from collections.abc import Collection, Iterator
from typing import Any

BAND = ("estimate", "low", "high")
# A run has one colour, so two curves that share a chart are copied to runs of these names.
SIDES = ("iterate", "average")
# Each chart's title and the pattern of its tags, by section.
_CHARTS = {
    "Progress": {
        "validation": "^compare/validation$",
        "objective": "^objective",
        "residual": "^residual$",
        "prices": "^prices/",
        "rivals in doubt": "^selection/rivals$",
        "episode return": "^episode/return$",
        "return of the kept policy": "^kept/return$",
        "episode length": "^episode/length$",
        "evaluations": "^estimator/evaluations$",
    },
    "Learning": {
        "entropy of the actions": "^estimator/entropy$",
        "share of the returns that the critic explains": "^estimator/explained_variance$",
        "share of actions at a bound": "^actions/share_at_bound$",
        "steps spent on trials": "^kept/trial_steps$",
    },
    "Precision": {"widest half-width": "^confidence/widest$", "half-widths": "^half_width/"},
    "Step sizes": {
        "gain": "^optimizer/gain",
        "perturbation": "^estimator/perturbation",
        "KL divergence of a step": "^estimator/kl$",
    },
    "Noise": {
        "replications a step": "^estimator/replications$",
        "gradient norm": "^gradient/norm$",
        "cosine of successive gradients": "^gradient/cosine$",
        "distance from iterate to average": "^optimizer/distance_to_average$",
        "share at a bound": "^optimizer/share_at_bound$",
    },
}


def compared(tags: Collection[str]) -> Iterator[tuple[str, str, str]]:
    """The tags of each iterate and its average, after the one that their copies share."""
    pairs = [("validation", "validation/iterate", "validation/average")]
    for name in _names_after("parameters/", tags):
        pairs.append((f"parameters/{name}", f"parameters/{name}", f"average/{name}"))
    return ((f"compare/{name}", *pair) for name, *pair in pairs if all(t in tags for t in pair))  # type: ignore[misc]


def layout_for(tags: Collection[str]) -> dict[str, Any]:
    """What `add_custom_scalars` takes, for a log with these curves.

    Of runs whose sections have one title, TensorBoard may show only the first one's charts. So a
    section's title lists its charts, and runs that share the title share them all.
    """
    layout: dict[str, dict[str, Any]] = {}
    for section, name, title, chart in _charts(tags):
        layout.setdefault(section, {})[name] = title, chart
    return {
        f"{section}: {', '.join(charts)}": dict(charts.values())
        for section, charts in layout.items()
    }


def _charts(tags: Collection[str]) -> Iterator[tuple[str, str, str, list[Any]]]:
    """Each one's section, its short name, its title and its curves."""
    if "cost/estimate" in tags:  # It stands for `objective`.
        band = [f"cost/{end}" for end in BAND]
        yield "Answer", "cost", "cost of the answer, with its interval", ["Margin", band]
        tags = [tag for tag in tags if tag != "objective"]
    for place, end in (name.partition("/")[::2] for name in _names_after("limits/", tags)):
        if end in ("lower", "upper"):
            name, limit = f"output {place}", f"limits/{place}/{end}"
            band = [limit, *(f"limits/{place}/output_{side}" for side in BAND[1:])]
            if band[1] in tags:
                title = f"{name} (band) and its {end} limit (line)"
                yield "Answer", f"{name} ({end} limit)", title, ["Margin", band]
            else:
                title = f"{name} and its {end} limit (flat)"
                pattern = f"^(outputs/{place}|{limit})$"
                yield "Limits", f"{name} ({end} limit)", title, ["Multiline", [pattern]]
    yield from _listed("Progress", tags)
    # Each coordinate has its own chart, since their scales may be far apart.
    for name in _names_after("parameters/", tags):
        section, tag = "Iterate and average", f"compare/parameters/{name}"
        if tag not in tags:
            section, tag = "Parameters", f"parameters/{name}"
        yield section, name, f"parameter {name}", ["Multiline", [f"^{re.escape(tag)}$"]]
    for name in _names_after("confidence/estimate/", tags):
        band = [f"confidence/{end}/{name}" for end in BAND]
        yield "Intervals", name, f"interval of {name}", ["Margin", band]
    for section in ("Learning", "Precision", "Step sizes", "Noise"):
        yield from _listed(section, tags)


def _listed(section: str, tags: Collection[str]) -> Iterator[tuple[str, str, str, list[Any]]]:
    for title, pattern in _CHARTS[section].items():
        if any(re.match(pattern, tag) for tag in tags):
            yield section, title, title, ["Multiline", [pattern]]


def _names_after(prefix: str, tags: Collection[str]) -> list[str]:
    return [tag.removeprefix(prefix) for tag in tags if tag.startswith(prefix)]
