import itertools
import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

import torchsa as sa
from tests.jumping_models import normal
from tests.problems import QUEUE, leaf, queue, running_queue
from torchsa.solve.derivatives.intervals import Series

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def derivatives(objective, params, budget, **options):
    return sa.derivatives(objective, params, budget=budget, progress=False, **{"seed": 0} | options)


def assert_near(estimate, error, truth, precision=0.1):
    """Within 4 standard errors, which a wrong sign or factor would not be."""
    truth = torch.as_tensor(truth, dtype=torch.float64)
    assert ((estimate - truth).abs() <= 4 * error + 1e-5).all(), (estimate, error, truth)
    assert (error < precision * truth.abs().max()).all(), error


def test_the_queues_value_gradient_and_hessian_across_its_kinks():
    theta = leaf(0.5)
    result = derivatives(queue(theta, 10), [theta], 200_000, order=2)
    assert_near(result.value, result.value_stderr, QUEUE[10][0])
    assert_near(result.gradient[0], result.gradient_stderr[0], QUEUE[10][1])
    assert_near(result.hessian, result.hessian_stderr, QUEUE[10][2])
    assert 180_000 < result.nfev <= 200_000
    assert (theta.item(), theta.grad) == (0.5, None)


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "at"), [(1e-4, 0.0), (1e5, 0.0), (1e-4, 0.7), (1e5, 0.7)])
def test_a_hessian_across_a_jump_in_any_units(unit, at):
    theta = leaf(at * unit)
    result = derivatives(lambda s: normal(s, 1.5 * unit, unit) < theta, theta, 1_500_000, order=2)
    density = stats.norm.pdf(1.5 - at)
    assert_near(result.gradient[0] * unit, result.gradient_stderr[0] * unit, density)
    hessian, error = result.hessian * unit**2, result.hessian_stderr * unit**2
    assert_near(hessian, error, (1.5 - at) * density, precision=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("inner", [None, "ScoreFunction", "FiniteDifference"])
def test_several_parameters_and_outputs_keep_their_shapes_and_order(inner):
    rates, shift = leaf([2.0, 3.0]), leaf(0.5)

    def outputs(sim):
        counts = sim.sample(td.Poisson(rates), (sim.n,))
        return torch.stack([counts.prod(1) + shift**2 * rates[0], counts[:, 0] ** 2], dim=1)

    build = {"FiniteDifference": lambda: sa.FiniteDifference([rates, shift], 0.2)}
    estimator = inner and build.get(inner, getattr(sa, inner))()
    before = inner and estimator.calls
    result = derivatives(outputs, [rates, shift], 600_000, order=2, estimator=estimator)
    assert_near(result.gradient[0], result.gradient_stderr[0], [[3.25, 2], [5, 0]])
    assert_near(result.gradient[1], result.gradient_stderr[1], [2.0, 0])
    truth = [[[0, 1, 1], [1, 0, 0], [1, 0, 4]], [[2, 0, 0], [0, 0, 0], [0, 0, 0]]]
    assert_near(result.hessian, result.hessian_stderr, truth, precision=0.2)
    low, high = result.gradient_interval[0]
    assert ((high - low)[0] / result.gradient_stderr[0][0]).tolist() == pytest.approx(
        [4.2] * 2, abs=0.2
    )
    assert not inner or (estimator.calls, estimator.evaluations) == (before, result.nfev)


@pytest.mark.parametrize("inner", ["Auto", "FiniteDifference"])
def test_risk_measures(inner):
    scale, z = leaf(2.0), stats.norm.ppf(0.9)

    def build():
        return sa.Auto() if inner == "Auto" else sa.FiniteDifference([scale])

    wrappers = sa.Distortion(build(), sa.CVaR(0.9)), sa.Quantile(build(), [scale], 0.9)
    for estimator, truth in zip(wrappers, (stats.norm.pdf(z) / 0.1, z)):
        before = estimator.get_extra_state()
        result = derivatives(lambda s: normal(s, 0.0, scale), scale, 100_000, estimator=estimator)
        assert_near(result.gradient[0], result.gradient_stderr[0], truth)
        assert_near(result.value, result.value_stderr, 2 * truth)
        estimator.evaluations = 0
        assert torch.equal(before, estimator.get_extra_state())


@pytest.mark.slow
def test_a_scalar_objective_with_a_python_if_runs_one_row_at_a_time():
    theta = leaf(0.0)
    result = derivatives(lambda sim: theta + (1 if normal(sim, theta) > 0 else 0), theta, 1500)
    assert_near(result.gradient[0], result.gradient_stderr[0], 1 + stats.norm.pdf(0))


def test_memory_is_bounded_and_a_seed_fixes_the_result():
    theta, rows = leaf(1.0), []

    def objective(sim):
        rows.append(sim.n)
        return normal(sim, theta) ** 2

    first, second, other = (derivatives(objective, theta, 10**6, seed=s) for s in (0, 0, 1))
    assert max(rows) == 8192
    assert first.value == second.value != other.value
    assert "gradient by params[0]" in str(first)
    assert "95% interval" in first._repr_html_()


def test_a_cost_without_noise_is_within_its_interval():
    theta = leaf(20.0, torch.float64)
    result = derivatives(lambda sim: theta.exp() + 100 * normal(sim), theta, 20_000, order=2)
    low, high = result.hessian_interval
    assert low < math.exp(20) < high < 1.02 * math.exp(20)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 20}, "budget=20.*at least"),
        ({"order": 3}, "order=3"),
        ({"level": 95}, "level=95"),
        ({"estimator": sa.Auto}, "an instance"),
        ({"estimator": sa.ImportanceReuse(2)}, "ImportanceReuse"),
        ({"params": [leaf(1.0)]}, "never uses parameter 0"),
        ({"params": [leaf([0.0] * 1001)], "order": 2}, "1,001 coordinates"),
        ({"running": True, "estimator": sa.Auto(horizon=5)}, "sim.state"),
    ],
)
def test_bad_input_is_refused_by_name(options, message):
    theta, options = leaf(0.5), dict(options)
    objective = running_queue(theta) if options.pop("running", False) else queue(theta, 5)
    with pytest.raises((ValueError, TypeError), match=message):
        derivatives(objective, **{"params": theta, "budget": 2000} | options)


def test_the_table_names_each_figure_by_its_parameters():
    layer, scale = torch.nn.Linear(2, 1, bias=False), torch.tensor(3.0, requires_grad=True)

    def outputs(sim):
        cost = scale * (layer.weight[0, 0] + 2 * layer.weight[0, 1])
        return torch.stack([cost, 5 * scale]).expand(sim.n, 2)

    params = [("layer", layer), ("scale", scale)]
    result = sa.derivatives(outputs, params, budget=500, order=2, estimator=sa.Pathwise(), seed=0)
    rows = {line.split("  ")[0]: line.split()[-5] for line in str(result).splitlines()[2:-1]}
    assert result.names == ["layer.weight", "scale"]
    assert float(rows["gradient of output 0 by layer.weight[0, 1]"]) == 6
    assert float(rows["gradient of output 1 by scale"]) == 5
    mixed = rows["hessian of output 0 by layer.weight[0, 1] and scale"]
    assert float(mixed) == pytest.approx(2, rel=1e-3)


def test_every_estimator_with_params_takes_named_ones():
    theta = torch.tensor(2.0, requires_grad=True)
    sa.FiniteDifference([("theta", theta)], perturbation=0.5)(lambda: theta**2).backward()
    assert theta.grad == 4


@pytest.mark.parametrize("reduce", [torch.median, torch.std, lambda x: x.relu().sum() / x.sum()])
def test_a_figure_of_the_whole_batch_is_refused_and_not_run_row_by_row(reduce):
    theta = leaf(1.0)
    with pytest.raises(ValueError, match=r"one cost for each of the sim\.n"):
        derivatives(lambda sim: reduce(normal(sim, theta)), theta, 2000)


def test_outside_code_that_gives_one_cost_runs_one_row_at_a_time():
    theta = leaf(1.5)
    result = derivatives(
        lambda sim: sim.rng.normal(theta.item()) ** 2,
        theta,
        2000,
        estimator=sa.FiniteDifference([theta]),
    )
    assert_near(result.gradient[0], result.gradient_stderr[0], 3.0)


@pytest.mark.parametrize("kind", [KeyboardInterrupt, OSError])
def test_the_figures_so_far_outlive_ctrl_c_and_a_late_error(kind):
    theta, calls = leaf(1.0), itertools.count()

    def cost(sim):
        if next(calls) == 50:
            raise kind
        return theta * normal(sim) ** 2

    try:
        result = derivatives(cost, theta, 100_000, compile=False)
    except OSError as error:
        result = error.result
    assert_near(result.gradient[0], result.gradient_stderr[0], 1.0)
    assert ("so far" in str(result), result.nfev < 90_000, theta.item()) == (True, True, 1.0)


def test_an_event_that_never_came_is_in_the_intervals():
    level = leaf(5.0)
    result = derivatives(lambda sim: normal(sim) + 1e7 * (normal(sim) > level), level, 20_000)
    (low, high), (least, most) = result.value_interval, result.gradient_interval[0]
    assert low < 1e7 * stats.norm.sf(5) < high < 1e4
    assert least < -1e7 * stats.norm.pdf(5) < most
    fixed = derivatives(lambda sim: level + 1e7 * (normal(sim) > 5), level, 20_000)
    assert fixed.value_interval[1] == math.inf


def test_intervals_cover_a_handful_of_events():
    """Student's interval covers a mean count of 3 about 80% of the time."""
    rng, covers = np.random.default_rng(0), []
    for _ in range(400):
        series = Series()
        for count in rng.poisson(3 / 32, (32, 1)):
            series.calls.add(count)
        figure = series.figure(0.95)
        covers += [figure.low[0] < 3 / 32 < figure.high[0]] * bool(figure.mean[0])
    assert np.mean(covers) > 0.95


@pytest.mark.parametrize("unit", [1e-4, 1e4])
@pytest.mark.parametrize("kind", [sa.FiniteDifference, sa.SPSA])
def test_a_default_perturbation_is_found_from_the_function(kind, unit):
    x = leaf([unit, 2.0])

    def cost(sim):
        return ((2 * x[0] / unit).sin() + x[1] ** 2 / 4) * (1 + 0.1 * normal(sim))

    result = derivatives(cost, x, 40_000, estimator=kind([x]))
    scales = torch.tensor([unit, 1])
    found, error = result.gradient[0] * scales, result.gradient_stderr[0] * scales
    assert_near(found, error, [2 * math.cos(2), 1.0], precision=0.1 if kind is not sa.SPSA else 2)


def test_the_bias_of_a_chosen_perturbation_is_in_the_interval():
    x = leaf(0.0)
    estimator = sa.FiniteDifference([x], perturbation=0.5)
    result = derivatives(lambda sim: x.exp() + normal(sim), x, 5000, estimator=estimator)
    low, high = result.gradient_interval[0]
    assert result.gradient[0].item() == pytest.approx(math.sinh(0.5) / 0.5, rel=1e-3)
    assert 0.9 < low < 1 < high


@pytest.mark.parametrize(
    ("cost", "at", "curvature"),
    [
        (lambda x, z: (5 * x).cos() + 1e4 * z, 0.1, -25 * math.cos(0.5)),
        (lambda x, z: (x - 20).relu() * (1 + z) + x**2, 20.01, 2.0),
    ],
)
def test_a_hessians_width_narrows_to_the_function(cost, at, curvature):
    x = leaf(at, torch.float64)
    result = derivatives(lambda sim: cost(x, normal(sim)), x, 50_000, order=2)
    assert_near(result.hessian, result.hessian_stderr, curvature, precision=0.02)
