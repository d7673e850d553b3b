"""Jumps whose change of cost has a kink where the margin is zero, as `where(x > 0, x.relu(), 0)`.

A flip changes one test, and the rest of the run still sees the margin m. So what it measures is a
function of m, of which the jump is the value at 0. A smooth kernel averages a slope in m away, but
turns a term in |m| into a bias of O(h). The one-sided kernel cancels that term too, with nearly
four times the variance. So it is blended in only as far as a line's flips have shown such a term.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa.core.statistics import ratio
from torchsa.estimators.methods import kernels
from torchsa.estimators.surrogate import ContrastTerms

# By line and operation, the sums of a regression over all its flips so far. They are checkpointed.
Sums = dict[str, np.ndarray]

# Fewer flips say too little, and more than the second figure in one call are not worth their time.
_LEAST_FLIPS, _MOST_FLIPS = 16, 4096
# The blend starts at so many standard errors. On a plain jump it then adds about 5% of variance.
_STANDARD_ERRORS = 2.5
# The mean of |m| under the smooth kernel, in widths.
_MEAN_DISTANCE = 3 / 8
# A change that falls to this share of its growth by the jump has nearly none there. Its variance
# then falls with the width, as its bias does, so the kernel is narrowed to that share.
_VANISHING = 0.25


class Measured(NamedTuple):
    """A call's flips: where their terms start, their lines' numbers, and as in `flips.Chosen`."""

    start: int
    lines: np.ndarray
    distances: np.ndarray


def corrected(
    terms: ContrastTerms,
    costs: Tensor,
    replayed: Tensor,
    flips: Measured,
    labels: list[str],
    share: float,
    earlier: Sums,
) -> tuple[ContrastTerms, Sums]:
    """The terms with their kernels blended, and the sums with these flips in them."""
    start, lines, distances = flips
    some = slice(None, None, 1 + len(lines) // _MOST_FLIPS)
    places = slice(start, start + len(lines), some.step)
    seen = terms._replace(plus=terms.plus[places], minus=terms.minus[places])
    changes = torch.sub(*seen.sides(costs, replayed.detach())).cpu().double().numpy()
    is_smooth, sums, factors = ~np.isnan(distances), dict(earlier), None
    for line in np.flatnonzero(np.bincount(lines, is_smooth)):
        is_own, label = is_smooth & (lines == line), labels[line]
        found = _sums_of(distances[some][is_own[some]], changes[is_own[some]])
        if label in sums and sums[label].shape == found.shape:
            found += sums[label]
        sums[label] = found
        if blend := _blend_of(found, share):
            factors = np.ones(len(terms.weights)) if factors is None else factors
            factors[start:][: len(lines)][is_own] = _factors(np.abs(distances[is_own]), *blend)
    if factors is not None:
        terms = terms._replace(weights=terms.weights * torch.from_numpy(factors).to(terms.weights))
    return terms, sums


def _sums_of(distances: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """What a regression on 1, m and |m| needs, of each output's changes and of their sizes."""
    rises = changes.T * np.sign(distances)
    table = np.vstack([np.ones_like(distances), distances, np.abs(distances), rises, np.abs(rises)])
    return np.vstack([table[:3] @ table.T, np.square(table).sum(1)])


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def _blend_of(sums: np.ndarray, share: float) -> tuple[float, float] | None:
    """The one-sided kernel's part and its relative width, or `None` if the smooth one serves."""
    count, squares, products = sums[0, 0], sums[3, 3:], sums[:3, 3:]
    if count < _LEAST_FLIPS or not np.linalg.det(sums[:3, :3]) > 1:
        return None
    inverse = np.linalg.inv(sums[:3, :3])
    levels, _, kinks = fit = inverse @ products
    variances = inverse[2, 2] * np.maximum(squares - (fit * products).sum(0), 0) / (count - 3)
    # A bias within the square of the share is no worse than the kernel's own, and may be curvature.
    matters = _MEAN_DISTANCE * np.abs(kinks) > share**2 * np.sqrt(squares / count)
    outputs = len(kinks) // 2
    # The sizes show a change that vanishes, even if its sign is random. Else they say nothing.
    vanishes = (levels <= _VANISHING * kinks)[outputs:].all()
    matters[outputs:] &= vanishes
    doubts = (_STANDARD_ERRORS**2 + 2 * np.log(outputs)) * variances / kinks**2
    if not (blend := 1 - doubts[matters].min(initial=1)) > 0:
        return None
    return blend, _VANISHING if vanishes else 1


def _factors(sizes: np.ndarray, blend: float, width: float) -> np.ndarray:
    one_sided = kernels.one_sided(np.minimum(sizes / width, 1)) / (2 * width)
    return 1 - blend + blend * ratio(one_sided, kernels.smooth(sizes))
