"""`ZerothOrder` on losses whose pairs tie."""

import pytest
import torch

import torchsa as sa
from tests.jobs import assert_same, through_a_file
from tests.problems import leaf


def bandit(**options):
    logits = leaf([0.0] * 6)
    optimizer = sa.ZerothOrder([logits], lr=1.0, maximize=True, seed=3, **options)
    return logits, optimizer, lambda: (torch.multinomial(logits.softmax(0), 8, True) == 2).sum() / 8


def train(optimizer, closure, steps):
    for _ in range(steps):
        optimizer.step(closure)


def test_the_default_learns_from_a_sampled_reward_and_counts_its_trials():
    logits, optimizer, reward = bandit()
    calls = []
    train(optimizer, lambda: calls.append(1) or reward(), 150)
    assert logits.softmax(0)[2] > 0.8
    assert optimizer.evaluations == len(calls) > 300


def test_a_given_perturbation_that_ties_is_refused_and_can_be_raised():
    logits, optimizer, reward = bandit(perturbation=1e-6)
    train(optimizer, reward, 64)
    before = through_a_file(optimizer.state_dict())
    with pytest.raises(ValueError, match=r"perturbation=1e-06.* 64 estimates.*differ at"):
        optimizer.step(reward)
    assert_same(optimizer.state_dict(), before)
    assert not logits.any()
    optimizer.param_groups[0]["perturbation"] = 0.5
    train(optimizer, reward, 10)
    assert logits.any()


def stairs(**options):
    """Its first step leaves the edge at 0 for the middle of a stair."""
    theta = leaf(0.0)
    optimizer = sa.ZerothOrder([theta], lr=1e-3, **options)
    return theta, optimizer, lambda: theta.floor()


def test_a_run_at_rest_widens_if_a_wider_pair_is_better():
    theta, optimizer, cost = stairs()
    train(optimizer, cost, 33)
    assert theta.item() == pytest.approx(-0.5)
    optimizer.step(cost)
    assert optimizer.stats["perturbation"] == 0.512 and theta < -0.5


def test_a_given_perturbation_is_refused_at_a_standstill_that_is_not_the_best():
    _, optimizer, cost = stairs(perturbation=1e-3)
    with pytest.warns(match="stands still"), pytest.raises(ValueError, match=r"differ at 0\.512"):
        train(optimizer, cost, 300)


@pytest.mark.parametrize("perturbation", [None, 1e-3])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_run_that_has_reached_its_best_is_left_there(perturbation, sign):
    theta = leaf(0.0)
    optimizer = sa.ZerothOrder([theta], lr=1.1, perturbation=perturbation, maximize=sign < 0)
    with pytest.warns(match="stands still.*256 estimates") as caught:
        train(optimizer, lambda: sign * (1 - theta).relu(), 260)
    assert len(caught) == 1
    assert theta.item() == pytest.approx(1.1, rel=1e-3)
    assert optimizer.stats["perturbation"] == 1e-3 and optimizer.evaluations < 1.4 * 520


def test_only_the_default_widens_and_it_narrows_again():
    free, given = leaf(0.3), leaf(0.3)
    groups = [{"params": [free]}, {"params": [given], "perturbation": 0.01}]
    optimizer, seen = sa.ZerothOrder(groups, lr=0.0), []
    train(optimizer, lambda: seen.append(given.item()) or free.floor(), 3)
    assert optimizer.stats["perturbation"] == 0.512
    assert [abs(value - 0.3) for value in seen] == pytest.approx([0.01] * len(seen), abs=1e-6)
    train(optimizer, lambda: free + 0, 80)
    assert optimizer.stats["perturbation"] == 1e-3


def test_a_trial_that_is_too_wide_for_the_model_is_dropped():
    theta = leaf(0.1)
    optimizer = sa.ZerothOrder([theta], lr=1.0)
    train(optimizer, lambda: torch.distributions.Normal(0.0, theta).mean, 5)
    assert theta == 0.1 and optimizer.stats["perturbation"] == 1e-3


@pytest.mark.parametrize("stop", [1, 2, 3, 11])
def test_resuming_is_bit_for_bit_around_a_widening(stop):
    whole, first, second = bandit(), bandit(), bandit()
    train(*whole[1:], 20)
    train(*first[1:], stop)
    second[0].data.copy_(first[0])
    second[1].load_state_dict(through_a_file(first[1].state_dict()))
    train(*second[1:], 20 - stop)
    assert whole[1].stats["perturbation"] > 1e-3
    assert_same([whole[0], whole[1].state_dict()], [second[0], second[1].state_dict()])


def test_a_dropped_estimate_leaves_no_record():
    _, optimizer, reward = bandit()
    train(optimizer, reward, 2)
    before = through_a_file(optimizer.state_dict())
    optimizer.estimate(reward)
    assert optimizer.stats["perturbation"] > 1e-3
    optimizer.zero_grad()
    assert_same(optimizer.state_dict(), before)


@pytest.mark.parametrize(
    ("saved", "chosen", "expected"), [(1e-3, None, None), (1e-3, 1e-3, 1e-3), (0.1, None, 0.1)]
)
def test_the_default_of_an_older_checkpoint_stays_a_default(saved, chosen, expected):
    state = bandit(perturbation=saved)[1].state_dict()
    groups = [
        {name: value for name, value in group.items() if not name.startswith("tie_")}
        | {"format_version": 2}
        for group in state["param_groups"]
    ]
    _, optimizer, reward = bandit(perturbation=chosen)
    optimizer.load_state_dict(state | {"param_groups": groups})
    train(optimizer, reward, 3)
    assert optimizer.param_groups[0]["perturbation"] == expected
