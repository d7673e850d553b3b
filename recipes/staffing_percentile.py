"""Find the cheapest capacities for two desks in series, such that 95% of customers wait little.

A customer's wait is the time in both queues. The constraint on its 95th percentile enters through
a multiplier, which climbs while the capacities descend.
"""

import argparse

import torch
from torch.distributions import Exponential
from tqdm import trange

import torchsa as sa

CUSTOMERS = 100  # They arrive at a rate of 1 a minute, and the last one stands for them all.
WAGES = torch.tensor([1.0, 2.0])  # for the capacity to serve one customer a minute
LEVEL = 0.95


def last_wait(sim, capacities):
    times = sim.sample(Exponential(1.0), (sim.n, CUSTOMERS)).cumsum(1)
    wait = 0
    for capacity in capacities:
        service = sim.sample(Exponential(capacity), (sim.n, CUSTOMERS))
        before = service.cumsum(1) - service
        starts = before + (times - before).cummax(1).values
        wait, times = wait + (starts - times)[:, -1], starts + service
    return wait


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--target", type=float, default=4.0, help="minutes")
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--log-dir", default="runs/staffing_percentile")
    args = parser.parse_args(argv)

    capacities = torch.tensor([3.0, 3.0], requires_grad=True)
    multiplier = torch.tensor(0.0, requires_grad=True)
    percentile = sa.Quantile(sa.Pathwise(replications=256, seed=args.seed), [capacities], LEVEL)
    optimizer = sa.RobbinsMonro(
        [
            {"params": [("capacities", capacities)], "constraint": sa.Box(1.2, 10)},
            {"params": [("multiplier", multiplier)], "constraint": sa.Box(0), "maximize": True},
        ],
        lr=0.01,
        power=0.8,
    )
    with sa.Monitor(args.log_dir, optimizer, percentile):
        for _ in trange(args.steps):
            optimizer.zero_grad()
            excess = percentile(lambda sim: last_wait(sim, capacities)) - args.target
            (WAGES @ capacities + multiplier * excess).backward()
            optimizer.step()

    with optimizer.averaged(), torch.no_grad():
        fresh = sa.Pathwise(replications=40_000, seed=args.seed)
        waits = fresh.simulate(lambda sim: last_wait(sim, capacities)).costs
        reached, cost = waits.quantile(LEVEL).item(), (WAGES @ capacities).item()
        print(f"Capacities {capacities.numpy().round(2)} cost {cost:.2f} a minute.")
        print(f"95% of customers wait under {reached:.2f} minutes; the target is {args.target}.")
        print(f"A minute less would cost about {multiplier:.2f} more.")
        return capacities.tolist(), reached


if __name__ == "__main__":
    main()
