"""The recipes' answers, judged by simulations of their own in NumPy."""

import numpy as np
import pytest

from tests.scripts import run_recipe

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]
RUNS = 20_000


def queue_cost(speeds, customers):
    """By the times at which the servers are free."""
    rng, rows = np.random.default_rng(0), np.arange(RUNS)
    clock, free, total = np.zeros(RUNS), np.zeros((RUNS, 3)), 0
    for rate, speed in zip((1.5, 4.0, 2.5, 1.0), speeds):
        for gap, patience, service in rng.exponential(size=(customers, 3, RUNS)):
            clock, server = clock + gap / rate, free.argmin(1)
            start = np.maximum(free[rows, server], clock)
            stays = start - clock < 2 * patience
            free[rows, server] = np.where(stays, start + service / speed, free[rows, server])
            total += np.where(stays, start - clock, 6).mean() + 1.5 * speed**2 / rate
    return total / (4 * customers)


def test_the_queues_speeds_are_a_minimum():
    result = run_recipe("balking_queue", "--customers", 10, "--budget", 30_000)
    reached = queue_cost(result.x, 10)
    assert result.compiled and result.success
    assert abs(result.fun - reached) < 4 * result.fun_stderr
    for move in 0.15 * np.vstack([np.eye(4), -np.eye(4)]):
        assert queue_cost(result.x * (1 + move), 10) > reached


def chain_cost(catalogue, rules, days):
    """By a calendar of arrivals."""
    (point, span), rng = np.split(rules, 2), np.random.default_rng(0)
    mean, holding, charge, lead = (
        getattr(catalogue, name).numpy() for name in ("mean", "holding", "charge", "lead")
    )
    stock, total = point + span * rng.random((RUNS, len(mean))), 0
    calendar = np.zeros((days + 9, *stock.shape))
    for day in range(5 + days):
        stock = stock + calendar[day]
        position = stock + calendar[day + 1 :].sum(0)
        orders = position < point
        calendar[day + lead, :, range(len(mean))] += (orders * (point + span - position)).T
        stock = stock - rng.gamma(2, mean / 2, stock.shape)
        kept = holding * np.maximum(stock, -8 * stock) + charge * orders
        overflow = (stock.clip(0).sum(1) - 2 * mean.sum()).clip(0)
        total += (day >= 5) * (kept.sum(1) + 0.5 * overflow).mean()
    return total / days


def test_the_supply_chain_beats_the_textbook():
    catalogue, result = run_recipe(
        "supply_chain", "--products", 3, "--days", 10, "--budget", 20_000
    )
    reached = chain_cost(catalogue, result.x, 10)
    assert result.compiled and abs(result.fun - reached) < 4 * result.fun_stderr
    assert reached < 0.97 * chain_cost(catalogue, np.concatenate(catalogue.textbook()), 10)
