"""Set the reorder rules of 100 products that share a warehouse.

When a product's stock and open orders fall below its reorder point, an order brings them up by
its rule's span, and arrives after that product's lead time. Stock beyond the warehouse's room goes
to dearer storage, which ties the products together. The model is a plain loop over days, and
`optimize` runs it from the tape.
"""

import argparse

import torch
from torch.distributions import Gamma, Uniform
from torch.nn import functional as F

import torchsa as sa

LONGEST_LEAD, WARM_UP = 3, 5
SHORTAGE, OVERFLOW = 8.0, 0.5  # As multiples of the cost of holding, and for each unit of room.


class Catalogue:
    """Made-up products, with demands from 2 to 50 a day."""

    def __init__(self, products):
        generator = torch.Generator().manual_seed(0)
        size, value, charge, lead = torch.rand(4, products, generator=generator)
        self.mean, self.holding, self.charge = 2 * 25**size, 0.1 + 0.4 * value, 10 + 30 * charge
        self.lead = 1 + (LONGEST_LEAD * lead).long()
        self.due = F.one_hot(self.lead - 1, LONGEST_LEAD).float()
        self.room = 2 * self.mean.sum()

    def textbook(self):
        """Reorder points from a safety stock, and spans from the economic order quantity."""
        point = self.mean * (self.lead + 1 + ((self.lead + 1) / 2).sqrt())
        return point, (2 * self.charge * self.mean / self.holding).sqrt()

    def cost(self, sim, point, span, days):
        """The mean daily cost. Demand that is not met waits."""
        demand, products = Gamma(2.0, 2 / self.mean), len(point)
        stock = point + span * sim.sample(Uniform(0.0, 1.0), (sim.n, products))
        pipe, total = torch.zeros(sim.n, products, LONGEST_LEAD), 0
        for day in range(WARM_UP + days):
            stock, pipe = stock + pipe[..., 0], F.pad(pipe[..., 1:], (0, 1))
            position = stock + pipe.sum(-1)
            orders = position < point
            pipe = pipe + torch.where(orders, point + span - position, 0.0)[..., None] * self.due
            stock = stock - sim.sample(demand, (sim.n,))
            if day >= WARM_UP:
                kept = self.holding * (stock.relu() + SHORTAGE * (-stock).relu())
                overflow = (stock.relu().sum(1) - self.room).relu()
                total = total + (kept + self.charge * orders).sum(1) + OVERFLOW * overflow
        return total / days


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--products", type=int, default=100, help="in the catalogue")
    parser.add_argument("--days", type=int, default=25, help="that count, in each replication")
    parser.add_argument("--budget", type=int, default=60_000, help="replications")
    parser.add_argument("--seed", type=int, default=0, help="of all the random numbers")
    args = parser.parse_args(argv)

    catalogue = Catalogue(args.products)
    point, span = (start.requires_grad_() for start in catalogue.textbook())
    result = sa.optimize(
        lambda sim: catalogue.cost(sim, point, span, args.days),
        [("point", point), ("span", span)],
        budget=args.budget,
        bounds=(0, None),
        seed=args.seed,
    )
    print(result)
    print(
        f"That is {result.improvement / (result.fun + result.improvement):.1%} below the textbook."
    )
    return catalogue, result


if __name__ == "__main__":
    main()
