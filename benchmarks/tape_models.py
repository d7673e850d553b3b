"""Plain loops with many jumps. Each function returns an objective and its parameters."""

import torch
from torch.distributions import Exponential, Uniform


def inventories(products, days, space=None):
    """The (s, S) inventory for several products. Stock beyond their shared space costs extra."""
    low, top = (torch.full((products,), start, requires_grad=True) for start in (15.0, 30.0))

    def cost(sim):
        level, total = sim.sample(Uniform(0.0, 60.0), (sim.n, products)), 0
        for _ in range(days):
            orders = level < low
            demand = sim.sample(Exponential(0.1), (sim.n, products))
            level = torch.where(orders, top, level) - demand
            total = total + (32 * orders + level.relu() + 9 * (-level).relu()).sum(1)
            if space:
                total = total + 2 * (level.relu().sum(1) - space * products).relu()
        return total / days

    return cost, [low, top]


def balking(customers, shifts=10):
    """One server, with a mean service time for each shift. A customer who balks costs 10."""
    mean = torch.full((shifts,), 0.8, requires_grad=True)

    def cost(sim):
        wait, total = torch.zeros(sim.n), 0
        for number in range(customers):
            joins = wait < sim.sample(Exponential(0.25), (sim.n,))
            service = sim.sample(Exponential(1 / mean[number * shifts // customers]), (sim.n,))
            total = total + torch.where(joins, wait, 10.0)
            wait = (wait + joins * service - sim.sample(Exponential(1.0), (sim.n,))).relu()
        return total / customers

    return cost, [mean]
