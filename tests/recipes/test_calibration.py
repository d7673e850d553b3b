import numpy as np
import pytest

from tests.scripts import run_recipe

pytestmark = pytest.mark.slow


def test_the_epidemic_has_the_islands_cases_and_days_ill(tmp_path):
    fit = run_recipe("epidemic", "--budget", 6000, "--log-dir", tmp_path)
    # The data have 37 cases among 264 islanders, and 132 days of illness.
    assert fit.success and fit.x["susceptible"] == pytest.approx(37 / 264, rel=0.15)
    assert fit.x["recovery"] == pytest.approx(37 / 132, rel=0.1)
    assert (tmp_path / "fit.png").exists()


def test_the_service_curves_prices_are_its_slope(tmp_path):
    arguments = "--rates", 0.88, 0.94, "--plot", tmp_path / "curve.png"
    rates, costs, prices = run_recipe("service_curve", *arguments)
    assert np.diff(costs) / np.diff(rates) == pytest.approx(np.sqrt(prices.prod()), rel=0.1)
