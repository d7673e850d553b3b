"""How often the band in a front door's log holds the true cost of the answer at that point.

Each problem's mean cost is known in closed form. Every logged point before the last counts, over
all seeds; the last is the result's own interval. A second table gives the time that a log adds.
Run `python -m benchmarks.log_bands [seeds] [words of the problems' names]`.
"""

import sys
import tempfile
import time
from unittest import mock

import numpy as np
import torch
from scipy.stats import norm
from torch.distributions import Exponential, Normal

import torchsa as sa


def shortfall(gap):
    """The mean of max(Z - gap, 0) for a standard normal Z."""
    return norm.pdf(gap) - gap * norm.sf(gap)


def noise(sim, *shape):
    return sim.sample(Normal(0.0, 1.0), (sim.n, *shape))


def bowl(x):
    return [((x - 1) ** 2).sum() + len(x)]


def stock(x):
    return [x[0] + 40 * shortfall((x[0] - 100) / 10)]


def limited(x):
    return [*bowl(x), x.sum()]


def optimize(model, start, **options):
    def run(**shared):
        x = torch.tensor(start, requires_grad=True)
        own = {name: value(x) if callable(value) else value for name, value in options.items()}
        sa.optimize(lambda sim: model(sim, x), [x], **{"budget": 30_000} | own, **shared)

    return run


def minimize(fun, start, **options):
    return lambda **shared: sa.minimize(fun, start, **{"budget": 600} | options, **shared)


def torch_bowl(sim, x):
    return (x - 1 - noise(sim, len(x))).square().sum(1)


def torch_stock(sim, x):
    return x[0] + 4 * (100 + 10 * noise(sim) - x[0]).relu()


def numpy_bowl(x, rng):
    return ((x - 1 - rng.normal(size=len(x))) ** 2).sum()


def numpy_stock(x, rng):
    return x[0] + 4 * max(rng.normal(100, 10) - x[0], 0)


def own_noise(x, rng):
    """No two points share any."""
    return ((x - 1) ** 2).sum() + len(x) + rng.normal(size=1 + hash(x[0]) % 97)[-1]


PLANS = [100.0, 104.0, 106.0, 107.0, 108.0, 112.0]
# Each problem's run, and its true cost and outputs at x.
PROBLEMS = {
    "optimize: bowl of 10": (optimize(torch_bowl, [5.0] * 10), bowl),
    "optimize: stock": (optimize(torch_stock, [50.0]), stock),
    "optimize: limit": (
        optimize(
            lambda sim, x: torch.stack([torch_bowl(sim, x), x.sum() + noise(sim)], 1),
            [4.0] * 3,
            limits=[(None, 1)],
        ),
        limited,
    ),
    "optimize: whole stock": (optimize(torch_stock, [50.0], integrality=True), stock),
    "optimize: stock in steps": (
        optimize(lambda sim, x: torch_stock(sim, 5 * (x / 5).floor()), [50.0]),
        lambda x: stock(5 * np.floor(x / 5)),
    ),
    "optimize: SPSA": (optimize(torch_bowl, [5.0] * 3, estimator=lambda x: sa.SPSA([x])), bowl),
    "optimize: CVaR": (
        optimize(
            lambda sim, x: (x[0] - 1) ** 2 + noise(sim),
            [4.0],
            estimator=lambda x: sa.Distortion(sa.Auto(), sa.CVaR(0.9)),
            budget=100_000,
        ),
        lambda x: [(x[0] - 1) ** 2 + norm.pdf(norm.ppf(0.9)) / 0.1],
    ),
    "minimize: bowl of 3": (minimize(numpy_bowl, [5.0] * 3), bowl),
    "minimize: stock": (minimize(numpy_stock, [50.0]), stock),
    "minimize: unshared noise": (minimize(own_noise, [5.0] * 2), bowl),
    "minimize: limit": (
        minimize(
            lambda x, rng: (numpy_bowl(x, rng), x.sum() + rng.normal()),
            [4.0] * 2,
            limits=[(None, 1)],
        ),
        limited,
    ),
    "minimize: rare shortage": (
        minimize(
            lambda x, rng: x[0] + 30 * max(rng.normal(100, 10) - x[0], 0), [50.0], budget=1000
        ),
        lambda x: [x[0] + 300 * shortfall((x[0] - 100) / 10)],
    ),
    "select: stock": (
        lambda **shared: sa.select(numpy_stock, PLANS, budget=2000, **shared),
        stock,
    ),
}
# These were first run once the method was fixed.
HELD_OUT = {
    "optimize: jump, maximised": (
        optimize(lambda sim, x: x[0] * (5 + noise(sim) > x[0]), [2.0], maximize=True),
        lambda x: [x[0] * norm.sf(x[0] - 5)],
    ),
    "optimize: skewed, at a bound": (
        optimize(
            lambda sim, x: (x - sim.sample(Exponential(1.0), (sim.n, 4))).square().sum(1),
            [5.0] * 4,
            bounds=[(2, 9), (0, 9), (0, 9), (0, 9)],
        ),
        bowl,
    ),
    "minimize: kink": (
        minimize(lambda x, rng: np.abs(x - 1).sum() + 0.3 * rng.normal(), [4.0, -3.0]),
        lambda x: [np.abs(x - 1).sum()],
    ),
    "minimize: whole": (minimize(numpy_bowl, [7.0] * 3, integrality=True), bowl),
}
TIMED = "optimize: limit", "minimize: limit", "select: stock"


def logged_bands(run, truth, seed):
    """For each logged point: the true cost and outputs, and the ends of their bands."""
    with mock.patch("torchsa.running.run_log.open_log") as opened:
        opened.return_value.has_failed = False
        run(seed=seed, progress=False, log_dir="unused")
    for call in opened.return_value.write.call_args_list[:-1]:
        figures = call.args[0]
        x = [value for tag, value in figures.items() if tag.startswith("average/")]
        x = x or [PLANS[figures["selection/leader"]]]
        for place, value in enumerate(truth(np.array(x, dtype=float))):
            stem = f"limits/{place - 1}/output_" if place else "cost/"
            if f"{stem}low" in figures:
                yield value, figures[f"{stem}low"], figures[f"{stem}high"]


def added_time(run, seed):
    """The processor's time without a log, and what a log adds to it."""
    times = []
    with tempfile.TemporaryDirectory() as folder:
        for log_dir in (None, folder):
            start = time.process_time()
            run(seed=seed, progress=False, log_dir=log_dir)
            times.append(time.process_time() - start)
    return times[0], times[1] - times[0]


def main(seeds, chosen):
    print("| Problem | Band holds the truth | Band is below it | Median half-width |")
    print("|---|---|---|---|")
    for name, problem in (PROBLEMS | HELD_OUT).items():
        if any(word in name for word in chosen):
            points = [each for seed in range(seeds) for each in logged_bands(*problem, seed)]
            true, low, high = np.reshape(points, (-1, 3)).T
            held, below = np.mean((low <= true) & (true <= high)), np.mean(high < true)
            width = np.median(high - low) / 2
            print(f"| {name} | {held:.0%} | {below:.0%} | {width:.2g} |", flush=True)
    print("\n| Problem | Seconds without a log | Added by a log |\n|---|---|---|")
    for name in TIMED:
        plain, added = np.median([added_time(PROBLEMS[name][0], seed) for seed in range(5)], 0)
        print(f"| {name} | {plain:.2f} | {added:.2f} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10, sys.argv[2:] or [""])
