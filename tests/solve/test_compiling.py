"""The doors on the tape: what compiles, what is left to torch, and that both are right."""

import itertools
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

import torchsa as sa
from benchmarks.tape_models import inventories
from tests.jumping_models import MODELS, SPELLINGS, inventory, normal
from tests.problems import leaf
from tests.scripts import ROOT
from torchsa.simulation.tape import graph, launch

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]
IN_TORCH = {"renewals": "branches in Python", "plain noise": "'randn'", "gammas": "shape changes"}


def derivatives(objective, params, budget=200_000, **options):
    return sa.derivatives(objective, params, budget=budget, seed=0, progress=False, **options)


def assert_slopes(result, truth, precision=0.1):
    """The precision is such that a wrong sign or factor would fail."""
    found, errors = (
        torch.cat([part.flatten() for part in parts]).numpy()
        for parts in (result.gradient, result.gradient_stderr)
    )
    assert (np.abs(found - truth) <= 4 * errors + 0.01 * np.abs(truth)).all()
    assert (errors <= precision * np.abs(truth)).all()


@pytest.mark.parametrize("name", MODELS | SPELLINGS)
def test_autos_known_models_compile_and_are_right(name):
    model = (MODELS | SPELLINGS)[name]
    params, budget = list(map(leaf, model.at)), 20_000 if name in IN_TORCH else 400_000
    result = derivatives(lambda sim: model.objective(sim, *params), params, budget)
    assert_slopes(result, model.gradient())
    assert result.compiled == (name not in IN_TORCH) and result.nfev <= budget
    assert result.compiled or IN_TORCH[name] in result.compiled_reason


@pytest.mark.parametrize(
    ("law", "at", "truth"),
    [
        (td.Poisson, 3.0, 7),
        (td.Poisson, 0.0, 1),
        (td.Poisson, 900.0, 1801),
        (td.Bernoulli, 0.3, 1),
        (lambda p: td.Binomial(5, p), 0.3, 17),
        (td.Geometric, 0.5, -20),
        (lambda p: td.Categorical(torch.stack([0.9 - p, 0 * p + 0.1, p])), 0.2, 4),
    ],
)
@pytest.mark.parametrize("count", [1, 200])
def test_discrete_draws_that_a_parameter_moves(law, at, truth, count):
    theta = leaf(at)

    def cost(sim):
        return sim.sample(law(theta), (sim.n, count)).float().square().mean(1)

    result = derivatives(cost, [theta], 20_000 if count == 1 else 1000)
    assert result.compiled
    assert_slopes(result, truth)


def test_flips_that_never_end_are_sampled_and_scaled_up():
    theta, estimator = leaf(0.3), sa.Auto()

    def cost(sim):
        total, ones = torch.zeros(sim.n), sim.sample(td.Bernoulli(theta), (sim.n, 400))
        for one in ones.T:
            total = (total + one).abs()
        return total

    assert_slopes(derivatives(cost, [theta], 1000, estimator=estimator), 400)
    assert estimator.stats["flips"] < 400


ESTIMATORS = {
    "Pathwise": lambda params: sa.Pathwise(),
    "sobol": lambda params: sa.Auto(sampling="sobol"),
    "antithetic": lambda params: sa.Pathwise(replications=2, sampling="antithetic"),
    "FiniteDifference": sa.FiniteDifference,
    "SPSA": sa.SPSA,
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("name", ESTIMATORS)
def test_each_estimator_and_dtype_with_several_outputs(name, dtype):
    theta = torch.tensor(0.5, dtype=dtype, requires_grad=True)

    def cost(sim):
        x, count = normal(sim, theta), sim.sample(td.Poisson(2.0), (sim.n,))
        return torch.stack([x.relu() * count, x**2], 1)

    result = derivatives(cost, [theta], 50_000, estimator=ESTIMATORS[name]([theta]))
    assert result.compiled
    assert_slopes(result, [2 * stats.norm.cdf(0.5), 1])


def test_a_risk_measure_sees_the_flips():
    theta = leaf(1.5)  # The worst tenth has all the costs of 5, and the rest is 0.
    estimator = sa.Distortion(sa.Auto(), sa.CVaR(0.9))
    result = derivatives(lambda sim: 5.0 * (normal(sim) > theta), [theta], estimator=estimator)
    assert result.compiled
    assert_slopes(result, -50 * stats.norm.pdf(1.5))


@pytest.mark.parametrize("estimator", [sa.Auto, lambda: sa.Distortion(sa.Auto(), lambda u: u)])
def test_each_example_of_a_batch_has_its_own_flips(estimator):
    stocks, means = leaf([8.0, 22.0, 30.0]), torch.tensor([10.0, 20.0, 30.0])

    def cost(sim):
        demands = sim.sample(td.Normal(means, 2.0), (sim.n,))
        return stocks + 20 * (demands > stocks) * (stocks < demands)

    options = {"batch": 3, "estimator": estimator(), "seed": 0, "progress": False}
    result = sa.optimize(cost, [stocks], budget=60_000, **options)
    best = means.numpy() + 2 * np.sqrt(2 * np.log(10 * stats.norm.pdf(0)))
    assert result.compiled and result.x == pytest.approx(best, abs=0.3)


def test_a_scan_is_part_of_the_tape():
    theta = leaf(0.0)

    def cost(sim):
        step = lambda sim, x, t: x + normal(sim, theta)  # noqa: E731
        return sim.scan(step, torch.zeros(sim.n), 4, compile=True) > 0

    result = derivatives(cost, [theta])
    assert result.compiled
    assert_slopes(result, 2 * stats.norm.pdf(0))


class Doubled(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: 2 * x)
    backward = staticmethod(lambda ctx, slope: 2 * slope)


def untapeable(theta):
    """Each has a slope of 1."""
    log, counter, total, signs = [], itertools.count(), torch.zeros(()), iter([1, -1] * 999)
    noise = np.random.default_rng(0)

    def logs(sim):
        log.append(sim.n)
        return normal(sim, theta)

    def helper(sim):
        next(counter)
        return normal(sim, theta)

    return {
        "mixes its replications": lambda sim: normal(sim, theta).mean() + normal(sim),
        "reads sim.n as a number": lambda sim: normal(sim, theta) + 1 / sim.n,
        "other costs": lambda sim: normal(sim, theta) + next(signs),
        "changes 'noise'": lambda sim: theta + (normal(sim) > 9) * noise.normal(),
        "changes 'numpy.random'": lambda sim: theta + (normal(sim) > 9) * np.random.normal(),
        "by their numbers": lambda sim: normal(sim, theta) + torch.arange(sim.n) // 32,
        "changes 'log'": logs,
        "changes 'helper'": lambda sim: helper(sim),
        "a tensor that outlives its run": lambda sim: normal(sim, theta) + 0 * total.add_(1),
        "sim.rng": lambda sim: theta + torch.tensor(sim.rng.normal(size=sim.n)),
        "with 'numpy'": lambda sim: normal(sim, theta) + torch.tensor(normal(sim).numpy()),
        "'i0', which the tape does not have": lambda sim: normal(sim, theta) + normal(sim).i0(),
        "autograd.Function": lambda sim: Doubled.apply(normal(sim, theta) / 2),
        "a mask that is drawn": lambda sim: theta + 0 * (x := normal(sim))[x > -99],
        "large matrices": lambda sim: theta + (normal(sim, shape=[200]) @ torch.eye(200))[:, 0],
        "torch.bfloat16": lambda sim: normal(sim, theta) + normal(sim).bfloat16(),
        "VonMises": lambda sim: theta + sim.sample(td.VonMises(0.0, 1.0), (sim.n,)),
    }


@pytest.mark.parametrize("reason", untapeable(None))
def test_what_cannot_be_taped_runs_in_torch_and_says_why_and_where(reason):
    theta = leaf(0.5)
    result = derivatives(untapeable(theta)[reason], [theta], 2000, estimator=sa.Pathwise())
    assert not result.compiled and reason in result.compiled_reason
    assert result.compiled_reason.startswith("At test_compiling.py:")
    assert result.gradient[0] == pytest.approx(1, abs=1e-3) and result.nfev <= 2000


class Shop:
    def __call__(self, sim, theta):
        self.law, self.stock = td.Normal(theta, 1.0), torch.zeros(sim.n, 2)
        self.stock[torch.arange(sim.n), 1] += sim.sample(self.law, (sim.n,))
        return self.stock.sum(1)


@pytest.mark.parametrize(
    "cost",
    [
        lambda sim, theta: normal(sim, theta).exp().log() * torch.ones(1, dtype=torch.float64),
        lambda sim, theta: theta * ((2**24 + (normal(sim) > 2).long()) - 2**24) / stats.norm.sf(2),
        lambda sim, theta: theta * ((torch.full((sim.n,), 2**31) + (normal(sim) > 0)) % 2) * 2,
        Shop(),
    ],
    ids=["mixed floats", "large number", "large tensor", "object"],
)
def test_models_as_people_write_them_compile(cost):
    theta = leaf(0.5)
    result = derivatives(lambda sim: cost(sim, theta), [theta])
    assert result.compiled, result.compiled_reason
    assert_slopes(result, 1)


def test_a_tape_past_its_size_is_not_built(monkeypatch):
    monkeypatch.setattr(graph, "MAX_NODES", 100)
    params = [leaf(15.0), leaf(30.0)]
    assert (
        "over 100 operations"
        in derivatives(lambda s: inventory(s, *params), params, 2000).compiled_reason
    )


def test_compile_false_never_records():
    theta, rows = leaf(0.5), set()
    result = derivatives(lambda sim: rows.add(sim.n) or normal(sim, theta), [theta], compile=False)
    assert "compile=False" in result.compiled_reason and 2 not in rows
    with pytest.raises(TypeError, match="compile='yes'"):
        derivatives(lambda sim: normal(sim, theta), [theta], compile="yes")


@pytest.mark.parametrize(
    ("cost", "error", "message"),
    [
        (lambda sim, x: (x + 3.5).log(), sa.SimulationError, "non-finite cost"),
        (
            lambda sim, x: sim.sample(td.Exponential(x + 3.5, validate_args=True)),
            ValueError,
            "rate",
        ),
        (lambda sim, x: x + torch.ones(4)[x.long()], IndexError, "out of bounds"),
    ],
)
def test_a_rare_fault_is_reported_as_in_torch(cost, error, message):
    theta = leaf(0.0)
    with pytest.raises(error, match=message):
        derivatives(lambda sim: cost(sim, normal(sim, theta)), [theta], 1_000_000)


def test_a_branch_that_opens_late_ends_the_tape():
    theta = leaf(0.0)

    def cost(sim):
        draw = normal(sim, theta)
        return (draw - 5) ** 2 - 12 if theta > 1 else (draw - 3) ** 2

    result = sa.optimize(cost, [theta], budget=10_000, seed=0, progress=False)
    assert "went another way" in result.compiled_reason and result.x == pytest.approx(5, abs=0.1)


def test_a_model_that_changes_during_the_run_is_judged_in_torch():
    theta, settings = leaf(0.0), {"aim": 3.0}
    result = sa.optimize(
        lambda sim: (normal(sim, theta) - settings["aim"]) ** 2,
        [theta],
        budget=10_000,
        seed=0,
        callback=lambda _: settings.update(aim=5.0),
    )
    assert not result.compiled and result.fun == pytest.approx(1 + (result.x[0] - 5) ** 2, rel=0.3)
    assert not result.success or result.x == pytest.approx(5, abs=0.2)


def test_the_guards_still_see_the_model():
    theta = leaf(0.5)
    with pytest.raises(ValueError, match="cannot see a jump"):
        derivatives(lambda sim: theta + (normal(sim) > theta), [theta], estimator=sa.Pathwise())
    with pytest.raises(ValueError, match="cannot follow the jump"):
        derivatives(lambda sim: theta + (normal(sim) > theta.detach()), [theta])
    with pytest.raises(ValueError, match="cannot follow the jump"):
        sa.optimize(lambda sim: theta + (normal(sim) > theta.detach()), [theta], budget=10_000)


def test_threads_change_no_bit():
    objective, params = inventories(5, 30, space=15)
    found = []
    for threads in (1, 2, 3):
        torch.set_num_threads(threads)
        try:
            found.append(derivatives(objective, params, 30_000))
        finally:
            torch.set_num_threads(1)
    assert all(torch.equal(*(torch.cat(r.gradient) for r in (found[0], each))) for each in found)


def test_ctrl_c_stops_a_long_kernel():
    stopped = []

    def kernel(values, first, last, stop):
        time.sleep(0.2)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        deadline = time.monotonic() + 30
        while not stop[0] and time.monotonic() < deadline:
            time.sleep(0.01)
        stopped.append(stop[0])

    with pytest.raises(KeyboardInterrupt):
        launch.Workshop(1, np.float32).run(kernel, blocks=1, chunk=1, work=10**12)
    assert stopped == [True]


def test_it_works_where_numba_can_keep_nothing():
    script = (
        "from numba.core import caching; caching.CacheImpl._locator_classes = []\n"
        "import numpy as np; from torchsa.simulation.tape import launch\n"
        "marks = np.array([False, True])\n"
        "launch.spread_back(np.array([[-1] * 3, [0, -1, -1]], np.int32), marks); print(marks)"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert done.stdout == "[ True  True]\n" and "is compiling its kernels" in done.stderr
