"""Tune an (s, S) inventory: when the stock is below `low`, order up to `top`.

The model is plain torch. Its cost jumps by a fixed charge whenever the stock crosses `low`, which
autograd cannot see and `Auto` can. The least mean cost is 35.62 a period, near (10.3, 35.2).
"""

import argparse

import torch
from torch.distributions import Exponential, Uniform

import torchsa as sa

PERIODS, MEAN_DEMAND = 30, 10.0
ORDER_CHARGE, SHORTAGE_CHARGE = 32, 9  # Holding a unit for a period costs 1.


def inventory(sim, low, top):
    level, total = sim.sample(Uniform(0.0, 60.0), (sim.n,)), 0
    for _ in range(PERIODS):
        orders = level < low
        level = torch.where(orders, top, level) - sim.sample(Exponential(1 / MEAN_DEMAND), (sim.n,))
        total = total + ORDER_CHARGE * orders + level.relu() + SHORTAGE_CHARGE * (-level).relu()
    return total / PERIODS


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--low", type=float, default=15.0, help="the first reorder point, s")
    parser.add_argument("--top", type=float, default=30.0, help="the first order-up-to level, S")
    parser.add_argument("--budget", type=int, default=400_000, help="replications for the search")
    parser.add_argument("--seed", type=int, default=0, help="of all the random numbers")
    parser.add_argument("--log-dir", default="runs/inventory", help="for TensorBoard")
    args = parser.parse_args(argv)

    low = torch.tensor(args.low, requires_grad=True)
    top = torch.tensor(args.top, requires_grad=True)

    def cost(sim):
        return inventory(sim, low, top)

    # Pathwise is plain autograd through the run. Its check, if on, would warn of the jump.
    plain = sa.Pathwise(replications=10_000, seed=args.seed, check=False)(cost)
    wrong = torch.autograd.grad(plain, [low, top], materialize_grads=True)
    start = sa.derivatives(cost, [low, top], budget=args.budget // 2, seed=args.seed)
    print(f"The gradient at ({args.low:g}, {args.top:g}), ± its standard error:")
    print(f"{'':4}{'autograd':>10}{'Auto':>10}")
    for name, *row in zip(("low", "top"), wrong, start.gradient, start.gradient_stderr):
        print("{:4}{:+10.3f}{:+10.3f} ± {:.3f}".format(name, *row))

    estimator = sa.Auto(replications=128, seed=args.seed)
    estimator(cost)
    print(f"\nWhat Auto does in one call:\n{estimator.explain()}\n")

    params = [("low", low), ("top", top)]
    result = sa.optimize(cost, params, budget=args.budget, seed=args.seed, log_dir=args.log_dir)
    print(result)
    return {"autograd": wrong, "start": start, "result": result}


if __name__ == "__main__":
    main()
