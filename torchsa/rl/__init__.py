"""Policy gradients as estimators. The public API is the names in `__all__`."""

from torchsa.rl.collector import Collector
from torchsa.rl.natural_policy_gradient import NaturalPolicyGradient
from torchsa.rl.policy_gradient import PolicyGradient
from torchsa.rl.rollout import Rollout

__all__ = ["Collector", "NaturalPolicyGradient", "PolicyGradient", "Rollout"]
