"""Fit a stochastic epidemic to the common cold on Tristan da Cunha in 1967.

The data are each day's counts of the ill and the recovered, from Shibli, Gooch, Lewis and Tyrrell,
"Common colds on Tristan da Cunha" (1971), as the `pints` package ships them. The model is Reed and
Frost's chain of binomials. One outbreak is one replication, so the errors are those of having seen
only one.
"""

import argparse
from pathlib import Path

import numpy as np
import pints.toy

import torchsa as sa

ISLANDERS, DAYS = 264, 21
NOTICED = 10  # A smaller outbreak would not have been written up.


def summary(ill, recovered):
    days, cases = np.arange(DAYS), ill[-1] + recovered[-1]
    if cases < NOTICED:
        return np.nan
    middle = np.average(days, weights=ill)
    return {
        "cases": cases,
        "log of days ill for each": np.log(ill.sum() / cases),
        "middle day": middle,
        "width in days": np.average((days - middle) ** 2, weights=ill) ** 0.5,
        "peak share": ill.max() / cases,
    }


def outbreak(x, rng):
    healthy = rng.binomial(ISLANDERS - 1, x["susceptible"])
    ill, recovered, crowd = [1], [0], x["susceptible"] * ISLANDERS
    for _ in range(DAYS - 1):
        caught = rng.binomial(healthy, -np.expm1(-x["contacts"] * ill[-1] / crowd))
        mended = rng.binomial(ill[-1], x["recovery"])
        healthy -= caught
        ill.append(ill[-1] + caught - mended)
        recovered.append(recovered[-1] + mended)
    return summary(np.array(ill), np.array(recovered))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budget", type=int, default=20_000, help="outbreaks to simulate")
    parser.add_argument("--seed", type=int, default=0, help="of all the random numbers")
    parser.add_argument("--log-dir", type=Path, default="runs/epidemic", help="for the plot too")
    args = parser.parse_args(argv)

    fit = sa.calibrate(
        outbreak,
        {"contacts": 1.0, "recovery": 0.5, "susceptible": 0.5},  # the first two for each day
        summary(*pints.toy.SIRModel().suggested_values().T),
        bounds={"contacts": (0, None), "recovery": (0, 1), "susceptible": (0.01, 1)},
        budget=args.budget,
        seed=args.seed,
        log_dir=args.log_dir,
    )
    print(fit)
    reproduction = fit.x["contacts"] / fit.x["recovery"]
    slopes = reproduction / np.array([fit.x["contacts"], -fit.x["recovery"], np.inf])
    error = (slopes @ fit.cov @ slopes) ** 0.5
    print(f"The first case would infect {reproduction:.1f} others, with an error of {error:.1f}.")
    fit.plot().savefig(args.log_dir / "fit.png")
    return fit


if __name__ == "__main__":
    main()
