import pytest

from recipes import demo
from tests.events import read_curves
from tests.jumping_models import inventory_mean

pytestmark = pytest.mark.slow


def test_demo(tmp_path, capsys, monkeypatch):
    optimise, results = demo.optimise_inventory, []
    monkeypatch.setattr(demo, "optimise_inventory", lambda *a: results.append(optimise(*a)))
    answers, accuracy = demo.main(["--steps=300", "--budget=6000", f"--log-dir={tmp_path}"])
    assert list(answers.values()) == pytest.approx([0.540] * 3, abs=0.01)
    assert accuracy >= 0.96
    assert f"--logdir {tmp_path}" in capsys.readouterr().out
    logged = read_curves(tmp_path / "queue-SPSA")["average/service_time"]
    assert logged[300] == pytest.approx(answers["SPSA"])
    # This is the inventory that test_jumps.py takes to its least cost, on a larger budget.
    [result] = results
    assert inventory_mean(*result.x) < inventory_mean(15.0, 30.0)
    assert abs(result.fun - inventory_mean(*result.x)) < 4 * result.fun_stderr
    assert "objective" in read_curves(tmp_path / "inventory")
