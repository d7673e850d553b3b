"""How often 95% intervals cover the optimum. Independent runs are the rows of one parameter."""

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
# Where the level slips: a long memory, the gain's bias, and a mix of speeds.
HARDER = {
    "Logistic, half the gain": (logistic, COEFFICIENTS, 0.25, logistic_spread),
    "Logistic, twice the gain": (logistic, COEFFICIENTS, 1.0, logistic_spread),
    "Linear, 3 inputs correlated 0.7": (correlated, torch.ones(3), 0.2, correlated_spread),
}


def coverage(gradient, optimum, lr, spread, seed=0):
    """Coverage and relative width after `STEPS`, and coverage when stopped by `within`."""
    torch.manual_seed(seed)
    theta = torch.zeros(RUNS, len(optimum), requires_grad=True)
    optimizer = sa.RobbinsMonro([theta], lr=lr, average=None)
    confidence = sa.Confidence(optimizer)
    ideal = 1.96 * spread() / STEPS**0.5
    stopped, covered = torch.zeros(2, *theta.shape, dtype=torch.bool)
    step, fixed = -confidence.burn_in, None
    while fixed is None or not stopped.all():
        for _ in range(20):
            theta.grad = gradient(theta.detach())
            optimizer.step()
        step += 20
        assert step < 20 * STEPS, "Some run never stops."
        [(low, high)] = confidence.interval()
        covers = (low <= optimum) & (optimum <= high)
        if step == STEPS:
            fixed = covers.double().mean().item(), ((high - low) / 2 / ideal).mean().item()
        # What `within` asks of every coordinate, taken for each alone.
        ready = confidence._stopping_widths()[0] <= 2 * ideal
        covered |= ready & ~stopped & covers
        stopped |= ready
    return *fixed, covered.double().mean().item()


def main():
    torch.set_num_threads(1)
    results = {name: coverage(*problem) for name, problem in (PROBLEMS | HARDER).items()}
    print_table(
        f"95% intervals over {RUNS:,} runs",
        ["", f"Coverage at {STEPS:,} steps", "Width / ideal", "Coverage when stopped by `within`"],
        ([name, f"{a:.1%}", f"{b:.2f}", f"{c:.1%}"] for name, (a, b, c) in results.items()),
    )


if __name__ == "__main__":
    main()
