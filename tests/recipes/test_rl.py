import gymnasium as gym
import numpy as np
import pytest

from tests.events import read_curves
from tests.rl.tasks import Bandit
from tests.scripts import run_recipe

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("recipe", "steps"),
    [
        ("rnpg", 4000),
        ("reinforce", 12_000),
        ("actor_critic", 20_000),
        ("spsa_policy_search", 20_000),
    ],
)
def test_it_learns_cart_pole_across_a_resume(recipe, steps, tmp_path, capsys):
    run_recipe(recipe, "--steps", steps // 2, "--log-dir", tmp_path)
    assert run_recipe(recipe, "--steps", steps, "--log-dir", tmp_path) > 80  # Chance gives 22.
    assert "Resuming" in capsys.readouterr().out
    assert 0.75 * steps < max(read_curves(tmp_path)["episode/return"]) < 1.25 * steps


@pytest.mark.parametrize("recipe", ["rnpg", "reinforce", "actor_critic", "spsa_policy_search"])
def test_it_takes_continuous_actions(recipe, tmp_path):
    score = run_recipe(recipe, "--env", "Pendulum-v1", "--steps", 300, "--log-dir", tmp_path)
    assert -2000 < score < 0


def lake_values(choice_weights):
    """Value iteration, with `choice_weights(q)` the policy whose values are wanted."""
    model, q = gym.make("FrozenLake-v1").unwrapped.P, np.zeros((16, 4))
    for _ in range(300):
        value = (choice_weights(q) * q).sum(1)
        for state, action in np.ndindex(16, 4):
            outcomes = model[state][action]
            q[state, action] = sum(
                p * (r + 0.95 * value[s] * (not end)) for p, s, r, end in outcomes
            )
    visited = {0}
    for _ in range(16):
        visited |= {s for v in visited for _, s, _, end in model[v][q[v].argmax()] if not end}
    return q, sorted(visited)


@pytest.mark.parametrize(
    ("method", "exploration", "steps"), [("q_learning", 0, 320_000), ("sarsa", 0.5, 160_000)]
)
def test_the_table_reaches_value_iterations(method, exploration, steps, tmp_path):
    for part in (steps // 2, steps):
        table = run_recipe("q_learning", "--method", method, "--steps", part, "--log-dir", tmp_path)
    exact, visited = lake_values(
        lambda q: np.eye(4)[q.argmax(1)] * (1 - exploration) + exploration / 4
    )
    errors = np.abs(table - exact)[visited]
    assert errors.max() < 0.05 if method == "q_learning" else errors.mean() < 0.03


@pytest.mark.parametrize(
    "space",
    [gym.spaces.MultiDiscrete([2, 3]), gym.spaces.MultiBinary(3), gym.spaces.Box(0, 1, (2, 2))],
)
def test_rnpg_takes_every_action_space(space, tmp_path, monkeypatch):
    spec = gym.envs.registration.EnvSpec("Sum-v0", lambda: Bandit(action_space=space))
    monkeypatch.setitem(gym.registry, spec.id, spec)
    assert run_recipe("rnpg", "--env", spec.id, "--steps", 1500, "--log-dir", tmp_path) > 2.5
