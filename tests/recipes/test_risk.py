import pytest
import torch

import torchsa as sa
from tests.scripts import load, run_recipe

pytestmark = pytest.mark.slow


def test_the_portfolio_matches_the_linear_programme():
    risks = run_recipe("cvar_portfolio", "--scenarios", 5000)
    assert risks["exact"] <= risks["sampled"] <= 1.005 * risks["exact"] < 0.95 * risks["equal"]
    assert risks["exact"] < risks["capped, exact"] <= risks["capped, untuned"]
    assert risks["capped, untuned"] <= 1.005 * risks["capped, exact"]


def test_the_staffing_meets_its_percentile_and_favours_the_cheaper_desk(tmp_path):
    (cheap, dear), reached = run_recipe(
        "staffing_percentile", "--budget", 51_200, "--log-dir", tmp_path
    )
    assert reached == pytest.approx(4, rel=0.05)
    assert cheap > dear + 0.1


# `python -m benchmarks papers` runs all three problems in full.
def test_every_method_of_the_paper_nears_the_optimum(tmp_path):
    name, plot = "Bounded queue", tmp_path / "errors.png"
    curves = run_recipe(
        "boosted_queues", "--problems", name, "--runs", 20, "--share", 0.08, "--plot", plot
    )
    ratios = {method: errors[-1] / errors[0] for method, errors in curves[name].items()}
    assert max(ratios.values()) < 0.5, ratios
    assert plot.stat().st_size > 10_000


@pytest.mark.parametrize("name", ["Unbounded queue", "Credit portfolio"])
def test_the_papers_other_costs_are_least_at_their_stated_optima(name):
    problem = load("recipes/boosted_queues.py")["PROBLEMS"][name]
    points = problem.optimum + torch.tensor([-0.25, 0, 0.25])
    theta, estimator = (
        points[:, None].expand(-1, len(problem.start)),
        sa.Pathwise(replications=10_000, seed=0),
    )
    with torch.no_grad():
        costs = estimator(lambda sim: problem.cost(sim, theta)) + problem.energy / points
    assert costs[1] < costs[[0, 2]].min() - 0.05
