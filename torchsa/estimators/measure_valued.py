"""Weak derivatives."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor
from torch import distributions as td

from torchsa.core.distributions import depends_on_parameters
from torchsa.core.tensors import as_tensor
from torchsa.estimators.first_order import first_order_only
from torchsa.estimators.replaying import Contrast, Edits, ReplayingEstimator
from torchsa.estimators.sample import Sample
from torchsa.estimators.simulation import Objective
from torchsa.estimators.tape import Tape
from torchsa.estimators.weak_derivatives import RULES, Rule


class MeasureValued(ReplayingEstimator):
    """Replay the objective with one draw taken from each side of its law's derivative.

        ∂f/∂θ = c · (f⁺ - f⁻)   gives   ∇E[Y] = E[Σ over draws c · (Y⁺ - Y⁻) + ∇Y]

    The cost may be any function of the draws, and the support may move. The variance is far below
    the score function's, for one or two replays of each entry of each draw. It knows Normal,
    Exponential, Gamma (by its rate), Uniform, Poisson, Bernoulli, Binomial, Geometric, Categorical
    and OneHotCategorical. See Fu, Hu, Ryzhov and Zhou, "Simulation optimization and stochastic
    gradients".

    Args:
        max_replays: The most replays in a call. Beyond it a random subset is scaled up, which adds
            variance but no bias. `None` makes them all, up to 10,000.
        max_stacked: The most replays to run side by side, as a larger `sim.n`. `None` sets it from
            the size of the draws.
        check: Whether the first call warns of jumps in the direct term ∇Y.
        replications: The replications in each run, or a schedule of them.
        horizon: What `sim.horizon` holds, or a schedule of it.
        seed: The root of every stream. `None` draws it from torch's CPU generator.

    Examples:
        >>> chance = torch.tensor(0.3, requires_grad=True)
        >>> def prize(sim):
        ...     return 5 * sim.sample(torch.distributions.Bernoulli(chance), (sim.n,))
        >>> sa.MeasureValued()(prize).backward()
        >>> chance.grad
        tensor(5.)
    """

    @staticmethod
    def register(family: type[td.Distribution]) -> Callable[[Rule], Rule]:
        """A decorator that adds the rule for another family.

        `rule(dist, draw)` yields `(parameter, factor, plus, minus)` for each parameter, such that
        ∂E[g(X)]/∂parameter = E[factor · (g(plus) - g(minus))]. `plus` and `minus` have the shape of
        `draw`, and either may be `None` for `draw` itself, which saves a replay.
        """
        if not (isinstance(family, type) and issubclass(family, td.Distribution)):
            raise TypeError(f"Invalid family={family!r}. Pass a Distribution class.")

        def add(rule: Rule) -> Rule:
            RULES[family] = rule
            return rule

        return add

    def simulate(self, objective: Objective) -> Sample:
        tape = Tape(lambda dist, shape: dist.sample(shape), pathwise=False)
        contrasts: list[Contrast] = []

        def draw(dist: td.Distribution, shape: torch.Size) -> Tensor:
            value = tape.record(dist, shape)
            if torch.is_grad_enabled() and depends_on_parameters(dist):
                contrasts.extend(_contrasts(len(tape.entries) - 1, dist, value, len(sim._leading)))
            return value

        sim = self._simulation(draw)
        return self._sample(objective, sim, self._first_run(objective, sim), tape, contrasts)

    @torch.no_grad()
    def _replay(self, objective: Objective, tape: Tape, copies: int, edits: Edits) -> Tensor:
        def edit(index: int, value: Tensor) -> Tensor:
            value = value.contiguous()
            for rows, entries, other in edits.get(index, ()):
                value.view(copies, *other.shape)[rows, :, entries] = other[:, entries].transpose(
                    0, 1
                )
            return value

        return self._evaluate(objective, self._repeating(tape, copies, edit))


def _contrasts(
    index: int, dist: td.Distribution, value: Tensor, leading_dims: int
) -> Iterator[Contrast]:
    while type(dist) is td.Independent:
        dist = dist.base_dist
    if type(dist) not in RULES:
        raise ValueError(
            f"MeasureValued has no weak derivative for {type(dist).__name__}. Use Hybrid or "
            "ScoreFunction, or add one with MeasureValued.register."
        )
    size = value.shape[: value.ndim - len(dist.event_shape)]
    # Laid out as (examples, entries of each, numbers in an entry).
    layout = size[:leading_dims].numel(), size[leading_dims:].numel(), dist.event_shape.numel()
    for parameter, factor, *sides in RULES[type(dist)](dist, value):
        if parameter.requires_grad and value.numel():
            plus, minus = (
                s if s is None else s.detach().to(value).reshape(layout).clone() for s in sides
            )
            scale = as_tensor(factor).detach().to(parameter.device).expand(size)
            yield Contrast(
                index,
                layout[1],
                partial(torch.mul, first_order_only(parameter), scale),
                plus,
                minus,
            )
