import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from torch import distributions as td
from torch import nn

from tests.jobs import assert_same
from tests.rl.tasks import Bandit, copies
from torchsa.rl import Agent, nests

pytestmark = pytest.mark.slow

MIXED = spaces.Dict(
    [
        ("way", spaces.Discrete(3, start=2)),
        ("force", spaces.Box(-2, 2, (2,))),
        ("rest", spaces.Tuple([spaces.MultiBinary(2), spaces.MultiDiscrete([2, 4])])),
    ]
)
SPACES = [
    spaces.Discrete(3, start=-5),
    spaces.MultiDiscrete([[2, 4]], start=[[1, 0]]),
    spaces.MultiBinary([2, 1]),
    spaces.Box(100, 300, (2, 1)),
    spaces.Box(-1e-3, 1e-3, (), np.float64),
    spaces.Box(0, 9, (2,), np.uint8),
    spaces.Tuple([spaces.Box(0, 1, ()), spaces.Discrete(2)]),
    MIXED,
]


def restless(observation_space, action_space):
    """An agent whose actions vary with what it sees."""
    agent = Agent(
        copies(observation_space=observation_space, action_space=action_space, reward=flat)
    )
    agent.learn(64, progress=False)
    with torch.no_grad():
        agent.kept_policy.last.weight.normal_()
    return agent


def flat(*_):
    return 0


def batch_of(space, count):
    batched = gym.vector.utils.batch_space(space, count)
    batched.seed(count)
    rows = batched.sample()
    return rows, nests.mapped(space, lambda path: torch.tensor(nests.at(rows, path)))


def assert_actions(tensors, arrays):
    tensors, arrays = nests.leaves(tensors), nests.leaves(arrays)
    assert tensors.keys() == arrays.keys()
    for path, values in arrays.items():
        torch.testing.assert_close(tensors[path], torch.tensor(values))
    assert any(len(np.unique(values, axis=0)) > 1 for values in arrays.values())


def any_batch(nest):
    rows = torch.export.Dim("rows", max=10**6)
    return nests.mapped(nest, lambda _: {0: rows})


@pytest.mark.parametrize(("seen", "acts"), [*zip(SPACES, SPACES[3:] + SPACES[:3])], ids=str)
def test_an_export_and_a_loaded_agent_act_as_predict_does(seen, acts, tmp_path):
    agent, (rows, tensors) = restless(seen, acts), batch_of(seen, 30)
    example = (batch_of(seen, 4)[1],)
    program = torch.export.export(
        agent.export(), example, strict=False, dynamic_shapes=any_batch(example)
    )
    assert_actions(agent.export()(tensors), agent.predict(rows))
    assert_actions(program.module()(tensors), agent.predict(rows))
    agent.save(tmp_path / "agent.pt")
    np.testing.assert_equal(Agent.load(tmp_path / "agent.pt").predict(rows), agent.predict(rows))


def test_an_export_follows_flat_and_nested_masks():
    agent, (rows, tensors) = restless(SPACES[3], MIXED), batch_of(SPACES[3], 30)
    way = np.arange(3) != np.arange(30)[:, None] % 3
    expected = agent.predict(rows, action_mask=[{"way": each} for each in way])
    assert way[np.arange(30), expected["way"] - 2].all()
    whole = np.hstack([way, np.ones((30, 10), dtype=bool)])
    np.testing.assert_equal(agent.predict(rows, action_mask=whole), expected)
    for mask in ({"way": torch.tensor(way)}, torch.tensor(whole)):
        program = torch.export.export(agent.export(), (tensors, mask), strict=False)
        assert_actions(program.module()(tensors, mask), expected)
    with pytest.raises(ValueError, match="Give 13"):
        agent.export()(tensors, torch.tensor(way))


def test_an_exported_program_needs_only_torch(tmp_path):
    agent, (rows, tensors) = restless(MIXED, SPACES[0]), batch_of(MIXED, 9)
    torch.export.save(
        torch.export.export(agent.export(), (tensors,), strict=False), tmp_path / "policy.pt2"
    )
    torch.save(tensors, tmp_path / "seen.pt")
    code = (
        "import sys; sys.modules.update(torchsa=None, gymnasium=None); import torch; "
        "print(torch.export.load('policy.pt2').module()(torch.load('seen.pt')).tolist())"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert printed.strip() == str(agent.predict(rows).tolist())


def test_a_saved_agent_is_small_and_learns_on(tmp_path):
    agent, path = Agent("CartPole-v1", seed=0).learn(3000), tmp_path / "new" / "agent.pt"
    before = agent.state_dict()
    agent.save(path)
    assert_same(agent.state_dict(), before)
    assert path.stat().st_size < 200_000
    loaded = Agent.load(path, "CartPole-v1")
    assert loaded.evaluate(3) == agent.evaluate(3)
    assert loaded.learn(3500).total_steps >= 3500
    for call in (lambda agent: agent.learn(4000), Agent.evaluate):
        with pytest.raises(ValueError, match=r"Agent.load\(path, env\)"):
            call(Agent.load(path))
    with pytest.raises(ValueError, match="for the observation space"):
        Agent.load(path, "Acrobot-v1")
    with pytest.raises(TypeError, match=r"agent.save\(path\)"):
        pickle.dumps(agent)


class Linear(nn.Linear):
    def forward(self, observations):
        return td.Categorical(logits=super().forward(observations))


def test_a_users_network_is_passed_again(tmp_path):
    agent, path = Agent(copies(), policy=Linear(2, 2), seed=0).learn(200), tmp_path / "agent.pt"
    agent.save(path)
    assert_same(
        Agent.load(path, policy=Linear(2, 2)).kept_policy.state_dict(),
        agent.kept_policy.state_dict(),
    )
    with pytest.raises(ValueError, match="same policy="):
        Agent.load(path)


class Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_a_file_that_is_no_agent_is_refused_and_never_run(tmp_path):
    path, state = tmp_path / "file.pt", Agent(Bandit()).state_dict()
    for content in (state | {"extra": Touches(tmp_path / "ran")}, Linear(2, 2).state_dict(), [1]):
        torch.save(content, path)
        with pytest.raises(ValueError, match=r"file\.pt.*holds no agent"):
            Agent.load(path)
    path.write_text("step,return")
    with pytest.raises(ValueError, match="holds no agent"):
        Agent.load(path)
    assert not (tmp_path / "ran").exists()


def test_a_forgotten_mask_and_bad_input_are_refused_when_served(tmp_path):
    env = Bandit(spaces.Dict(a=spaces.Discrete(2), b=spaces.Box(-1, 1)), spaces.Discrete(2))
    env.action_masks = lambda: [True, False]
    Agent(env, seed=0).learn(64, progress=False).save(tmp_path / "agent.pt")
    agent, mask = Agent.load(tmp_path / "agent.pt"), torch.tensor([[True, False]])
    seen = {"a": torch.tensor([1]), "b": torch.zeros(1, 1)}
    for act in (agent.predict, agent.export()):
        with pytest.raises(ValueError, match="action_mask=None"):
            act(seen)
    with pytest.raises(ValueError, match=r"observation\['b'\] must be finite"):
        agent.predict({"a": 0})
    served = torch.export.export(agent.export(), (seen, mask), strict=False).module()
    assert served(seen, mask) == 0
    for wrong in ({"a": torch.tensor([5])}, {"b": torch.full((1, 1), torch.nan)}):
        with pytest.raises(RuntimeError, match="Invalid observation"):
            served(seen | wrong, mask)
    with pytest.raises(RuntimeError, match="forbids every action"):
        served(seen, mask & False)
    env.observation_space = spaces.Dict(a=spaces.Discrete(3), b=spaces.Box(-1, 1))
    with pytest.raises(ValueError, match=r"observation space\['a'\] .*'n': 2.*'n': 3"):
        Agent.load(tmp_path / "agent.pt", env)
