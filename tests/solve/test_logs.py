"""What the front doors show in TensorBoard."""

import numpy as np
import pytest
import torch

import torchsa as sa
from tests.events import read_curves, read_texts
from torchsa.solve.optimize.recent import Recent

QUIET = {"seed": 0, "progress": False}
LIMITS = [(-5, 1)]


def bowl(x, rng):
    return ((x - 1 - rng.normal(size=2)) ** 2).sum(), x.sum() + rng.normal()


def optimize(**options):
    x = torch.full((2,), 3.0, requires_grad=True)

    def model(sim):
        noise = sim.sample(torch.distributions.Normal(0.0, 1.0), (sim.n, 3))
        return torch.stack([(x - 1 - noise[:, :2]).square().sum(1), x.sum() + noise[:, 2]], 1)

    return sa.optimize(model, [("<b>*x*", x)], budget=2000, limits=LIMITS, compile=False, **options)


def minimize(**options):
    return sa.minimize(bowl, [3.0, 3.0], budget=300, limits=LIMITS, **options)


def select(**options):
    plans = {"<b>*a*": [0.0, 0.0], "b": [3.0, 3.0], "c": [-1.0, 0.0]}
    return sa.select(bowl, plans, budget=300, limits=LIMITS, **options)


@pytest.mark.parametrize("door", [pytest.param(optimize, marks=pytest.mark.slow), minimize, select])
def test_a_log_has_the_cost_the_limits_and_the_table_and_changes_nothing(tmp_path, door):
    result = door(log_dir=tmp_path, **QUIET)
    np.testing.assert_equal(dict(result), dict(door(**QUIET)))
    curves = read_curves(tmp_path)
    last = [curves[f"cost/{end}"][result.nfev] for end in ("estimate", "low", "high")]
    assert last == pytest.approx([result.fun, *result.fun_interval])
    assert len(curves["cost/low"]) > 3 and curves["objective"] == curves["cost/estimate"]
    steps = curves["limits/0/output_low"].keys()
    assert curves["limits/0/lower"] == dict.fromkeys(steps, -5)
    assert curves["limits/0/upper"] == dict.fromkeys(curves["limits/0/output_high"], 1)
    page = read_texts(tmp_path, "result")[result.nfev]
    assert page == result._repr_html_() and "<b>" not in page


@pytest.mark.slow
def test_a_network_has_its_recent_cost_and_no_band(tmp_path):
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 2))

    def model(sim):
        x = sim.sample(torch.distributions.Normal(0.0, 1.0), (sim.n, 2))
        return torch.stack([(network(x) - x).square().sum(1), network(x).sum(1)], 1)

    options = {"budget": 1500, "limits": LIMITS, "compile": False, "log_dir": tmp_path}
    result, curves = sa.optimize(model, network, **options, **QUIET), read_curves(tmp_path)
    assert curves["objective"][result.nfev] == pytest.approx(result.fun)
    assert curves["outputs/0"].keys() == curves["limits/0/upper"].keys()
    assert len(curves["objective"]) > 3 and "cost/low" not in curves


def test_a_plan_with_names_and_choices_is_logged(tmp_path):
    def cost(x, rng):
        return (x["a/b"] - rng.normal(1)) ** 2 + (x["kind"] == "old")

    start, choices = {"a/b": 3.0, "kind": "old"}, {"kind": ["old", "new"]}
    result = sa.minimize(cost, start, choices=choices, budget=300, log_dir=tmp_path, **QUIET)
    curves = read_curves(tmp_path)
    assert curves["average/0_a_b"][result.nfev] == pytest.approx(result.x["a/b"])
    assert len(curves["cost/low"]) > 3


def test_a_root_has_intervals_and_an_iterate_apart_from_its_average(tmp_path):
    options = {"budget": 1000, "log_dir": tmp_path}
    result = sa.find_root(lambda x, rng: x**3 - rng.normal(8), [1.0], **options, **QUIET)
    ends = [read_curves(tmp_path)[f"confidence/{end}/x/0"][result.nfev] for end in ("low", "high")]
    assert ends == pytest.approx(np.ravel(result.interval))
    iterate, average = (
        read_curves(tmp_path / side)["compare/parameters/x/0"] for side in ("iterate", "average")
    )
    assert iterate != average and average[result.nfev] == pytest.approx(result.x[0])


def test_a_resumed_run_hides_what_followed_its_checkpoint(tmp_path):
    saved, options = tmp_path / "saved.pt", {"log_dir": tmp_path / "log", **QUIET}
    first = minimize(checkpoint=saved, callback=lambda result: result.nfev > 50, **options)
    early, before = saved.read_bytes(), read_curves(tmp_path / "log")["average/x/0"]
    minimize(checkpoint=saved, **options)
    saved.write_bytes(early)
    last = minimize(checkpoint=saved, callback=lambda result: result.nfev > 100, **options)
    after = read_curves(tmp_path / "log")["average/x/0"]
    assert before.items() < after.items() and first.nfev < max(after) <= last.nfev


def test_a_stretch_of_lucky_runs_does_not_pull_the_band_below_the_least_cost(tmp_path):
    def day(stock, rng):  # Its least mean under the limit is 113.0, and most days cost 109.
        missing = max(rng.normal(100, 10) - stock[0], 0)
        return stock[0] + 4 * missing, missing

    sa.minimize(day, [50.0], budget=1000, limits=[(None, 1)], log_dir=tmp_path, **QUIET)
    highs = [high for step, high in read_curves(tmp_path)["cost/high"].items() if step > 500]
    assert highs and min(highs) > 112


def test_a_run_that_is_cut_short_says_so(tmp_path):
    result = minimize(log_dir=tmp_path, callback=lambda result: result.nfev > 50, **QUIET)
    assert "The callback stopped the run" in read_texts(tmp_path, "result")[result.nfev]


@pytest.mark.parametrize("power", [1, 2])
def test_the_band_is_for_the_answer_and_not_for_the_steps_around_it(power):
    points, recent = np.random.default_rng(0).normal(size=(4000, 3)), Recent()
    for point in points:
        slope = power * np.sign(point) * np.abs(point) ** (power - 1)
        recent.add(1, point, np.append((np.abs(point) ** power).sum(), slope)[None])
    [(estimate, low, high)] = recent.bands(np.zeros(3), None, 1, 0.95)
    assert low <= 0 <= high
    assert estimate == pytest.approx(0 if power == 2 else 1.2, abs=0.15)
