"""Choose weights for 20 stocks that trade the mean daily loss against the worst 5% of days.

`untuned` is the way to do it, by `optimize`. `by_sampling` shows `Distortion` in a plain loop.

The prices, of S&P 500 companies from 1990 to 2022, are the sample that comes with skfolio (the
`portfolio` extra). This is a demonstration on past prices, and no investment advice.
"""

import argparse
from importlib.metadata import distribution

import numpy as np
import pandas as pd
import torch
from scipy import optimize

import torchsa as sa

LEVEL, CAUTION = 0.95, 0.5  # The risk is (1 - CAUTION) · mean + CAUTION · CVaR.


def blend(u):
    return (1 - CAUTION) * u + CAUTION * sa.CVaR(LEVEL)(u)


def resampled_losses(scenarios, seed):
    """The stocks' names, and their losses in percent on days drawn with replacement."""
    # Read from the file, since importing skfolio needs a cvxpy that clashes with SimOpt's.
    file = distribution("skfolio").locate_file("skfolio/datasets/data/sp500_dataset.csv.gz")
    losses = -100 * pd.read_csv(file, index_col=0).pct_change().dropna()
    days = np.random.default_rng(seed).integers(len(losses), size=scenarios)
    return list(losses.columns), losses.to_numpy()[days]


def by_sampling(losses, steps=100, seed=0):
    losses = torch.as_tensor(losses)
    weights = torch.full_like(losses[0], 1 / losses.shape[1], requires_grad=True)
    estimator = sa.Distortion(sa.Pathwise(replications=2048, seed=seed), blend)
    optimizer = sa.RobbinsMonro([weights], lr=0.1, offset=10, constraint=sa.Simplex())
    for _ in range(steps):
        optimizer.zero_grad()
        estimator(lambda sim: losses[torch.randint(len(losses), (sim.n,))] @ weights).backward()
        optimizer.step()
    with optimizer.averaged():
        return weights.detach().numpy().copy()


def untuned(losses, cap, seed=0):
    """With nothing to tune, and no weight above `cap`."""
    losses = torch.as_tensor(losses)
    weights = torch.full_like(losses[0], 1 / losses.shape[1], requires_grad=True)
    return sa.optimize(
        lambda sim: losses[torch.randint(len(losses), (sim.n,))] @ weights,
        [weights],
        budget=1_000_000,
        estimator=sa.Distortion(sa.Auto(), blend),
        constraint=sa.Simplex(high=cap),
        seed=seed,
    ).x


def by_linear_programme(losses, cap=None):
    """The dual form, with one row for each stock: an adversary weighs the scenarios."""
    scenarios, stocks = losses.shape
    caps = 0 if cap is None else stocks  # Each has a multiplier.
    result = optimize.linprog(
        c=np.concatenate([np.zeros(scenarios), [-1], [cap] * caps]),
        A_ub=np.hstack([-CAUTION * losses.T, np.ones((stocks, 1)), -np.eye(stocks, caps)]),
        b_ub=(1 - CAUTION) * losses.mean(0),
        A_eq=[np.append(np.ones(scenarios), np.zeros(1 + caps))],
        b_eq=[1],
        bounds=[(0, 1 / ((1 - LEVEL) * scenarios))] * scenarios
        + [(None, None)]
        + [(0, None)] * caps,
    )
    return -result.ineqlin.marginals


def risk(losses, weights):
    daily = losses @ weights
    threshold = np.quantile(daily, LEVEL, method="inverted_cdf")
    tail = threshold + np.maximum(daily - threshold, 0).mean() / (1 - LEVEL)
    return (1 - CAUTION) * daily.mean() + CAUTION * tail


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", type=int, default=20_000)
    parser.add_argument("--cap", type=float, default=0.15, help="on each weight")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)

    names, losses = resampled_losses(args.scenarios, args.seed)
    portfolios = {
        "equal": np.full(len(names), 1 / len(names)),
        "sampled": by_sampling(losses, seed=args.seed),
        "exact": by_linear_programme(losses),
        "capped, untuned": untuned(losses, args.cap, args.seed),
        "capped, exact": by_linear_programme(losses, args.cap),
    }
    risks = {method: risk(losses, weights) for method, weights in portfolios.items()}
    print(pd.DataFrame(portfolios, index=names).round(3))
    print("Risk, % a day:", "; ".join(f"{method} {value:.4f}" for method, value in risks.items()))
    return risks


if __name__ == "__main__":
    main()
