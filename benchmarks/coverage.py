"""How often 95% intervals cover the optimum. Independent runs are the rows of one parameter."""

from typing import NamedTuple

import torch

import torchsa as sa
from benchmarks.measure import print_table

RUNS, STEPS, BATCH = 1000, 3000, 8
COEFFICIENTS = torch.linspace(0, 1, 5)
CORRELATIONS = 0.7 + 0.3 * torch.eye(3)


def skewed_mean(theta):
    return theta - torch.empty_like(theta).exponential_()


def median(theta):
    return (theta - 1 - torch.randn_like(theta)).sign()


def linear(theta):
    inputs = torch.randn(len(theta), BATCH, 5)
    errors = (inputs * (theta - COEFFICIENTS)[:, None]).sum(2) - torch.randn(len(theta), BATCH)
    return (errors[..., None] * inputs).mean(1)


def correlated(theta):
    inputs = torch.randn(len(theta), BATCH, 3) @ torch.linalg.cholesky(CORRELATIONS).T
    errors = (inputs * (theta - 1)[:, None]).sum(2) - torch.randn(len(theta), BATCH)
    return (errors[..., None] * inputs).mean(1)


def correlated_spread():
    return (CORRELATIONS.inverse().diagonal() / BATCH).sqrt()


def logistic(theta):
    inputs = torch.randn(len(theta), BATCH, 5)
    labels = torch.bernoulli((inputs @ COEFFICIENTS).sigmoid())
    errors = (inputs * theta[:, None]).sum(2).sigmoid() - labels
    return (errors[..., None] * inputs).mean(1)


def logistic_spread():
    inputs = torch.randn(400_000, 5)
    chance = (inputs @ COEFFICIENTS).sigmoid()
    information = inputs.T @ (inputs * (chance * (1 - chance))[:, None]) / len(inputs)
    return (information.inverse().diagonal() / BATCH).sqrt()


# (gradient, the optimum, lr, √n times the best standard error)
PROBLEMS = {
    "Mean of an exponential": (skewed_mean, torch.ones(1), 0.3, lambda: 1.0),
    "Median of a normal": (median, torch.ones(1), 0.3, lambda: (torch.pi / 2) ** 0.5),
    "Linear regression": (linear, COEFFICIENTS, 0.3, lambda: BATCH**-0.5),
    "Logistic regression": (logistic, COEFFICIENTS, 0.5, logistic_spread),
}
# What strains the level: a long memory, the gain's bias, and a mix of speeds.
HARDER = {
    "Logistic, half the gain": (logistic, COEFFICIENTS, 0.25, logistic_spread),
    "Logistic, twice the gain": (logistic, COEFFICIENTS, 1.0, logistic_spread),
    "Linear, 3 inputs correlated 0.7": (correlated, torch.ones(3), 0.2, correlated_spread),
}


def quadratic(correlation, size, shares_noise=True):
    """A gradient whose noise is correlated as the curvature is, as in a regression, or is not."""
    hessian = correlation + (1 - correlation) * torch.eye(size)
    mixing = torch.linalg.cholesky(hessian).T if shares_noise else torch.eye(size)
    return lambda theta: (theta - 1) @ hessian + torch.randn_like(theta) @ mixing


def one_slow(theta):
    return (theta - 1 + torch.randn_like(theta)) * torch.tensor([1.0, 1.0, 1e-3])


# Runs that have not settled on their optimum, which is 1: (gradient, start, lr)
UNSETTLED = {
    "Still on the way": (skewed_mean, [0.0], 1e-3),
    "Steps lost in rounding": (skewed_mean, [1.1], 1e-9),
    "Memory as long as the run": (skewed_mean, [1.0], 2e-3),
    "One slow coordinate beside two fast ones": (one_slow, [1.0] * 3, 0.3),
    "2 inputs correlated 0.99": (quadratic(0.99, 2), [0.0] * 2, 0.2),
    "Curvature correlated 0.99, noise independent": (quadratic(0.99, 2, False), [0.0] * 2, 0.2),
}


def around(optimum, correlation=0.0, shares_noise=True):
    """`quadratic`, with its free minimum at `optimum`."""
    gradient = quadratic(correlation, len(optimum), shares_noise)
    return lambda theta: gradient(theta - torch.tensor(optimum) + 1)


UNIT_BOX = sa.Box(0, 1)
# The noise is 1, and the first iterates scatter by 0.4: (gradient, the optimum, constraint)
BOUNDED = {
    "Pressed hard against a bound": (around([-2.0]), [0.0], UNIT_BOX),
    "Pressed lightly": (around([-0.2]), [0.0], UNIT_BOX),
    "On a bound, with no slope": (around([0.0]), [0.0], UNIT_BOX),
    **{f"{gap} from a bound": (around([gap]), [gap], UNIT_BOX) for gap in (0.02, 0.1, 0.2, 0.4)},
    "Far from a bound": (around([3.0]), [3.0], sa.Box(0, None)),
    "Skewed noise, 0.1 from a bound": (skewed_mean, [1.0], sa.Box(None, 1.1)),
    "Coupled to one near a bound": (around([0.05, 3.0], 0.6), [0.05, 3.0], sa.Box(0, None)),
    "The same, with independent noise": (
        around([0.05, 3.0], 0.6, False),
        [0.05, 3.0],
        sa.Box(0, None),
    ),
    "A small weight of a simplex": (around([0.05, 2.0, 1.95]), [0.05, 2.0, 1.95], sa.Simplex(4.0)),
}


def lognormal_mean(theta):
    return theta - (0.8 * torch.randn_like(theta) - 0.8**2 / 2).exp()


def rare_event(theta):
    return theta - torch.bernoulli(torch.full_like(theta, 0.97))


# These were kept aside until the allowance for a bound was fixed.
BOUNDED_HELD_OUT = {
    "Mean of a lognormal, 0.2 from a bound": (lognormal_mean, [1.0], sa.Box(None, 1.2)),
    "Median, 0.15 from a bound": (median, [1.0], sa.Box(0.85, None)),
    "A chance of 0.97": (rare_event, [0.97], UNIT_BOX),
    "Regression with no negative coefficient": (linear, COEFFICIENTS.tolist(), sa.Box(0, None)),
}


class Coverage(NamedTuple):
    """The first three are taken after `STEPS`. Infinite intervals count in `given` alone."""

    given: float
    fixed: float
    width: float
    stopped: float


def watch(gradient, start, lr, seed, runs=RUNS, constraint=None):
    """Every 20 steps: the steps since the burn-in, each estimate, and its `Verdict`."""
    torch.manual_seed(seed)
    theta = start.repeat(runs, 1).requires_grad_()
    optimizer = sa.RobbinsMonro([theta], lr=lr, average=None, constraint=constraint)
    confidence = sa.Confidence(optimizer)
    step = -confidence.burn_in
    while True:
        for _ in range(20):
            theta.grad = gradient(theta.detach())
            optimizer.step()
        step += 20
        # A verdict has what `within` asks of every coordinate, taken for each alone.
        yield step, confidence.estimate()[0], confidence._verdicts()[0]


def share(mask):
    return mask.double().mean().item()


def coverage(gradient, optimum, lr, spread, seed=0, runs=RUNS):
    """Coverage and relative width after `STEPS`, and coverage when stopped by `within`."""
    torch.manual_seed(seed)
    ideal = 1.96 * spread() / STEPS**0.5
    stopped, covered = torch.zeros(2, runs, len(optimum), dtype=torch.bool)
    for step, estimate, verdict in watch(gradient, torch.zeros_like(optimum), lr, seed, runs):
        assert step < 20 * STEPS, "Some run never stops."
        covers = (estimate - optimum).abs() <= verdict.half_widths
        if step == STEPS:
            given, widths = verdict.half_widths.isfinite(), verdict.half_widths / ideal
            fixed = share(given), share(covers[given]), widths[given].mean().item()
        ready = verdict.stopping_widths <= 2 * ideal
        covered |= ready & ~stopped & covers
        stopped |= ready
        if step >= STEPS and stopped.all():
            return Coverage(*fixed, share(covered))


def false_answers(gradient, start, lr, seed=0, runs=RUNS, steps=STEPS):
    """The shares of runs that end with every interval, and that some tolerance would stop."""
    stopped = torch.zeros(runs, dtype=torch.bool)
    for step, _, verdict in watch(gradient, torch.tensor(start), lr, seed, runs):
        stopped |= verdict.stopping_widths.isfinite().all(1)
        if step >= steps:
            return share(verdict.half_widths.isfinite().all(1)), share(stopped)


def near_bounds(gradient, optimum, constraint, tolerance=0.15, seed=0, runs=RUNS, steps=20_000):
    """The share of runs that stop, their worst coordinate's coverage, and their median steps."""
    optimum = torch.tensor(optimum)
    stops, covered = torch.zeros(runs), torch.zeros(runs, len(optimum), dtype=torch.bool)
    for step, estimate, verdict in watch(gradient, optimum, 0.5, seed, runs, constraint):
        ready = (verdict.stopping_widths <= tolerance).all(1) & (stops == 0)
        covered[ready] = ((estimate - optimum).abs() <= verdict.half_widths)[ready]
        stops[ready] = step
        if stops.all() or step >= steps:
            stopped = stops > 0
            worst = covered[stopped].double().mean(0).min().item()
            return share(stopped), worst, stops[stopped].median().item()


def main():
    torch.set_num_threads(1)
    results = {name: coverage(*problem) for name, problem in (PROBLEMS | HARDER).items()}
    print_table(
        f"95% intervals over {RUNS:,} runs",
        [
            "",
            f"Has an interval at {STEPS:,} steps",
            "Coverage",
            "Width / ideal",
            "Coverage when stopped by `within`",
        ],
        (
            [name, f"{given:.1%}", f"{fixed:.1%}", f"{width:.2f}", f"{stopped:.1%}"]
            for name, (given, fixed, width, stopped) in results.items()
        ),
    )
    print_table(
        f"Runs that have not settled, of {RUNS:,}",
        ["", f"Valid at {STEPS:,} steps", "Stopped by then, at any tolerance"],
        (
            [name, *(f"{found:.1%}" for found in false_answers(*problem))]
            for name, problem in UNSETTLED.items()
        ),
    )
    bounded = {
        name: near_bounds(*problem) for name, problem in (BOUNDED | BOUNDED_HELD_OUT).items()
    }
    print_table(
        f"Stopped by `within(0.15)` under a constraint, of {RUNS:,}",
        ["The optimum", "Stopped by 20,000 steps", "Coverage", "Median steps"],
        (
            [name, f"{stopped:.1%}", f"{covered:.1%}", f"{steps:,.0f}"]
            for name, (stopped, covered, steps) in bounded.items()
        ),
    )


if __name__ == "__main__":
    main()
