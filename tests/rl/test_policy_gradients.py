"""The exact case has two states and two actions. The next state is the action, the reward is 1 for
action 1 in state 1, the start is state 0, γ = ½, and θ holds each state's logit of action 1."""

import copy
import math
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import distributions as td
from torch import nn

import torchsa as sa
from tests.events import read_curves
from tests.jobs import assert_same, flat
from tests.problems import assert_estimates, until_precise
from torchsa.rl import NaturalPolicyGradient, PolicyGradient, Rollout
from torchsa.rl.advantages import generalised_advantages
from torchsa.rl.distributions import fisher_coordinates, log_prob
from torchsa.rl.fisher import Fisher
from torchsa.rl.rollout import joined, tensors_of

GRADIENT = torch.tensor([3 / 32, 5 / 32])
EXACT = {"discount": 0.5, "normalize": False}
UNCAPPED = {"damping": 0.0, "max_kl": 1e6, "max_scale": 1.0}
every_class = pytest.mark.parametrize("cls", [PolicyGradient, NaturalPolicyGradient])


class Table(nn.Module):
    def __init__(self, values, head=lambda values: values):
        super().__init__()
        self.values, self.head = nn.Parameter(torch.tensor(values)), head

    def forward(self, states):
        return self.head(self.values[states])


def coin_policy(logit=0.0):
    return Table([logit, logit], lambda logits: td.Bernoulli(logits=logits))


def transitions(states, actions, chance=0.5, **changes):
    fields = {
        "observations": states,
        "next_observations": actions.long(),
        "actions": actions,
        "log_probs": td.Bernoulli(chance).log_prob(actions),
        "rewards": states * actions,
        "terminated": torch.zeros_like(actions),
        "truncated": torch.ones_like(actions),
    }
    return Rollout(**fields | changes)


def occupancy(chance=0.5, **changes):
    """32 single steps in the exact proportions of a policy's discounted occupancy."""
    shares = torch.outer(
        torch.tensor([1 - chance / 2, chance / 2]), torch.tensor([1 - chance, chance])
    )
    cells = torch.arange(4).repeat_interleave((32 * shares).round().long().flatten())
    return transitions(cells // 2, (cells % 2).float(), chance, **changes)


def true_critic():
    return Table([0.25, 0.75])


def ascent(estimator, policy, rollout):
    return -torch.autograd.grad(estimator(rollout), policy.values)[0]


def test_the_gradient_the_fisher_matrix_and_the_natural_direction_are_exact():
    policy, rollout = coin_policy(), occupancy()
    plain = PolicyGradient(policy, true_critic(), **EXACT)
    torch.testing.assert_close(ascent(plain, policy, rollout), GRADIENT)
    log_probs = policy(rollout.observations).log_prob(rollout.actions)
    fisher = torch.stack(
        [Fisher(log_probs, 1 / 32, [policy.values]).times(e) for e in torch.eye(2)]
    )
    torch.testing.assert_close(fisher, torch.diag(torch.tensor([3 / 16, 1 / 16])))
    natural = NaturalPolicyGradient(policy, true_critic(), **EXACT, **UNCAPPED)
    torch.testing.assert_close(ascent(natural, policy, rollout), torch.tensor([0.5, 2.5]))
    assert natural.stats["solver_residual"] < 1e-5


def test_the_kl_bound_is_a_cap():
    policy = coin_policy()
    estimator = NaturalPolicyGradient(policy, true_critic(), damping=0.0, max_kl=0.01, **EXACT)
    step = ascent(estimator, policy, occupancy())
    assert 3 / 32 * step[0] ** 2 + 1 / 32 * step[1] ** 2 == pytest.approx(0.01)
    assert estimator.stats["kl"] == pytest.approx(0.01)


def test_reuse_has_its_known_bias_and_the_windows_are_separate():
    policy, biased = coin_policy(), torch.tensor([5 / 64, 15 / 64])
    estimator = PolicyGradient(policy, true_critic(), reuse=2, **EXACT)
    torch.testing.assert_close(ascent(estimator, policy, occupancy(0.75)), biased)
    assert estimator.stats["effective_sample_size"] == pytest.approx(24)
    fresh = occupancy()
    for _ in range(2):  # The same rollout again is no new data.
        torch.testing.assert_close(ascent(estimator, policy, fresh), (biased + GRADIENT) / 2)
    torch.testing.assert_close(ascent(estimator, policy, occupancy()), GRADIENT)
    assert estimator.evaluations == 96

    natural = NaturalPolicyGradient(policy, true_critic(), fisher_reuse=2, **EXACT, **UNCAPPED)
    natural(occupancy(0.75))
    fisher = torch.tensor([3 / 16 + 5 / 32, 1 / 16 + 3 / 32]) / 2
    torch.testing.assert_close(ascent(natural, policy, fresh), GRADIENT / fisher)


@pytest.mark.parametrize(("max_weight", "weight"), [(2.0, 2), (9.0, 4)])
def test_an_unlikely_actions_weight_is_capped(max_weight, weight):
    policy = coin_policy()
    rollout = transitions(torch.tensor([1]), torch.ones(1), chance=1 / 8)
    estimator = PolicyGradient(policy, max_weight=max_weight, **EXACT)
    # The ratio is 4, the return over 1 - γ is 2, and the score is ½.
    torch.testing.assert_close(ascent(estimator, policy, rollout), torch.tensor([0.0, weight]))


@pytest.mark.parametrize(("chance", "weight"), [(3 / 4, 2 / 3), (1 / 4, 1)])
def test_an_old_action_moves_the_critics_target_by_its_ratio_up_to_one(chance, weight):
    critic = true_critic()
    estimator = PolicyGradient(coin_policy(), critic, **EXACT)
    estimator.critic_loss(transitions(torch.tensor([1]), torch.ones(1), chance)).backward()
    # The one-step error is 1 + ¾ γ - ¾.
    torch.testing.assert_close(-critic.values.grad, torch.tensor([0, weight * 5 / 8]))


def test_reinforce_without_a_critic_is_unbiased():
    policy = coin_policy()
    estimator = PolicyGradient(policy, discount=1.0, normalize=False)

    def draw():  # Episodes of two steps earn p₀ · p₁, with the gradient 1/8, shared by two rows.
        actions = torch.randint(2, (2, 500)).float()
        states = torch.stack([torch.zeros(500), actions[0]]).long()
        ends = torch.tensor([[0], [1]]).expand(2, 500)
        return 2 * ascent(estimator, policy, transitions(states, actions, truncated=ends))

    # State 0 is also visited second, where its action earns nothing.
    assert_estimates(until_precise(draw, [1 / 8, 1 / 8]), [1 / 8, 1 / 8])


def test_critic_steps_find_the_true_values():
    policy, critic = coin_policy(), Table([0.0, 0.0])
    estimator = PolicyGradient(policy, critic, **EXACT)
    optimizer = torch.optim.SGD(critic.parameters(), lr=1.0)
    for _ in range(100):
        optimizer.zero_grad()
        estimator.critic_loss(occupancy(0.5)).backward()
        optimizer.step()
    torch.testing.assert_close(critic.values, true_critic().values)


@given(st.lists(st.tuples(*[st.booleans()] * 3), min_size=1, max_size=40))
def test_advantages_match_the_plain_recursion(flags):
    count = len(flags)
    rewards, values, next_values, traces = torch.rand(
        4, count, generator=torch.Generator().manual_seed(count)
    )
    terminated, truncated, cut = torch.tensor(flags).T
    zeros = torch.zeros(count)
    rollout = transitions(
        zeros.long(), zeros, rewards=rewards, terminated=terminated, truncated=truncated, cut=cut
    )
    expected = [0.0] * count
    for t in reversed(range(count)):
        expected[t] = rewards[t] + (0 if terminated[t] else 0.9 * next_values[t]) - values[t]
        if t + 1 < count and not any(flags[t]):
            expected[t] += 0.9 * traces[t + 1] * expected[t + 1]
    found = generalised_advantages(rollout, values, next_values, traces, 0.9)
    torch.testing.assert_close(found, torch.stack(expected))


@every_class
@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize(
    ("logit", "reward"), [(0.0, 0.0), (200.0, 1.0), (-200.0, 1e15), (0.0, 1e-30)]
)
def test_no_signal_or_a_saturated_policy_gives_a_finite_step(cls, normalize, logit, reward):
    policy = coin_policy(logit)
    for rollout in (occupancy(), transitions(torch.ones(4).long(), torch.ones(4))):
        rollout.rewards *= reward
        step = ascent(cls(policy, normalize=normalize), policy, rollout)
        assert step.isfinite().all()
        assert reward or not step.any()


def test_the_fisher_product_is_the_dense_matrixs():
    layer, inputs, weights = (
        nn.Linear(4, 2).double(),
        torch.randn(30, 4).double(),
        torch.rand(30).double(),
    )
    params = list(layer.parameters())
    log_probs = td.Categorical(logits=layer(inputs).tanh()).log_prob(torch.randint(2, (30,)))
    rows = torch.stack(
        [flat(torch.autograd.grad(row, params, retain_graph=True)) for row in log_probs]
    )
    fisher, vector = Fisher(log_probs, weights, params), torch.randn(10).double()
    matrix = torch.stack([fisher.times(axis) for axis in torch.eye(10).double()])
    torch.testing.assert_close(matrix, rows.T @ (weights[:, None] * rows))
    torch.testing.assert_close(matrix, matrix.T)
    torch.testing.assert_close(fisher.times(1e4 * vector), 1e4 * matrix @ vector)


def test_late_noise_is_not_scaled_up_to_a_full_step():
    policy = coin_policy()
    estimator, faint = PolicyGradient(policy), occupancy()
    faint.rewards *= 1e-3
    full = ascent(estimator, policy, occupancy())
    # The reward has the chance ⅛, so its mean square over the two calls is 1/16.
    torch.testing.assert_close(full, torch.tensor([0, 1 / 16]) / (1 / 8) ** 0.5)
    torch.testing.assert_close(1e3 * ascent(estimator, policy, faint), 2**0.5 * full)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rewards": torch.full((32,), torch.nan)}, "rewards: row 0 is nan"),
        ({"next_observations": torch.full((32,), torch.inf)}, "next_observations: row 0 is inf"),
        ({"log_probs": torch.zeros(32, 2)}, "log_probs of shape.*Sum over"),
        ({"terminated": torch.zeros(31)}, r"terminated of shape \(31,\) beside rewards"),
        ({"next_observations": torch.zeros(32, 2)}, "next_observations of shape"),
        ({"rewards": []}, "at least one step"),
    ],
)
def test_a_bad_rollout_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        occupancy(**changes)


@every_class
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda policy, rollout: rollout.rewards.fill_(torch.inf), "rewards"),
        (lambda policy, rollout: setattr(rollout, "actions", rollout.actions[:, None]), "actions"),
        (lambda policy, rollout: setattr(policy, "head", lambda x: x), "Return a distribution"),
        (
            lambda policy, rollout: setattr(policy, "head", lambda x: td.Normal(x[:, None], 1.0)),
            r"unsummed.*Independent",
        ),
    ],
)
def test_a_refused_call_leaves_the_window(cls, spoil, message):
    policy, rollout = coin_policy(), occupancy()
    estimator = cls(policy, true_critic(), reuse=3)
    estimator(occupancy(0.75))
    before = copy.deepcopy(estimator.state_dict())
    spoil(policy, rollout)
    for call in (estimator, estimator.critic_loss):
        with pytest.raises((TypeError, ValueError), match=message):
            call(rollout)
    assert_same(before, estimator.state_dict())


def test_the_solvers_figures_reach_the_monitor(tmp_path):
    policy = coin_policy()
    estimator, optimizer = NaturalPolicyGradient(policy), sa.RobbinsMonro(policy.parameters(), lr=1)
    with sa.Monitor(tmp_path, optimizer, estimator):
        estimator(occupancy()).backward()
        optimizer.step()
    curves = read_curves(tmp_path)
    for name in ("kl", "effective_sample_size", "solver_residual"):
        assert curves[f"estimator/{name}"][1] == pytest.approx(estimator.stats[name])


def test_every_episode_reaches_the_monitor_once(tmp_path):
    policy, rollout = coin_policy(), occupancy()
    rollout.episodes = (7, 1.5, 3), (20, -2.0, 9)
    estimator, optimizer = PolicyGradient(policy), sa.RobbinsMonro(policy.parameters(), lr=1)
    with sa.Monitor(tmp_path, optimizer, estimator) as monitor:
        add = monitor.writer.add_scalar = mock.Mock(wraps=monitor.writer.add_scalar)
        for latest in (occupancy(), rollout, rollout):
            estimator(latest).backward()
            optimizer.step()
    assert read_curves(tmp_path)["episode/return"] == {7: 1.5, 20: -2.0}
    assert sum(call.args[0] == "episode/length" for call in add.call_args_list) == 2


@pytest.mark.parametrize(
    "law",
    [
        lambda out: td.Independent(td.Normal(out[:, :2], out[:, 2:].exp()), 1),
        lambda out: td.TransformedDistribution(td.Normal(out[:, 0], 2), td.TanhTransform()),
        lambda out: td.Categorical(logits=out),
        lambda out: td.Independent(td.Bernoulli(logits=out), 1),
    ],
)
def test_the_analytic_fisher_matrix_is_the_hessian_of_the_kl_divergence(law):
    weight, inputs = torch.randn(3, 4).requires_grad_(), torch.randn(5, 3)
    fixed = law(inputs @ weight.detach())
    exact = torch.autograd.functional.hessian(
        lambda w: td.kl_divergence(fixed, law(inputs @ w)).mean(), weight
    )
    fisher = Fisher(fisher_coordinates(law(inputs @ weight), None), 1 / 5, [weight])
    found = torch.stack([fisher.times(axis) for axis in torch.eye(12)])
    torch.testing.assert_close(found, exact.view(12, 12), atol=1e-3, rtol=1e-4)


@pytest.mark.slow
def test_a_subsample_gives_the_natural_direction_in_the_mean():
    policy, options = coin_policy(), EXACT | UNCAPPED
    whole = NaturalPolicyGradient(policy, true_critic(), fisher_states=32, **options)
    torch.testing.assert_close(ascent(whole, policy, occupancy()), torch.tensor([0.5, 2.5]))
    options["damping"] = 1.0
    sampled = NaturalPolicyGradient(policy, true_critic(), fisher_states=8, seed=0, **options)
    diagonals = until_precise(
        lambda: GRADIENT / ascent(sampled, policy, occupancy()) - 1, [3 / 16, 1 / 16]
    )
    assert_estimates(diagonals, [3 / 16, 1 / 16])


def test_relative_damping_is_a_share_of_the_curvature_along_the_gradient():
    policy, diagonal = coin_policy(), torch.tensor([3 / 16, 1 / 16])
    options = EXACT | UNCAPPED | {"relative_damping": 0.5}
    found = ascent(NaturalPolicyGradient(policy, true_critic(), **options), policy, occupancy())
    curvature = (9 * 3 + 25) / 16 / 34
    torch.testing.assert_close(found, GRADIENT / (diagonal + 0.5 * curvature))


def test_the_entropy_bonus_adds_the_entropys_gradient_inside_the_natural_step():
    policy, rollout = coin_policy(math.log(3)), occupancy(0.75, rewards=torch.zeros(32))
    # A coin's entropy has the slope -p(1 - p) · logit, and its Fisher information is p(1 - p).
    plain = ascent(PolicyGradient(policy, entropy=0.1), policy, rollout)
    torch.testing.assert_close(plain, -0.1 * 3 / 16 * math.log(3) * torch.tensor([5 / 8, 3 / 8]))
    natural = ascent(NaturalPolicyGradient(policy, entropy=0.1, **UNCAPPED), policy, rollout)
    torch.testing.assert_close(natural, torch.full((2,), -0.1 * math.log(3)))


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_normalised_targets_give_the_true_advantages_in_any_unit(unit):
    policy, critic = coin_policy(), Table([0.0, 0.0])
    estimator = PolicyGradient(policy, critic, normalize_targets=True, **EXACT)
    optimizer = torch.optim.SGD(critic.parameters(), lr=1.0)
    for _ in range(150):
        rollout = occupancy()
        rollout.rewards *= unit
        optimizer.zero_grad()
        estimator.critic_loss(rollout).backward()
        optimizer.step()
    assert 0.1 < critic.values.abs().max() < 3
    torch.testing.assert_close(
        ascent(estimator, policy, rollout) / unit, GRADIENT, atol=1e-3, rtol=0
    )


def test_an_episode_is_followed_through_the_rollouts_of_a_window():
    def one_step(states, rewards):  # Of two environments.
        states, zeros = torch.tensor([states]), torch.zeros(1, 2)
        options = {"next_observations": states + 1, "truncated": zeros}
        return tensors_of(transitions(states, zeros, rewards=torch.tensor([rewards]), **options))

    # The second environment was reset before the last rollout.
    parts = one_step([0, 10], [1, 10]), one_step([1, 11], [2, 20]), one_step([2, 10], [4, 40])
    zeros = torch.zeros(6)
    found = generalised_advantages(joined(parts, zeros.device), zeros, zeros, zeros + 1, 0.5, 2)
    assert found.tolist() == [3, 20, 4, 20, 4, 40]


def test_the_barriers_natural_step_stays_short_where_the_fisher_matrix_vanishes():
    policy = coin_policy(12.0)
    estimator = NaturalPolicyGradient(policy, log_barrier=0.01, damping=0.0, max_kl=1.0)
    step = ascent(
        estimator, policy, transitions(torch.tensor([0, 1]), torch.ones(2), rewards=[0, 0])
    )
    assert ((step > -1) & (step < -0.1)).all()


def test_a_cut_return_without_a_critic_is_refused():
    estimator, cut = PolicyGradient(coin_policy()), occupancy(truncated=torch.zeros(32))
    with pytest.raises(ValueError, match="whole_episodes=True"):
        estimator(cut)
    assert estimator.calls == 0
    PolicyGradient(coin_policy(), true_critic())(cut)
    PolicyGradient(coin_policy(), discount=0)(cut)


def test_the_critic_is_not_shown_a_final_state():
    policy, ends = coin_policy(), {"terminated": torch.ones(32)}
    rollout = occupancy(next_observations=torch.full((32,), 99), **ends)
    found = ascent(PolicyGradient(policy, true_critic(), **EXACT), policy, rollout)
    torch.testing.assert_close(found, torch.tensor([0, 1 / 8]))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "transforms",
    [
        [td.TanhTransform()],
        [td.SigmoidTransform()],
        [td.ComposeTransform([td.TanhTransform(), td.AffineTransform(0.3, 0.7)])],
    ],
)
def test_a_draw_that_rounds_to_its_bound_has_a_finite_log_probability(transforms, dtype):
    means = torch.tensor([[0.5, -1.0], [60.0, -60.0]], dtype=dtype, requires_grad=True)
    law = td.Independent(td.TransformedDistribution(td.Normal(means, 1.0), transforms), 1)
    drawn = law.sample()
    found = log_prob(law, drawn)
    assert torch.autograd.grad(found.sum(), means)[0].isfinite().all() and found.isfinite().all()
    inner = td.TransformedDistribution(td.Normal(means[0], 1.0), transforms)
    torch.testing.assert_close(found[0], inner.log_prob(drawn[0]).sum())


@pytest.mark.parametrize("logit", [0.5, 30.0])
def test_the_log_barrier_pulls_on_a_certain_choice_but_not_on_a_masked_one(logit):
    policy = coin_policy(logit)
    masks = torch.tensor([[1, 1], [1, 1], [0, 1], [0, 1]])
    rollout = transitions(torch.tensor([0, 0, 1, 1]), torch.ones(4), action_masks=masks)
    plain, pulled = (
        ascent(PolicyGradient(policy, log_barrier=weight, **EXACT), policy, rollout)
        for weight in (0, 0.1)
    )
    # The advantages are 0, 0, 2 and 2, whose spread is 1, and half of the rows are in state 0.
    slope = 0.5 - 1 / (1 + math.exp(-logit))
    torch.testing.assert_close(pulled - plain, torch.tensor([0.1 * slope / 2, 0]))
