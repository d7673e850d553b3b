"""An agent, and its policy gradients. The public API is the names in `__all__`."""

from torchsa.rl.agent import Agent
from torchsa.rl.collector import Collector
from torchsa.rl.natural_policy_gradient import NaturalPolicyGradient
from torchsa.rl.policy_gradient import PolicyGradient
from torchsa.rl.rollout import Rollout

__all__ = ["Agent", "Collector", "NaturalPolicyGradient", "PolicyGradient", "Rollout"]
