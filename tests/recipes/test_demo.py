import pytest

from tests.events import read_curves
from tests.scripts import run_recipe

pytestmark = pytest.mark.slow


def test_demo(tmp_path, capsys):
    answers, accuracy = run_recipe(
        "demo", "--steps", 500, "--budget", 100_000, "--log-dir", tmp_path
    )
    assert list(answers.values()) == pytest.approx([0.540] * 3, abs=0.01)
    assert accuracy >= 0.96
    assert f"--logdir {tmp_path}" in capsys.readouterr().out
    costs = read_curves(tmp_path / "inventory")["objective"]
    assert costs[max(costs)] == pytest.approx(35.6, abs=0.3)
    logged = read_curves(tmp_path / "queue-SPSA")["average/service_time"]
    assert logged[500] == pytest.approx(answers["SPSA"])
