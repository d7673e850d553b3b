"""`sim.scan` beside JAX's `scan` and plain torch, on one core; and the tape on two.

Run it again with OMP_WAIT_POLICY=passive for the threads' other figures.
"""

import itertools
import os

import torch

import torchsa as sa
from benchmarks.measure import in_fresh_process, median_seconds, peak_megabytes, print_table
from benchmarks.scan_models import MODELS, jax_gradient, looped, scanned

LENGTH, COUNTS, LENGTHS = 100, (64, 1024, 16_384), (100, 1000, 10_000)
THREADED, THREADED_COUNTS = ("Inventory", "Queue"), (16_384, 131_072)


def gradient(objective, n):
    estimator = sa.Pathwise(replications=n, seed=0)
    estimator(objective)
    estimator.calls = 5000  # Far from the next checked call.
    return lambda: estimator(objective).backward()


def rows_of(name):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})  # JAX takes every core that it sees.
    torch.set_num_threads(1)
    rows = []
    for n in COUNTS:
        theirs, seeds = jax_gradient(name, LENGTH, n), itertools.count()
        fast = {
            "compiled": gradient(scanned(name, LENGTH, True), n),
            "JAX": lambda theirs=theirs, seeds=seeds: theirs(next(seeds)),
        }
        slow = {
            "uncompiled": gradient(scanned(name, LENGTH, False), n),
            "plain": lambda n=n: looped(name, LENGTH, n).mean().backward(),
        }
        times = median_seconds(fast, 7, 10 if n < COUNTS[-1] else 1) | median_seconds(slow, 3)
        cells = (f"{1e3 * seconds:.2f}" for seconds in times.values())
        rows.append([name, f"{n:,}", *cells, f"{times['compiled'] / times['JAX']:.2f}×"])
    return rows


def speedup(name, n):
    work = gradient(scanned(name, LENGTH, True), n)

    def on(threads):
        torch.set_num_threads(threads)
        work()

    times = median_seconds({threads: lambda threads=threads: on(threads) for threads in (1, 2)}, 7)
    return f"{times[1] / times[2]:.2f}×"


def growth(length):
    torch.set_num_threads(1)
    work = gradient(scanned("Inventory", LENGTHS[0], True), COUNTS[1])
    estimator = sa.Pathwise(replications=COUNTS[1], seed=0)
    estimator.calls, objective = 5000, scanned("Inventory", length, True)
    before = peak_megabytes(work)
    peak = peak_megabytes(lambda: estimator(objective).backward()) - before
    taken = median_seconds({"": lambda: estimator(objective).backward()}, 7)[""]
    return f"{length:,}", f"{1e3 * taken:.1f}", f"{1e6 * taken / length:.1f}", f"{peak:.0f}"


def main():
    print_table(
        f"Milliseconds a gradient, over {LENGTH} steps",
        ["", "Replications", "Compiled", "JAX", "Uncompiled", "Plain torch", "Compiled / JAX"],
        (row for name in MODELS for row in in_fresh_process(rows_of, name)),
    )
    rows = ([f"{n:,}", *(speedup(name, n) for name in THREADED)] for n in THREADED_COUNTS)
    print_table("Two threads over one", ["Replications", *THREADED], rows)
    print_table(
        "The compiled inventory, by length",
        ["Steps", "ms", "µs a step", "Added MB"],
        (in_fresh_process(growth, length) for length in LENGTHS),
    )


if __name__ == "__main__":
    main()
