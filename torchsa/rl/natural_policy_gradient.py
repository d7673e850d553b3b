"""The natural policy gradient, with reuse of past rollouts."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchsa.core.checks import check_count, check_number
from torchsa.core.ranks import mean_over_ranks
from torchsa.core.tensors import flatten, widened
from torchsa.rl import distributions, networks
from torchsa.rl.fisher import Fisher, conjugate_gradient
from torchsa.rl.policy_gradient import PolicyGradient, WindowBatch
from torchsa.rl.rollout import Rollout


class NaturalPolicyGradient(PolicyGradient):
    """The policy gradient g in the geometry of the Fisher matrix F. With `reuse > 1` it is RNPG.

        x = (F + damping · I)⁻¹ g,   step = x · min(max_scale, √(2 · max_kl / gᵀx))

    The surrogate's gradient is minus that whole step, so give the optimizer `lr=1` and no momentum
    or scaling rule. F is the weighted mean of the scores' outer products. It is never formed:
    conjugate gradient needs only products with it, so memory is linear in parameters and window.
    See Kakade, "A natural policy gradient", and Fu, Hu, Ryzhov and Zhou, "Simulation optimization
    and stochastic gradients: theory & practice".

    Args:
        policy: A module from a batch of observations to a distribution of whole actions.
        critic: A module from a batch of observations to their values.
        reuse: How many rollouts, the newest included, give the gradient.
        fisher_reuse: How many give the Fisher matrix. `None` is `reuse`. The critic's loss uses
            the longest of the windows.
        fisher_states: If given, F comes from so many random states of its window, which is faster.
            For normal and discrete actions it is then the exact mean over each state's actions.
        damping: The multiple of the identity that is added to F.
        relative_damping: More of it, as a share of F's curvature along g. Unlike `damping`, that
            does not depend on the units of the weights.
        max_kl: A cap on the step's KL divergence, to second order. It is not a target.
        max_scale: A cap on the multiple of x.
        iterations: The most conjugate-gradient iterations.
        critic_reuse, discount, gae_lambda, max_weight: As for `PolicyGradient`.
        normalize, normalize_targets, entropy, log_barrier: As for `PolicyGradient`.
        seed: As for `PolicyGradient`.

    Examples:
        >>> import gymnasium
        >>> from torchsa.rl import Collector, NaturalPolicyGradient
        >>> class Policy(torch.nn.Linear):
        ...     def forward(self, observations):
        ...         return torch.distributions.Categorical(logits=super().forward(observations))
        >>> policy, envs = Policy(4, 2), gymnasium.make_vec("CartPole-v1")
        >>> collector = Collector(envs, policy, steps=100, whole_episodes=True)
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
        fisher_states: int | None = None,
        damping: float = 0.1,
        relative_damping: float = 0.0,
        max_kl: float = 0.02,
        max_scale: float = 2.0,
        iterations: int = 10,
        critic_reuse: int = 1,
        discount: float = 0.99,
        gae_lambda: float = 0.95,
        max_weight: float = 2.0,
        normalize: bool = True,
        normalize_targets: bool = False,
        entropy: float = 0.0,
        log_barrier: float = 0.0,
        seed: int | None = None,
    ) -> None:
        super().__init__(
            policy,
            critic,
            reuse=reuse,
            critic_reuse=critic_reuse,
            discount=discount,
            gae_lambda=gae_lambda,
            max_weight=max_weight,
            normalize=normalize,
            normalize_targets=normalize_targets,
            entropy=entropy,
            log_barrier=log_barrier,
            seed=seed,
        )
        fisher_reuse = reuse if fisher_reuse is None else fisher_reuse
        self.fisher_reuse = check_count("fisher_reuse", fisher_reuse)
        self.fisher_states = fisher_states
        if fisher_states is not None:
            check_count("fisher_states", fisher_states)
        self.damping = check_number("damping", damping, at_least=0)
        self.relative_damping = check_number("relative_damping", relative_damping, at_least=0)
        self.max_kl = check_number("max_kl", max_kl, above=0)
        self.max_scale = check_number("max_scale", max_scale, above=0)
        self.iterations = check_count("iterations", iterations)

    def forward(self, rollout: Rollout) -> Tensor:
        """Add `rollout` to the window, and return the surrogate. Without grad mode, add nothing."""
        # Conjugate gradient needs products that are linear to more digits than autocast leaves.
        with torch.autocast(networks.like_weights(self._networks[0]).device.type, enabled=False):
            return super().forward(rollout)

    @property
    def _policy_reuse(self) -> int:
        return max(self.reuse, self.fisher_reuse)

    def _scored(self, whole: Rollout) -> tuple[Distribution, Tensor]:
        # DDP cannot follow repeated backward passes, and a compiled graph has no second derivative.
        with torch.compiler.set_stance("force_eager"):
            policy = networks.without_ddp(self._networks[0])
            return networks.scored(policy, whole.observations, whole.actions, whole.action_masks)

    def _ascent(self, batch: WindowBatch) -> tuple[Tensor, dict[str, Any]]:
        trainable = [param for param in self._networks[0].parameters() if param.requires_grad]
        plain, _ = super()._ascent(batch)
        sums = torch.autograd.grad(plain, trainable, retain_graph=True, allow_unused=True)
        params = [param for param, total in zip(trainable, sums) if total is not None]
        gradient = mean_over_ranks(flatten(total for total in sums if total is not None))
        fisher = self._fisher(batch, params)

        damping = self.damping
        if self.relative_damping and (size := float(gradient.norm())):
            heading = gradient / size
            damping += self.relative_damping * float(
                heading @ mean_over_ranks(fisher.times(heading))
            )

        def damped_product(vector: Tensor) -> Tensor:
            return mean_over_ranks(fisher.times(vector)).add(vector, alpha=damping)

        direction, residual = conjugate_gradient(damped_product, gradient, self.iterations)
        square_length = max(float(gradient @ direction), 0.0)
        if not math.isfinite(square_length + residual):
            raise ValueError("The natural gradient is not finite. Raise damping, or normalize.")
        scale = min(self.max_scale, math.sqrt(2 * self.max_kl / (square_length or math.inf)))
        undamped = max(square_length - damping * float(direction @ direction), 0.0)
        stats = {
            "kl": scale**2 * undamped / 2,
            "solver_residual": residual,
            "scale": scale,
            "damping": damping,
        }
        return flatten(params) @ (scale * direction), stats

    def _fisher(self, batch: WindowBatch, params: Sequence[Tensor]) -> Fisher:
        if self.fisher_states is None and not self.log_barrier:
            return Fisher(batch.log_probs, batch.newest(self.fisher_reuse), params)
        whole, count = batch.rollout, sum(batch.sizes[-self.fisher_reuse :])
        rows: Any = slice(-count, None)
        if self.fisher_states is not None and count > self.fisher_states:
            labels = "fisher", self.calls
            rows = -1 - self._random_rows(count, self.fisher_states, whole.cut.device, *labels)
        policy = networks.without_ddp(self._networks[0])
        observations = networks.as_input(whole.observations[rows], networks.like_weights(policy))
        masks = None if whole.action_masks is None else whole.action_masks[rows]
        with torch.compiler.set_stance("force_eager"):
            dist = networks.action_distribution(policy, observations, masks)
        values = distributions.fisher_coordinates(dist, whole.actions[rows])
        if self.log_barrier:
            # F vanishes as a choice becomes certain, and the barrier's pull does not. With this
            # floor under F, the pull moves a logit by less than 1 in a step.
            logits = math.sqrt(self.max_scale * self.log_barrier) * distributions.centred_logits(
                dist
            )
            values = torch.cat([values.reshape(len(values), -1), logits], 1)
        return Fisher(widened(values), 1 / len(values), params)
