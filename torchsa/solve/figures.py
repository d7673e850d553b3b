"""A front door's curves. They come from the search's own runs, so a log takes and changes none."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from torchsa.core.statistics import student_quantile
from torchsa.running.charts import BAND
from torchsa.running.reporting import MAX_CURVES, as_tag
from torchsa.solve.estimate import Estimate

Figures = dict[str, Any]

# A few values too often agree by chance. A band needs so many, and a choice among bands so many.
_LEAST_VALUES, _LEAST_CHOSEN = 8, 16


def windows(count: int) -> list[slice]:
    """All of so many values, then the later half of those, and so on."""
    halves = [count >> n for n in range(1, count.bit_length()) if count >> n >= _LEAST_CHOSEN]
    return [slice(-size, None) for size in (count, *halves) if size >= _LEAST_VALUES]


def band(values: np.ndarray, doubt: np.ndarray, level: float, is_robust: bool = False) -> Any:
    """For each column, its mean and the ends of its interval, which `doubt` widens."""
    found = [Estimate.of(column, is_robust and not at) for at, column in enumerate(values.T)]
    return np.array([(e.mean, *e.interval(level)) for e in found]) + np.outer(doubt, [0, -1, 1])


def narrowest(bands: Sequence[np.ndarray]) -> np.ndarray | None:
    """Of each column's bands from the `windows`, since old runs add doubt and new ones are few.

    A half may be narrow because it has missed the tail, so it must be clearly narrower.
    """
    if not bands:
        return None
    table = np.array(bands)
    widths = np.nan_to_num(table[..., 2] - table[..., 1], nan=np.inf, posinf=np.inf)
    widths *= 2 ** (np.arange(len(table))[:, None] / 2)
    return table[widths.argmin(0), np.arange(table.shape[1])]


def measured(result: Any) -> np.ndarray:
    """The bands of a result's own cost and outputs."""
    bands = [(result.fun, *result.fun_interval)]
    if "outputs" in result:
        reaches = student_quantile(result.level, np.inf) * result.outputs_stderr
        bands += [(at, at - by, at + by) for at, by in zip(result.outputs, reaches)]
    return np.array(bands, dtype=float)


def costs(bands: np.ndarray | None, limits: np.ndarray) -> Figures:
    """The answer's cost and outputs, from a band for each. A chart's curves share their steps."""
    figures: Figures = {}
    for place, ends in enumerate(() if bands is None else bands[: 1 + MAX_CURVES]):
        if not np.isfinite(ends).all():
            continue
        if place:
            at = place - 1
            figures |= {f"outputs/{at}": ends[0], **_limits(at, limits)}
            figures |= {f"limits/{at}/output_{end}": v for end, v in zip(BAND[1:], ends[1:])}
        else:
            figures |= {"objective": ends[0], **{f"cost/{end}": v for end, v in zip(BAND, ends)}}
    return figures


def plain_costs(values: Sequence[float], limits: np.ndarray) -> Figures:
    """The same, from a search's recent values, where no band can be claimed for its answer."""
    figures = {"objective": values[0]}
    for at, value in enumerate(values[1 : 1 + MAX_CURVES]):
        figures |= {f"outputs/{at}": value, **_limits(at, limits)}
    return finite(figures)


def coordinates(result: Any, iterate: Iterable[float]) -> Figures:
    """Each one's iterate, answer and interval, if they are few enough to plot."""
    figures: Figures = {}
    if len(result.x) > MAX_CURVES:
        return figures
    for place, (now, answer) in enumerate(zip(iterate, result.x)):
        tag = f"x/{place}"
        if "names" in result:
            tag = f"{place}_{as_tag(result.names[place]).strip('_')}"
        figures |= {f"parameters/{tag}": now, f"average/{tag}": answer}
        low, high = np.transpose(result.interval)[place] if "interval" in result else (np.nan,) * 2
        if np.isfinite([low, high]).all():
            figures |= {f"confidence/{end}/{tag}": v for end, v in zip(BAND, (answer, low, high))}
            figures[f"half_width/{tag}"] = (high - low) / 2
    return finite(figures)


def finite(figures: Figures) -> Figures:
    return {tag: value for tag, value in figures.items() if np.isfinite(value).all()}


def _limits(at: int, limits: np.ndarray) -> Figures:
    return finite({f"limits/{at}/{end}": v for end, v in zip(("lower", "upper"), limits[at])})
