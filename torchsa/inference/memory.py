"""How long the iterates remember, along each coordinate and along the directions that mix them.

Where coordinates are coupled, some directions are slow, and the fast ones hide them in every
coordinate. The coupling shows as a correlation: of the steps if the noise shares it, as with
correlated inputs, and of the iterates if not. So the memory is measured again along the principal
axes of both. Only a clear correlation counts, or some direction would always look slow by chance.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

# The names of the three moments. Those of a block are matrices, with its coordinates' own on the
# diagonal.
MOMENTS = ("recent_variance", "step_squares", "step_products")
Moments = dict[str, Tensor]

# An autoregression's variance, with iterate t weighted by t, has a relative error of this times
# √(τ / n).
_VARIANCE_ERROR = math.sqrt(8 / 3)
# Each query decomposes every block, and `within` is asked at every step. These sizes keep that to
# milliseconds, and a parameter's matrices to 6 MB.
_WIDEST_BLOCK, _MOST_ENTRIES = 64, 2**18
# A correlation is clear at so many standard errors.
_CLEAR_CORRELATION = 5.0
# Fewer do where a false one only widens an interval a little.
_LIKELY_CORRELATION = 2.5
# While a coordinate's correlations add up to less, no axis through it has under half its variance
# (Gershgorin's theorem), so it hides little.
_STRONG_COUPLING = 0.5
# An axis with under this share of its coordinates' squared steps moves by rounding alone, as the
# sum of a simplex's weights does.
_ROUNDING = 1e-6
# A coordinate has the memory of each axis of which it makes up this share. In the widest block, the
# coordinates of an axis that is spread evenly make up more.
_INVOLVED = 0.01


class IterateMemory(NamedTuple):
    """What the iterates' memory means for each coordinate.

    Attributes:
        steps: τ, the sum of the autocorrelations from lag 0 on.
        long_run_variance: n times the variance of the mean.
        lost_scaling: The τ(τ - 1) · variance / n that it smooths out of random scaling's V.
    """

    steps: Tensor
    long_run_variance: Tensor
    lost_scaling: Tensor


def of_coordinates(moments: Moments, count: int) -> IterateMemory:
    """Fit a second-order autoregression to each coordinate.

    A first-order one would take the smooth path of an optimizer with momentum for a long memory.
    """
    variance, squares, products = (moments[name] for name in MOMENTS)
    decay = (squares / (2 * variance)).clamp(max=2)
    persistence = products / squares
    second_order = ((1 - decay - persistence) / (1 + persistence)).clamp(0, 1)
    inflation = (2 / decay - 1) * second_order
    # A coordinate that never moves gives 0 / 0.
    memory = ((inflation + 1) / 2).nan_to_num(nan=1).clamp(max=count)
    steps = memory.clamp(min=1)
    # V loses τ(τ - 1) · variance / n, which is cubic in the variance.
    lost = steps * (steps - 1) * variance / count * variance_margin(steps, count) ** 3
    return IterateMemory(steps, (2 * memory - 1) * variance, lost)


def variance_margin(steps: Tensor, count: int) -> Tensor:
    """Takes the iterates' variance one standard error high, since it is low just where V is."""
    return 1 + _VARIANCE_ERROR * (steps / count).sqrt()


class Block(NamedTuple):
    """The parameters at `places`, laid end to end and cut into rows that are watched apart."""

    places: tuple[int, ...]
    width: int

    def rows(self, tensors: Sequence[Tensor]) -> Tensor:
        """From a tensor for each of `places`."""
        flat = [tensor.flatten().to(tensors[0].device) for tensor in tensors]
        return torch.cat(flat).view(-1, self.width)


def blocks(points: list[Tensor]) -> list[Block]:
    """A small model is one row. In a larger one, each small parameter keeps its own rows."""
    total = sum(point.numel() for point in points)
    if 1 < total <= _WIDEST_BLOCK:
        return [Block(tuple(range(len(points))), total)]
    return [
        Block((place,), point.shape[-1])
        for place, point in enumerate(points)
        if point.ndim
        and 1 < point.shape[-1] <= _WIDEST_BLOCK
        and 0 < point.numel() * point.shape[-1] <= _MOST_ENTRIES
    ]


def start(block: Block, moments: list[Moments]) -> Moments:
    """A block's matrices, from what is known of each coordinate alone."""
    members = [moments[place] for place in block.places]
    return {name: block.rows([own[name] for own in members]).diag_embed() for name in MOMENTS}


class Move(NamedTuple):
    """An iterate's distance from the mean, the step that led to it, and the step before."""

    deviation: Tensor
    step: Tensor
    last_step: Tensor

    def factors(self) -> tuple[tuple[Tensor, Tensor], ...]:
        """The two factors of each of `MOMENTS`."""
        return (self.deviation, self.deviation), (self.step, self.step), (self.step, self.last_step)


def newest_weight(count: int) -> float:
    """Iterate t is weighted by t: the memory grows as the gain decays, and transients end."""
    return 2 / (count + 1)


def add_to_coordinates(moments: Moments, move: Move, count: int) -> None:
    rate = newest_weight(count)
    for name, (left, right) in zip(MOMENTS, move.factors()):
        moments[name].mul_(1 - rate).addcmul_(left, right, value=rate)


def add_to_block(block: Block, matrices: Moments, moves: dict[int, Move], count: int) -> None:
    rate = newest_weight(count)
    move = Move(*map(block.rows, zip(*(moves[place] for place in block.places))))
    for name, (left, right) in zip(MOMENTS, move.factors()):
        matrices[name].baddbmm_(left[:, :, None], right[:, None], beta=1 - rate, alpha=rate)


def longest(moments: list[Moments], matrices: list[Moments], count: int) -> list[IterateMemory]:
    """For each parameter, the larger of what its coordinates show alone and in their block."""
    memories = [of_coordinates(own, count) for own in moments]
    for block, entry in zip(blocks([each.steps for each in memories]), matrices):
        sizes = [memories[place].steps.numel() for place in block.places]
        parts = (values.flatten().split(sizes) for values in _of_block(entry, count))
        for place, joint in zip(block.places, zip(*parts)):
            pairs = zip(memories[place], joint)
            memories[place] = IterateMemory(*(a.fmax(b.to(a).view(a.shape)) for a, b in pairs))
    return memories


def _of_block(matrices: Moments, count: int) -> IterateMemory:
    matrices = {name: matrix.nan_to_num(0, 0, 0) for name, matrix in matrices.items()}
    alone = of_coordinates({name: _diagonal(matrix) for name, matrix in matrices.items()}, count)
    found = alone
    for name, draws in (
        ("step_squares", torch.full_like(alone.steps, count)),
        ("recent_variance", count / alone.steps),
    ):
        is_coupled = _is_coupled(matrices[name], draws)
        # Most rows have no coupling, and need no decomposition.
        if (rows := is_coupled.any(1)).any():
            own = {key: matrix[rows] for key, matrix in matrices.items()}
            joint = _along_axes(own, _principal_axes(own[name], is_coupled[rows]), count)
            found = IterateMemory(
                *(a.index_put((rows,), a[rows].fmax(b)) for a, b in zip(found, joint))
            )
    return found


def responses(matrices: Moments, count: int) -> Tensor:
    """Entry (i, j) is about how far coordinate i settles from its place if j is held a unit away.

    That is the ratio of curvatures Hᵢⱼ / Hᵢᵢ. The steps show it if the noise shares the coupling,
    and the iterates if not.
    """
    steps, iterates = matrices["step_squares"], matrices["recent_variance"]
    alone = of_coordinates({name: _diagonal(matrix) for name, matrix in matrices.items()}, count)
    slopes = []
    for covariance, draws, scale in (
        (steps, torch.full_like(alone.steps, count), _diagonal(steps)[:, :, None]),
        (iterates, count / alone.steps, _diagonal(iterates)[:, None]),
    ):
        is_likely = _correlation(covariance, draws, _LIKELY_CORRELATION) > 0
        slopes.append((covariance / scale).abs().where(is_likely, 0))
    return torch.maximum(*slopes)


def _is_coupled(covariance: Tensor, draws: Tensor) -> Tensor:
    """Which coordinates correlate with others, if each is worth `draws` independent values."""
    return _correlation(covariance, draws, _CLEAR_CORRELATION).sum(2) >= _STRONG_COUPLING


def _correlation(covariance: Tensor, draws: Tensor, errors: float) -> Tensor:
    """The size of each correlation with another coordinate, or 0 within so many standard errors."""
    scales = _diagonal(covariance).sqrt()
    across = covariance - _diagonal(covariance).diag_embed()
    correlation = (across / (scales[:, :, None] * scales[:, None])).nan_to_num(0, 0, 0)
    # Student's test. Two series are worth at least as many draws as the slower one.
    fewer = draws[:, :, None].minimum(draws[:, None])
    is_clear = correlation.square() * fewer > errors**2 * (1 - correlation.square())
    return correlation.abs() * is_clear


def _principal_axes(covariance: Tensor, is_coupled: Tensor) -> Tensor:
    """In columns. A coordinate that is not coupled stays an axis of its own."""
    is_kept = is_coupled[:, :, None] & is_coupled[:, None] | (~is_coupled).diag_embed()
    return torch.linalg.eigh(covariance * is_kept).eigenvectors


def _along_axes(matrices: Moments, axes: Tensor, count: int) -> IterateMemory:
    """Fit each axis, and share the result among its coordinates."""
    along = {name: (axes * (matrix @ axes)).sum(1) for name, matrix in matrices.items()}
    shares = axes.square()
    # Each coordinate's part in each axis's steps, were they independent. Units play no role in it.
    parts = _diagonal(matrices["step_squares"])[:, :, None] * shares
    whole = parts.sum(1, keepdim=True)
    is_moving = along["step_squares"][:, None] > _ROUNDING * whole
    steps, variance, lost = (values[:, None] * is_moving for values in of_coordinates(along, count))
    slowest = (steps * (parts >= _INVOLVED * whole)).amax(2)
    return IterateMemory(slowest, (shares * variance).sum(2), (shares * lost).sum(2))


def _diagonal(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=1, dim2=2)
