"""How often the 95% intervals of `derivatives` cover an option's delta and gamma."""

import math
from statistics import NormalDist

import torch
from torch.distributions import Normal

import torchsa as sa
from benchmarks.measure import in_parallel, print_table

RUNS, BUDGET = 400, 100_000
# An option for a year, with no interest.
SPOT, STRIKE, VOLATILITY = 100.0, 100.0, 0.2
PAYOFFS = {"Call": lambda excess: excess.relu(), "Digital": lambda excess: (excess > 0).float()}
# An option and an order. The digital's delta has the whole budget, so a bias shows most there.
CASES = [("Call", 2), ("Digital", 1)]
HEADER = ["", "Rows", "Exact", "Coverage", "Mean half-width", "Bias / standard error"]


def closed_forms(option, strike):
    """Black and Scholes' delta and gamma."""
    normal, spread = NormalDist(), SPOT * VOLATILITY
    d1 = math.log(SPOT / strike) / VOLATILITY + VOLATILITY / 2
    if option == "Call":
        return normal.cdf(d1), normal.pdf(d1) / spread
    delta = normal.pdf(d1 - VOLATILITY) / spread
    return delta, -delta * d1 / spread


def run(option, order, strike, sampling, seed):
    """For each Greek up to `order`: the estimate, its standard error and its interval's ends."""
    spot = torch.tensor(SPOT, requires_grad=True)

    def payoff(sim):
        noise = sim.sample(Normal(0.0, 1.0), (sim.n,))
        return PAYOFFS[option](spot * torch.exp(VOLATILITY * noise - VOLATILITY**2 / 2) - strike)

    estimator = sa.Auto(sampling=sampling)
    result = sa.derivatives(
        payoff, [spot], budget=BUDGET, estimator=estimator, order=order, seed=seed, progress=False
    )
    greeks = [(result.gradient[0], result.gradient_stderr[0], *result.gradient_interval[0])]
    if order == 2:
        greeks.append((result.hessian, result.hessian_stderr, *result.hessian_interval))
    return [[figure.item() for figure in greek] for greek in greeks]


def rows(option, order, sampling, strike=STRIKE, seeds=range(RUNS)):
    runs = in_parallel(run, [(option, order, strike, sampling, seed) for seed in seeds])
    greeks = torch.tensor(runs, dtype=torch.float64).permute(1, 2, 0)
    for name, exact, figures in zip(("delta", "gamma"), closed_forms(option, strike), greeks):
        estimate, error, low, high = figures
        yield [
            f"{option}'s {name}",
            "Sobol" if sampling == "sobol" else sampling.capitalize(),
            f"{exact:.4g}",
            f"{((low <= exact) & (exact <= high)).double().mean():.2%}",
            f"{(high - low).mean() / 2:.2g}",
            f"{(estimate.mean() - exact) / error.mean():+.2f}",
        ]


def main():
    torch.set_num_threads(1)
    cases = [(*case, sampling) for case in CASES for sampling in ("independent", "sobol")]
    print_table(
        f"95% intervals of `derivatives` over {RUNS} runs, each with a budget of {BUDGET:,}",
        HEADER,
        (row for case in cases for row in rows(*case)),
    )


if __name__ == "__main__":
    main()
