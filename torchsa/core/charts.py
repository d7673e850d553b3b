"""TensorBoard's Custom Scalars page, with a chart for each group of curves that has data."""

import re
from typing import Any

BAND = ("estimate", "low", "high")
# Each chart's title and the pattern of its tags, by section.
_CHARTS = {
    "Progress": {
        "objective": "^objective",
        "residual": "^residual$",
        "outputs": "^outputs/",
        "episode return": "^episode/return$",
        "episode length": "^episode/length$",
        "evaluations": "^estimator/evaluations$",
    },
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
    "Confidence": {"widest half-width": "^confidence/widest$", "half-widths": "^half_width/"},
}
_ORDER = ("Progress", "Parameters and their averages", "Confidence", "Step sizes", "Noise")


def layout_for(tags: list[str]) -> dict[str, Any]:
    """What `add_custom_scalars` takes, for a log with these curves."""
    layout: dict[str, Any] = {section: {} for section in _ORDER}
    for section, charts in _CHARTS.items():
        for title, pattern in charts.items():
            if any(re.match(pattern, tag) for tag in tags):
                layout[section][title] = ["Multiline", [pattern]]
    # Each coordinate has its own chart, since their scales may be far apart.
    for name in _names_after("parameters/", tags):
        pattern = f"^(parameters|average)/{re.escape(name)}$"
        layout["Parameters and their averages"][f"parameter {name}"] = ["Multiline", [pattern]]
    for name in _names_after("confidence/estimate/", tags):
        band = [f"confidence/{end}/{name}" for end in BAND]
        layout["Confidence"][f"parameter {name}"] = ["Margin", band]
    return {section: charts for section, charts in layout.items() if charts}


def _names_after(prefix: str, tags: list[str]) -> list[str]:
    return [tag.removeprefix(prefix) for tag in tags if tag.startswith(prefix)]
