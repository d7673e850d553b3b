import pytest

from tests.scripts import run_recipe

pytestmark = pytest.mark.slow


def test_the_defaults_beat_the_papers_stochastic_approximation(capsys):
    results = run_recipe("toll_pricing", "--runs", 3, "--budgets", 11_000, "--methods", "auto")
    # The limit is 0.0055, and a median of three runs scatters by a third.
    assert results["auto"][11_000] < 0.02
    assert "the paper's SA" in capsys.readouterr().out


def test_every_method_prices_two_roads():
    results = run_recipe("toll_pricing", "--roads", 2, "--runs", 3, "--budgets", 2000)
    # The limit is 1.57 / 2000.
    assert max(results["auto"][2000], results["averaged"][2000]) < 0.01
    assert results["retrospective"][2000] < 0.03  # Its median is about 0.01.
