"""Problems with known answers, and the check that compares an estimate with one."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import distributions as td

# Mean wait of the first customers of an M/M/1 queue at mean service 0.5: (W, W', W'').
QUEUE = {10: (0.32348, 1.4634, 3.6351), 100: (0.4800, 2.8000, 13.920)}
# Standard errors as shares of the truth. Sampling aims a little below what is asserted.
PRECISION, SAMPLING_GOAL = 0.03, 0.025


def queue(theta, customers=100):
    def mean_wait(sim):
        gaps = sim.sample(td.Exponential(1.0), (sim.n, customers - 1))
        service = sim.sample(td.Exponential(1 / theta), (sim.n, customers - 1))
        walk = (service - gaps).cumsum(dim=1)
        return (walk - walk.cummin(dim=1).values.clamp(max=0)).sum(dim=1) / customers

    return mean_wait


def running_queue(theta, arrivals=None):
    """The same queue, going on from where the last call left it for `sim.horizon` customers."""

    def mean_wait(sim):
        gaps = sim.sample(arrivals or td.Exponential(1.0), (sim.n, sim.horizon))
        service = sim.sample(td.Exponential(1 / theta), (sim.n, sim.horizon))
        walk = sim.state.get("wait", 0.0) + (service - gaps).cumsum(dim=1)
        waits = walk - walk.cummin(dim=1).values.clamp(max=0)
        sim.state["wait"] = waits[:, -1:]
        return waits.mean(dim=1)

    return mean_wait


def noisy_quadratic(theta, target=1.0):
    """Least at `target`, with the gradient 2(theta - target)."""

    def cost(sim):
        draw = sim.sample(td.Normal(theta, 1.0), (sim.n,))
        return (draw - target).square().reshape(sim.n, -1).sum(1)

    return cost


def _normal_moments(theta):
    return lambda sim: sim.sample(td.Normal(theta[0], theta[1]), (sim.n,)) ** 2


def _poisson_square(theta):
    return lambda sim: sim.sample(td.Poisson(theta), (sim.n,)) ** 2


def _gamma_mean(theta):
    return lambda sim: sim.sample(td.Gamma(theta[0], theta[1]), (sim.n,))


def _uniform_end(theta):
    return lambda sim: sim.sample(td.Uniform(0.0, theta), (sim.n,)) ** 2


def _tail(theta):
    return lambda sim: sim.sample(td.Exponential(1 / theta), (sim.n,)) > 1


def _choice(theta):
    prices = torch.tensor([0.0, 4.0])
    return lambda sim: prices[sim.sample(td.Categorical(logits=theta), (sim.n,))]


def _chain(theta):
    def cost(sim):
        level = sim.sample(td.Normal(theta, 1.0), (sim.n,))
        return sim.sample(td.Poisson((level / 2).exp())) + theta**2

    return cost


@dataclass(frozen=True)
class Problem:
    build: Callable
    theta: float | list
    value: float
    gradient: float | list
    # What an estimator must cope with: discrete, jump, moving support, gamma shape.
    traits: frozenset = frozenset()
    replications: int = 3000


def _traits(*names):
    return frozenset(names)


_CHAIN = math.exp(0.25 + 0.125)
PROBLEMS = {
    "queue10": Problem(lambda theta: queue(theta, 10), 0.5, *QUEUE[10][:2], replications=500),
    "queue100": Problem(queue, 0.5, *QUEUE[100][:2], replications=250),
    "normal": Problem(_normal_moments, [1.0, 1.5], 3.25, [2.0, 3.0]),
    "poisson": Problem(_poisson_square, 2.0, 6.0, 5.0, _traits("discrete")),
    "gamma": Problem(_gamma_mean, [3.0, 2.0], 1.5, [0.5, -0.75], _traits("gamma shape"), 250),
    "uniform": Problem(_uniform_end, 1.5, 0.75, 1.0, _traits("moving support")),
    "tail": Problem(_tail, 1.0, math.exp(-1), math.exp(-1), _traits("jump")),
    "choice": Problem(_choice, [0.0, 0.0], 2.0, [-1.0, 1.0], _traits("discrete")),
    "chain": Problem(_chain, 0.5, _CHAIN + 0.25, _CHAIN / 2 + 1, _traits("discrete")),
}


def mean_and_error(samples):
    samples = torch.stack([torch.as_tensor(sample).detach() for sample in samples]).double()
    return samples.mean(0), samples.std(0) / math.sqrt(len(samples))


def until_precise(draw, truth, precision=SAMPLING_GOAL):
    """Samples until the standard error is small beside the truth, whatever the mean is."""
    samples = [draw() for _ in range(30)]
    goal = precision * torch.as_tensor(truth).abs()
    while (mean_and_error(samples)[1] > goal).any() and len(samples) < 20_000:
        samples += [draw() for _ in range(len(samples) // 3)]
    return samples


def assert_estimates(samples, truth, precision=PRECISION, bias=0.0):
    """The mean is within 4 standard errors of `truth`, and a wrong sign or factor would not be."""
    mean, error = mean_and_error(samples)
    truth = torch.as_tensor(truth, dtype=torch.float64)
    # The reference values have five digits, and the arithmetic is fp32.
    allowed = 4 * error + (2e-4 + bias) * truth.abs()
    report = f"{mean.tolist()} ± {error.tolist()} against {truth.tolist()}"
    assert ((mean - truth).abs() <= allowed).all(), report
    assert (error < precision * truth.abs()).all(), report
    for factor in (-1, 0.5, 2):
        assert ((factor * mean - truth).abs() > allowed).all(), report


def gradients(estimator, objective, theta, calls, **options):
    return [torch.autograd.grad(estimator(objective, **options), theta)[0] for _ in range(calls)]


def leaf(value, dtype=None):
    return torch.tensor(value, dtype=dtype, requires_grad=True)
