"""The value, delta, vega and gamma of a digital and a barrier option, beside their closed forms.

The digital pays 1 if the price ends above the strike. The barrier option is a call that is void
if the price ever reaches the barrier. Both payoffs jump, so autograd gets their Greeks wrong.

The barrier is watched continuously. A path's maximum is drawn from the Brownian bridge between its
two ends, so there is no grid of dates, and Black and Scholes' closed form is exact for this model.
"""

import argparse
import math
from functools import partial

import torch
from torch.distributions import Exponential, Normal
from torch.special import ndtr

import torchsa as sa


def log_growth(sim, volatility, args):
    noise = sim.sample(Normal(0.0, 1.0), (sim.n,))
    return (args.rate - volatility**2 / 2) * args.years + volatility * args.years**0.5 * noise


def digital(sim, spot, volatility, args):
    price = spot * log_growth(sim, volatility, args).exp()
    return discount(args) * (price > args.strike)


def barrier(sim, spot, volatility, args):
    end = log_growth(sim, volatility, args)
    # A bridge from 0 to `end` passes m with the chance exp(-2 m (m - end) / variance). Invert that.
    draw = sim.sample(Exponential(1.0), (sim.n,))
    highest = (end + (end**2 + 2 * volatility**2 * args.years * draw).sqrt()) / 2
    survives = spot * highest.exp() < args.barrier
    return discount(args) * survives * (spot * end.exp() - args.strike).relu()


def discount(args):
    return math.exp(-args.rate * args.years)


def d2(spot, level, volatility, args):
    """The normal score of the chance that the price ends above `level`."""
    drift = (args.rate - volatility**2 / 2) * args.years
    return ((spot / level).log() + drift) / (volatility * args.years**0.5)


def exact_digital(spot, volatility, args):
    return discount(args) * ndtr(d2(spot, args.strike, volatility, args))


def exact_barrier(spot, volatility, args):
    def above(start, level):  # a call that pays only if the price ends above `level`
        score = d2(start, level, volatility, args)
        received = start * ndtr(score + volatility * args.years**0.5)
        return received - args.strike * discount(args) * ndtr(score)

    def between(start):
        return above(start, args.strike) - above(start, args.barrier)

    # The paths that touch the barrier and come back mirror those that start beyond it.
    weight = (args.barrier / spot) ** (2 * args.rate / volatility**2 - 1)
    return between(spot) - weight * between(args.barrier**2 / spot)


def exact_greeks(formula, args):
    """A closed form is smooth, so autograd is right about it."""
    point = torch.tensor([args.spot, args.volatility], dtype=torch.float64, requires_grad=True)
    value = formula(*point, args)
    delta, vega = torch.autograd.grad(value, point, create_graph=True)[0]
    gamma = torch.autograd.grad(delta, point)[0][0]
    return value, delta, vega, gamma


OPTIONS = {"digital": (digital, exact_digital), "barrier": (barrier, exact_barrier)}
GREEKS = ("value", "delta", "vega", "gamma")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spot", type=float, default=100.0, help="today's price")
    parser.add_argument("--strike", type=float, default=90.0, help="of both options")
    parser.add_argument("--barrier", type=float, default=125.0, help="above the spot and strike")
    parser.add_argument("--volatility", type=float, default=0.2, help="over a year")
    parser.add_argument("--rate", type=float, default=0.03, help="of interest, for a year")
    parser.add_argument("--years", type=float, default=1.0, help="until expiry")
    parser.add_argument("--budget", type=int, default=4_000_000, help="replications an option")
    parser.add_argument(
        "--sampling", choices=["independent", "sobol"], default="independent", help="of the draws"
    )
    parser.add_argument("--seed", type=int, default=0, help="of all the random numbers")
    args = parser.parse_args(argv)
    if min(args.spot, args.strike, args.volatility, args.years) <= 0:
        parser.error("the spot, strike, volatility and years must be positive")
    if args.barrier <= max(args.spot, args.strike):
        parser.error("the barrier must be above the spot and the strike, or the option never pays")

    spot = torch.tensor(args.spot, requires_grad=True)
    volatility = torch.tensor(args.volatility, requires_grad=True)
    results = {}
    for option, (payoff, formula) in OPTIONS.items():
        result = sa.derivatives(
            partial(payoff, spot=spot, volatility=volatility, args=args),
            [spot, volatility],
            budget=args.budget,
            estimator=sa.Auto(sampling=args.sampling),
            order=2,
            seed=args.seed,
        )
        estimates = result.value, *result.gradient, result.hessian[0, 0]
        errors = result.value_stderr, *result.gradient_stderr, result.hessian_stderr[0, 0]
        print(f"\n{option:8}{'estimate':>12}{'standard error':>16}{'closed form':>13}")
        for greek, *figures in zip(GREEKS, estimates, errors, exact_greeks(formula, args)):
            results[option, greek] = estimate, error, exact = [each.item() for each in figures]
            print(f"{greek:8}{estimate:12.5g}{error:16.2g}{exact:13.5g}")
    return results


if __name__ == "__main__":
    main()
