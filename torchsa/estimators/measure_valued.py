"""Weak derivatives."""

from collections.abc import Callable

from torch import Tensor
from torch import distributions as td

from torchsa.estimators.call import Objective
from torchsa.estimators.methods import edges, measure_valued
from torchsa.estimators.methods.weak_derivatives import RULES, Rule
from torchsa.estimators.surrogate import ContrastTerms
from torchsa.estimators.traced import ReplayingEstimator
from torchsa.simulation.draws.noise import Noise
from torchsa.simulation.trace import Drawn, Site, Trace


class MeasureValued(ReplayingEstimator):
    """Replay the objective with one draw taken from each side of its law's derivative.

        ∂f/∂θ = c · (f⁺ - f⁻)   gives   ∇E[Y] = E[Σ over draws c · (Y⁺ - Y⁻) + ∇Y]

    The cost may be any function of the draws, and the support may move. The variance is far below
    the score function's, for one or two replays of each entry of each draw. It knows Normal,
    Exponential, Gamma (by its rate), Uniform, Poisson, Bernoulli, Binomial, Geometric, Categorical
    and OneHotCategorical. See Fu, Hu, Ryzhov and Zhou, "Simulation optimization and stochastic
    gradients: theory & practice".

    Args:
        max_replays: The most replays in a call. Beyond it a random subset is scaled up, which adds
            variance but no bias. `None` makes them all, up to 10,000.
        max_stacked: The most replays to run side by side, as a larger `sim.n`. `None` sets it from
            the size of the draws.
        replications, horizon, seed, sampling, check: As for `SimulationEstimator`.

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

    def _method(self, site: Site, noise: Noise) -> Drawn:
        return measure_valued.draw(site, noise)

    def _replays(
        self, objective: Objective, trace: Trace, noise: Noise
    ) -> tuple[Tensor, ContrastTerms] | None:
        edges.rule_out(trace)
        return super()._replays(objective, trace, noise)
