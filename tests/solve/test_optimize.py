import pickle
import signal
import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

import torchsa as sa
from benchmarks.efficiency_problems import DEVELOPMENT
from benchmarks.real_jobs import Portfolio, Regression
from tests.events import read_curves
from tests.problems import leaf
from tests.scripts import ROOT
from torchsa.simulation.tape.program import Pass

slow = pytest.mark.slow
# The second is pyparsing's, about the names by which Matplotlib 3.8 calls it.
pytestmark = pytest.mark.filterwarnings("error::UserWarning", r"ignore:'\w+' .*deprecated")


def noise(sim, *shape):
    return sim.sample(td.Normal(0.0, 1.0), (sim.n, *shape))


def solve(cost, start, budget=20_000, **options):
    """`cost(sim, x)` from `start`. The parameter must end at the answer."""
    x = leaf(start)
    options = {"seed": 0, "progress": False} | options
    result = sa.optimize(lambda sim: cost(sim, x), [x], budget=budget, **options)
    assert x.detach().flatten().tolist() == pytest.approx(result.x, rel=1e-6)
    assert result.nfev <= budget
    return result


def bowl(sim, x):
    return (x - torch.tensor([3.0, -2.0]) + noise(sim, 2)).square().sum(1)


def assert_near(result, optimum, widest):
    """Within 4 standard errors, and those small."""
    assert result.success, result.message
    low, high = result.interval
    assert (high - low).max() <= 2 * widest
    assert (np.abs(result.x - optimum) <= high - low + 1e-6).all(), result


@slow
@pytest.mark.parametrize("name", ["newsvendor", "counts", "gamma fit"])
def test_it_ends_near_the_efficiency_bound(name):
    problem, ratios = DEVELOPMENT[name](), []
    ideal, widths = 2 * 1.96 * problem.ideal_errors(25_600).max(), []
    for seed in range(3):
        options = {"bounds": problem.bounds, "estimator": problem.estimator(), "seed": seed}
        result = solve(problem.cost, list(map(float, problem.start)), 25_600, **options)
        # One run's width varies with its batch means, so their mean has the tight bound.
        assert_near(result, problem.optimum, 1.5 * ideal)
        widths.append(np.ptp(result.interval, axis=0).max() / ideal)
        ratios.append(problem.excess(result.x) / problem.bound(25_600))
    assert np.mean(ratios) < 4
    assert np.mean(widths) < 2


@slow
@pytest.mark.parametrize("kind", [Regression, Portfolio])
def test_hundreds_of_coordinates_and_many_bounds(kind):
    job = kind()
    score, result = job.solve(0, estimator=sa.Pathwise())
    assert result.success and score < 1.5 * job.target
    low, high = result.interval
    assert np.mean((low <= job.best) & (job.best <= high) & np.isfinite(high - low)) > 0.8
    assert len(str(result).splitlines()) < 15


@slow
def test_a_network_is_trained_and_claims_no_interval():
    layers = torch.nn.Linear(1, 40), torch.nn.Tanh(), torch.nn.Linear(40, 30), torch.nn.Tanh()
    model = torch.nn.Sequential(*layers, torch.nn.Linear(30, 1))

    def cost(sim):
        inputs = noise(sim, 1)
        return (model(inputs) - (2 * inputs).sin() - noise(sim, 1) / 10).square()[:, 0]

    options = {"estimator": sa.Pathwise(), "seed": 0, "progress": False}
    result = sa.optimize(cost, model, budget=10_000, **options)
    assert result.success and "gets no intervals" in result.message
    assert result.fun < 0.025  # The least is 0.01, and a constant gives 0.51.
    assert np.isinf(result.interval).all() and result.optimum_interval[0] == -np.inf
    assert (len(result.names), result.names[-2]) == (1341, "4.weight[0, 29]")
    assert result.history["x"].shape[1] == 1024
    with pytest.raises(ValueError, match=r"tolerance=0\.1.*network"):
        sa.optimize(cost, model, budget=6000, tolerance=0.1)


@slow
def test_a_wrong_gradient_is_no_success_and_ends_no_worse():
    def cost(sim, x):  # Its gradient points uphill.
        return (2 * x.detach() - x).sum() + noise(sim)

    result = solve(cost, [1.0], 2000, estimator=sa.Pathwise(check=False))
    assert not result.success and result.x[0] <= 1


@slow
@pytest.mark.parametrize("seed", range(2))
def test_a_narrow_valley_beside_a_cliff(seed):
    result = solve(lambda sim, x: x + 300 * (50 + 2 * noise(sim) > x), 75.0, seed=seed)
    assert result.x[0] == pytest.approx(50 + 2 * np.sqrt(2 * np.log(150 / 2.5066)), abs=1.5)


@slow
@pytest.mark.parametrize(
    ("cost", "start", "optimum"),
    [
        (lambda sim, x: ((x[0] + 9 + noise(sim)).abs() - 6).clamp(max=0), [2.0], [-9]),
        (lambda sim, x: (x[0] * x[1] - 1 + noise(sim)) ** 2 + (x[0] - x[1]) ** 2, [0.0, 0], [1, 1]),
    ],
    ids=["plateau", "saddle"],
)
def test_it_leaves_a_start_that_has_no_slope(cost, start, optimum):
    result = solve(cost, start, 8000)
    assert result.success and np.abs(result.x) == pytest.approx(np.abs(optimum), abs=0.1)


@slow
def test_the_cost_and_the_improvement_have_intervals():
    result = solve(bowl, [0.0, 0.0])
    assert_near(result, [3, -2], 0.03)
    # Some 700 fresh runs, whose standard deviation is 2.
    assert abs(result.fun - 2) < 4 * result.fun_stderr < 0.45
    assert result.optimum_interval[0] < result.fun_interval[0] < result.optimum_interval[1]
    low, high = result.improvement_interval
    assert abs(result.improvement - 13) < high - low < 6


@slow
def test_maximizing_mirrors_minimizing():
    down, up = solve(bowl, [0.0, 0.0]), solve(lambda *a: -bowl(*a), [0.0, 0.0], maximize=True)
    assert (up.x.tolist(), -up.fun, up.improvement) == (down.x.tolist(), down.fun, down.improvement)


@slow
@pytest.mark.parametrize(("unit", "start"), [(1e-6, 0.0), (1e6, 0.0), (1e-6, 1000.0)])
def test_any_unit_and_any_start(unit, start):
    result = solve(lambda sim, x: bowl(sim, x / unit) / unit, [start * unit] * 2)
    assert_near(result, np.array([3, -2]) * unit, 0.03 * unit)


@slow
def test_a_cost_without_noise():
    def rosenbrock(sim, x):
        return ((1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2).expand(sim.n)

    assert solve(rosenbrock, [-1.2, 1.0]).x == pytest.approx([1, 1], abs=1e-3)


@slow
def test_a_bound_holds_every_call():
    def cost(sim, x):
        assert x[0] <= 1 and x[1] >= -5
        return bowl(sim, x)

    result = solve(cost, [0.0, 0.0], bounds=[(None, 1), (-5, None)])
    assert_near(result, [1, -2], 0.03)
    assert result.at_bound.tolist() == [True, False]
    assert "on a bound" in str(result)


@slow
def test_a_face_of_a_capped_simplex():
    def cost(sim, x):
        assert abs(x.sum() - 1) < 1e-5 and x.min() >= 0 and x.max() <= 0.5
        return (x - torch.tensor([1.0, 0.3, 0.1, -1.0]) + noise(sim, 4)).square().sum(1)

    result = solve(cost, [0.25] * 4, constraint=sa.Simplex(high=0.5))
    assert_near(result, [0.5, 0.35, 0.15, 0], 0.02)
    assert result.at_bound.tolist() == [True, False, False, True]


@slow
def test_a_flat_direction_has_no_interval():
    result = solve(lambda sim, x: bowl(sim, torch.stack([x[0] + x[1], x[2]])), [0.0, 0.0, 0.0])
    assert [result.x[0] + result.x[1], result.x[2]] == pytest.approx([3, -2], abs=0.05)
    assert np.isfinite(result.interval[1]).tolist() == [False, False, True]


@slow
def test_a_tolerance_waits_until_a_rare_cost_has_come_often():
    def cost(sim, x):  # Without the rare part the optimum is 1, and with it 2.5.
        is_rare = sim.sample(torch.distributions.Bernoulli(1e-3), (sim.n,))
        return (x - 1 + noise(sim) / 10) ** 2 + 1e3 * is_rare * (x - 4) ** 2

    results = [solve(cost, 0.0, 100_000, tolerance=0.5, seed=seed) for seed in range(3)]
    assert [result.x[0] for result in results] == pytest.approx([2.5] * 3, abs=0.6)


@slow
def test_a_curved_valley_has_no_interval_and_is_mostly_a_success():
    """The search drifts along the valley, and a run that drifts far may end in doubt."""
    results = [
        solve(lambda sim, x: (x[0] / x[1] - 2 + noise(sim)) ** 2, [3.0, 1.0], seed=seed)
        for seed in range(4)
    ]
    assert sum(result.success for result in results) >= 3
    for result in results:
        assert np.isinf(result.interval).all()
        if result.success:
            assert result.x[0] / result.x[1] == pytest.approx(2, abs=0.05)
    assert any("flat in some direction" in result.message for result in results)


@slow
@pytest.mark.parametrize("shape", [lambda x: x, lambda x: -x.square(), lambda x: -x.log()])
def test_a_cost_with_no_minimum_is_no_success_and_keeps_its_start(shape):
    result = solve(lambda sim, x: shape(x) * (1 + noise(sim) / 10), 1.0)
    assert not result.success and "no minimum" in result.message
    assert (result.x.tolist(), result.improvement) == ([1.0], 0)


@slow
def test_a_region_that_fails_is_named_if_it_holds_the_search_up():
    result = solve(lambda sim, x: bowl(sim, x) + 0 * (1 - x[0]).sqrt(), [0.0, 0.0], 8000)
    assert not result.success and "NaN" in result.message
    assert 0.9 < result.x[0] <= 1


@slow
def test_a_rare_cost_is_neither_clipped_nor_outrun_by_a_tolerance():
    def cost(sim, x):
        rare = sim.sample(td.Bernoulli(0.002), (sim.n,))
        return (x - noise(sim) / 10) ** 2 + 500 * (x + 8) ** 2 * rare

    result = solve(cost, 1.0, 100_000, tolerance=0.5)
    assert result.x[0] == pytest.approx(-4, abs=0.6)
    assert abs(result.fun - (result.x[0] ** 2 + (result.x[0] + 8) ** 2)) < 4 * result.fun_stderr


@slow
def test_two_limits_under_maximize_have_their_prices():
    def outputs(sim, x):
        used = x * (1 + noise(sim, 2) / 5)
        return torch.stack([x.log().sum().expand(sim.n), used.sum(1), -used[:, 0]], 1)

    options = {"limits": [(None, 10), (-2, None)], "bounds": (0.01, None), "maximize": True}
    result = solve(outputs, [1.0, 1.0], **options)
    assert_near(result, [2, 8], 0.06)
    assert result.prices == pytest.approx([1 / 8, 1 / 2 - 1 / 8], rel=0.05)
    assert result.optimum_interval == pytest.approx([np.log(16)] * 2, abs=0.02)


def shortage(sim, stock):
    demand = 100 + 10 * noise(sim)
    return torch.stack([stock.expand(sim.n), (demand > stock).float()], 1)


@slow
@pytest.mark.parametrize("start", [80.0, 130.0])
def test_a_limit_on_a_bare_comparison(start):
    result = solve(shortage, start, 100_000, limits=[(None, 0.1)])
    assert_near(result, 100 + 10 * stats.norm.ppf(0.9), 0.4)
    assert result.binding.tolist() == [True]
    assert result.outputs[0] == pytest.approx(0.1, abs=3 * result.outputs_stderr[0])
    assert result.fun == pytest.approx(result.x[0], rel=1e-6)
    # A chance of running out is worth the inverse of the demand's density.
    price, (low, high) = 10 / stats.norm.pdf(stats.norm.ppf(0.9)), result.prices_interval
    assert result.prices[0] == pytest.approx(price, rel=0.1)
    assert 0.6 * price < low[0] < price < high[0] < 1.4 * price
    low, high = result.optimum_interval
    assert low - 0.1 < 112.816 < high + 0.1 < low + 1


@slow
def test_a_slack_limit_changes_nothing_and_an_impossible_one_is_no_success():
    def cost(sim, x):
        return torch.stack([bowl(sim, x), (x + noise(sim, 2)).square().sum(1)], 1)

    slack = solve(cost, [0.0, 0.0], limits=[(None, 50)])
    assert_near(slack, [3, -2], 0.03)
    assert not slack.binding.any() and slack.prices.tolist() == [0]
    impossible = solve(cost, [1.0, 1.0], limits=[(None, 1)])  # The least output is 2.
    assert not impossible.success and "no point in reach" in impossible.message
    # The squared length is then 4, along the line to (3, -2).
    assert_near(solve(cost, [1.0, 1.0], limits=[(None, 6)]), np.array([6, -4]) / 13**0.5, 0.05)


@slow
@pytest.mark.parametrize(
    ("build", "optimum"),
    [
        (lambda x: sa.Distortion(sa.Pathwise(), sa.CVaR(0.9)), 3 - 1.755),
        (lambda x: sa.Quantile(sa.Pathwise(), [x], 0.9), 3 - 1.2816),
        (lambda x: sa.SPSA([x], 0.05), 3),
        (lambda x: sa.Pathwise(replications=2, sampling="antithetic"), 3),
    ],
)
def test_other_estimators_need_no_tuning(build, optimum):
    x = leaf(3.5)

    def cost(sim):
        return (x - 3) ** 2 / 2 + x * noise(sim)

    result = sa.optimize(cost, x, budget=100_000, estimator=build(x), bounds=(0.2, 4), seed=0)
    assert_near(result, optimum, 0.03)


@slow
def test_a_tolerance_stops_early_or_says_that_it_was_missed():
    result = solve(bowl, [0.0, 0.0], 150_000, tolerance=0.02)
    assert_near(result, [3, -2], 0.02)
    assert 9_000 < result.nfev < 35_000  # The ideal is (1.96 / 0.02)², with no verdict.
    assert "tolerance" in solve(bowl, [0.0, 0.0], 5000, tolerance=1e-3).message


@pytest.mark.slow
@pytest.mark.parametrize("stop", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("compile", [False, True])
def test_a_stopped_run_leaves_the_answer_in_the_parameters(stop, compile, monkeypatch):
    x, seen, outputs = leaf([0.0, 0.0]), [], Pass.outputs

    def stopping(work, *arguments):
        if len(seen) == 30:
            raise stop
        return work(*arguments)

    monkeypatch.setattr(Pass, "outputs", lambda *arguments: stopping(outputs, *arguments))
    options = {"budget": 20_000, "seed": 0, "callback": seen.append, "compile": compile}
    try:
        result = sa.optimize(lambda sim: stopping(bowl, sim, x), [x], **options)
        assert not result.success and "interrupted" in result.message
    except ZeroDivisionError:
        assert stop is ZeroDivisionError
    assert x.tolist() == pytest.approx(seen[-1].x, rel=1e-6)
    assert seen[-1].fun_interval == (-np.inf, np.inf)


KILLED = """
import sys
from tests.solve.test_optimize import bowl, solve
solve(bowl, [0.0, 0.0], checkpoint=sys.argv[1], callback=lambda r: print(r.nit, flush=True))
"""


@slow
def test_a_killed_run_ends_with_the_same_bits(tmp_path, capsys):
    file, whole = tmp_path / "run.pt", solve(bowl, [0.0, 0.0])
    command = [sys.executable, "-c", KILLED, file]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as run:
        for line in run.stdout:
            if int(line) == 60:
                run.kill()
    assert run.returncode == -signal.SIGKILL
    np.testing.assert_equal(dict(solve(bowl, [0.0, 0.0], checkpoint=file, seed=None)), dict(whole))
    assert "Resuming" in capsys.readouterr().err
    with pytest.warns(UserWarning, match="is complete"):
        np.testing.assert_equal(dict(solve(bowl, [0.0, 0.0], checkpoint=file)), dict(whole))
    longer = solve(bowl, [0.0, 0.0], 80_000, checkpoint=file)
    assert_near(longer, [3, -2], 0.015)
    assert np.ptp(longer.interval, axis=0).max() < 0.7 * np.ptp(whole.interval, axis=0).max()
    with pytest.raises(ValueError, match="seed=1"):
        solve(bowl, [0.0, 0.0], checkpoint=file, seed=1)
    with pytest.raises(ValueError, match="bounds were"):
        solve(bowl, [0.0, 0.0], checkpoint=file, bounds=(-9, 9))


@slow
def test_the_result_prints_plots_and_logs_names_as_text(tmp_path):
    x, name = leaf([0.0, 0.0]), "<b>$a/\x1b$"
    result = sa.optimize(lambda sim: bowl(sim, x), [(name, x)], budget=5000, log_dir=tmp_path)
    assert "\x1b" not in str(result) and "<b>" not in result._repr_html_()
    assert result.history["x"][-1].tolist() == result.x.tolist()
    result.plot().savefig(tmp_path / "plot.png")
    curves = read_curves(tmp_path)
    assert {"objective", "average/0_b__a____0"} <= curves.keys()
    assert not set("<>$\x1b") & set("".join(curves))
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


@slow
def test_minimize_and_find_root_give_the_same_kind_of_result():
    least = sa.minimize(lambda x, rng: (x[0] - rng.normal(1)) ** 2, [0], budget=300, seed=0)
    root = sa.find_root(lambda x, rng: x - rng.normal(1), [0], budget=600, seed=0)
    for result in (least, root):
        assert type(result) is type(solve(bowl, [0.0, 0.0], 1000))
        assert result.message[:20] in str(result)
        assert result.history["nfev"][-1] == result.nfev
        assert len(result.plot().axes) == 2


CVAR = sa.Distortion(sa.Auto(), sa.CVaR(0.9))


def stateful(sim, x):
    sim.state["level"] = noise(sim)
    return bowl(sim, x)


@pytest.mark.parametrize(
    ("cost", "options", "message"),
    [
        (bowl, {"budget": 100}, "budget=100 for 2 coordinates"),
        (bowl, {"limits": [(0, 1)]}, "limits with 1 pairs"),
        (bowl, {"limits": [(1, 0)]}, r"limits=\[\(1, 0\)\]"),
        (bowl, {"limits": [1, 2, 3]}, r"limits=\[1, 2, 3\]"),
        (lambda sim, x: x + noise(sim, 2), {}, "2 columns"),
        (stateful, {}, r"sim\.state"),
        (bowl, {"constraints": []}, "constraint= takes"),
        (bowl, {"bounds": (0, 1), "constraint": sa.Simplex()}, "bounds together"),
        (bowl, {"bounds": [(0, 1)] * 3}, "bounds of shape"),
        (bowl, {"estimator": sa.Auto}, "estimator="),
        (bowl, {"checkpoint": 3}, "checkpoint=3"),
        (bowl, {"tolerance": 0}, "tolerance=0"),
        (bowl, {"batch": 0}, "batch=0"),
        (bowl, {"integrality": [True] * 3}, "integrality=.*2 coordinates"),
        (bowl, {"integrality": "yes"}, "integrality='yes'"),
        (bowl, {"integrality": True, "bounds": (0.2, 0.8)}, "hold a whole number"),
        (bowl, {"integrality": [1, 0], "constraint": sa.Simplex()}, "all its entries"),
        (bowl, {"estimator": CVAR, "maximize": True}, "maximize=True.*negative"),
        (bowl, {"estimator": CVAR, "limits": [(0.9, None)]}, r"limits\[0\].*best days"),
    ],
)
def test_bad_input_is_refused_by_name_and_changes_nothing(cost, options, message):
    x = leaf([0.25, 0.75])
    with pytest.raises((ValueError, TypeError), match=message):
        sa.optimize(lambda sim: cost(sim, x), [x], **({"budget": 10_000} | options))
    assert x.tolist() == [0.25, 0.75]


def test_a_parameter_that_is_never_used_is_named():
    x = leaf([0.0, 0.0])
    with pytest.raises(ValueError, match="never uses 'idle'"):
        sa.optimize(lambda sim: bowl(sim, x), [("x", x), ("idle", leaf(1.0))], budget=10_000)


def test_level_means_the_same_to_minimize():
    def width(level):
        result = sa.minimize(
            lambda x, rng: x @ x + rng.normal(), [1.0], budget=200, **level, seed=0
        )
        return np.diff(result.fun_interval).item() / result.fun_stderr, result.level

    (usual, default), (narrow, given) = width({}), width({"level": 0.5})
    assert (default, given) == (0.95, 0.5)
    assert 2 * 0.674 < narrow < 2 < 2 * 1.96 < usual
    with pytest.raises(ValueError, match="level=95"):
        width({"level": 95})


@pytest.mark.parametrize(
    ("door", "option", "cure"),
    [(sa.optimize, "executor", "minimize takes"), (sa.minimize, "maximize", "negative")],
)
def test_an_option_of_the_other_door_gets_its_cure(door, option, cure):
    with pytest.raises(TypeError, match=f"{option}=.*{cure}"):
        door(None, None, budget=100, **{option: True})
