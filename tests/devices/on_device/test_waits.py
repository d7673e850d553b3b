"""Each wait for the device leaves it idle, so a loop must not wait at every step."""

import pytest
import torch
from torch.distributions import Exponential, Uniform

import torchsa as sa
from tests.devices import stand_in
from tests.devices.on_device.checks import assert_as_on_the_cpu, leaf

pytestmark = pytest.mark.slow


def inventory(low, top, days):
    """An (s, S) inventory. Building its two laws takes six waits in each run."""

    def objective(sim):
        demand = Exponential(low.new_tensor(0.1))
        level, total = sim.sample(Uniform(low.new_tensor(0.0), 60.0), (sim.n,)), 0
        for _ in range(days):
            orders = level < low
            level = torch.where(orders, top, level) - sim.sample(demand, (sim.n,))
            total = total + 32 * orders + level.relu() + 9 * (-level).relu()
        return total / days

    return objective


def waits(work, device):
    if device.type != stand_in.NAME:
        pytest.skip("only the stand-in counts")
    stand_in.WAITS.clear()
    work()
    return stand_in.WAITS.total()


def test_the_stand_in_counts_each_kind_of_wait(device):
    x, host = torch.ones(2, device=device), torch.zeros(2, dtype=torch.long)
    reads = [x.sum().item, x.cpu, x.tolist, x.nonzero, lambda: x.equal(x)]
    for work in (*reads, lambda: x[x > 0], lambda: x[host], lambda: host.to(device)):
        assert waits(work, device) == 1
    assert waits(lambda: x * 2 + host.to(device, non_blocking=True), device) == 0


@pytest.mark.parametrize(("replications", "lengths"), [(1, [10]), (256, [5, 30, 60])])
def test_auto_waits_a_few_times_however_long_the_loop(replications, lengths, device):
    counts = set()
    for days in lengths:
        objective = inventory(leaf(15.0, device), leaf(30.0, device), days)
        estimator = sa.Auto(replications=replications, seed=0)
        estimator.calls = 4  # So that neither call is checked.
        estimator(objective)
        counts.add(waits(lambda e=estimator, o=objective: e(o).backward(), device))
        assert estimator.stats["replays"] > 0
    assert len(counts) == 1
    assert max(counts) <= 20, stand_in.WAITS


def test_its_replays_give_what_they_give_on_the_cpu(device):
    def run(device):
        levels = leaf(15.0, device), leaf(30.0, device)
        loss = sa.Auto(replications=64, seed=0)(inventory(*levels, days=5))
        return torch.autograd.grad(loss, levels)

    assert_as_on_the_cpu(run, device)
