"""REINFORCE, with a critic and with reuse of past rollouts."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchsa.core.checks import check_count, check_flag, check_number
from torchsa.core.ranks import mean_over_ranks, rank
from torchsa.core.statistics import effective_sample_size
from torchsa.core.streams import derive_seed, resolve_seed
from torchsa.core.torch_internals import disable_dynamo
from torchsa.estimators.base import GradientEstimator
from torchsa.rl import distributions, networks
from torchsa.rl.advantages import generalised_advantages
from torchsa.rl.rollout import Episode, Rollout, joined, tensors_of
from torchsa.saving.interrupts import uninterrupted
from torchsa.saving.saved_state import Fields, migration

Window = list[dict[str, Tensor]]

# The advantages vanish once a task is solved, and a barrier at its full weight would then undo the
# policy. But they also vanish where a policy finds no reward, and this share of it leads back out.
_LEAST_SPREAD = 0.4


class WindowBatch(NamedTuple):
    """The window's transitions under today's policy. Only `log_probs` and `bonus` have a graph."""

    rollout: Rollout
    sizes: list[int]
    log_probs: Tensor
    weights: Tensor
    advantages: Tensor
    bonus: Tensor | float = 0.0

    def newest(self, rollouts: int) -> Tensor:
        """Weights that average over the newest rollouts, and are zero on the others."""
        count = sum(self.sizes[-rollouts:])
        return torch.cat([torch.zeros_like(self.weights[:-count]), self.weights[-count:] / count])


class PolicyGradient(GradientEstimator):
    """The policy gradient from the last `reuse` rollouts. The surrogate is minus the return.

        g = mean(min(ρ, max_weight) · A · ∇log π(a | s)),   ρ = π(a | s) / behaviour(a | s)

    With a critic, A is the generalised advantage, its traces cut by min(ρ, 1). Without one it is
    the discounted return. ρ corrects old actions but not old states, so reuse has a bias. See Fu,
    Hu, Ryzhov and Zhou, "Simulation optimization and stochastic gradients: theory & practice".

    Args:
        policy: A module from a batch of observations to a distribution of whole actions.
        critic: A module from a batch of observations to their values.
        reuse: How many rollouts, the newest included, give the gradient.
        critic_reuse: How many the critic learns from, if that is more.
        discount: The discount factor γ.
        gae_lambda: How far the advantage looks ahead before it trusts the critic.
        max_weight: The cap on ρ.
        normalize: Whether to centre the advantages and divide them by the larger of their standard
            deviation and their running root mean square. If not, they are divided by 1 - γ, which
            gives the return's own gradient when states follow the discounted occupancy.
        normalize_targets: Whether the critic gives values in standard units: less the targets'
            mean, and over their spread. The rewards' units then do not matter to it.
        entropy: The weight of a bonus for the policy's entropy, beside the scaled advantages.
        log_barrier: The weight, beside the advantages' spread, of a bonus for the mean logarithm of
            every choice's probability. Unlike entropy, it brings back a choice that was dropped.
        seed: The root of `critic_loss`'s minibatches. `None` draws it from torch.

    Attributes:
        episodes: Those of the newest rollout, which `Monitor` plots.

    Examples:
        >>> from torchsa.rl import PolicyGradient, Rollout
        >>> class Coin(torch.nn.Linear):
        ...     def forward(self, observations):
        ...         return torch.distributions.Bernoulli(logits=super().forward(observations)[:, 0])
        >>> policy, ones = Coin(1, 1), torch.ones(2, 1)
        >>> rollout = Rollout(
        ...     observations=ones, next_observations=ones, actions=[0.0, 1.0], rewards=[0.0, 1.0],
        ...     log_probs=[-0.7, -0.7], terminated=[True, True], truncated=[False, False],
        ... )
        >>> PolicyGradient(policy)(rollout).backward()
        >>> policy.bias.grad.item() < 0
        True
    """

    checkpointed: tuple[str, ...] = (
        "seed",
        "calls",
        "_window",
        "_mean_square",
        "_minibatches",
        "_units",
    )

    def __init__(
        self,
        policy: nn.Module,
        critic: nn.Module | None = None,
        *,
        reuse: int = 1,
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
        super().__init__()
        networks.check_module("policy", policy)
        if critic is not None:
            networks.check_module("critic", critic)
        # In a tuple, so that the user's modules are not registered as the estimator's.
        self._networks = policy, critic
        self.reuse = check_count("reuse", reuse)
        self.critic_reuse = check_count("critic_reuse", critic_reuse)
        self.discount = check_number("discount", discount, at_least=0, at_most=1)
        self.gae_lambda = check_number("gae_lambda", gae_lambda, at_least=0, at_most=1)
        self.max_weight = check_number("max_weight", max_weight, at_least=1)
        self.normalize = check_flag("normalize", normalize)
        self.normalize_targets = check_flag("normalize_targets", normalize_targets)
        self.entropy = check_number("entropy", entropy, at_least=0)
        self.log_barrier = check_number("log_barrier", log_barrier, at_least=0)
        self.episodes: tuple[Episode, ...] = ()
        self.seed = resolve_seed(seed)
        self.calls = self._minibatches = 0
        self._window: Window = []
        self._mean_square = 0.0
        # The critic's origin and unit, and the mean and the count of the targets' variances so far.
        self._units = (0.0, 0.0, 0.0, 0)
        self._targets: tuple[Rollout, Tensor, Tensor] | None = None

    @disable_dynamo
    def forward(self, rollout: Rollout) -> Tensor:
        """Add `rollout` to the window, and return the surrogate. Without grad mode, add nothing."""
        window, is_new = self._window_with(rollout)
        recent = window[-self._policy_reuse :]
        whole = joined(recent, networks.like_weights(self._networks[0]).device)
        dist, log_probs = self._scored(whole)
        ratios = _ratios(log_probs, whole)
        advantages, targets = self._advantages(whole, ratios, rollout)
        value = -targets[-len(rollout) :].mean()
        if not torch.is_grad_enabled():
            return value
        if not log_probs.requires_grad:
            raise ValueError("The policy has no trainable parameter. Set requires_grad=True.")
        batch = WindowBatch(
            whole,
            [len(part["rewards"]) for part in recent],
            log_probs,
            ratios.clamp(max=self.max_weight),
            advantages,
        )
        scaled, mean_square = self._scaled(batch)
        self._refuse_if_cut(rollout)
        ascent, stats = self._ascent(self._with_bonuses(batch._replace(advantages=scaled), dist))
        stats |= {
            "objective": value.item(),
            "effective_sample_size": effective_sample_size(batch.newest(self.reuse)),
            "entropy": -rollout.log_probs.mean().item(),
            "window_kl": (ratios - 1 - ratios.log()).mean().item(),
        }
        if self._networks[1] is not None:
            errors = ratios.clamp(max=1) * advantages
            unexplained, variance = (float(each.var(correction=0)) for each in (errors, targets))
            stats["explained_variance"] = 1 - unexplained / variance if variance else 0.0
        with uninterrupted():
            self._window, self._mean_square, self._targets = window, mean_square, None
            self.calls += 1
            self.evaluations += is_new * len(rollout)
            self.stats, self.episodes = stats, rollout.episodes
        return value - (ascent - ascent.detach())

    @disable_dynamo
    def critic_loss(self, rollout: Rollout, *, batch_size: int | None = None) -> Tensor:
        """Half the critic's mean squared error, on the window with `rollout` in it.

        The targets stay fixed until the next rollout or call of the estimator. So take any number
        of critic steps first, and the policy's step then sees the improved critic.

        Args:
            rollout: The newest rollout.
            batch_size: The size of a random minibatch to use in place of the whole window.
        """
        policy, critic = self._networks
        if critic is None:
            raise ValueError("critic_loss needs a critic. Pass critic= to the estimator.")
        size = None if batch_size is None else check_count("batch_size", batch_size)
        cached, units = self._targets, self._units
        if cached is None or cached[0] is not rollout:
            whole = joined(self._window_with(rollout)[0], networks.like_weights(policy).device)
            with torch.no_grad():
                _, targets = self._advantages(
                    whole, _ratios(self._scored(whole)[1], whole), rollout
                )
            if self.normalize_targets:
                units = self._fitted_units(targets) if torch.is_grad_enabled() else units
                targets = (targets - units[0]) / (units[1] or 1)
            cached = rollout, whole.observations, targets
        _, observations, targets = cached
        training = torch.is_grad_enabled()
        if training and size is not None and size < len(targets):
            rows = self._random_rows(len(targets), size, targets.device, self._minibatches)
            observations, targets = observations.index_select(0, rows), targets[rows]
        loss = nn.functional.mse_loss(networks.values(critic, observations), targets) / 2
        if training:
            vars(self).update(_targets=cached, _units=units, _minibatches=self._minibatches + 1)
        return loss

    @property
    def _policy_reuse(self) -> int:
        """How many rollouts the policy's step reads."""
        return self.reuse

    def _random_rows(self, count: int, size: int, device: torch.device, *labels: Any) -> Tensor:
        generator = torch.Generator(device).manual_seed(derive_seed(self.seed, rank(), *labels))
        return torch.randint(count, (size,), generator=generator, device=device)

    def _ascent(self, batch: WindowBatch) -> tuple[Tensor, dict[str, Any]]:
        """A scalar whose gradient is the direction to climb, and figures for `stats`."""
        terms = batch.newest(self.reuse) * batch.advantages * batch.log_probs
        return terms.sum() + batch.bonus, {}

    def _scored(self, whole: Rollout) -> tuple[Distribution, Tensor]:
        return networks.scored(
            self._networks[0], whole.observations, whole.actions, whole.action_masks
        )

    def _window_with(self, rollout: Rollout) -> tuple[Window, bool]:
        if not isinstance(rollout, Rollout):
            raise TypeError(
                f"Invalid rollout of type {type(rollout).__name__}. Pass a Rollout, such as "
                "next(collector)."
            )
        is_new = not self._window or self._window[-1]["cut"] is not rollout.cut
        earlier = self._window if is_new else self._window[:-1]
        # Users may edit a rollout. Building it anew checks it, and keeps later edits out.
        tensors = tensors_of(Rollout(**tensors_of(rollout))) | {"cut": rollout.cut}
        return [*earlier, tensors][-max(self._policy_reuse, self.critic_reuse) :], is_new

    def _refuse_if_cut(self, rollout: Rollout) -> None:
        is_unvalued = self._networks[1] is None and self.discount
        if is_unvalued and (rollout.cut & ~rollout.terminated & ~rollout.truncated).any():
            raise ValueError(
                "The rollout ends in the middle of an episode, and there is no critic to value the "
                "rest, so the gradient would ignore later rewards. Pass critic=, or give the "
                "Collector whole_episodes=True."
            )

    @torch.no_grad()
    def _advantages(self, whole: Rollout, ratios: Tensor, newest: Rollout) -> tuple[Tensor, Tensor]:
        """Each action's advantage, and each state's target value."""
        critic, environments = self._networks[1], int(newest.cut.sum())
        if critic is None:
            zeros = torch.zeros_like(ratios)
            returns = generalised_advantages(whole, zeros, zeros, zeros + 1, self.discount)
            return returns, returns
        values, next_values = networks.values_at_both_ends(networks.without_ddp(critic), whole)
        if self.normalize_targets:
            origin, unit, *_ = self._units
            values, next_values = origin + unit * values, origin + unit * next_values
        kept = ratios.clamp(max=1)
        traces = self.gae_lambda * kept
        advantages = generalised_advantages(
            whole, values, next_values, traces, self.discount, environments
        )
        if not advantages.isfinite().all():
            raise ValueError("The critic returned non-finite values. Lower its learning rate.")
        return advantages, values + kept * advantages

    def _with_bonuses(self, batch: WindowBatch, dist: Distribution) -> WindowBatch:
        if self.log_barrier:
            rows = slice(-sum(batch.sizes[-self.reuse :]), None)
            spread = batch.advantages[rows].std(correction=0)
            weight = self.log_barrier * spread.clamp(min=_LEAST_SPREAD * self.normalize)
            batch = batch._replace(bonus=weight * distributions.log_barrier(dist)[rows].mean())
        if self.entropy:  # The entropy's gradient is that of a reward of -log π.
            surprise = -batch.log_probs.detach()
            bonus = self.entropy * (surprise - surprise.mean())
            batch = batch._replace(advantages=batch.advantages + bonus)
        return batch

    def _fitted_units(self, targets: Tensor) -> tuple[float, float, float, int]:
        *_, mean_variance, count = self._units
        mean = float(mean_over_ranks(targets.mean()))
        variance = float(mean_over_ranks((targets - mean).square().mean()))
        mean_variance += (variance - mean_variance) / (count + 1)
        # Once a task is solved the targets may all be equal, and a failure must still fit in.
        return mean, math.sqrt(max(variance, mean_variance)), mean_variance, count + 1

    @migration(from_format=1)
    def _add_units(self, fields: Fields) -> None:
        fields["_units"] = (0.0, 0.0, 0.0, 0)

    def _scaled(self, batch: WindowBatch) -> tuple[Tensor, float]:
        if not self.normalize:
            return batch.advantages / (1 - self.discount or 1), self._mean_square
        weights = batch.newest(self.reuse)
        weights = weights / weights.sum().clamp(min=torch.finfo(weights.dtype).tiny)
        centred = batch.advantages - weights @ batch.advantages
        variance = float(weights @ centred.square())
        square = float(weights @ batch.advantages.square())
        mean_square = self._mean_square + (square - self._mean_square) / (self.calls + 1)
        # The window's own scale alone would turn critic noise into full steps once the task is
        # solved.
        scale = max(variance, mean_square) ** 0.5
        return centred / (scale or 1), mean_square


def _ratios(log_probs: Tensor, whole: Rollout) -> Tensor:
    if not log_probs.isfinite().all():
        raise ValueError(
            "The policy gives a non-finite log-probability to an action of the rollouts. Check its "
            "weights, and that its support does not move."
        )
    return (log_probs.detach() - whole.log_probs.to(log_probs)).clamp(-30, 30).exp()
