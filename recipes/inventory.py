"""Tune an (s, S) inventory: when the stock is below `low`, order up to `top`.

The model is plain torch. Its cost jumps by a fixed charge whenever the stock crosses `low`, which
autograd cannot see and `Auto` can. The least mean cost is 35.62 a period, near (10.3, 35.2).
"""

import argparse

import torch
from torch.distributions import Exponential, Uniform
from tqdm import trange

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
    parser.add_argument("--steps", type=int, default=200, help="of training")
    parser.add_argument("--replications", type=int, default=128, help="for each step")
    parser.add_argument("--lr", type=float, default=3.0, help="the first step's gain")
    parser.add_argument("--budget", type=int, default=200_000, help="for each printed estimate")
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
    start = sa.derivatives(cost, [low, top], budget=args.budget, seed=args.seed)
    print(f"The gradient at ({args.low:g}, {args.top:g}):\n{'':4}{'autograd':>10}{'Auto':>10}")
    for name, *row in zip(("low", "top"), wrong, start.gradient, start.gradient_stderr):
        print("{:4}{:+10.3f}{:+10.3f} ± {:.3f}".format(name, *row))

    estimator = sa.Auto(replications=args.replications, seed=args.seed)
    estimator(cost)
    print(f"\nWhat Auto does in one call:\n{estimator.explain()}\n")

    optimizer = sa.RobbinsMonro([("low", low), ("top", top)], lr=args.lr)
    with sa.Monitor(args.log_dir, optimizer, estimator):
        for _ in trange(args.steps):
            optimizer.zero_grad()
            estimator(cost).backward()
            optimizer.step()

    with optimizer.averaged():
        # Another seed, so that the answer is not judged on the numbers that chose it.
        end = sa.derivatives(cost, [low, top], budget=args.budget, seed=args.seed + 1)
        levels = low.item(), top.item()
    print("Below {:.1f}, order up to {:.1f}.".format(*levels))
    print(f"A period costs {end.value:.2f} ± {end.value_stderr:.2f}; it was {start.value:.2f}.")
    print("Each ± is one standard error.")
    return {"autograd": wrong, "start": start, "levels": levels, "end": end}


if __name__ == "__main__":
    main()
