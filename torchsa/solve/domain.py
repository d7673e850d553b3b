"""A search's start and bounds, and the scale that they suggest for each variable."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchsa.core.arrays import as_array, refuse_entries


class Domain(NamedTuple):
    """Vectors of float64. A variable whose bounds are equal is fixed."""

    start: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def project(self, points: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(points, self.low), self.high)

    def room(self, point: np.ndarray) -> np.ndarray:
        """Each variable's distance to its nearer bound."""
        return np.minimum(point - self.low, self.high - point)

    def scale(self) -> np.ndarray:
        """A first guess at each variable's unit: half its box, else its start, else its bound."""
        guesses = (self.high - self.low) / 2, self.start, self.low, self.high
        scale = np.full_like(self.start, np.nan)
        for guess in map(np.abs, guesses):
            scale = np.where(np.isnan(scale) & (guess > 0) & (guess < _UNBOUNDED), guess, scale)
        # Variables tend to share their units, so one that gives no hint follows the others.
        known = scale[~np.isnan(scale)]
        return np.nan_to_num(scale, nan=float(np.median(known)) if len(known) else 1.0)


# Users write such numbers for "no bound".
_UNBOUNDED = 1e19
_ROUNDING = 1e-12


def as_domain(x0: Any, bounds: Any, names: list[str] | None = None, argument: str = "x0") -> Domain:
    """Check `x0`, and `bounds`: pairs that may hold `None`, one pair for all, or SciPy's class."""
    start = np.atleast_1d(as_array(argument, x0)).copy()
    if start.ndim > 1 or not start.size:
        raise ValueError(
            f"Invalid {argument} of shape {start.shape}. Use a number or a flat vector."
        )
    low, high = as_ends(bounds, len(start))
    # A start that was computed, as by exp(log(low)), may be a rounding error outside.
    inside = start.clip(low, high)
    outside = np.abs(start - inside) > _ROUNDING * np.maximum(
        np.abs(inside), np.nan_to_num(high - low, posinf=0).clip(max=1)
    )
    place = int(outside.argmax())
    cure = f"Start inside its bounds, ({low[place]:g}, {high[place]:g})."
    refuse_entries(argument, start, outside, cure, names)
    return Domain(inside, low, high)


def as_ends(bounds: Any, dimension: int, name: str = "bounds") -> tuple[np.ndarray, np.ndarray]:
    if hasattr(bounds, "lb"):
        pairs = np.stack(np.broadcast_arrays(bounds.lb, bounds.ub), axis=-1).astype(object)
    else:
        pairs = np.array((None, None) if bounds is None else _listed(bounds), dtype=object)
    if pairs.shape not in ((2,), (1, 2), (dimension, 2)):
        raise ValueError(
            f"Invalid {name} of shape {pairs.shape} for a start of length {dimension}. Use a "
            "(low, high) pair for each variable, one pair for all, or scipy.optimize.Bounds."
        )
    ends = _with_infinities(name, pairs)
    low, high = np.broadcast_to(ends, (dimension, 2)).T
    if (wrong := ~(low <= high)).any():
        place = int(wrong.argmax())
        raise ValueError(
            f"Invalid {name}[{place}]=({low[place]:g}, {high[place]:g}). Use low <= high, and "
            "None for no bound."
        )
    return low.copy(), high.copy()


def as_limits(limits: Any) -> np.ndarray:
    pairs = np.array([] if limits is None else _listed(limits), dtype=object)
    if pairs.size and (pairs.ndim > 2 or pairs.shape[-1:] != (2,)):
        raise ValueError(
            f"Invalid limits={limits!r}. Give a (low, high) pair for each output after the cost, "
            "with None for no bound."
        )
    pairs = pairs.reshape(-1, 2)
    ends = _with_infinities("limits", pairs)
    if not (ends[:, 0] <= ends[:, 1]).all():
        raise ValueError(f"Invalid limits={limits!r}. Use low <= high, and None for no bound.")
    return ends


def _listed(pairs: Any) -> Any:
    """With each tensor as a list, since NumPy cannot read one on a GPU."""
    if isinstance(pairs, list | tuple):
        return [_listed(part) for part in pairs]
    return pairs.tolist() if isinstance(pairs, Tensor) else pairs


def _with_infinities(name: str, pairs: np.ndarray) -> np.ndarray:
    """`(low, high)` pairs as numbers, where `None` is no bound."""
    missing = np.frompyfunc(lambda end: end is None, 1, 1)(pairs).astype(bool)
    return as_array(name, np.where(missing, [-np.inf, np.inf], pairs), finite=False)
