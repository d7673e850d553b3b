"""The time that tracking adds to a step, and a mean–CVaR portfolio beside its linear programme."""

import time

import torch

import torchsa as sa
from benchmarks.measure import median_seconds, print_table
from recipes.cvar_portfolio import by_linear_programme, by_sampling, resampled_losses, risk
from tests.problems import queue


def overhead(build, wrap):
    theta = torch.tensor(0.5, requires_grad=True)
    optimizer, objective = sa.RobbinsMonro([theta], lr=0.0), queue(theta)

    def stepper(estimator):
        def step():
            optimizer.zero_grad()
            estimator(objective).backward()
            optimizer.step()

        return step

    contenders = {"alone": stepper(build(theta)), "wrapped": stepper(wrap(build(theta), theta))}
    alone, wrapped = median_seconds(contenders, rounds=40, calls=5).values()
    return f"{1e3 * alone:.2f}", f"{1e3 * wrapped:.2f}", f"{wrapped / alone:.2f}×"


def portfolio(scenarios):
    _, losses = resampled_losses(scenarios, seed=0)
    by_sampling(losses, steps=2)  # Imports are not counted.
    seconds, risks = [], []
    for solve in (by_sampling, by_linear_programme):
        start = time.perf_counter()
        weights = solve(losses)
        seconds.append(time.perf_counter() - start)
        risks.append(risk(losses, weights))
    speed, excess = seconds[1] / seconds[0], risks[0] / risks[1] - 1
    return f"{scenarios:,}", *(f"{s:.2f}" for s in seconds), f"{speed:.1f}×", f"{excess:.3%}"


def main():
    inner = {
        "Pathwise": lambda _: sa.Pathwise(replications=1024),
        "ScoreFunction": lambda _: sa.ScoreFunction(replications=1024),
        "SPSA": lambda theta: sa.SPSA([theta], replications=1024),
    }
    outer = {
        "QuantileBoosted, 128": lambda e, _: sa.QuantileBoosted(e, 128),
        "Distortion, u², 128": lambda e, _: sa.Distortion(e, lambda u: u**2, trackers=128),
        "Quantile": lambda e, theta: sa.Quantile(e, [theta], 0.9),
    }
    print_table(
        "A step on the queue of 100 customers, with 1,024 replications",
        ["", "Alone, ms", "Wrapped, ms", "Ratio"],
        (
            [f"{name} over {base}", *overhead(inner[base], outer[name])]
            for name in outer
            for base in inner
            if not (name.startswith("QuantileBoosted") and base == "Pathwise")
        ),
    )
    print_table(
        "The mean–CVaR portfolio",
        ["Scenarios", "Ours, s", "HiGHS, s", "Our speed", "Our excess risk"],
        map(portfolio, (10_000, 50_000, 200_000)),
    )


if __name__ == "__main__":
    main()
