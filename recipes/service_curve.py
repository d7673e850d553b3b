"""What each level of service costs: a curve of stock against fill rate, with its prices.

Three products are ordered up to a level each day, and arrive two days later. For each fill rate,
`optimize` finds the cheapest levels that meet it. The tensors keep each answer, so every search
starts from the last one's. A limit's price is the curve's slope, which the plot draws as a tangent.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from matplotlib import pyplot
from torch.distributions import Gamma

import torchsa as sa

MEANS, SHAPES, HOLDING = torch.tensor([[20.0, 10, 5], [8, 3, 1], [1, 2, 4]])
DAYS, LEAD = 14, 2


def shop(sim, levels):
    """The daily cost of holding stock, and the share of demand that is met at once."""
    demand = sim.sample(Gamma(SHAPES, SHAPES / MEANS), (sim.n, LEAD + DAYS))
    on_order = sum(demand[:, day : day + DAYS] for day in range(LEAD))
    shelf, wanted = (levels - on_order).relu(), demand[:, LEAD:]
    held, missed = (shelf - wanted).relu().mean(1), (wanted - shelf).relu().mean(1)
    return torch.stack([held @ HOLDING, 1 - missed.sum(1) / MEANS.sum()], dim=1)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rates", type=float, nargs="+", default=[0.85, 0.9, 0.93, 0.96, 0.98])
    parser.add_argument("--budget", type=int, default=100_000, help="replications for each rate")
    parser.add_argument("--seed", type=int, default=0, help="of all the random numbers")
    parser.add_argument("--plot", type=Path, default="runs/service_curve.png")
    args = parser.parse_args(argv)

    levels, curve = ((LEAD + 1) * MEANS).requires_grad_(), []
    print(f"{'fill rate':>9}{'least cost':>18}{'one point more':>16}  levels")
    for rate in args.rates:
        options = {"bounds": (0, None), "limits": [(rate, None)], "seed": args.seed}
        result = sa.optimize(lambda sim: shop(sim, levels), [levels], budget=args.budget, **options)
        if not result.success:
            print(f"{rate:9.0%}  {result.message}")
            continue
        (low, high), price = result.optimum_interval, result.prices[0]
        print(f"{rate:9.0%}{low:9.1f} to {high:5.1f}{price / 100:16.2f}  {result.x.round(1)}")
        curve.append((rate, result.fun, low, high, price))

    figure, axes = pyplot.subplots(layout="constrained")
    rates, costs, lows, highs, prices = np.reshape(curve, (-1, 5)).T
    axes.errorbar(100 * rates, costs, [costs - lows, highs - costs], fmt="o-", capsize=3)
    ends = np.array([[-0.01], [0.01]])
    axes.plot(100 * (rates + ends), costs + ends * prices, "k--", linewidth=1)
    axes.set(xlabel="fill rate (%)", ylabel="least daily cost", title="The dashes are the prices")
    args.plot.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.plot)
    return rates, costs, prices


if __name__ == "__main__":
    main()
