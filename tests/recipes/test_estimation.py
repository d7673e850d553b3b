import itertools

import numpy as np
import pytest
from scipy import linalg

from recipes import budget_rates, call_centre
from tests.scripts import run_recipe

pytestmark = pytest.mark.slow


# `python -m benchmarks papers` runs the next two in full.
def test_reuse_lowers_the_error_with_no_more_runs():
    errors, runs = zip(*run_recipe("reuse_experiment", "--steps", 150).values())
    # With no reuse or little, the error is soon the stationary one that the paper gives.
    assert 0.23 <= errors[0] <= 0.38 and 0.19 <= errors[1] <= 0.30
    assert max(errors[2:]) < errors[1] / 2
    assert runs == (3, 3, 3, 3)


def test_the_fitted_rates_are_near_theory(monkeypatch):
    names = "forward", "central, shared numbers, jumps", "pathwise"
    monkeypatch.setattr(budget_rates, "ROWS", {name: budget_rates.ROWS[name] for name in names})
    for fitted, theory in budget_rates.main(["--steps=800"]).values():
        assert fitted == pytest.approx(theory, abs=0.12)


def erlang_a(agents, rate, longest=40):
    """A caller's chance of being late, and mean price, in the shift's steady state."""
    talk, patience = call_centre.TALK, call_centre.PATIENCE
    present = np.arange(1, agents + longest)
    leaving = np.minimum(present, agents) / talk + np.maximum(present - agents, 0) / patience
    law = np.cumprod([1, *(rate / leaving)])
    law /= law.sum()
    # A caller moves up the queue until answered, or hangs up. State k has k callers ahead.
    moves_up = agents / talk + np.arange(longest) / patience
    generator = np.diag(moves_up[1:], -1) - np.diag(moves_up + 1 / patience)
    waits = law[agents:] @ linalg.inv(-generator)
    in_time = waits @ (np.eye(longest) - linalg.expm(generator * call_centre.PROMISE))
    return law[agents:].sum() - in_time[0] * moves_up[0]


def test_the_call_centre_staffs_as_erlangs_formulas_do(tmp_path):
    rates, levels = call_centre.CALLS_A_MINUTE, range(1, 16)
    tables = [{n: rate * erlang_a(n, rate) for n in range(1, 31)} for rate in rates]

    def cost(plan, most_late):
        late = sum(table[agents] for table, agents in zip(tables, plan))
        wages = call_centre.WAGE * sum(plan)
        return wages if late / sum(rates) <= most_late else np.inf

    flags = "--budget", 320, "--workers", 0, "--log-dir", tmp_path
    before, after, plan = run_recipe("call_centre", *flags)
    least = min(cost(each, 0.1) for each in itertools.product(levels, repeat=3))
    # A shift starts empty, so fewer callers are late than in the steady state.
    assert cost(plan, 0.13) < 1.1 * least
    assert after == pytest.approx(cost(plan, 0.13), rel=0.05)
    assert after < 0.8 * before
    quiet, busy, middling = plan
    assert quiet < middling < busy


def test_the_autoencoder_beats_independent_pixels_under_each_estimator():
    losses = run_recipe("discrete_vae", "--steps", 400)
    assert max(losses.values()) < 24  # Independent pixels cost 25 nats.
