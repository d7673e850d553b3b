"""A small training job that any estimator and optimizer can run, save and resume."""

import io

import torch
from torch import distributions as td
from torch import nn

from tests.matrix import ALL_ESTIMATORS, ESTIMATOR_NAMES, OPTIMIZERS, POLICY_ESTIMATORS
from torchsa.rl import Rollout

# Each estimator with one optimizer, and each optimizer with plain backprop.
PAIRINGS = {name: (name, "RobbinsMonro") for name in ESTIMATOR_NAMES} | {
    name: (None, name) for name in OPTIMIZERS
}


class Model(nn.Module):
    """A network with dropout and a frozen layer, which owns its estimator."""

    def __init__(self, estimator=None, seed=0):
        super().__init__()
        torch.default_generator.manual_seed(seed)
        self.frozen = nn.Embedding(8, 2).requires_grad_(False)
        self.net = nn.Sequential(nn.Linear(2, 2), nn.Dropout(0.2), nn.Tanh(), nn.Linear(2, 1))
        self.is_policy, self.estimator = estimator in POLICY_ESTIMATORS, None
        if self.is_policy:
            self.estimator = POLICY_ESTIMATORS[estimator](self, seed=seed)
        elif estimator:
            build = ALL_ESTIMATORS[estimator].build
            self.estimator = build(self.parameters(), replications=4, seed=seed)

    def forward(self, tokens):
        output = self.net(self.frozen(tokens)).float()
        return td.Normal(output[:, 0], 1.0, validate_args=False) if self.is_policy else output

    def loss(self, tokens, network=None):
        """`network` is this model behind a wrapper, such as DDP."""
        if self.is_policy:
            self.estimator._networks = (self if network is None else network), None
            return self.estimator(rollout_of(tokens))
        network = self if network is None else network
        if self.estimator is None:
            return (network(tokens) - 1).square().mean()

        def objective(sim):
            draw = sim.sample(td.Normal(network(tokens).mean(), 0.5), (sim.n,))
            sim.state["drift"] = 0.5 * sim.state.get("drift", 0.0) + 0.1 * sim.rng.random()
            draw = sim.once(torch.clone, draw)
            return (draw - 1 + sim.state["drift"]).square()

        return self.estimator(objective)


def rollout_of(tokens):
    actions = tokens.flip(0) / 4 - 1
    return Rollout(
        observations=tokens,
        next_observations=tokens.roll(-1),
        actions=actions,
        log_probs=td.Normal(0 * actions, 1.0).log_prob(actions),
        rewards=actions,
        terminated=tokens == 0,
        truncated=(tokens == 1)
        | (torch.arange(len(tokens), device=tokens.device) == len(tokens) - 1),
    )


def tokens_at(step, rank=0):
    return torch.randint(8, (6,), generator=torch.Generator().manual_seed(2 * step + rank))


class Job:
    def __init__(self, name, seed=0, dtype=torch.float32, **options):
        estimator, optimizer = PAIRINGS[name]
        self.model = Model(estimator, seed).to(dtype)
        self.optimizer = OPTIMIZERS[optimizer](self.model.parameters(), **options)
        self.steps = 0

    def train(self, steps, network=None, rank=0):
        for _ in range(steps):
            torch.default_generator.manual_seed(2 * self.steps + rank)
            tokens = tokens_at(self.steps, rank)
            take_step(self.optimizer, lambda tokens=tokens: self.model.loss(tokens, network))
            self.steps += 1
        return self

    def state_dict(self):
        model, optimizer = self.model.state_dict(), self.optimizer.state_dict()
        return {"model": model, "optimizer": optimizer, "steps": self.steps}

    def load_state_dict(self, saved):
        self.model.load_state_dict(saved["model"])
        self.optimizer.load_state_dict(saved["optimizer"])
        self.steps = saved["steps"]
        return self

    def outcome(self):
        """The iterates and the averages, as one vector."""
        with self.optimizer.averaged():
            averages = flat(self.model.parameters())
        return torch.cat([flat(self.model.parameters()), averages])


def take_step(optimizer, loss_of):
    def closure():
        optimizer.zero_grad()
        loss = loss_of()
        loss.backward()
        return loss

    return optimizer.step(closure)


def flat(params):
    return torch.cat([param.detach().flatten() for param in params])


def through_a_file(state):
    stream = io.BytesIO()
    torch.save(state, stream)
    stream.seek(0)
    return torch.load(stream, weights_only=True)


def assert_same(first, second):
    """Equal bit for bit, through any nesting."""
    if isinstance(first, torch.Tensor):
        torch.testing.assert_close(first, second, rtol=0, atol=0, equal_nan=True)
    elif isinstance(first, dict):
        assert first.keys() == second.keys()
        for key in first:
            assert_same(first[key], second[key])
    elif isinstance(first, list | tuple):
        for pair in zip(first, second, strict=True):
            assert_same(*pair)
    else:
        assert first == second or (first != first and second != second)
