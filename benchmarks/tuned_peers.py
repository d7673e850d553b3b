"""`optimize`, untuned, beside optimizers that are tuned on the true error."""

import time
from functools import partial

import numpy as np
import torch
from schedulefree import AdamWScheduleFree

import torchsa as sa
from benchmarks.efficiency import solve, start_of
from benchmarks.efficiency_problems import regression
from benchmarks.measure import print_table

SIZES, BUDGETS, RUNS = (2, 10, 100), (25_600, 409_600), 4
RATES, BATCH = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0), 64


class Draws:
    """A bare `sim`, so that the peers pay for none of an estimator's checks."""

    def __init__(self, count):
        self.n = count

    def sample(self, law, shape):
        return torch.randn(shape)  # The regression draws nothing else.


def descend(problem, budget, rate, is_adam):
    x, steps = start_of(problem), budget // BATCH
    if is_adam:
        optimizer = torch.optim.Adam([x], rate)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    else:
        optimizer = AdamWScheduleFree([x], rate, warmup_steps=steps // 20)
        optimizer.train()
    for _ in range(steps):
        optimizer.zero_grad()
        problem.cost(Draws(BATCH), x).mean().backward()
        optimizer.step()
        if is_adam:
            schedule.step()
    if not is_adam:
        optimizer.eval()
    return x.tolist()


def on_a_fixed_sample(problem, budget, passes):
    """Each pass over the sample counts, since a simulator must run it again."""
    x, seed = start_of(problem), torch.initial_seed()
    optimizer = torch.optim.LBFGS(
        [x], max_iter=passes, max_eval=passes, tolerance_change=0, line_search_fn="strong_wolfe"
    )

    def closure():
        torch.manual_seed(seed)
        optimizer.zero_grad()
        loss = problem.cost(Draws(budget // passes), x).mean()
        loss.backward()
        return loss

    optimizer.step(closure)
    return x.tolist()


def by_values(problem, budget):
    def cost(x, rng):
        torch.manual_seed(rng.integers(2**31))
        return problem.cost(Draws(BATCH), torch.tensor(x).float()).mean().item()

    seed = torch.initial_seed()
    return sa.minimize(cost, problem.start, budget=budget // BATCH, seed=seed, progress=False).x


CONTENDERS = {
    "`optimize`": [lambda problem, budget: solve(problem, torch.initial_seed(), budget=budget).x],
    "Adam, cosine decay": [partial(descend, rate=rate, is_adam=True) for rate in RATES],
    "`schedulefree` AdamW": [partial(descend, rate=rate, is_adam=False) for rate in RATES],
    "L-BFGS, fixed sample": [partial(on_a_fixed_sample, passes=n) for n in (8, 16, 32, 64, 128)],
    "`minimize`": [by_values],
}


def measured(method, problem, budget):
    excesses, start = [], time.perf_counter()
    for seed in range(RUNS):
        torch.manual_seed(seed)
        excesses.append(problem.excess(method(problem, budget)))
    return np.mean(excesses), (time.perf_counter() - start) / RUNS


def cell(settings, problem, budget):
    excess, seconds = min(measured(method, problem, budget) for method in settings)
    return f"{float(f'{excess / problem.bound(budget):.2g}'):,.10g} in {seconds:.2f} s"


def shares(size):
    """The shares of a run outside the estimator, and outside an objective that takes 5 ms."""
    problem, seconds = regression(size), {"estimator": 0.0, "objective": 0.0}
    x = start_of(problem)

    class Timed(sa.Auto):
        def forward(self, *args, **kwargs):
            start = time.perf_counter()
            loss = super().forward(*args, **kwargs)
            seconds["estimator"] += time.perf_counter() - start
            return loss

    def cost(sim):
        start = time.perf_counter()
        costs = problem.cost(sim, x)
        while time.perf_counter() < start + 0.005:
            pass
        seconds["objective"] += time.perf_counter() - start
        return costs

    start = time.perf_counter()
    sa.optimize(cost, [x], budget=BUDGETS[0], estimator=Timed(), seed=0, progress=False)
    whole = time.perf_counter() - start
    return [f"{1 - inside / whole:.0%}" for inside in seconds.values()]


def main():
    torch.set_num_threads(1)
    problems = [regression(size) for size in SIZES]
    header = ["", *(f"{size} coordinates" for size in SIZES)]
    solve(problems[0], 0, budget=BUDGETS[0])  # Imports are no part of a time.
    for budget in BUDGETS:
        rows = (
            [name, *(cell(settings, problem, budget) for problem in problems)]
            for name, settings in CONTENDERS.items()
        )
        print_table(f"Excess cost over the bound, at {budget:,} replications", header, rows)
    names = "`Newton`, the loop and the backward pass", "With `Auto`'s own time"
    print_table("Time outside an objective of 5 ms", header, zip(names, *map(shares, SIZES)))


if __name__ == "__main__":
    main()
