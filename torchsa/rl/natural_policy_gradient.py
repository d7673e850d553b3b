"""The natural policy gradient, with reuse of past rollouts."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchsa.core.checks import check_count, check_number
from torchsa.core.ranks import mean_over_ranks
from torchsa.core.tensors import flatten
from torchsa.rl import networks
from torchsa.rl.fisher import Scores, conjugate_gradient
from torchsa.rl.policy_gradient import Batch, PolicyGradient
from torchsa.rl.rollout import Rollout


class NaturalPolicyGradient(PolicyGradient):
    """The policy gradient g in the geometry of the Fisher matrix F. With `reuse > 1` it is RNPG.

        x = (F + damping · I)⁻¹ g,   step = x · min(max_scale, √(2 · max_kl / gᵀx))

    The surrogate's gradient is minus that whole step, so give the optimizer `lr=1` and no momentum
    or scaling rule. F is the weighted mean of the scores' outer products. It is never formed:
    conjugate gradient needs only products with it, so memory is linear in parameters and window.
    See Kakade, "A natural policy gradient", and Fu, Hu, Ryzhov and Zhou, "Simulation optimization
    and stochastic gradients".

    Args:
        policy: A module from a batch of observations to a distribution of whole actions.
        critic: A module from a batch of observations to their values.
        reuse: How many rollouts, the newest included, give the gradient.
        fisher_reuse: How many give the Fisher matrix. `None` is `reuse`. The critic's loss uses
            the longer of the two windows.
        damping: The multiple of the identity that is added to F.
        max_kl: A cap on the step's KL divergence, to second order. It is not a target.
        max_scale: A cap on the multiple of x.
        iterations: The most conjugate-gradient iterations.
        **options: The other options of `PolicyGradient`.

    Examples:
        >>> import gymnasium
        >>> from torchsa.rl import Collector, NaturalPolicyGradient
        >>> class Policy(torch.nn.Linear):
        ...     def forward(self, observations):
        ...         return torch.distributions.Categorical(logits=super().forward(observations))
        >>> policy = Policy(4, 2)
        >>> collector = Collector(gymnasium.make_vec("CartPole-v1"), policy, steps=100)
        >>> estimator = NaturalPolicyGradient(policy, reuse=5)
        >>> estimator(next(collector)).backward()
        >>> torch.optim.SGD(policy.parameters(), lr=1).step()
        >>> estimator.stats["kl"] <= 0.02
        True
    """

    def __init__(
        self,
        policy: nn.Module,
        critic: nn.Module | None = None,
        *,
        reuse: int = 1,
        fisher_reuse: int | None = None,
        damping: float = 0.1,
        max_kl: float = 0.02,
        max_scale: float = 2.0,
        iterations: int = 10,
        **options: Any,
    ) -> None:
        super().__init__(policy, critic, reuse=reuse, **options)
        fisher_reuse = reuse if fisher_reuse is None else fisher_reuse
        self.fisher_reuse = check_count("fisher_reuse", fisher_reuse)
        self.damping = check_number("damping", damping, at_least=0)
        self.max_kl = check_number("max_kl", max_kl, above=0)
        self.max_scale = check_number("max_scale", max_scale, above=0)
        self.iterations = check_count("iterations", iterations)
        self._kept = max(self.reuse, self.fisher_reuse)

    def forward(self, rollout: Rollout) -> Tensor:
        """Add `rollout` to the window, and return the surrogate. Without grad mode, add nothing."""
        # Conjugate gradient needs products that are linear to more digits than autocast leaves.
        with torch.autocast(networks.like_weights(self._networks[0]).device.type, enabled=False):
            return super().forward(rollout)

    def _log_probs(self, whole: Rollout) -> Tensor:
        # DDP cannot follow repeated backward passes, and a compiled graph has no second derivative.
        with torch.compiler.set_stance("force_eager"):
            policy = networks.without_ddp(self._networks[0])
            return networks.log_probs(policy, whole.observations, whole.actions)

    def _ascent(self, batch: Batch) -> tuple[Tensor, dict[str, Any]]:
        scores = Scores(
            batch.log_probs, [p for p in self._networks[0].parameters() if p.requires_grad]
        )
        gradient = mean_over_ranks(scores.weighted_sum(batch.newest(self.reuse) * batch.advantages))
        weights = batch.newest(self.fisher_reuse)

        def damped_product(vector: Tensor) -> Tensor:
            return mean_over_ranks(scores.fisher_product(weights, vector)) + self.damping * vector

        direction, residual = conjugate_gradient(damped_product, gradient, self.iterations)
        square_length = max(float(gradient @ direction), 0.0)
        if not math.isfinite(square_length + residual):
            raise ValueError("The natural gradient is not finite. Raise damping, or normalize.")
        scale = min(self.max_scale, math.sqrt(2 * self.max_kl / (square_length or math.inf)))
        undamped = max(square_length - self.damping * float(direction @ direction), 0.0)
        stats = {"kl": scale**2 * undamped / 2, "solver_residual": residual, "scale": scale}
        return flatten(scores.params) @ (scale * direction), stats
