"""Fit how fast the error falls with the budget, beside the rates of L'Ecuyer and Yin.

It reproduces their rates, so `plan` sets each method as their theory does. The problem is to
minimise e^θ - θ on [-1, 1], whose optimum is 0. Each column of the costs is an independent run, and
the estimator perturbs a shift that all of them share.
"""

import argparse

import numpy as np
import torch
from tqdm import trange

import torchsa as sa

ROWS = {
    "forward": ("forward", False, False),
    "central": ("central", False, False),
    "forward, shared numbers, jumps": ("forward", True, False),
    "central, shared numbers, jumps": ("central", True, False),
    "forward, shared numbers, continuous": ("forward", True, True),
    "central, shared numbers, continuous": ("central", True, True),
    "pathwise": ("pathwise", True, True),
}


def fitted_and_planned_rate(kind, shared, continuous, args):
    plan = sa.plan(
        kind,
        budget=10**6,
        common_random_numbers=shared,
        continuous=continuous,
        perturbation=1,
        offset=5,
    )
    theta = torch.full((args.runs,), 0.5, dtype=torch.float64, requires_grad=True)
    shift = torch.zeros((), dtype=torch.float64, requires_grad=True)

    def costs(sim):
        point, uniform = theta.detach() + shift, torch.rand(sim.n, args.runs, dtype=torch.float64)
        chance = (point + 2) / 4
        noise = point * (uniform - 0.5) if continuous else (uniform <= chance).double() - chance
        return point.exp() - point + noise

    if kind == "pathwise":
        estimator = sa.Pathwise(seed=args.seed, **plan.estimator_options)
    else:
        estimator = sa.FiniteDifference([shift], seed=args.seed, **plan.estimator_options)
    optimizer = sa.RobbinsMonro([theta], 2 / 6, constraint=sa.Box(-1, 1), **plan.optimizer_options)
    weights, errors = torch.ones_like(theta, requires_grad=True), []
    for _ in trange(args.steps, leave=False):
        # Each run's own slope by the shift, as a Jacobian-vector product.
        (total,) = torch.autograd.grad(estimator(costs), shift, weights, create_graph=True)
        (theta.grad,) = torch.autograd.grad(total, weights)
        optimizer.step()
        errors.append(theta.detach().square().mean().item())
    # Every step costs the same, so the slope against the step is the slope against the budget.
    steps = np.geomspace(min(300, args.steps // 10), args.steps, 30).round().astype(int)
    return -np.polyfit(np.log(steps), np.log(np.take(errors, steps - 1)), 1)[0], plan.rate


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--steps", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)
    print(f"{'The mean squared error falls as budget^-η':<42}fitted  theory")
    rates = {}
    for name, row in ROWS.items():
        rates[name] = fitted_and_planned_rate(*row, args)
        print("{:<42}{:6.2f}{:8.2f}".format(name, *rates[name]))
    return rates


if __name__ == "__main__":
    main()
