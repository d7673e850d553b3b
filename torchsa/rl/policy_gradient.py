"""REINFORCE, with a critic and with reuse of past rollouts."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsa.core.checks import check_count, check_flag, check_number
from torchsa.core.interrupts import uninterrupted
from torchsa.core.ranks import rank
from torchsa.core.statistics import effective_sample_size
from torchsa.core.streams import derive_seed, resolve_seed
from torchsa.core.torch_internals import disable_dynamo
from torchsa.estimators.base import GradientEstimator
from torchsa.rl import networks
from torchsa.rl.advantages import generalised_advantages
from torchsa.rl.rollout import Rollout, joined

Window = list[dict[str, Tensor]]


class Batch(NamedTuple):
    """The window's transitions under today's policy. Only `log_probs` has a graph."""

    sizes: list[int]
    log_probs: Tensor
    weights: Tensor
    advantages: Tensor

    def newest(self, rollouts: int) -> Tensor:
        """Weights that average over the newest rollouts, and are zero on the others."""
        count = sum(self.sizes[-rollouts:])
        return torch.cat([torch.zeros_like(self.weights[:-count]), self.weights[-count:] / count])


class PolicyGradient(GradientEstimator):
    """The policy gradient from the last `reuse` rollouts. The surrogate is minus the return.

        g = mean(min(ρ, max_weight) · A · ∇log π(a | s)),   ρ = π(a | s) / behaviour(a | s)

    With a critic, A is the generalised advantage, its traces cut by min(ρ, 1). Without one it is
    the discounted return. ρ corrects old actions but not old states, so reuse has a bias. See Fu,
    Hu, Ryzhov and Zhou, "Simulation optimization and stochastic gradients".

    Args:
        policy: A module from a batch of observations to a distribution of whole actions.
        critic: A module from a batch of observations to their values.
        reuse: How many rollouts, the newest included, give the gradient.
        discount: The discount factor γ.
        gae_lambda: How far the advantage looks ahead before it trusts the critic.
        max_weight: The cap on ρ.
        normalize: Whether to centre the advantages and divide them by the larger of their standard
            deviation and their running root mean square. If not, they are divided by 1 - γ, which
            gives the return's own gradient when states follow the discounted occupancy.
        seed: The root of `critic_loss`'s minibatches. `None` draws it from torch.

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

    checkpointed: tuple[str, ...] = ("seed", "calls", "_window", "_mean_square", "_minibatches")

    def __init__(
        self,
        policy: nn.Module,
        critic: nn.Module | None = None,
        *,
        reuse: int = 1,
        discount: float = 0.99,
        gae_lambda: float = 0.95,
        max_weight: float = 2.0,
        normalize: bool = True,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        networks.check_module("policy", policy)
        if critic is not None:
            networks.check_module("critic", critic)
        # In a tuple, so that the user's modules are not registered as the estimator's.
        self._networks = policy, critic
        self.reuse = self._kept = check_count("reuse", reuse)
        self.discount = check_number("discount", discount, at_least=0, at_most=1)
        self.gae_lambda = check_number("gae_lambda", gae_lambda, at_least=0, at_most=1)
        self.max_weight = check_number("max_weight", max_weight, at_least=1)
        self.normalize = check_flag("normalize", normalize)
        self.seed = resolve_seed(seed)
        self.calls = self._minibatches = 0
        self._window: Window = []
        self._mean_square = 0.0
        self._targets: tuple[Rollout, Tensor, Tensor] | None = None

    @disable_dynamo
    def forward(self, rollout: Rollout) -> Tensor:
        """Add `rollout` to the window, and return the surrogate. Without grad mode, add nothing."""
        window, is_new = self._window_with(rollout)
        whole = joined(window, networks.like_weights(self._networks[0]).device)
        log_probs = self._log_probs(whole)
        ratios = _ratios(log_probs, whole)
        advantages, targets = self._advantages(whole, ratios)
        value = -targets[-len(rollout) :].mean()
        if not torch.is_grad_enabled():
            return value
        if not log_probs.requires_grad:
            raise ValueError("The policy has no trainable parameter. Set requires_grad=True.")
        batch = Batch(
            [len(part["rewards"]) for part in window],
            log_probs,
            ratios.clamp(max=self.max_weight),
            advantages,
        )
        scaled, mean_square = self._scaled(batch)
        ascent, stats = self._ascent(batch._replace(advantages=scaled))
        stats |= {
            "objective": value.item(),
            "effective_sample_size": effective_sample_size(batch.newest(self.reuse)),
            "window_kl": (ratios - 1 - ratios.log()).mean().item(),
        }
        with uninterrupted():
            self._window, self._mean_square, self._targets = window, mean_square, None
            self.calls += 1
            self.evaluations += is_new * len(rollout)
            self.stats = stats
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
        cached = self._targets
        if cached is None or cached[0] is not rollout:
            whole = joined(self._window_with(rollout)[0], networks.like_weights(policy).device)
            with torch.no_grad():
                _, targets = self._advantages(whole, _ratios(self._log_probs(whole), whole))
            cached = rollout, whole.observations, targets
        _, observations, targets = cached
        training = torch.is_grad_enabled()
        if training and size is not None and size < len(targets):
            seed = derive_seed(self.seed, rank(), self._minibatches)
            generator = torch.Generator(targets.device).manual_seed(seed)
            rows = torch.randint(len(targets), (size,), generator=generator, device=targets.device)
            observations, targets = observations[rows], targets[rows]
        loss = nn.functional.mse_loss(networks.values(critic, observations), targets) / 2
        if training:
            vars(self).update(_targets=cached, _minibatches=self._minibatches + 1)
        return loss

    def _ascent(self, batch: Batch) -> tuple[Tensor, dict[str, Any]]:
        """A scalar whose gradient is the direction to climb, and figures for `stats`."""
        return (batch.newest(self.reuse) * batch.advantages * batch.log_probs).sum(), {}

    def _log_probs(self, whole: Rollout) -> Tensor:
        return networks.log_probs(self._networks[0], whole.observations, whole.actions)

    def _window_with(self, rollout: Rollout) -> tuple[Window, bool]:
        if not isinstance(rollout, Rollout):
            raise TypeError(
                f"Invalid rollout of type {type(rollout).__name__}. Pass a Rollout, such as "
                "next(collector)."
            )
        is_new = not self._window or self._window[-1]["cut"] is not rollout.cut
        earlier = self._window if is_new else self._window[:-1]
        # Users may edit a rollout. Building it anew checks it, and keeps later edits out.
        tensors = Rollout(**rollout._tensors())._tensors() | {"cut": rollout.cut}
        return [*earlier, tensors][-self._kept :], is_new

    @torch.no_grad()
    def _advantages(self, whole: Rollout, ratios: Tensor) -> tuple[Tensor, Tensor]:
        """Each action's advantage, and each state's target value."""
        critic = self._networks[1]
        if critic is None:
            zeros = torch.zeros_like(ratios)
            returns = generalised_advantages(whole, zeros, zeros, zeros + 1, self.discount)
            return returns, returns
        both = torch.cat([whole.observations, whole.next_observations])
        values, next_values = networks.values(networks.without_ddp(critic), both).chunk(2)
        kept = ratios.clamp(max=1)
        traces = self.gae_lambda * kept
        advantages = generalised_advantages(whole, values, next_values, traces, self.discount)
        if not advantages.isfinite().all():
            raise ValueError("The critic returned non-finite values. Lower its learning rate.")
        return advantages, values + kept * advantages

    def _scaled(self, batch: Batch) -> tuple[Tensor, float]:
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
