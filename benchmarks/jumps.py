"""`Auto` on inventories with a fixed charge, beside differences at their best widths."""

import numpy as np
import torch
from torch.distributions import Exponential, Uniform

import torchsa as sa
from benchmarks.estimator_overhead import queue
from benchmarks.measure import median_seconds, print_table
from tests.jumping_models import MODELS, inventory_mean

WIDTHS = (0.125, 0.25, 0.5, 1, 2, 4, 8)
# Each contender gets the count of replications in a call at which it runs a row fastest.
SIZES = (256, 1024, 4096, 16384)
CALLS = 12


def inventories(low, top, summed=True):
    def cost(sim):
        level, total = sim.sample(Uniform(0.0, 60.0), (sim.n, len(low))), 0
        for _ in range(30):
            orders = level < low
            demand = sim.sample(Exponential(0.1), (sim.n, len(low)))
            level = torch.where(orders, top, level) - demand
            total = total + 32 * orders + level.relu() + 9 * (-level).relu()
        return (total.sum(1) if summed else len(low) * total) / 30

    return cost


def quotient(width, other=0.0):
    """The exact mean of a central difference, while the other level is off by ± `other`."""
    low, top = MODELS["inventory"].at
    shifts = [-other, other] if other else [0]

    def mean(low, top):
        return inventory_mean(low, top, step=0.01)

    by_low = np.mean([mean(low + width, top + s) - mean(low - width, top + s) for s in shifts])
    by_top = np.mean([mean(low + s, top + width) - mean(low + s, top - width) for s in shifts])
    return np.array([by_low, by_top]) / (2 * width)


def error_in_a_second(build, count, sizes, calls, mean=None, batch=None):
    """The squared error, summed over coordinates, of the mean of a second's calls.

    The variance is measured. The bias is exact where `mean` gives the estimator's own mean.
    """
    params = [torch.full((count,), at, requires_grad=True) for at in MODELS["inventory"].at]
    objective, truth = inventories(*params, batch is None), np.array(MODELS["inventory"].gradient())

    def gradient(estimator):
        return torch.stack(torch.autograd.grad(estimator(objective, batch=batch), params)).numpy()

    built = {size: build(params, size) for size in sizes}
    times = median_seconds({n: lambda e=e: gradient(e) for n, e in built.items()}, rounds=3)
    size = min(sizes, key=lambda size: times[size] / size)
    calls_a_second = 1 / times[size]
    if mean is None:  # Its kernel narrows as it goes, so each second starts afresh.
        runs = []
        for _ in range(calls):
            estimator = build(params, size)
            runs.append(
                np.mean([gradient(estimator) for _ in range(round(calls_a_second) or 1)], 0)
            )
        squares = np.square(np.array(runs) - truth[:, None]).sum((1, 2)).mean()
        return squares * (round(calls_a_second) or 1) / calls_a_second, size
    variance = np.var([gradient(built[size]) for _ in range(calls)], axis=0, ddof=1).sum()
    return variance / calls_a_second + count * np.square(mean - truth).sum(), size


def best_width(kind, count, sizes, calls):
    """The least error over the widths. The size is chosen at the first, and then kept."""
    errors = {}
    for width in WIDTHS:

        def build(params, size, width=width):
            return kind(params, width, replications=size, check=False)

        mean = quotient(width, other=width if kind is sa.SPSA else 0)
        errors[width], size = error_in_a_second(build, count, sizes, calls, mean)
        sizes = [size]
    width = min(errors, key=errors.get)
    return errors[width], f"width {width:g}, {size:,} replications a call"


def rows(count):
    def build(_, size):
        return sa.Auto(replications=size)

    small = SIZES[:2] if count > 1 else SIZES[1:]
    ours, size = error_in_a_second(build, count, small, 2 * CALLS)
    yield "Auto", f"{ours:.3g}", "1×", f"{size:,} replications a call"
    if count > 1:
        error, size = error_in_a_second(build, count, small, CALLS, batch=count)
        setting = f"{size:,} replications a call"
        yield f"Auto, with `batch={count}`", f"{error:.3g}", f"{error / ours:.3g}×", setting
    # SPSA's noise is mostly its direction's, so it does best with many small calls.
    for kind, sizes, calls in ((sa.FiniteDifference, small, CALLS), (sa.SPSA, [256], 20 * CALLS)):
        error, setting = best_width(kind, count, sizes, calls if count > 1 else 5 * calls)
        yield kind.__name__, f"{error:.3g}", f"{error / ours:.3g}×", setting


def main():
    torch.manual_seed(0)
    torch.set_num_threads(1)
    header = ["", "Mean squared error", "Beside Auto's", "Setting"]
    print_table("20 inventories, 40 parameters, one second", header, rows(20))
    print_table("One inventory, 2 parameters, one second", header, rows(1))
    table = []
    for size in (1024, 16):
        pair = {kind: kind(replications=size) for kind in (sa.Auto, sa.Pathwise)}
        times = median_seconds(
            {k: lambda e=e: e(queue).backward() for k, e in pair.items()}, 100, 3
        )
        ours, plain = (1e3 * seconds for seconds in times.values())
        table.append([f"{size:,}", f"{ours:.2f}", f"{plain:.2f}", f"{ours / plain:.2f}×"])
    print_table(
        "The queue, which has no jump", ["Replications", "Auto, ms", "Pathwise, ms", ""], table
    )


if __name__ == "__main__":
    main()
