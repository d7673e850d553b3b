"""`sim.scan`, uncompiled."""

import math

import pytest
import torch
from torch import distributions as td

import torchsa as sa

STEPS = 3


def walk(theta):
    """E[Σₜ xₜ²] for steps of N(θ, 1) is 14θ² + 6."""

    def step(sim, position, t):
        position = position + sim.sample(td.Normal(theta, 1.0), (sim.n,))
        sim.cost(position**2)
        return position

    def objective(sim):
        sim.scan(step, torch.zeros(sim.n), STEPS)

    return objective


def slopes(estimator, objective, theta, calls=16):
    return torch.stack([torch.autograd.grad(estimator(objective), theta)[0] for _ in range(calls)])


def assert_mean(values, expected):
    error = values.std() / math.sqrt(len(values))
    assert abs(values.mean() - expected) < 4 * error + 1e-4
    assert 4 * error < 0.25 * abs(expected), "So a wrong sign or factor would fail."


ESTIMATORS = {
    "Pathwise": lambda theta, **options: sa.Pathwise(**options),
    "antithetic": lambda theta, **options: sa.Pathwise(sampling="antithetic", **options),
    "sobol": lambda theta, **options: sa.ScoreFunction(sampling="sobol", **options),
    "ScoreFunction": lambda theta, **options: sa.ScoreFunction(**options),
    "Hybrid": lambda theta, **options: sa.Hybrid(**options),
    "Auto": lambda theta, **options: sa.Auto(**options),
    "MeasureValued": lambda theta, **options: sa.MeasureValued(**options),
    "SmoothedPathwise": lambda theta, **options: sa.SmoothedPathwise(**options),
    "ImportanceReuse": lambda theta, **options: sa.ImportanceReuse(window=1, **options),
    "SPSA": lambda theta, **options: sa.SPSA([theta], **options),
    "FiniteDifference": lambda theta, **options: sa.FiniteDifference([theta], **options),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_differentiates_a_loop(name):
    theta = torch.tensor(0.5, requires_grad=True)
    estimator = ESTIMATORS[name](theta, replications=512, seed=0)
    assert_mean(slopes(estimator, walk(theta), theta), 14.0)


@pytest.mark.slow
@pytest.mark.parametrize("is_inside", [True, False])
def test_auto_follows_a_jump_inside_a_loop_or_after_it(is_inside):
    theta = torch.tensor(0.0, requires_grad=True)

    def step(sim, state, t):
        position = state[0] + theta + sim.sample(td.Normal(0.0, 1.0), (sim.n,))
        return position, (position > 0).float() if is_inside else state[1]

    def objective(sim):
        position, is_above = sim.scan(step, (torch.zeros(sim.n), torch.zeros(sim.n)), 4)
        return is_above if is_inside else position > 0

    found = slopes(sa.Auto(replications=4096, seed=0), objective, theta)
    assert_mean(found, 2 / math.sqrt(2 * math.pi))


@pytest.mark.parametrize(
    "law",
    [
        td.Normal(2.0, 3.0),
        td.Exponential(0.5),
        td.Uniform(-1.0, 4.0),
        td.LogNormal(0.0, 0.5),
        td.Poisson(3.0),
        td.Gamma(2.0, 3.0),
        td.Bernoulli(0.3),
        td.FisherSnedecor(5.0, 20.0),
    ],
    ids=lambda law: type(law).__name__,
)
def test_draws_follow_their_law_and_are_independent(law):
    kept = []

    def step(sim, state, t):
        kept.extend(sim.sample(law, (sim.n,)) for _ in range(2))
        return state

    with torch.no_grad():
        estimator = sa.Pathwise(replications=4000, seed=0)
        estimator(lambda sim: sim.scan(step, sim.scan(step, torch.zeros(sim.n), 2), 2))
    draws = torch.stack(kept)
    assert abs(draws.mean() - law.mean) < 4 * law.stddev / math.sqrt(draws.numel())
    assert draws.std() == pytest.approx(law.stddev.item(), rel=0.05)
    assert (draws.corrcoef() - torch.eye(8)).abs().max() < 4 / math.sqrt(4000)


def run(step, state, length=3):
    found = []
    with torch.no_grad():
        sa.Pathwise()(lambda sim: found.append(sim.scan(step, state, length)) or torch.zeros(1))
    return found[0]


def test_it_carries_tuples_and_dicts_and_counts_from_zero():
    def step(sim, state, t):
        assert t.shape == ()
        return {"b": (state["b"][0] * 2,), "a": state["a"] + t}

    start = {"a": torch.tensor(0), "b": (torch.ones(2),)}
    last = run(step, start, 4)
    assert last["a"] == 6 and last["b"][0].tolist() == [16, 16]
    assert run(step, start, 0) is start


@pytest.mark.parametrize(
    ("step", "state", "length", "message"),
    [
        (
            lambda sim, state, t: {"queue": state["queue"].repeat(2)},
            {"queue": torch.zeros(1)},
            3,
            r"state\['queue'\] from shape \(1,\) to shape \(2,\) at t=0",
        ),
        (lambda sim, state, t: None, torch.zeros(1), 3, r"from shape \(1,\) to None"),
        (lambda sim, state, t: state, (torch.zeros(1), 0.0), 3, r"state\[1\] of type float"),
        (lambda sim, state, t: state, torch.zeros(1), -1, "length=-1"),
        (None, torch.zeros(1), 3, "step=None"),
    ],
)
def test_bad_input_is_refused_by_name(step, state, length, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(step, state, length)
