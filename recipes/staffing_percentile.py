"""Find the cheapest capacities for two desks in series, such that 95% of customers wait little.

A customer's wait is the time in both queues. Its 95th percentile is within the target exactly when
at most 5% of customers wait longer, and that is a limit on a mean, which `optimize` takes.
"""

import argparse

import torch
from torch.distributions import Exponential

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
    parser.add_argument("--budget", type=int, default=400_000, help="replications for the search")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--log-dir", default="runs/staffing_percentile")
    args = parser.parse_args(argv)

    capacities = torch.tensor([3.0, 3.0], requires_grad=True)

    def wages_and_late(sim):
        late = last_wait(sim, capacities) > args.target
        return torch.stack([(WAGES @ capacities).expand(sim.n), late.float()], dim=1)

    result = sa.optimize(
        wages_and_late,
        [("capacities", capacities)],
        budget=args.budget,
        bounds=(1.2, 10),
        limits=[(None, 1 - LEVEL)],
        seed=args.seed,
        log_dir=args.log_dir,
    )
    print(result)

    with torch.no_grad():
        fresh = sa.Pathwise(replications=40_000, seed=args.seed + 1)
        waits = fresh.simulate(lambda sim: last_wait(sim, capacities)).costs
    reached = waits.quantile(LEVEL).item()
    print(f"95% of customers wait under {reached:.2f} minutes; the target is {args.target}.")
    return capacities.tolist(), reached


if __name__ == "__main__":
    main()
