"""Staff the three shifts of a call centre that is modelled in SimPy.

A fractional level is the chance of one more agent on the day, which makes the cost continuous. A
day costs its wages, plus a price for each minute that a caller waits and each one who hangs up.
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext

import numpy as np
import simpy

CALLS_A_MINUTE = (0.6, 1.6, 1.0)
SHIFT, TALK, PATIENCE = 120.0, 5.0, 6.0  # minutes
WAGE, WAITING, LOST_CALL = 40.0, 0.5, 8.0  # for a shift, a minute and a call


def day(staffing, rng):
    agents = np.floor(staffing + rng.random(len(staffing))).astype(int)
    return WAGE * staffing.sum() + sum(map(shift, agents, CALLS_A_MINUTE, rng.spawn(len(staffing))))


def shift(agents, rate, rng):
    env, cost = simpy.Environment(), 0.0
    lines = simpy.Resource(env, int(agents))

    def caller(arrival, talk, patience):
        nonlocal cost
        yield env.timeout(arrival)
        with lines.request() as request:
            answered = request in (yield request | env.timeout(patience))
            cost += WAITING * (env.now - arrival) + LOST_CALL * (not answered)
            if answered:
                yield env.timeout(talk)

    # Each caller's times are drawn up front, so that perturbed runs meet the same callers.
    for _ in range(rng.poisson(rate * SHIFT)):
        env.process(caller(rng.uniform(0, SHIFT), rng.exponential(TALK), rng.exponential(PATIENCE)))
    env.run()
    return cost


def main(argv=None):
    # Imported here, since the workers import this file and need none of them.
    import torch
    from tqdm import trange

    import torchsa as sa

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=150)
    parser.add_argument("--workers", type=int, default=2, help="0 runs the model in this process")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--log-dir", default="runs/call_centre")
    args = parser.parse_args(argv)

    staffing, limits = torch.full((3,), 15.0, requires_grad=True), sa.Box(1, 30)
    estimator = sa.SPSA([staffing], 0.5, constraint=limits, replications=2, seed=args.seed)
    optimizer = sa.RobbinsMonro([("agents", staffing)], lr=0.5, scaling="rms", constraint=limits)
    context = multiprocessing.get_context("spawn")
    with (
        ProcessPoolExecutor(args.workers, context) if args.workers else nullcontext() as pool,
        sa.Monitor(args.log_dir, optimizer, estimator),
    ):
        model = sa.BlackBox(day, staffing, executor=pool)

        def report(label):
            with torch.no_grad():
                costs = sa.Pathwise(replications=50, seed=args.seed).simulate(model).costs
            levels = ", ".join(f"{level:.1f}" for level in staffing.tolist())
            error = costs.std() / len(costs) ** 0.5
            print(f"{label}: agents {levels}; a day costs {costs.mean():.0f} ± {error:.0f}")
            return costs.mean().item()

        before = report("Start")
        for _ in trange(args.steps):
            optimizer.zero_grad()
            estimator(model).backward()
            optimizer.step()
        with optimizer.averaged():
            return before, report("Answer"), staffing.tolist()


if __name__ == "__main__":
    main()
