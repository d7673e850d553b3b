"""What every simulation estimator promises about a call."""

import itertools

import numpy as np
import pytest
import torch
from torch import distributions as td

import torchsa as sa
from tests.matrix import ESTIMATORS
from tests.problems import gradients, leaf, noisy_quadratic, running_queue

every_estimator = pytest.mark.parametrize("row", ESTIMATORS.values(), ids=ESTIMATORS)
# A law of directions keeps no state, and has no say in what fails.
DISTINCT = {name: row for name, row in ESTIMATORS.items() if not name.startswith("SPSA-")}


@every_estimator
def test_a_seed_fixes_the_run_and_leaves_the_global_stream(row):
    theta = leaf([0.0, 2.0])
    before = torch.get_rng_state()
    runs = [
        torch.stack(gradients(row.build([theta], seed=seed), noisy_quadratic(theta), theta, 3))
        for seed in (7, 7, 8)
    ]
    assert torch.equal(runs[0], runs[1])
    assert not torch.equal(runs[0], runs[2])
    assert not torch.equal(runs[0][0], runs[0][1])
    assert torch.equal(before, torch.get_rng_state())


def test_manual_seed_reproduces_an_unseeded_estimator():
    seeds = []
    for _ in range(2):
        torch.manual_seed(3)
        seeds.append([sa.Pathwise().seed, sa.Pathwise().seed])
    assert seeds[0] == seeds[1]
    assert seeds[0][0] != seeds[0][1]


def _raises(sim, costs):
    raise KeyboardInterrupt


FAULTS = {
    "transposed": (lambda sim, costs: costs[None], ValueError, r"shape \(1, \d+\).*\(\d+,\)"),
    "mean": (lambda sim, costs: costs.mean(), ValueError, "not their mean"),
    "cube": (lambda sim, costs: costs[:, None, None], ValueError, r"shape \(\d+, 1, 1\)"),
    "nan": (lambda sim, costs: costs * torch.nan, sa.SimulationError, "non-finite.*constraint"),
    "inf": (lambda sim, costs: costs + torch.inf, sa.SimulationError, r"non-finite cost \(inf"),
    "none": (lambda sim, costs: None, TypeError, "returned NoneType"),
    "tuple": (lambda sim, costs: (costs, costs), TypeError, "torch.stack"),
    "draw": (lambda sim, costs: sim.sample(td.Normal(0.0, 1.0)), ValueError, "must start with"),
    "interrupt": (_raises, KeyboardInterrupt, None),
}


@pytest.mark.parametrize("row", DISTINCT.values(), ids=DISTINCT)
@pytest.mark.parametrize(("fault", "error", "message"), FAULTS.values(), ids=FAULTS)
def test_a_failed_call_changes_nothing(row, fault, error, message):
    theta = leaf(0.5)
    objective = running_queue(theta)
    broken, unbroken = (row.build([theta], replications=4, horizon=5, seed=0) for _ in range(2))
    for estimator in (broken, unbroken):
        estimator(objective)
    with pytest.raises(error, match=message):
        broken(lambda sim: fault(sim, objective(sim)))
    assert theta.item() == 0.5
    assert theta.requires_grad
    assert torch.equal(broken.get_extra_state(), unbroken.get_extra_state())
    assert gradients(broken, objective, theta, 2) == gradients(unbroken, objective, theta, 2)


def test_a_bad_seed_cannot_block_the_run():
    theta, seeds = leaf(1.0), []
    estimator = sa.Pathwise(seed=0)

    def fails_on_the_first_seed(sim):
        seeds.append(sim.seed)
        return theta * (torch.nan if sim.seed == seeds[0] else 1.0)

    for _ in range(2):
        with pytest.raises(sa.SimulationError):
            estimator(fails_on_the_first_seed)
    assert estimator(fails_on_the_first_seed) == 1.0


@every_estimator
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_grad_mode_it_runs_once_and_changes_nothing(row, mode):
    theta, seen = leaf(0.5), []
    estimator = row.build([theta], replications=4, horizon=5, seed=0)

    def objective(sim):
        seen.append((theta.tolist(), sim.seed))
        return running_queue(theta)(sim)

    with torch.no_grad():
        estimator(objective)
    estimator(running_queue(theta))
    state, stats = estimator.get_extra_state(), estimator.stats
    with mode():
        estimator(objective), estimator(objective)
    assert [point for point, _ in seen] == [0.5] * 3
    assert len({seed for _, seed in seen}) == 3
    assert torch.equal(state, estimator.get_extra_state())
    assert estimator.stats == stats


@every_estimator
def test_schedules_reach_the_objective_and_the_stats(row):
    theta, seen = leaf(0.5), []
    estimator = row.build([theta], replications=sa.Growth(2, 1), horizon=lambda k: 10 * k)

    def objective(sim):
        seen.append(sim.n)
        assert sim.horizon == 10 * (estimator.calls + 1)
        return noisy_quadratic(theta)(sim)

    values = [estimator(objective).item() for _ in range(3)]
    assert estimator.evaluations == sum(seen)
    assert estimator.stats["objective"] == pytest.approx(values[-1])
    assert (estimator.stats["replications"], estimator.stats["horizon"]) == (6, 30)


@pytest.mark.slow
@every_estimator
def test_a_closure_is_called_without_sim(row):
    theta = leaf(3.0)
    estimator = row.build([theta], seed=0)
    calls = 300 if row.random_directions else 10
    slopes = gradients(estimator, lambda scale=2.0: scale * theta, theta, calls)
    assert torch.stack(slopes).mean() == pytest.approx(
        2.0, rel=0.3 if row.random_directions else 1e-3
    )


def test_numpy_streams_are_shared_between_arms_and_independent_by_name():
    theta, draws = leaf(1.0), []

    def objective(sim):
        sim.stream("noise").random(len(draws))  # Uneven use of one stream must not move another.
        draws.append((sim.seed, sim.rng.random(), sim.stream("a").random(), sim.rng.random()))
        return np.full(sim.n, float(theta))

    estimator = sa.SPSA([theta], seed=0)
    estimator(objective), estimator(objective)
    assert draws[0] == draws[1]
    assert draws[2] == draws[3]
    assert len(set(itertools.chain(draws[0], draws[2]))) == 8


def test_state_is_carried_and_detached():
    theta, totals = leaf(2.0), []

    def objective(sim):
        sim.state["total"] = sim.state.get("total", 0) + theta
        totals.append(sim.state["total"].detach().item())
        return sim.state["total"]

    assert gradients(sa.Pathwise(), objective, theta, 3) == [1, 1, 1]
    assert totals == [2, 4, 6]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sa.Pathwise(replications=0), "replications=0"),
        (lambda: sa.Pathwise(replications=2.5), "replications=2.5"),
        (lambda: sa.Pathwise(horizon=lambda k: -1), "horizon=-1"),
        (lambda: sa.Pathwise(seed=-1), "seed=-1"),
        (lambda: sa.ScoreFunction("mean"), "baseline='mean'.*'running'"),
        (lambda: sa.ScoreFunction("leave_one_out"), "at least 2"),
        (lambda: sa.SPSA([leaf(1.0)], perturbation=0), "perturbation=0"),
        (lambda: sa.SPSA([leaf(1.0)], distribution="normal"), "distribution='normal'"),
        (lambda: sa.SPSA([leaf(1.0)], constraint=(0, 1)), "Use Box"),
        (lambda: sa.SPSA([torch.ones(1)]), "requires_grad=True"),
        (lambda: sa.SPSA([leaf(1.0) * 2]), "leaf"),
        (lambda: sa.FiniteDifference(torch.nn.Linear(200, 200)), "40,200.*Use SPSA"),
        (lambda: sa.Pathwise()(torch.ones(1)), "the function itself"),
        (lambda: sa.Pathwise()(lambda: leaf(1.0), batch=0), "batch=0"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
