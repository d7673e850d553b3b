"""The experiment of Pasupathy and Kim: find the tolls that spread traffic evenly over some roads.

A driver takes the road whose standard normal appeal, less its toll, is highest. One call of the
simulator is one driver. The tolls start at ±100, where half the roads see no driver at all.
"""

import argparse

import numpy as np
from tqdm import trange

import torchsa as sa

METHODS = ("auto", "averaged", "adaptive", "retrospective")
# The paper's median errors for 15 roads, by calls.
PAPER = {
    "the paper's SA": {11_000: 0.07, 31_000: 0.02},
    "the paper's retrospective": {11_000: 0.01, 31_000: 0.005},
}


def shortfall(tolls, rng):
    """Each road's target share of one driver, less the share that it gets."""
    shares = np.full(len(tolls), 1 / len(tolls))
    shares[np.argmax(rng.standard_normal(len(tolls)) - tolls)] -= 1
    return shares


def median_error(method, budget, args):
    """Any equal tolls are a root, so the error is the squared distance from the nearest such."""
    start = 100.0 * (-1) ** np.arange(args.roads)
    errors = []
    for run in trange(args.runs, desc=f"{method}, {budget:,} calls", leave=False):
        tolls = sa.find_root(
            shortfall, start, budget=budget, method=method, seed=args.seed + run, progress=False
        ).x
        errors.append(np.sum((tolls - tolls.mean()) ** 2))
    return float(np.median(errors))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--roads", type=int, default=15)
    parser.add_argument("--budgets", type=int, nargs="+", default=[11_000, 31_000])
    parser.add_argument("--methods", choices=METHODS, nargs="+", default=METHODS[:2] + METHODS[3:])
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)
    results = {
        method: {budget: median_error(method, budget, args) for budget in args.budgets}
        for method in args.methods
    }
    print(f"{'median error, by calls':<26}", *(f"{budget:8,}" for budget in args.budgets))
    for name, errors in (results | (PAPER if args.roads == 15 else {})).items():
        cells = (f"{errors[budget]:.2g}" if budget in errors else "" for budget in args.budgets)
        print(f"{name:<26}", *(f"{cell:>8}" for cell in cells))
    return results


if __name__ == "__main__":
    main()
