import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import torchsa as sa
from tests.jobs import assert_same, through_a_file
from tests.scripts import ROOT

LEVELS = np.array([0.01, 0.1, 0.5, 0.9, 0.99])
LAWS = {
    "millionths": stats.norm(0, 1e-6),
    "millions": stats.expon(0, 1e6),
    "far from zero": stats.norm(1e9, 1),
    "Cauchy": stats.cauchy(),
    "lognormal": stats.lognorm(3),
}


def tracked(values, batch, levels=LEVELS, **options):
    tracker = sa.QuantileTracker(levels, **options)
    for start in range(0, len(values), batch):
        tracker.update(values[start : start + batch])
    return tracker


def assert_levels(reached, count):
    """Within 4 standard errors of the sample quantiles of half as many values."""
    assert (np.abs(reached - LEVELS) <= 4 * np.sqrt(LEVELS * (1 - LEVELS) * 2 / count)).all(), (
        reached
    )


@pytest.mark.slow
@pytest.mark.parametrize(("count", "batch"), [(6000, 1), (200_000, 500)])
@pytest.mark.parametrize("name", LAWS)
def test_it_needs_no_tuning_in_any_units_from_a_far_start(name, count, batch):
    tracker = tracked(LAWS[name].rvs(count, random_state=0), batch, initial=-1e12)
    assert_levels(LAWS[name].cdf(tracker.quantiles.numpy()), count)


@pytest.mark.slow
def test_it_finds_atoms():
    counts = stats.poisson(3).rvs(100_000, random_state=0)
    assert tracked(counts, 50, [0.1, 0.5, 0.9]).quantiles.tolist() == pytest.approx(
        [1, 3, 5], abs=0.03
    )
    waits = np.maximum(stats.norm.rvs(size=20_000, random_state=0), 0)
    assert tracked(waits, 10, [0.25, 0.9]).quantiles.tolist() == [0, pytest.approx(1.28, abs=0.06)]
    assert tracked(np.full(100, 7.0), 1).quantiles.tolist() == [7] * 5


@pytest.mark.slow
def test_it_follows_a_jump_of_the_data_and_copes_with_dependence():
    noise = stats.norm.rvs(size=400_000, random_state=0)
    jumped = tracked(np.concatenate([1e6 * (5 + noise[:2000]), noise[2000:60_000]]), 20)
    assert_levels(stats.norm.cdf(jumped.quantiles), 4000)
    slow = signal.lfilter([(1 - 0.98**2) ** 0.5], [1, -0.98], noise)
    assert_levels(stats.norm.cdf(tracked(slow, 100).quantiles), 400_000 / 100)


def test_a_given_gain_is_the_plain_recursion():
    tracker = sa.QuantileTracker([0.25, 0.75], gain=sa.Decay(2.0, 1), initial=[0, 10])
    tracker.update(5.0)
    tracker.update([-1.0, 20.0])
    assert tracker.quantiles.tolist() == [0.5 - 0.25, 9.5 + 0.25]


@pytest.mark.slow
@given(st.lists(st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=30), min_size=1, max_size=20))
def test_the_quantiles_stay_finite_and_in_order(batches):
    tracker = sa.QuantileTracker(9)
    for batch in batches:
        tracker.update(batch)
        assert tracker.quantiles.isfinite().all()
        assert (tracker.quantiles.diff() >= 0).all()


def test_refinement_splits_the_widest_interval_and_improves_the_mean():
    tracker = sa.QuantileTracker([0.2, 0.6], gain=1.0, initial=[2, 6])
    tracker.refine()
    tracker.refine()
    assert tracker.levels.tolist() == pytest.approx([0.2, 0.4, 0.6, 0.8])
    assert tracker.quantiles.tolist() == pytest.approx([2, 4, 6, 8])
    assert tracker.mean().item() == pytest.approx(5)
    growing, errors = sa.QuantileTracker(3), []
    for step in range(400):
        growing.update(torch.empty(1000).exponential_())
        errors.append(abs(growing.mean().item() - 1))
        if 50 < step <= 174:
            growing.refine()
    assert errors[-1] < 0.015 < 0.05 < errors[50]


def test_columns_are_separate_streams_and_memory_is_constant():
    values = stats.norm.rvs(size=(40_000, 2), random_state=0) * [1, 100]
    half, whole = tracked(values[:20_000], 100), tracked(values, 100)
    assert whole.quantiles[1].tolist() == tracked(values[:, 1], 100).quantiles.tolist()
    sizes = [[np.size(part) for part in vars(tracker).values()] for tracker in (half, whole)]
    assert sizes[0] == sizes[1]


def test_it_resumes_bit_for_bit_and_a_bad_update_changes_nothing():
    first, second = tracked(np.sin(np.arange(999.0)), 3), sa.QuantileTracker(2)
    second.load_state_dict(through_a_file(first.state_dict()))
    with pytest.raises(ValueError, match=r"values\[1\]=nan"):
        first.update([1, np.nan])
    with pytest.raises(ValueError, match=r"shape \(4, 2\)"):
        first.update(torch.ones(4, 2))
    for tracker in (first, second):
        tracker.update(np.cos(np.arange(500.0)))
    assert_same(first.state_dict(), second.state_dict())


@pytest.mark.parametrize("path", sorted(ROOT.glob("tests/checkpoints/*/others/QuantileTracker.pt")))
def test_the_committed_checkpoint_opens_whole(path):
    saved = torch.load(path)
    tracker = sa.QuantileTracker(0.5)
    tracker.load_state_dict(saved["checkpoint"])
    tracker.update(torch.linspace(0, 1, 50))
    torch.testing.assert_close(tracker.quantiles, saved["quantiles"])


@pytest.mark.parametrize("levels", [[0.5, 1], 95.0, [0.9, 0.1], [], 0, 10**6, [[0.5]], "0.5"])
def test_bad_levels_are_refused_by_name(levels):
    with pytest.raises((ValueError, TypeError), match="Invalid levels"):
        sa.QuantileTracker(levels)


def test_a_shallow_copy_is_a_snapshot():
    tracker = sa.QuantileTracker(0.5, gain=1.0, initial=0)
    snapshot = copy.copy(tracker)
    tracker.gain = 4.0
    tracker.update(9.0)
    assert (tracker.count, tracker.quantiles.item()) == (1, 2)
    assert (snapshot.count, snapshot.quantiles.item(), snapshot.gain) == (0, 0, 1)


def test_a_subclass_saves_the_fields_that_it_declares():
    class Labelled(sa.QuantileTracker):
        checkpointed = ("label",)
        label = ""

    used, fresh = Labelled(0.5), Labelled(0.5)
    used.update([1.0, 2.0])
    used.label = "waits"
    fresh.load_state_dict(used.state_dict())
    assert (fresh.label, fresh.count) == ("waits", 2)
