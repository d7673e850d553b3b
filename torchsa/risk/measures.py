"""Distortion functions, and their piecewise linear form."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchsa.core.checks import check_number

Measure = Callable[[Any], Any]

_GRID = np.linspace(0, 1, 1001)
_SLACK = 1e-6


@dataclass(frozen=True)
class CVaR:
    """The mean of the costs above their `level` quantile, as a measure for `Distortion`.

        W(u) = max(u - level, 0) / (1 - level)

    Calling it gives W, so it mixes with other distortions. See Rockafellar and Uryasev,
    "Optimization of conditional value-at-risk".

    Examples:
        >>> def mean_cvar(u):
        ...     return 0.5 * u + 0.5 * sa.CVaR(0.9)(u)
        >>> round(mean_cvar(0.95), 3)
        0.725
    """

    level: float

    def __post_init__(self) -> None:
        check_number("level", self.level, above=0, below=1)

    def __call__(self, share: Any) -> Any:
        excess = share - self.level
        return (excess + abs(excess)) / 2 / (1 - self.level)


def linear_pieces(measure: Measure, most: int) -> tuple[np.ndarray, np.ndarray]:
    """At most so many levels, and the slope of W before, between and after them."""
    if isinstance(measure, CVaR):
        level = float(measure.level)
        return np.array([level]), np.array([0, 1 / (1 - level)])
    heights = _heights(measure)
    knots = [0, len(_GRID) - 1]
    # An error in W costs in proportion to the quantile function's slope, which the tails have.
    weights = (_GRID * (1 - _GRID) + 1e-9) ** -0.5
    while len(knots) < most + 2:
        errors = (np.abs(heights - np.interp(_GRID, _GRID[knots], heights[knots])) * weights)[1:-1]
        if errors.max() < 100 * _SLACK:
            break
        knots = sorted([*knots, _next_knot(heights, knots, 1 + int(errors.argmax()))])
    if len(knots) == 2:
        knots.insert(1, len(_GRID) // 2)
    return _GRID[knots[1:-1]], np.diff(heights[knots]) / np.diff(_GRID[knots])


def _next_knot(heights: np.ndarray, knots: list[int], worst: int) -> int:
    """The point of the worst piece that is farthest from its chord, which finds a kink exactly."""
    end = int(np.searchsorted(knots, worst))
    piece = heights[knots[end - 1] : knots[end] + 1]
    return knots[end - 1] + int(
        np.abs(piece - np.linspace(piece[0], piece[-1], len(piece))).argmax()
    )


def _heights(measure: Measure) -> np.ndarray:
    if not callable(measure):
        raise TypeError(f"Invalid measure={measure!r}. Use sa.CVaR(level), or a function W(u).")
    try:
        heights = np.array([float(measure(share)) for share in _GRID.tolist()])
    except (TypeError, AttributeError):  # It is written for tensors.
        heights = np.asarray(measure(torch.tensor(_GRID, device="cpu")), dtype=float)
    rises = np.diff(heights)
    wrong = np.append(~(rises >= -_SLACK), False)
    wrong[[0, -1]] |= ~(np.abs(heights[[0, -1]] - [0, 1]) <= _SLACK)
    if wrong.any():
        place = min(int(wrong.argmax()), len(rises) - 1)
        raise ValueError(
            f"Invalid measure, with W({_GRID[place]:g})={heights[place]:g} and "
            f"W({_GRID[place + 1]:g})={heights[place + 1]:g}. Use a function that increases from "
            "W(0)=0 to W(1)=1, such as `lambda u: u**2`."
        )
    if rises[1:-1].max() > 0.25:
        raise ValueError(
            f"Invalid measure, which jumps near u={_GRID[2 + rises[1:-1].argmax()]:g}. A jump is a "
            "quantile: use sa.Quantile(estimator, params, level) for it."
        )
    return heights
