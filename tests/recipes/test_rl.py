"""The recipes for reinforcement learning, and `recipes/training.py`, which they share."""

import runpy
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch

from recipes import actor_critic, dispatching, rnpg
from tests.events import read_curves
from tests.rl.tasks import Bandit
from tests.scripts import ROOT, run_recipe

pytestmark = pytest.mark.slow

RECIPES = ["rnpg", "reinforce", "actor_critic", "spsa_policy_search", "q_learning"]


class Patience(gym.Env):
    """Action 0 takes 0.5 and ends the episode. Action 1 waits, and then any action gets 1."""

    observation_space, action_space = gym.spaces.Box(0, 1, (2,)), gym.spaces.Discrete(2)
    START, WAITED = np.eye(2, dtype=np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.has_waited = False
        return self.START.copy(), {}

    def step(self, action):
        if self.has_waited or action == 0:
            return self.START.copy(), 1.0 if self.has_waited else 0.5, True, False, {}
        self.has_waited = True
        return self.WAITED.copy(), 0.0, False, False, {}


class Table(gym.Env):
    """Two states. An episode ends in one of them, so a bootstrap past its end adds a real value."""

    observation_space = action_space = gym.spaces.Discrete(2)
    # By state and action.
    REWARD = np.array([[0.2, 0.0], [1.0, -1.0]])
    CHANCE_OF_STATE_1 = np.array([[0.1, 0.8], [0.5, 0.5]])
    ENDS = np.array([[False, False], [True, False]])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = 0
        return self.state, {}

    def step(self, action):
        entry = self.state, action
        self.state = int(self.np_random.random() < self.CHANCE_OF_STATE_1[entry])
        return self.state, self.REWARD[entry], bool(self.ENDS[entry]), False, {}

    @classmethod
    def action_values(cls, discount, exploration):
        """By value iteration, for the best policy that acts at random with chance `exploration`."""
        q = np.zeros((2, 2))
        for _ in range(200):
            first, second = (1 - exploration) * q.max(1) + exploration * q.mean(1)
            future = first + cls.CHANCE_OF_STATE_1 * (second - first)
            q = cls.REWARD + discount * future * ~cls.ENDS
        return q


@pytest.fixture
def run_on(tmp_path, monkeypatch):
    """Run a recipe on the environment that `make` returns. A second run resumes the first."""

    def run(recipe, make, steps, *flags, time_limit=None):
        spec = gym.envs.registration.EnvSpec("Task-v0", make, max_episode_steps=time_limit)
        monkeypatch.setitem(gym.registry, spec.id, spec)
        return run_recipe(recipe, "--env", spec.id, "--steps", steps, "--log-dir", tmp_path, *flags)

    return run


def test_policy_search_learns_cart_pole(tmp_path):
    # Chance gives 22.
    assert run_recipe("spsa_policy_search", "--steps", 20_000, "--log-dir", tmp_path) > 80
    assert 15_000 < max(read_curves(tmp_path)["episode/return"]) < 25_000


@pytest.mark.parametrize("recipe", ["rnpg", "reinforce", "actor_critic"])
def test_the_defaults_log_cart_poles_episodes_by_its_steps(recipe, tmp_path):
    # `python -m benchmarks trainings` runs them until they have learned.
    run_recipe(recipe, "--steps", 1000, "--log-dir", tmp_path)
    curves = read_curves(tmp_path)
    assert (
        750 < max(curves["episode/return"]) < 1500
    )  # A batch of whole episodes may pass the total.
    assert curves["episode/return"] == curves["episode/length"]  # Each step earns 1.


def optimizer_steps(saved):
    """How many steps each optimizer in a checkpoint has taken."""
    if isinstance(saved, list | tuple):
        return [count for part in saved for count in optimizer_steps(part)]
    if isinstance(saved, dict) and "param_groups" in saved:
        group = saved["param_groups"][0]
        return [int(group["step"] if "step" in group else saved["state"][0]["step"])]
    return []


@pytest.mark.parametrize(
    ("recipe", "steps", "flags", "steps_an_update"),
    [
        ("rnpg", 640, ["--batch", 32, "--critic-steps", 2], [1, 2]),
        ("reinforce", 1000, ["--batch", 32], [1]),
        # With one step in a rollout, only the critic's bootstrap can tell that waiting pays.
        ("actor_critic", 1600, ["--batch", 1], [1]),
        ("spsa_policy_search", 200, [], [1]),
    ],
)
def test_it_learns_to_wait_and_a_resume_goes_on(
    recipe, steps, flags, steps_an_update, run_on, tmp_path, capsys
):
    assert run_on(recipe, Patience, steps, *flags) > 0.95  # Chance gives 0.75.
    assert "Resuming" not in capsys.readouterr().out
    before = optimizer_steps(torch.load(tmp_path / "checkpoint.pt"))

    # With no step left to take, the score is that of the saved policy.
    assert run_on(recipe, Patience, steps, *flags) > 0.95
    taken = int(capsys.readouterr().out.partition(" at step ")[2].split()[0])
    assert steps <= taken < 1.1 * steps

    run_on(recipe, Patience, taken + 1, *flags)
    after = optimizer_steps(torch.load(tmp_path / "checkpoint.pt"))
    assert np.subtract(after, before).tolist() == steps_an_update


@pytest.mark.parametrize("recipe", ["rnpg", "actor_critic"])
def test_the_critic_learns_the_value_of_waiting(recipe, run_on, tmp_path):
    if recipe == "rnpg":
        run_on(recipe, Patience, 640, "--batch", 32, "--critic-steps", 4)
        learner = rnpg.Learner(rnpg.Args(env="Task-v0"))
        modules = learner.saved_parts[0]
        modules.load_state_dict(torch.load(tmp_path / "checkpoint.pt")[0])
        critic = modules[1]
    else:
        run_on(recipe, Patience, 3200, "--batch", 2)
        critic = actor_critic.network(2, 1)
        critic.load_state_dict(torch.load(tmp_path / "checkpoint.pt")[1])
    assert critic(torch.eye(2)).flatten().tolist() == pytest.approx([0.99, 1], abs=0.1)


@pytest.mark.parametrize(
    ("recipe", "flags"),
    [
        ("rnpg", ["--batch", 50, "--critic-steps", 2]),
        ("reinforce", ["--batch", 50]),
        ("actor_critic", ["--batch", 4]),
        ("spsa_policy_search", []),
    ],
)
def test_it_learns_a_continuous_action(recipe, flags, run_on):
    def make():  # The best action is the observation, which gets 1. To ignore it gets 0.
        signs = gym.spaces.Discrete(2)
        action = gym.spaces.Box(-1, 1, (1,))
        return Bandit(signs, action, lambda seen, action: (2 * seen - 1) * action[0])

    assert 0.6 < run_on(recipe, make, 1000, *flags) <= 1


@pytest.mark.parametrize(
    "space",
    [gym.spaces.MultiDiscrete([2, 3]), gym.spaces.MultiBinary(3), gym.spaces.Box(0, 1, (2, 2))],
)
def test_rnpg_takes_every_action_space(space, run_on):
    flags = "--batch", 64, "--critic-steps", 2
    assert run_on("rnpg", lambda: Bandit(action_space=space), 1000, *flags) > 2.5


@pytest.mark.parametrize(("method", "exploration"), [("q_learning", 0), ("sarsa", 0.5)])
def test_q_learning_reaches_value_iterations_table_across_a_resume(
    method, exploration, run_on, tmp_path
):
    def run(steps):  # Most episodes are truncated, which must not change any value.
        flags = "--method", method, "--discount", 0.75
        return run_on("q_learning", Table, steps, *flags, time_limit=3)

    exact = Table.action_values(0.75, exploration)
    table = run(16_000)
    assert table == pytest.approx(exact, abs=0.02)
    assert run(16_001) == pytest.approx(table, abs=0.002)
    assert optimizer_steps(torch.load(tmp_path / "checkpoint.pt")) == [16_000 // 32 + 1]
    assert max(read_curves(tmp_path)["episode/return"]) >= 16_000


def test_q_learning_does_not_start_again_after_a_resume(run_on, tmp_path):
    table = run_on("q_learning", Table, 320, time_limit=3)
    # A run that started again would learn another table from this seed.
    assert (run_on("q_learning", Table, 320, "--seed", 1, time_limit=3) == table).all()


@pytest.mark.parametrize("flags", [("--env", "CartPole-v1"), ("--method", "monte_carlo")])
def test_q_learning_refuses_what_it_cannot_do(flags, capsys):
    with pytest.raises(SystemExit):
        run_recipe("q_learning", *flags)
    assert " ".join(flags) in capsys.readouterr().err


@pytest.mark.parametrize("recipe", RECIPES)
def test_it_runs_as_a_script_with_only_its_folder_on_the_path(recipe, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "recipes", None)
    monkeypatch.syspath_prepend(ROOT / "recipes")
    monkeypatch.setattr(sys, "argv", [recipe, "--help"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(str(ROOT / f"recipes/{recipe}.py"), run_name="__main__")
    assert "--log-dir" in capsys.readouterr().out


def test_the_exported_dispatcher_beats_the_nearest_van(tmp_path):
    profits = dispatching.main(["--steps=15000", "--hours=20", f"--log-dir={tmp_path}"])
    assert profits["exported policy"] > 1.1 * profits["nearest van"] > 0
