import matplotlib
import pytest
import torch
from torch import distributions as td

import torchsa as sa
from benchmarks.error_rates import false_alarms
from tests.problems import leaf, noisy_quadratic

matplotlib.use("agg")


@pytest.mark.slow
def test_figures_match_theory_and_nothing_is_changed():
    theta = leaf(2.0)
    estimators = [sa.Pathwise(replications=4), sa.FiniteDifference([theta], replications=4)]
    before = [estimator.get_extra_state() for estimator in estimators]
    rows = sa.compare(noisy_quadratic(theta), [theta], estimators, calls=1000).rows
    for row, evaluations in zip(rows.values(), (4, 8), strict=True):
        assert row.mean.item() == pytest.approx(2.0, abs=4 * 1000**-0.5)
        assert row.stderr.item() == pytest.approx(1000**-0.5, rel=0.65)
        assert row.variance == pytest.approx(1.0, abs=4 * (2 / 1000) ** 0.5)
        assert row.evaluations == evaluations
    assert theta.grad is None
    assert all(map(torch.equal, before, (e.get_extra_state() for e in estimators)))


@pytest.mark.slow
@pytest.mark.parametrize("check", [True, False])
def test_it_flags_pathwise_on_a_hidden_jump(check):
    theta = leaf(0.0)

    def cost(sim):
        draw = sim.sample(td.Normal(theta, 1.0), (sim.n,))
        return draw + (draw > 0)

    estimators = [sa.Pathwise(check=check, replications=64), sa.ScoreFunction(replications=64)]
    estimators += [] if check else [sa.MeasureValued(replications=64)]
    result = sa.compare(cost, theta, estimators)
    assert result.flagged == ["Pathwise"]
    assert "(!) Pathwise disagrees with ScoreFunction" in str(result)
    assert ("cannot see a jump" in str(result)) == check


@pytest.mark.slow
def test_unbiased_estimators_are_rarely_flagged():
    assert false_alarms(runs=50) <= 0.06


def test_refusals_are_listed_and_names_stay_text():
    rate, name = leaf(2.0), "<b>$\\x$\x1b[2J"
    estimators = {"IPA": sa.Pathwise(), name: sa.ScoreFunction(), "MVD": sa.MeasureValued()}
    result = sa.compare(
        lambda sim: sim.sample(td.Poisson(rate), (sim.n,)), [rate], estimators, calls=20
    )
    assert "IPA refused: Pathwise cannot differentiate a draw from Poisson" in str(result)
    assert "\x1b" not in str(result)
    assert "&lt;b&gt;" in result._repr_html_()
    figure = result.plot()
    figure.canvas.draw()
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()][1] == "MVD"
