import math

import pytest
from pytest import approx

from tests.scripts import ROOT, load

CHECKS = {
    "mm1_queue": lambda run: run["answer"] == approx(0.540, abs=0.005),
    "newsvendor": lambda run: run["answer"] == approx(100 * math.log(2.5), abs=2.5),
    "discrete_choice": lambda run: run["answer"] == approx(2.0, abs=0.03),
    "portfolio": lambda run: run["answer"] == approx([16 / 21, 4 / 21, 1 / 21], abs=0.01),
    "constrained_queue": lambda run: run["answer"] == approx((0.5, 4 / 2.8), rel=0.03),
    "steady_state": lambda run: run["answer"] == approx(0.531, abs=0.004),
    "ratio_of_means": lambda run: run["answer"] == approx(0.511, abs=0.01),
    "own_estimator": lambda run: (
        run["paired"][0] == approx(math.exp(0.045), abs=4 * run["paired"][1] / 200**0.5)
        and run["paired"][1] < run["plain"][1] / 2
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example_is_short_and_gives_its_known_answer(path):
    assert len(path.read_text().splitlines()) < 60
    assert CHECKS[path.stem](load(path))
