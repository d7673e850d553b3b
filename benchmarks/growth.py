"""How time and memory grow at ten times a usual size, and the cost of importing the package."""

import statistics
import subprocess
import sys

import numpy as np
import torch
from torch.distributions import Bernoulli, Normal

import torchsa as sa
from benchmarks.measure import in_fresh_process, median_seconds, peak_megabytes, print_table


def differences(size):
    theta = torch.ones(size, requires_grad=True)
    estimator = sa.FiniteDifference([theta])
    return lambda: estimator(lambda: theta.square().sum()).backward()


def replays(size):
    logits, estimator = torch.zeros(size, requires_grad=True), sa.MeasureValued(replications=8)
    return lambda: estimator(
        lambda sim: sim.sample(Bernoulli(logits=logits), (sim.n,)).sum(1) ** 2
    ).backward()


def reuse(size):
    theta, estimator = (
        torch.zeros(50, requires_grad=True),
        sa.ImportanceReuse(size, replications=64),
    )

    def call():
        estimator(
            lambda sim: sim.once(
                lambda x: x.square().sum(1), sim.sample(Normal(theta, 1), (sim.n,))
            )
        ).backward()

    for _ in range(size):
        call()
    return call


def tracker(size):
    quantiles = sa.QuantileTracker(size)
    return lambda: [quantiles.update(torch.randn(1024)) for _ in range(100)]


def confidence(size):
    theta = torch.zeros(size, requires_grad=True)
    theta.grad, optimizer = torch.ones(size), sa.RobbinsMonro([theta], 0.1)
    sa.Confidence(optimizer, burn_in=0)
    return optimizer.step


def minimize(size):
    return lambda: sa.minimize(
        lambda x, rng: x @ x + rng.random(),
        np.ones(size),
        budget=200 * size,
        progress=False,
        seed=0,
    )


def find_root(size):
    return lambda: sa.find_root(
        lambda x, rng: x + rng.normal(size=size),
        np.ones(size),
        budget=400 * size,
        progress=False,
        seed=0,
    )


# (a function of the size that returns the work, the usual size, the growth that the job needs)
CASES = {
    "`FiniteDifference`, coordinates": (differences, 100, "10–100×: d runs of size d"),
    "`MeasureValued`, draws": (replays, 200, "100×: d replays of size d"),
    "`ImportanceReuse`, window": (reuse, 30, "10×"),
    "`QuantileTracker`, levels": (tracker, 128, "10×"),
    "`Confidence`, parameters": (confidence, 300_000, "10×"),
    "`minimize`, variables": (minimize, 20, "10–100×: 200d calls of size d"),
    "`find_root`, variables": (find_root, 10, "10–100×: 400d calls of size d"),
}


def measure(name):
    build, usual, needed = CASES[name]
    build(3)()  # Imports are not counted.
    cells = []
    for size in (usual, 10 * usual):
        before, made = peak_megabytes(lambda: None), []
        peak = peak_megabytes(lambda size=size, made=made: made.append(build(size)) or made[0]())
        cells.append((median_seconds({"": made[0]}, rounds=3)[""], max(peak - before, 0)))
    shown = (f"{1e3 * seconds:.1f} ms, {memory:.0f} MB" for seconds, memory in cells)
    return name, f"{usual:,}", *shown, f"{cells[1][0] / cells[0][0]:.0f}×", needed


def import_share():
    script = (
        "from time import perf_counter as now; a = now(); import torch; b = now(); "
        "import torchsa; print((now() - b) / (b - a))"
    )
    runs = (subprocess.check_output([sys.executable, "-c", script]) for _ in range(9))
    return statistics.median(map(float, runs))


if __name__ == "__main__":
    print_table(
        "Time and added peak memory",
        ["", "Usual size", "At that size", "At ten times", "Time grows", "The job needs"],
        (in_fresh_process(measure, name) for name in CASES),
    )
    print(f"\n`import torchsa` adds {import_share():.1%} to the time of `import torch`.")
