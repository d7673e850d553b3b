import math

import pytest
import torch
from scipy import stats
from torch import distributions as td

import torchsa as sa
from benchmarks.risk_optima import FORMS, MEASURES, errors
from tests.events import read_curves
from tests.jobs import assert_same
from tests.matrix import ESTIMATORS
from tests.problems import assert_estimates, gradients, leaf

Z = stats.norm.ppf(0.9)
CVAR = stats.norm.pdf(Z) / 0.1
INNER = ["Pathwise", "ScoreFunction", "Hybrid", "MeasureValued", "SmoothedPathwise"]
INNER += ["ImportanceReuse", "FiniteDifference", "FiniteDifference-forward", "SPSA-orthogonal"]


def normal(theta):
    return lambda sim: sim.sample(td.Normal(theta[0], theta[1]), (sim.n,))


def settled(estimator, objective, theta, calls, every=1):
    """The values and gradients of calls after the thresholds have settled."""
    values, slopes = [], []
    for _ in range(calls + 30):
        values.append(estimator(objective))
        slopes += torch.autograd.grad(values[-1], theta)
    return values[30::every], slopes[30::every]


@pytest.mark.slow
@pytest.mark.parametrize("inner", INNER)
@pytest.mark.parametrize(
    ("measure", "factor"),
    [(sa.CVaR(0.9), CVAR), (lambda u: u**2, math.pi**-0.5)],
    ids=["CVaR", "u2"],
)
def test_distortion_gives_a_normals_known_risk_and_gradient(inner, measure, factor):
    theta, row = leaf([1.0, 2.0]), ESTIMATORS[inner]
    estimator = sa.Distortion(row.build([theta], replications=2000, seed=0), measure)
    values, slopes = settled(estimator, normal(theta), theta, 40 * row.memory, row.memory)
    assert_estimates(values, 1 + 2 * factor, bias=0.002)  # W is made of 33 straight pieces.
    assert_estimates(slopes, [1, factor], bias=0.002)


@pytest.mark.slow
def test_tracked_thresholds_leave_no_bias_in_small_batches():
    theta = leaf([0.0, 1.0])
    estimator = sa.Distortion(sa.Pathwise(replications=16, seed=0), sa.CVaR(0.95))
    _, slopes = settled(estimator, normal(theta), theta, 2500)
    # A batch's own quantile would give 1.76.
    assert_estimates(slopes, [1, stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05])


@pytest.mark.slow
def test_an_atom_at_the_threshold_gets_its_share_of_the_weight():
    theta = leaf(1.0)

    def claims(sim):  # The worst 10% are the 4% with a claim, and 6% without.
        return theta * (1 + 10 * sim.sample(td.Bernoulli(0.04), (sim.n,)))

    estimator = sa.Distortion(sa.Pathwise(replications=500, seed=0), sa.CVaR(0.9))
    slopes = torch.stack(settled(estimator, claims, theta, 600)[1])
    assert slopes.mean().item() == pytest.approx(5, rel=0.04)


@pytest.mark.slow
# On a normal draw these two are Pathwise.
@pytest.mark.parametrize("inner", [n for n in INNER if n not in ("Hybrid", "SmoothedPathwise")])
def test_quantile_gives_a_normals_known_quantile_and_gradient(inner):
    finals = []
    for seed in range(8):
        theta = leaf([1.0, 2.0])
        build = ESTIMATORS[inner].build
        estimator = sa.Quantile(build([theta], replications=3000, seed=seed), [theta], 0.9)
        values, slopes = settled(estimator, normal(theta), theta, 12)
        finals.append(torch.cat([sum(values)[None], sum(slopes)]) / len(values))
    assert_estimates(finals, [1 + 2 * Z, 1, Z], bias=0.005)  # The kernel smooths a little.


@pytest.mark.slow
@pytest.mark.parametrize("inner", ["ScoreFunction-none", "MeasureValued", "FiniteDifference"])
def test_boosting_gives_the_gradient_of_the_mean_with_its_direct_part(inner):
    theta = leaf([2.0, 3.0])

    def cost(sim):
        return 1 - (-sim.sample(td.Exponential(1 / theta[0]), (sim.n,))).exp() + 0.1 * theta[1]

    build = ESTIMATORS[inner].build
    estimator = sa.QuantileBoosted(build([theta], replications=2000, seed=0), 128)
    values, slopes = settled(estimator, cost, theta, 40)
    assert_estimates(values, 2 / 3 + 0.3)
    assert_estimates(slopes, [1 / 9, 0.1], bias=0.01)  # The staircase has 128 steps.


@pytest.mark.slow
# Each measure and each form, and pathwise quantiles, which depend most on the kernel's width.
# `python -m benchmarks risk_optima` has every pair.
@pytest.mark.parametrize(("measure", "form"), [*zip(MEASURES, FORMS), ("0.9-quantile", "pathwise")])
def test_a_short_run_nears_the_known_optimum_in_any_units(measure, form):
    steps = 500
    bound = 2 * MEASURES[measure][1][FORMS.index(form)] * (20_000 / steps) ** 0.5
    assert max(errors(measure, form, given=False, steps=steps)) < bound


@pytest.mark.slow
@pytest.mark.parametrize("form", ["Pathwise", "ScoreFunction", "SPSA"])
def test_quantile_reaches_a_known_optimum_in_ten_dimensions(form):
    # The quantile is ½‖θ - centre‖² + z‖θ‖, which is least at centre · (1 - z / ‖centre‖).
    centre = torch.linspace(0.5, 1.5, 10)
    theta = centre.clone().requires_grad_()

    def cost(sim):
        return sim.sample(td.Normal((theta - centre).square().sum() / 2, theta.norm()), (sim.n,))

    options = {"replications": 128, "seed": 0}
    inner = sa.SPSA([theta], **options) if form == "SPSA" else getattr(sa, form)(**options)
    estimator, optimizer = sa.Quantile(inner, [theta], 0.9), sa.RobbinsMonro([theta], 0.03, power=1)
    for _ in range(1000):
        optimizer.zero_grad()
        estimator(cost).backward()
        optimizer.step()
    with optimizer.averaged():
        assert (theta - centre * (1 - Z / centre.norm())).norm() < 0.08  # It starts 1.28 away.


def wrappers(theta, inner):
    return [
        sa.Distortion(inner(), sa.CVaR(0.9)),
        sa.Quantile(inner(), [theta], 0.9),
        sa.QuantileBoosted(inner()),
    ]


@pytest.mark.slow
def test_a_steep_cost_without_noise_keeps_its_whole_gradient():
    theta = leaf(1.0)
    for inner in (sa.Pathwise(replications=16), sa.FiniteDifference([theta], 0.1, replications=16)):
        estimator = sa.Quantile(inner, [theta], 0.9)
        slopes = gradients(estimator, lambda sim: 1000 * theta.expand(sim.n), theta, 200)
        assert slopes[-1].item() == pytest.approx(1000, rel=0.05)
    (slope,) = gradients(sa.Distortion(sa.Pathwise(), sa.CVaR(0.9)), lambda: 3 * theta, theta, 1)
    assert slope == 3


def test_columns_and_examples_have_thresholds_of_their_own():
    theta = leaf([1.0, 3.0, 5.0])

    def cost(sim, count=3):
        return sim.sample(td.Normal(0.0, theta[:count]), (sim.n,))

    found = wrappers(theta, lambda: sa.MeasureValued(replications=4000, seed=0))
    for estimator, factor in zip(found, (CVAR, Z)):
        columns = torch.stack([estimator(cost) for _ in range(20)][10:]).mean(0)
        assert columns.tolist() == pytest.approx((factor * theta).tolist(), rel=0.08)
        (slope,) = torch.autograd.grad(columns[1], theta)
        assert slope.tolist() == pytest.approx([0, factor, 0], abs=0.15)
        with pytest.raises(ValueError, match="an estimator of its own"):
            estimator(lambda sim: cost(sim, 2))
    estimator = sa.Distortion(sa.Pathwise(replications=4000, seed=0), sa.CVaR(0.9))
    assert estimator(cost, batch=3).item() == pytest.approx(3 * CVAR, rel=0.05)
    assert estimator(lambda sim: cost(sim, 2), batch=2).item() == pytest.approx(2 * CVAR, rel=0.05)


def test_validation_measures_todays_parameters_and_a_failure_changes_nothing():
    theta = leaf([0.0, 1.0])
    found = wrappers(theta, lambda: sa.ScoreFunction(replications=20_000, seed=0))
    for estimator, factor in zip(found, (CVAR, Z, 0)):
        estimator(normal(theta))
        before = estimator.state_dict()
        with torch.no_grad():
            assert estimator(normal(theta + 1)).item() == pytest.approx(1 + 2 * factor, abs=0.08)
        with pytest.raises(sa.SimulationError):
            estimator(lambda sim: normal(theta)(sim) / 0)
        assert_same(estimator.state_dict(), before)


def test_the_monitor_and_compare_take_them(tmp_path):
    theta = leaf([0.0, 1.0])
    found = wrappers(theta, lambda: sa.ScoreFunction(replications=2000, seed=0))
    for number, estimator in enumerate(found):
        optimizer = sa.RobbinsMonro([theta], lr=0.0)
        with sa.Monitor(tmp_path / str(number), optimizer, estimator):
            estimator(normal(theta)).backward()
            optimizer.step()
        curves = read_curves(tmp_path / str(number))
        assert curves["estimator/thresholds/0"][1] == pytest.approx(estimator.thresholds[0].item())
        assert curves["estimator/evaluations"][1] == 2000
    before = found[0].state_dict()
    row = sa.compare(normal(theta), [theta], found[:1], calls=40).rows["Distortion"]
    assert row.mean.tolist() == pytest.approx([1, CVAR], abs=0.1)
    assert_same(found[0].state_dict(), before)


def test_a_mix_with_cvar_needs_one_threshold_and_any_kind_of_function_will_do():
    mix = sa.Distortion(sa.Pathwise(), lambda u: 0.3 * u + 0.7 * sa.CVaR(0.95)(u))
    assert mix._tracker.levels.tolist() == pytest.approx([0.95])
    theta = leaf([0.0, 1.0])
    values = [
        sa.Distortion(sa.Pathwise(replications=50_000, seed=0), measure)(normal(theta)).item()
        for measure in (
            lambda u: stats.norm.cdf(stats.norm.ppf(u) - 0.5),
            lambda u: torch.special.ndtr(torch.special.ndtri(u) - 0.5),
            lambda u: u,
        )
    ]
    assert values == pytest.approx([0.5, 0.5, 0], abs=0.02)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sa.CVaR(95), "level=95"),
        (lambda: sa.Quantile(sa.Pathwise(), [leaf(1.0)], 1.0), "level=1.0"),
        (lambda: sa.Quantile(sa.Pathwise(), [leaf(1.0)], 0.5, bandwidth=0), "bandwidth=0"),
        (lambda: sa.Distortion(sa.Pathwise(), 0.9), r"sa.CVaR\(level\)"),
        (lambda: sa.Distortion(sa.Pathwise(), lambda u: 1 - u), "increases"),
        (lambda: sa.Distortion(sa.Pathwise(), lambda u: u / 2), r"W\(1\)=0.5"),
        (lambda: sa.Distortion(sa.Pathwise(), lambda u: u + math.sin(math.tau * u)), "increases"),
        (lambda: sa.Distortion(sa.Pathwise(), lambda u: u > 0.9), "sa.Quantile"),
        (lambda: sa.Distortion(sa.Pathwise, sa.CVaR(0.9)), "an instance"),
        (lambda: sa.Distortion(sa.Pathwise(), sa.CVaR(0.9), tracker_gain=-1), "tracker_gain=-1"),
        (lambda: sa.QuantileBoosted(sa.Pathwise()), "Wrap ScoreFunction"),
        (lambda: sa.QuantileBoosted(sa.Hybrid()), "Wrap ScoreFunction"),
        (lambda: sa.QuantileBoosted(sa.ScoreFunction(), 1), "trackers=1"),
        (
            lambda: sa.Quantile(sa.Pathwise(), [leaf(1.0)], 0.5)(normal(leaf([0.0, 1.0]))),
            "depend on none",
        ),
        (
            lambda: sa.Distortion(sa.Pathwise(), sa.CVaR(0.9)).load_state_dict(
                sa.Distortion(sa.Pathwise(), sa.CVaR(0.5)).state_dict()
            ),
            "tracks the levels",
        ),
    ],
)
def test_bad_input_is_refused_with_what_works(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
