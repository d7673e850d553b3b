"""`sim.scan` beside plain torch and JAX's `scan`: speed, compile time and growth."""

import itertools
import os
import tempfile
import time

import torchsa as sa
from benchmarks.measure import in_fresh_process, median_seconds, peak_megabytes, print_table
from benchmarks.scan_models import MODELS, jax_gradient, looped, scanned

LENGTH, COUNTS, LENGTHS = 100, (64, 1024), (100, 1000, 10_000)


def gradient(objective, n):
    estimator = sa.Pathwise(replications=n, seed=0)
    estimator(objective)
    estimator.calls = 5000  # Far from the next checked call.
    return lambda: estimator(objective).backward()


def first_call(name):
    start = time.perf_counter()
    sa.Pathwise(replications=COUNTS[0])(scanned(name, LENGTH, compile=True)).backward()
    return time.perf_counter() - start


def seconds(name, n):
    theirs, seeds = jax_gradient(name, LENGTH, n), itertools.count()
    fast = {
        "compiled": gradient(scanned(name, LENGTH, True), n),
        "JAX": lambda: theirs(next(seeds)),
    }
    slow = {
        "uncompiled": gradient(scanned(name, LENGTH, False), n),
        "sample": gradient(lambda sim: looped(name, LENGTH, n, sim.sample), n),
        "plain": lambda: looped(name, LENGTH, n).mean().backward(),
    }
    return median_seconds(fast, 15, 20) | median_seconds(slow, 20)


def growth(length):
    work = gradient(scanned("Inventory", LENGTHS[0], True), COUNTS[1])
    estimator = sa.Pathwise(replications=COUNTS[1], seed=0)
    estimator.calls, objective = 5000, scanned("Inventory", length, True)
    before = peak_megabytes(work)
    peak = peak_megabytes(lambda: estimator(objective).backward()) - before
    taken = median_seconds({"": lambda: estimator(objective).backward()}, 7)[""]
    return f"{length:,}", f"{1e3 * taken:.1f}", f"{1e6 * taken / length:.1f}", f"{peak:.0f}"


def main():
    firsts = {name: [in_fresh_process(first_call, name) for _ in range(2)] for name in MODELS}
    times = {(name, n): seconds(name, n) for name in MODELS for n in COUNTS}
    header = ["Compiled", "JAX", "Uncompiled", "Plain torch", "Loop of `sim.sample`"]
    rows = []
    for (name, n), row in times.items():
        cells = (
            f"{1e3 * row[key]:.2f}" for key in ("compiled", "JAX", "uncompiled", "plain", "sample")
        )
        ratios = row["compiled"] / row["JAX"], row["uncompiled"] / row["plain"]
        rows.append([name, f"{n:,}", *cells, *(f"{ratio:.2f}×" for ratio in ratios)])
    print_table(
        f"Milliseconds a gradient, over {LENGTH} steps",
        ["", "Replications", *header, "Compiled / JAX", "Uncompiled / plain"],
        rows,
    )
    rows = []
    for name, both in firsts.items():
        saved = times[name, COUNTS[0]]["uncompiled"] - times[name, COUNTS[0]]["compiled"]
        rows.append(
            [name, *(f"{s:.0f}" for s in both), *(f"{round(s / saved, -1):,.0f}" for s in both)]
        )
    print_table("Compiling", ["", "Cold, s", "Cached, s", "Calls to repay: cold", "Cached"], rows)
    print_table(
        "The compiled inventory, by length",
        ["Steps", "ms", "µs a step", "Added MB"],
        [in_fresh_process(growth, length) for length in LENGTHS],
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
        main()
