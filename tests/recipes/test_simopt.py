import pytest

from tests.scripts import run_recipe

pytestmark = pytest.mark.slow


def test_simopts_newsvendors_reach_their_known_optima():
    pytest.importorskip("simopt", reason="SimOpt is not among the oldest packages.")
    results = run_recipe("simopt_problems", "CNTNEWS-1", "DYNAMNEWS-1")
    # The median of a Burr(2, 20) demand, and 30 sales from stocks just above 2 of each of 10.
    assert results["CNTNEWS-1"].x == pytest.approx([(2 ** (1 / 20) - 1) ** 0.5], abs=0.03)
    assert results["DYNAMNEWS-1"].fun == pytest.approx(-170, abs=1)
