"""Smoothed perturbation analysis."""

from functools import partial

import torch
from torch import Tensor
from torch.distributions import Distribution, Gamma

from torchsa.core.distributions import depends_on_parameters
from torchsa.core.tensors import as_tensor
from torchsa.estimators.pathwise import pathwise_draw
from torchsa.estimators.replaying import Contrast, Edits, ReplayingEstimator
from torchsa.estimators.sample import Sample
from torchsa.estimators.simulation import Objective
from torchsa.estimators.tape import Tape


class SmoothedPathwise(ReplayingEstimator):
    """The pathwise method, with a term for each jump or kink that `sim.threshold` marks.

        surrogate = Y + Σ over thresholds (p - p.detach()) · (Y¹ - Y⁰),   p = P(draw < level)

    Y¹ and Y⁰ are replays with the draw moved to the level, and `below` forced to 1 and to 0. First
    derivatives are then unbiased across jumps, and second derivatives across kinks. See Fu, Hu,
    Ryzhov and Zhou, "Simulation optimization and stochastic gradients".

    The arguments are those of `MeasureValued`.

    Examples:
        >>> price = torch.tensor(0.25, requires_grad=True)
        >>> def lost_sale(sim):
        ...     _, too_dear = sim.threshold(torch.distributions.Uniform(0.0, 2.0), price)
        ...     return too_dear
        >>> sa.SmoothedPathwise()(lost_sale).backward()
        >>> price.grad
        tensor(0.5000)
    """

    def simulate(self, objective: Objective) -> Sample:
        tape = Tape(partial(pathwise_draw, "SmoothedPathwise"), pathwise=True)
        contrasts: list[Contrast] = []

        def threshold(law: Distribution, level: Tensor, draw: Tensor) -> tuple[Tensor, Tensor]:
            if level.requires_grad or depends_on_parameters(law):
                _check_smoothable(law)
                entries = draw.shape[len(sim._leading) :].numel()
                chance = partial(_chance_below, law, level)
                contrasts.append(Contrast(len(tape.entries) - 1, entries, chance, 1.0, 0.0))
            return draw, _is_below(draw, level)

        sim = self._simulation(tape.record)
        sim._on_threshold = threshold
        return self._sample(objective, sim, self._first_run(objective, sim), tape, contrasts)

    def _replay(self, objective: Objective, tape: Tape, copies: int, edits: Edits) -> Tensor:
        def threshold(law: Distribution, level: Tensor, draw: Tensor) -> tuple[Tensor, Tensor]:
            below, index = _is_below(draw, level), sim._draws - 1
            if index not in edits:
                return draw, below
            examples = torch.Size(sim._leading).numel() // copies
            forced = torch.zeros(
                copies,
                examples,
                draw.numel() // (copies * examples),
                dtype=torch.bool,
                device=draw.device,
            )
            for rows, entries, side in edits[index]:
                forced[rows, :, entries] = True
                below.view_as(forced)[rows, :, entries] = side
            return _boundary(law, level).where(forced.view(draw.shape), draw), below

        sim = self._repeating(tape, copies, lambda _, draw: draw)
        sim._on_threshold = threshold
        return self._evaluate(objective, sim)


def _is_below(draw: Tensor, level: Tensor) -> Tensor:
    return (draw.detach() < level.detach()).to(torch.result_type(draw, 1.0)).contiguous()


def _check_smoothable(law: Distribution) -> None:
    if type(law).cdf is Distribution.cdf or law.support is None or law.support.is_discrete:
        raise ValueError(
            f"SmoothedPathwise needs a continuous distribution with a cdf in sim.threshold, not "
            f"{type(law).__name__}. Use MeasureValued or SPSA."
        )
    if isinstance(law, Gamma) and law.concentration.requires_grad:
        raise ValueError(
            "SmoothedPathwise cannot differentiate Gamma's cdf by its concentration. Use SPSA."
        )


def _within_support(law: Distribution, level: Tensor) -> tuple[Tensor, Tensor]:
    """Where `level` is strictly inside the support, and `level` with a safe value elsewhere."""
    low, high = (
        as_tensor(getattr(law.support, name, default)).detach().to(level)
        for name, default in (("lower_bound", -torch.inf), ("upper_bound", torch.inf))
    )
    inside = (level.detach() > low) & (level.detach() < high)
    safe = (low.maximum(high.clamp(max=0) - 2) + high.minimum(low.clamp(min=0) + 2)) / 2
    return inside, level.where(inside, safe)


def _chance_below(law: Distribution, level: Tensor) -> Tensor:
    """The CDF, up to a constant outside the support, where only its zero slope matters."""
    inside, safe = _within_support(law, level)
    return law.cdf(safe) * inside


def _boundary(law: Distribution, level: Tensor) -> Tensor:
    """`law.icdf((p + p.detach()) / 2)` to first order, which needs no `icdf`.

    Its value is the level. Its slope is halfway between the level's and the draw's own, because a
    draw that crosses is, on average, halfway through the gap that the parameter opens.
    """
    inside, safe = _within_support(law, level)
    chance, density = law.cdf(safe), law.log_prob(safe).exp().detach()
    usable = inside & (density > torch.finfo(density.dtype).tiny ** 0.5)
    return safe - (chance - chance.detach()) * (0.5 / density).where(usable, 0)
