"""A simulator that computes for 20 ms, on one worker and on two."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import torch

import torchsa as sa
from benchmarks.measure import median_seconds, print_table


def simulator(x, rng):
    end = time.process_time() + 0.02
    while time.process_time() < end:
        pass
    return ((x - rng.normal(size=x.shape)) ** 2).sum()


def main():
    context = multiprocessing.get_context("spawn")
    gradients = {}

    def call(name, executor):
        x = torch.ones(4, requires_grad=True)
        model = sa.BlackBox(simulator, x, executor=executor)
        estimator = sa.SPSA([x], replications=4, seed=0)
        return lambda: gradients.update({name: torch.autograd.grad(estimator(model), x)[0]})

    with ProcessPoolExecutor(1, context) as one, ProcessPoolExecutor(2, context) as two:
        executors = {"No executor": None, "1 process": one, "2 processes": two}
        times = median_seconds({name: call(name, pool) for name, pool in executors.items()}, 15)
    print_table(
        "An SPSA call of 8 runs",
        ["", "ms", "Speed beside 1 process", "Same bits"],
        (
            [
                name,
                f"{1e3 * t:.0f}",
                f"{times['1 process'] / t:.2f}×",
                gradients[name].equal(gradients["No executor"]),
            ]
            for name, t in times.items()
        ),
    )


if __name__ == "__main__":
    main()
