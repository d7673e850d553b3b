import pytest

from tests.scripts import run_recipe

pytestmark = pytest.mark.slow


def test_the_reuse_experiment_gives_the_papers_table():
    results = run_recipe("reuse_experiment")
    bounds = {1: (0.23, 0.38), 2: (0.19, 0.30), 100: (0, 0.11), None: (0, 0.035)}
    for window, (low, high) in bounds.items():
        assert low <= results[window][0] <= high
        assert results[window][1] == 3


def test_the_fitted_rates_are_near_theory():
    for fitted, theory in run_recipe("budget_rates", "--steps", 1500).values():
        assert fitted == pytest.approx(theory, abs=0.12)


def test_the_call_centre_staffs_by_demand(tmp_path):
    before, after, (quiet, busy, middling) = run_recipe(
        "call_centre", "--steps", 80, "--workers", 0, "--log-dir", tmp_path
    )
    assert after < 0.8 * before
    assert quiet < middling < busy


def test_the_autoencoder_beats_independent_pixels_under_each_estimator():
    losses = run_recipe("discrete_vae", "--steps", 400)
    assert max(losses.values()) < 24  # Independent pixels cost 25 nats.
