import pytest

from tests.scripts import run_recipe

pytestmark = pytest.mark.slow


def test_the_portfolio_matches_the_linear_programme():
    risks = run_recipe("cvar_portfolio", "--scenarios", 5000)
    assert risks["exact"] <= risks["sampled"] <= 1.005 * risks["exact"] < 0.95 * risks["equal"]
    assert risks["exact"] < risks["capped, exact"] <= risks["capped, untuned"]
    assert risks["capped, untuned"] <= 1.005 * risks["capped, exact"]


def test_the_staffing_meets_its_percentile_and_favours_the_cheaper_desk(tmp_path):
    (cheap, dear), reached = run_recipe(
        "staffing_percentile", "--steps", 200, "--log-dir", tmp_path
    )
    assert reached == pytest.approx(4, rel=0.05)
    assert cheap > dear + 0.1


@pytest.mark.parametrize("name", ["Bounded queue", "Unbounded queue", "Credit portfolio"])
def test_every_method_of_the_paper_nears_the_optimum(name, tmp_path):
    plot = tmp_path / "errors.png"
    curves = run_recipe(
        "boosted_queues", "--problems", name, "--runs", 20, "--share", 0.08, "--plot", plot
    )
    ratios = {method: errors[-1] / errors[0] for method, errors in curves[name].items()}
    assert max(ratios.values()) < 0.5, ratios
    assert plot.stat().st_size > 10_000
