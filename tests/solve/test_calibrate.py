"""`calibrate` against estimates and errors that are known in closed form."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.distributions import Normal, Poisson, Uniform

import torchsa as sa
from tests.contract import others
from tests.events import read_curves
from tests.scripts import ROOT
from torchsa.solve.calibrate.observed import Observed
from torchsa.solve.calibrate.pool import Pool, Round

pytestmark = pytest.mark.slow

SAMPLE = np.random.default_rng(0).normal(5, 2, 200)
# Maximum likelihood's estimates and standard errors.
BEST, ERRORS = [SAMPLE.mean(), SAMPLE.std()], SAMPLE.std() / np.sqrt([200, 400])


def summary(values):
    return {"mean": values.mean(), "spread": values.std(ddof=1), "high": (values > 7).mean()}


def normal(x, rng):
    return summary(rng.normal(*x, 200))


def fitted(model=normal, start=(1, 1), observed=None, **options):
    observed = summary(SAMPLE) if observed is None else observed
    options = {"budget": 3000, "seed": 0, "progress": False} | options
    return sa.calibrate(model, start, observed, **options)


def in_torch(**options):
    mean, spread = torch.tensor(1.0, requires_grad=True), torch.tensor(1.0, requires_grad=True)

    def unit(sim):
        values = sim.sample(Normal(mean, spread), (sim.n,))
        return {"high": values > 7, "square": values**2, "value": values}

    table = pd.DataFrame({"value": SAMPLE, "square": SAMPLE**2, "high": SAMPLE > 7})
    fit = fitted(unit, {"mean": mean, "spread": spread}, table, **{"budget": 40_000} | options)
    assert [mean.item(), spread.item()] == fit.x.tolist()
    return fit


def assert_efficient(fit):
    assert fit.success, fit.message
    np.testing.assert_array_less(np.abs(fit.x - BEST), 0.35 * ERRORS)
    np.testing.assert_allclose(fit.stderr, ERRORS, rtol=0.15)


@pytest.mark.parametrize("start", [(1, 1), (300, 40), (-2, 0.05)])
def test_sufficient_statistics_give_maximum_likelihood(start):
    assert_efficient(fit := fitted(start=start))
    assert fit.nfev <= 3000 and fit.dof == 1 and fit.simulation_share.max() < 0.2
    np.testing.assert_allclose(np.diff(fit.interval, axis=0)[0], 2 * 1.96 * fit.stderr, rtol=0.01)


@pytest.mark.parametrize("compile", [True, False])
def test_a_torch_model_of_one_unit_does_too(compile):
    assert_efficient(fit := in_torch(compile=compile))
    assert fit.compiled == compile and fit.nfev <= 40_000 and fit.names == ["mean", "spread"]


def test_a_logit_with_a_bare_comparison_matches_statsmodels():
    import statsmodels.api as sm

    data = sm.datasets.spector.load()
    inputs = sm.add_constant(data.exog).to_numpy()
    theirs = sm.Logit(data.endog.to_numpy(), inputs).fit(disp=0)
    table, weights = torch.tensor(inputs), torch.zeros(4, dtype=torch.float64, requires_grad=True)

    def pupils(sim):
        luck = sim.sample(Uniform(weights.new_tensor(0.0), 1.0), (sim.n, len(table))).logit()
        return (table @ weights > luck).double() @ table

    fit = fitted(pupils, [weights], data.endog.to_numpy() @ inputs, budget=50_000)
    np.testing.assert_array_less(np.abs(fit.x - theirs.params), theirs.bse / 4)
    np.testing.assert_allclose(fit.stderr, theirs.bse, rtol=0.15)


def test_a_wrong_gradient_gives_way_to_differences():
    mean = torch.tensor(1.0, requires_grad=True)

    class Halved(torch.autograd.Function):
        forward, backward = staticmethod(lambda _, x: x * 1), staticmethod(lambda _, g: g / 2)

    def unit(sim):
        return Halved.apply(mean) + sim.sample(Normal(0.0, 2.0), (sim.n,))

    fit = fitted(unit, [mean], SAMPLE[:, None], budget=40_000)
    assert fit.differenced and fit.stderr[0] == pytest.approx(2 / 200**0.5, rel=0.05)


def test_a_discrete_law_needs_no_smoothing():
    rate = torch.tensor(1.0, requires_grad=True)

    def unit(sim):
        return sim.sample(Poisson(rate), (sim.n,))

    counts = np.random.default_rng(1).poisson(40, (100, 1))
    fit = fitted(unit, [rate], counts, budget=20_000)
    assert fit.x[0] == pytest.approx(counts.mean(), abs=0.2) and np.isnan(fit.p_value)
    assert fit.stderr[0] == pytest.approx((counts.mean() / 100) ** 0.5, rel=0.15)


def test_a_given_covariance_is_weighted_least_squares():
    design, errors = np.vander([1990.0, 1995, 2000, 2010], 2), np.array([1, 2, 1, 0.5])
    observed = np.array([3.0, 9, 8, 15])
    fit = fitted(lambda x: design @ x, (0, 0), observed, cov=errors**2)
    whitened = design / errors[:, None]
    best, (misfit,), *_ = np.linalg.lstsq(whitened, observed / errors, rcond=None)
    np.testing.assert_allclose(fit.x, best, rtol=1e-4)
    np.testing.assert_allclose(fit.cov, np.linalg.inv(whitened.T @ whitened), rtol=1e-3)
    assert fit.p_value == pytest.approx(stats.chi2.sf(misfit, 2), rel=1e-3)


def test_repeated_statistics_do_no_harm():
    def repeated(values):
        mean, spread = values.mean(), values.std(ddof=1)
        return mean, mean, values.sum(), spread, spread**2, mean - spread

    assert_efficient(
        fitted(lambda x, rng: repeated(rng.normal(*x, 200)), observed=repeated(SAMPLE))
    )


@pytest.mark.parametrize("merged", [np.add, np.multiply, lambda a, _: a])
def test_what_is_not_identified_is_named(merged):
    def model(x, rng):
        return normal([merged(x["a"], x["b"]), x["spread"]], rng)

    fit = fitted(model, {"a": 1, "b": 2, "spread": 1}, budget=5000)
    is_unused = merged(2, 3) == 2
    assert not fit.success and ("down 'b'." if is_unused else "down 'a', 'b'.") in fit.message
    assert fit.interval[1]["b"] == np.inf and np.isfinite(fit.stderr["a"]) == is_unused
    assert fit.stderr["spread"] == pytest.approx(ERRORS[1], rel=0.15)
    assert merged(fit.x["a"], fit.x["b"]) == pytest.approx(BEST[0], abs=0.1)


def test_a_false_model_gets_its_best_fit_and_is_told():
    fit = fitted(observed={"mean": 5, "spread": 2, "high": 0.02})
    assert not fit.success and "cannot reproduce" in fit.message and "'high'" in fit.message
    assert fit.p_value < 1e-4 and abs(fit.x[0] - 5) < 1


def test_an_estimate_on_a_bound_is_marked():
    seen = []
    fit = fitted(lambda x, rng: seen.append(x) or normal(x, rng), bounds=[(0, 4.9), (0.1, None)])
    assert fit.x[0] == 4.9 == fit.interval[1][0] and fit.at_bound.tolist() == [True, False]
    assert "on a bound" in str(fit) and np.max(seen, 0)[0] <= 4.9 and fit.dof == 2


def test_it_says_when_more_budget_would_help():
    table = np.random.default_rng(0).normal(3, 1, (100_000, 1))
    fit = fitted(lambda x, rng: rng.normal(x), 0, table)
    assert fit.simulation_share[0] > 0.9 and "more budget, and not more data" in fit.message
    assert fit.interval[0] < 3 < fit.interval[1] and fit.stderr[0] > 3000**-0.5


def test_labels_and_workers_change_nothing():
    shuffled = pd.Series(summary(SAMPLE)).iloc[::-1]
    with ThreadPoolExecutor(2) as pool:
        fit = fitted(lambda x, rng: pd.Series(normal(x, rng)), executor=pool)
    np.testing.assert_array_equal(fit.x, fitted().x)
    np.testing.assert_allclose(fitted(observed=shuffled).x, fit.x, rtol=1e-6)


@pytest.mark.parametrize("run", [fitted, in_torch])
def test_a_stopped_run_resumes_to_the_same_bits(run, tmp_path):
    file, whole = tmp_path / "run.pt", run()
    stopped = run(checkpoint=file, callback=lambda fit: fit.nit > 5)
    assert not stopped.success and stopped.nfev < whole.nfev
    resumed = run(checkpoint=file, seed=None)
    np.testing.assert_array_equal(resumed.cov, whole.cov)
    assert resumed.nfev == whole.nfev < run(checkpoint=file, budget=2 * whole.nfev).nfev


def test_ctrl_c_keeps_the_answer_and_an_edit_is_refused(tmp_path):
    calls, file = iter(range(1500)), tmp_path / "run.pt"

    def interrupted(x, rng):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return normal(x, rng)

    fit = fitted(interrupted, checkpoint=file)
    assert "interrupted" in fit.message and fit.x == pytest.approx(BEST, abs=0.1)
    with pytest.raises(ValueError, match="model has changed"):
        fitted(lambda x, rng: normal(x + 1, rng), checkpoint=file)
    with pytest.raises(ValueError, match="another search, with observed"):
        fitted(observed=summary(SAMPLE + 1), checkpoint=file)
    np.testing.assert_array_equal(fitted(checkpoint=file).x, fitted().x)


def test_it_prints_plots_and_logs_users_text_as_text(tmp_path):
    name = "<b>$\\x$\x1b"
    fit = fitted(lambda x, rng: normal([x[name], 2], rng), {name: 1}, log_dir=tmp_path)
    assert "<b>" not in fit._repr_html_() and "\x1b" not in str(fit) and "Test of fit" in str(fit)
    fit.plot().savefig(tmp_path / "fit.png")
    assert "residual" in read_curves(tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": [1, 1, 1, 1]}, "3 statistics, for 4 parameters"),
        ({"observed": summary(SAMPLE) | {"high": np.nan}}, "'high' is nan"),
        (
            {"observed": pd.DataFrame({"a": [1, 2], "b": pd.array([1, None])})},
            "'b' is nan in row 1",
        ),
        ({"observed": {"a": [1, 2], "b": [3, 3]}}, "'b' never varies"),
        ({"observed": {"Mean": 5, "spread": 2, "high": 0.2}}, r"\['Mean'\] missing"),
        ({"model": lambda x, rng: normal(x, rng) | {"high": 0.2}}, "'high' never varies"),
        ({"model": lambda x, rng: rng.normal(), "observed": SAMPLE, "budget": 10**4}, "a column"),
        ({"model": lambda x, rng: np.nan}, "hardly ever finite"),
        ({"model": lambda sim: 0, "start": [torch.ones(())]}, "requires_grad=True"),
        ({"start": [1, -1]}, r"failed at x=\[1.0, -1.0\]"),
        ({"cov": [1, 0, 1]}, "'spread' never varies"),
        ({"cov": np.ones((3, 3)) - 0.9 * np.eye(3)}, "no covariance"),
        ({"cov": np.eye(2)}, r"cov of shape \(2, 2\)"),
        ({"bounds": (2, 3)}, r"params\[0\]=1"),
        ({"budget": 100}, "Use at least 744"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        fitted(**options)


@pytest.mark.parametrize("budget", [3200, 20_000])
def test_many_parameters_in_wild_units_are_right_or_have_no_interval(budget):
    import statsmodels.api as sm

    rng, units = np.random.default_rng(3), np.logspace(-2, 3, 19)
    inputs = sm.add_constant((rng.normal(size=(300, 19)) + 1) * units)
    counts = rng.poisson(np.exp(inputs @ np.append(1, 0.15 * rng.normal(size=19) / units)))
    theirs = sm.Poisson(counts, inputs).fit(disp=0)

    def model(x, rng):
        return rng.poisson(np.exp(inputs @ x)) @ inputs

    fit = fitted(model, np.zeros(20), counts @ inputs, budget=budget)
    assert fit.success == (budget > 10_000) and (fit.stderr > 0.85 * theirs.bse).all()
    assert (np.abs(fit.x - theirs.params) < fit.stderr / 2).all()


@pytest.mark.parametrize("start", [0.0, 1e-13])
def test_a_start_of_the_wrong_order_does_no_harm(start):
    slope = torch.tensor(start, requires_grad=True)

    def unit(sim):
        return sim.sample(Normal((slope * 1e6).exp(), 2.0), (sim.n,))

    fit = fitted(unit, [slope], SAMPLE[:, None], budget=20_000)
    assert fit.success and fit.x[0] == pytest.approx(np.log(BEST[0]) / 1e6, rel=0.01)


def test_one_wild_group_of_slopes_does_not_hide_the_others():
    rng, observed = np.random.default_rng(0), Observed([0.0, 0.0], None)
    slopes = np.eye(2) + 0.1 * rng.normal(size=(20, 2, 2))
    slopes[7, 0, 1] = 500
    rounds = [Round(np.zeros(2), 1000, np.zeros(2), np.eye(2), slopes, 100)]
    pool = Pool(rounds, np.zeros(2), observed, None, True, 1e-16)
    np.testing.assert_allclose(pool.covariances()[0], np.eye(2), atol=0.15)


def test_a_start_on_a_plateau_finds_the_slope():
    fit = fitted(lambda x, rng: (rng.normal(size=200) > x[0]).mean(), 30, [0.2])
    assert fit.success and fit.x[0] == pytest.approx(stats.norm.isf(0.2), abs=0.03)


def test_a_model_of_other_units_than_the_rows_is_no_success():
    fit = fitted(lambda x, rng: rng.normal(x, 2, 200).mean(), 1, SAMPLE[:, None])
    assert not fit.success and "Simulate one row" in fit.message


@pytest.mark.parametrize("path", sorted(ROOT.glob("tests/checkpoints/*/others/calibrate.pt")))
def test_the_committed_checkpoint_opens_whole(path, tmp_path):
    saved, seen = torch.load(path, weights_only=True), []
    torch.save(saved["checkpoint"], file := tmp_path / "run.pt")
    fit = others.calibration(file, callback=lambda fit: seen.append(fit.nfev))
    assert seen[0] > saved["nfev"] and fit.success and fit.x == pytest.approx([3, -2], abs=0.02)
