"""A device has random numbers of its own, but antithetic rows take their levels from the CPU.

So with those rows it must give the CPU's results, and with independent rows the known ones.
"""

import numpy as np
import pytest
import torch
from torch import distributions as td

import torchsa as sa
from tests.devices.on_device.checks import assert_as_on_the_cpu, assert_close, leaf
from tests.matrix import ALL_ESTIMATORS, ESTIMATORS
from tests.problems import PROBLEMS
from torchsa.saving.checkpoints import decode, encode
from torchsa.simulation.draws import inversion

pytestmark = pytest.mark.slow

# These cannot share the CPU's numbers: the first refuses antithetic rows, and the others draw their
# contrasts and directions on the device.
OWN_NUMBERS = ("ImportanceReuse", "MeasureValued", "SPSA-gaussian")
SHARING = [name for name in ALL_ESTIMATORS if name not in OWN_NUMBERS]


def value_and_gradient(estimator, objective, theta, **options):
    loss = estimator(objective, **options)
    return [loss.detach(), torch.autograd.grad(loss, theta)[0]]


def calls(name, build_objective, device, count=2, **options):
    theta = leaf(1.0, device)  # In one dimension, the sign of a direction cancels.
    estimator = ALL_ESTIMATORS[name].build([theta], replications=64, seed=0, sampling="antithetic")
    objective = build_objective(theta)
    return [
        x for _ in range(count) for x in value_and_gradient(estimator, objective, theta, **options)
    ]


def lognormal(theta):
    return lambda sim: sim.sample(td.Normal(theta, 0.5), (sim.n,)).exp()


@pytest.mark.parametrize("name", SHARING)
def test_an_estimator_gives_what_it_gives_on_the_cpu(name, device):
    assert_as_on_the_cpu(lambda device: calls(name, lognormal, device), device)


@pytest.mark.parametrize("name", [name for name in SHARING if "Quantile" not in name])
def test_so_it_does_with_a_batch_and_early_costs(name, device):
    def staged(theta):
        def objective(sim):
            first = sim.sample(td.Normal(theta, 0.5), (sim.n, 2))
            sim.cost(first.square())
            return sim.sample(td.Exponential(1 / theta), (sim.n, 2)) * first

        return objective

    assert_as_on_the_cpu(lambda device: calls(name, staged, device, 1, batch=2), device)


KNOWN = [
    (name, problem)
    for name, row in ESTIMATORS.items()
    for problem in ("normal", "uniform", "poisson", "tail", "choice")
    if not row.refuses & PROBLEMS[problem].traits and not row.random_directions
]


@pytest.mark.parametrize(("name", "problem"), KNOWN)
def test_a_known_gradient_with_the_device_as_the_default(name, problem, device):
    row, problem = ESTIMATORS[name], PROBLEMS[problem]
    with device:
        theta = leaf(problem.theta, device)
        options = {"replications": 20_000, "seed": 0}
        # The matrix's steps are so short that a discrete cost's differences would be mostly noise.
        estimator = row.build([theta], **options)
        if hasattr(estimator, "perturbation"):
            estimator.perturbation = 0.1
        value, gradient = value_and_gradient(estimator, problem.build(theta), theta)
    assert_close(value, problem.value, 0.1)
    assert_close(gradient, problem.gradient, 0.25)


def test_reused_samples_give_a_known_gradient(device):
    theta, estimator = leaf(1.0, device), sa.ImportanceReuse(3, replications=10_000, seed=0)

    def objective(sim):
        return sim.once(torch.square, sim.sample(td.Normal(theta, 1.0), (sim.n,)))

    for _ in range(3):
        theta.detach().add_(0.1)
        value, gradient = value_and_gradient(estimator, objective, theta)
    assert estimator.stats["effective_sample_size"] > 10_000
    assert_close(value, 1.3**2 + 1, 0.05)
    assert_close(gradient, 2.6, 0.15)


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name.startswith("SPSA")])
def test_directions_average_to_the_gradient(name, device):
    theta, slope = leaf([0.0, 0.0], device), torch.tensor([1.0, 0.0], device=device)
    distribution = name.partition("-")[2] or "rademacher"
    count = 2 if distribution == "orthogonal" else 100
    estimator = sa.SPSA([theta], directions=count, distribution=distribution, seed=0)
    _, gradient = value_and_gradient(estimator, lambda: theta @ slope, theta)
    assert (gradient - slope).abs().max() < 0.6  # Over four standard errors.


def two(p):
    return torch.stack([p, 1 - p])


LAWS = {
    td.Normal: lambda p: td.Normal(p, p),
    td.Exponential: td.Exponential,
    td.Uniform: lambda p: td.Uniform(-p, p),
    td.Cauchy: lambda p: td.Cauchy(p, p),
    td.Laplace: lambda p: td.Laplace(p, p),
    td.Bernoulli: td.Bernoulli,
    td.Geometric: td.Geometric,
    td.Categorical: lambda p: td.Categorical(two(p)),
    td.OneHotCategorical: lambda p: td.OneHotCategorical(two(p)),
    td.Poisson: td.Poisson,
    td.Binomial: lambda p: td.Binomial(6, p),
    td.NegativeBinomial: lambda p: td.NegativeBinomial(6, logits=p),
    td.Gamma: lambda p: td.Gamma(p, p),
    td.Chi2: td.Chi2,
    td.Beta: lambda p: td.Beta(p, 2 * p),
    td.Dirichlet: lambda p: td.Dirichlet(two(p)),
    td.StudentT: lambda p: td.StudentT(10 * p),
    td.MultivariateNormal: lambda p: td.MultivariateNormal(two(p), scale_tril=two(p).diag()),
    td.LowRankMultivariateNormal: lambda p: td.LowRankMultivariateNormal(
        two(p), two(p)[:, None], two(p)
    ),
    td.ContinuousBernoulli: td.ContinuousBernoulli,
    getattr(td, "GeneralizedPareto", None): lambda p: td.GeneralizedPareto(p, p, p),
}


@pytest.mark.parametrize("family", sorted(inversion.ALL, key=str), ids=lambda f: f.__name__)
def test_inversion_draws_what_it_draws_on_the_cpu(family, device):
    def run(device):
        torch.manual_seed(0)
        law = LAWS[family](torch.tensor(0.3, device=device))
        draws = inversion.invert(law, torch.Size([50]), inversion.uniform_levels)
        assert draws.device == device
        assert draws.dtype == (torch.int64 if family is td.Categorical else torch.float32)
        return [draws]

    assert_as_on_the_cpu(run, device)


def test_inversion_keeps_the_digits_of_a_level(device):
    levels = torch.tensor([1 - 1e-12, 0.5], dtype=torch.float64)  # In float32 the first is 1.
    certain = td.Bernoulli(torch.ones((), device=device))
    assert inversion.invert(certain, levels.shape, lambda _: levels).tolist() == [1, 1]


@pytest.mark.parametrize("name", ["Hybrid", "Auto", "FiniteDifference"])
def test_a_scan_gives_what_it_gives_on_the_cpu(name, device):
    def looped(theta):
        def step(sim, level, t):
            level = level + sim.sample(td.Bernoulli(theta / 2), (sim.n,))
            return level * sim.sample(td.Normal(theta, 0.1), (sim.n,))

        return lambda sim: sim.scan(step, theta.new_zeros(sim.n), 2)

    assert_as_on_the_cpu(lambda device: calls(name, looped, device, 1), device)


@pytest.mark.parametrize("name", ["SmoothedPathwise", "Auto"])
def test_jumps_are_followed_as_on_the_cpu(name, device):
    def jumping(theta):
        def objective(sim):
            draw, below = sim.threshold(td.Normal(0 * theta, 1.0), theta)
            return below * draw + ((draw + theta).floor() if name == "Auto" else 0)

        return objective

    assert_as_on_the_cpu(lambda device: calls(name, jumping, device, 1), device)


# Beside this, float32 has no digit for the changes that the tests below must find.
OFFSET = 1e9


@pytest.mark.parametrize("kind", [sa.SPSA, sa.FiniteDifference])
@pytest.mark.parametrize("source", ["float", "array", "black box"])
def test_costs_from_outside_torch_keep_their_digits(kind, source, device):
    theta = leaf([3.0], device)
    objective = {
        "float": lambda: OFFSET + theta.item() ** 2,
        "array": lambda: np.array([OFFSET + theta.item() ** 2]),
        "black box": sa.BlackBox(lambda x, rng: OFFSET + x[0] ** 2 + rng.normal(), theta),
    }[source]
    loss = kind([theta], 0.5, seed=0)(objective) + theta.sum()
    loss.backward()
    assert_close(loss, OFFSET)
    assert_close(theta.grad, [7.0])


@pytest.mark.parametrize(
    "name",
    [n for n in SHARING if any(part in n for part in ("Score", "Difference", "SPSA", "Boosted"))],
)
def test_costs_from_numpy_give_what_they_give_on_the_cpu(name, device):
    def outside(theta):
        def objective(sim):
            draw = sim.sample(td.Normal(theta, 0.5), (sim.n,))
            return np.exp(draw.numpy(force=True), dtype=np.float64)

        return objective

    assert_as_on_the_cpu(lambda device: calls(name, outside, device), device)


@pytest.mark.parametrize("early_on_cpu", [False, True])
def test_a_baseline_and_costs_may_lie_apart(early_on_cpu, device):
    def outside(theta):
        def objective(sim):
            parts = [theta.detach().expand(sim.n), np.linspace(0, 1, sim.n)]
            sim.cost(parts[early_on_cpu])
            sim.cost(parts[1])
            draw = sim.sample(td.Normal(theta, 0.5), (sim.n,), baseline=theta)
            return draw if early_on_cpu else draw.numpy(force=True).astype(np.float64)

        return objective

    assert_as_on_the_cpu(lambda device: calls("ScoreFunction", outside, device), device)


def test_a_quantile_of_a_score_takes_costs_from_numpy(device):
    def run(device):
        theta = leaf(1.0, device)
        inner = sa.ScoreFunction(replications=64, seed=0, sampling="antithetic")

        def objective(sim):
            return sim.sample(td.Normal(theta, 1.0), (sim.n,)).numpy(force=True).astype(np.float64)

        estimator = sa.Quantile(inner, [theta], 0.6)
        return [x for _ in range(2) for x in value_and_gradient(estimator, objective, theta)]

    assert_as_on_the_cpu(run, device)


def test_a_saved_system_returns_to_its_device(device, other_device):
    theta, estimator, found = leaf(1.0, other_device), sa.Pathwise(), []

    def objective(sim):
        found.append(sim.state.setdefault("level", theta.detach() + 1))
        return theta

    estimator(objective)
    estimator.load_state_dict(estimator.state_dict())
    estimator(objective)
    assert (found[-1].device, found[-1].item()) == (other_device, 2)
    # A tensor of the current device names none, so each rank takes it onto its own.
    assert "index" not in encode(torch.ones(1, device=device), "level")
    assert decode(encode(theta, "level") | {"index": 99}).device == device


def test_a_tracker_takes_the_devices_tensors(device):
    tracker = sa.QuantileTracker(torch.tensor([0.5, 0.9], device=device))
    tracker.update(torch.linspace(0, 1, 1001, device=device))
    assert_close(tracker.quantiles, [0.5, 0.9], 0.01)
