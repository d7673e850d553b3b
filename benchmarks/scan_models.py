"""Three loops, each as a step for `sim.scan`, as a plain loop, and in JAX."""

import torch
from torch import nn
from torch.distributions import Exponential

HIDDEN = 16


def inventory(level, stock, draw):
    stock = stock + (level - stock).relu() - draw(Exponential(0.1), stock.shape)
    return stock, stock.relu() - 4.0 * stock.clamp(max=0)


def queue(effort, wait, draw):
    """The server hurries when the wait is long."""
    service = draw(Exponential(effort + 0.1 * wait), ())
    wait = (wait + service - draw(Exponential(1.0), wait.shape)).relu()
    return wait, wait


def network_inventory(policy, stock, draw):
    order = policy(0.1 * stock[:, None])[:, 0].relu()
    stock = stock + 10.0 * order - draw(Exponential(0.1), stock.shape)
    return stock, stock.relu() - 4.0 * stock.clamp(max=0)


def _policy():
    torch.manual_seed(0)
    policy = nn.Sequential(nn.Linear(1, HIDDEN), nn.Tanh(), nn.Linear(HIDDEN, 1))
    nn.init.ones_(policy[2].bias)
    return policy


MODELS = {
    "Inventory": (inventory, torch.tensor(15.0, requires_grad=True)),
    "Queue": (queue, torch.tensor(1.2, requires_grad=True)),
    "Network": (network_inventory, _policy()),
}


def scanned(name, length, compile):
    model, parameters = MODELS[name]

    def step(sim, state, t):
        state, cost = model(parameters, state, sim.sample)
        sim.cost(cost)
        return state

    def objective(sim):
        sim.scan(step, torch.zeros(sim.n), length, compile=compile)

    return objective


def looped(name, length, n, draw=lambda law, shape: law.rsample(shape)):
    model, parameters = MODELS[name]
    state, total = torch.zeros(n), 0
    for _ in range(length):
        state, cost = model(parameters, state, draw)
        total = total + cost
    return total


def jax_gradient(name, length, n):
    """A function of a seed. It draws all its numbers ahead, which is JAX's fastest way."""
    import jax
    from jax import numpy as jnp
    from jax.nn import relu

    def holding(stock):
        return stock, relu(stock) - 4 * jnp.minimum(stock, 0)

    def step(parameters, state, draws):
        if name == "Queue":
            wait = relu(state + draws[0] / (parameters + 0.1 * state) - draws[1])
            return wait, wait
        if name == "Inventory":
            return holding(state + relu(parameters - state) - draws[0] / 0.1)
        first, bias, last, offset = parameters
        order = relu((jnp.tanh(0.1 * state[:, None] @ first.T + bias) @ last.T + offset)[:, 0])
        return holding(state + 10 * order - draws[0] / 0.1)

    def cost(parameters, seed):
        draws = jax.random.exponential(jax.random.key(seed), (length, 1 + (name == "Queue"), n))
        _, costs = jax.lax.scan(lambda *both: step(parameters, *both), jnp.zeros(n), draws)
        return costs.sum(0).mean()

    given = MODELS[name][1]
    tensors = list(given.parameters()) if isinstance(given, nn.Module) else given
    parameters = jax.tree.map(lambda tensor: jnp.asarray(tensor.detach().numpy()), tensors)
    compiled = jax.jit(jax.value_and_grad(cost))
    return lambda seed: jax.block_until_ready(compiled(parameters, seed))
