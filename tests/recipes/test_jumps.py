import math

import pytest
from scipy import integrate, stats

from tests.jumping_models import MODELS, inventory_mean
from tests.scripts import run_recipe

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]

STRIKE, BARRIER, RATE, YEARS = 90.0, 125.0, 0.03, 0.75


def test_the_inventory_gets_the_true_gradient_and_the_least_cost(tmp_path, capsys):
    results = run_recipe("inventory", "--budget", 100_000, "--log-dir", tmp_path)
    start, end = results["start"], results["result"]
    truth = MODELS["inventory"].gradient()
    for estimate, error, exact in zip(start.gradient, start.gradient_stderr, truth):
        assert abs(estimate - exact) < 4 * error < abs(exact) / 2
    assert results["autograd"][0] == 0
    assert results["autograd"][1] * truth[1] < 0
    reached = inventory_mean(*end.x)
    assert reached < 35.62 * 1.002
    assert abs(end.fun - reached) < 4 * end.fun_stderr
    assert "flips" in capsys.readouterr().out
    assert list(tmp_path.rglob("events.*"))


def price(option, spot, volatility):
    """A quadrature over the log of the growth, which shares no formula with the recipe."""
    law = stats.norm((RATE - volatility**2 / 2) * YEARS, volatility * YEARS**0.5)
    low, high = math.log(STRIKE / spot), math.log(BARRIER / spot)

    def paid(end):
        survival = 1 - math.exp(-2 * high * (high - end) / (volatility**2 * YEARS))
        return law.pdf(end) * survival * (spot * math.exp(end) - STRIKE)

    mean = law.sf(low) if option == "digital" else integrate.quad(paid, low, high)[0]
    return math.exp(-RATE * YEARS) * mean


def greeks(option, spot=100.0, volatility=0.2):
    below, value, above = (price(option, spot + step, volatility) for step in (-0.01, 0, 0.01))
    calm, wild = (price(option, spot, volatility + step) for step in (-1e-5, 1e-5))
    return {
        "value": value,
        "delta": (above - below) / 0.02,
        "vega": (wild - calm) / 2e-5,
        "gamma": (above - 2 * value + below) / 0.01**2,
    }


def test_the_greeks_agree_with_a_quadrature():
    terms = "--strike", STRIKE, "--barrier", BARRIER, "--rate", RATE, "--years", YEARS
    results = run_recipe("greeks", *terms, "--budget", 1_500_000)
    for option in ("digital", "barrier"):
        for greek, truth in greeks(option).items():
            estimate, error, exact = results[option, greek]
            assert exact == pytest.approx(truth, rel=1e-4)
            assert abs(estimate - truth) < 4 * error, (option, greek)
            assert error < abs(truth) / 4, "A huge error bar would pass anything."


@pytest.mark.parametrize("arguments", [("--barrier", 95), ("--volatility", 0)])
def test_terms_outside_the_closed_forms_are_refused(arguments, capsys):
    with pytest.raises(SystemExit):
        run_recipe("greeks", *arguments)
    assert "must be" in capsys.readouterr().err
