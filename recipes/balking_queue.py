"""Staff a counter through the day, where a customer who would wait too long walks away.

Each of three servers has a speed for each shift, and speed costs money. A customer goes to the
server who is free first. The model is a plain loop over customers, with a jump at each one, and
`optimize` runs it from the tape.
"""

import argparse

import torch
from torch.distributions import Exponential

import torchsa as sa

SERVERS, MEAN_PATIENCE = 3, 2.0
ARRIVAL_RATES = 1.5, 4.0, 2.5, 1.0  # Customers a minute, in each shift.
LOST_CUSTOMER, SPEED_CHARGE = 6.0, 0.5  # A minute's wait costs 1.


def day(sim, speeds, customers):
    """The cost for each customer. `speeds` has one for each shift."""
    work, total = torch.zeros(sim.n, SERVERS), 0
    for rate, speed in zip(ARRIVAL_RATES, speeds):
        gap, service = Exponential(rate), Exponential(speed)
        for _ in range(customers):
            work = (work - sim.sample(gap, (sim.n, 1))).relu()
            wait, server = work.min(dim=1)
            stays = wait < sim.sample(Exponential(1 / MEAN_PATIENCE), (sim.n,))
            added = stays * sim.sample(service, (sim.n,))
            work = work.scatter_add(1, server[:, None], added[:, None])
            total = total + torch.where(stays, wait, LOST_CUSTOMER)
        total = total + customers * SPEED_CHARGE * SERVERS * speed**2 / rate
    return total / (customers * len(speeds))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--customers", type=int, default=100, help="in each shift")
    parser.add_argument("--budget", type=int, default=100_000, help="simulated days")
    parser.add_argument("--seed", type=int, default=0, help="of all the random numbers")
    args = parser.parse_args(argv)

    speeds = torch.ones(len(ARRIVAL_RATES), requires_grad=True)
    result = sa.optimize(
        lambda sim: day(sim, speeds, args.customers),
        [("speed", speeds)],
        budget=args.budget,
        bounds=(0.1, None),
        seed=args.seed,
    )
    print(result)
    print("It ran on the tape." if result.compiled else result.compiled_reason)
    return result


if __name__ == "__main__":
    main()
