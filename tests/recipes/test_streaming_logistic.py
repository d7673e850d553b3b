import pytest

from tests.events import read_curves
from tests.scripts import run_recipe

pytestmark = pytest.mark.slow


def test_one_pass_agrees_with_statsmodels(tmp_path):
    # The batch and the gain are both 2.5 times the defaults, for fewer steps.
    results = run_recipe("streaming_logistic", "--batch", 10, "--lr", 0.75, "--log-dir", tmp_path)
    assert results["status"] == "valid"
    low, estimate, high = results["streamed"].T
    fitted_low, fitted, fitted_high = results["fitted"].T
    assert ((fitted_low < estimate) & (estimate < fitted_high)).all()
    assert ((low < fitted) & (fitted < high)).sum() >= 9
    # Random scaling is wider than the efficient interval. A second pass would make it narrower.
    assert 1 < ((high - low) / (fitted_high - fitted_low)).mean() < 2
    assert "confidence/widest" in read_curves(tmp_path)
