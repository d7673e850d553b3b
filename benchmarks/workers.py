"""A simulator on one worker and on two, and how busy `minimize` keeps 32."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import torch

import torchsa as sa
from benchmarks.measure import median_seconds, print_table


def simulator(x, rng):
    end = time.process_time() + 0.02
    while time.process_time() < end:
        pass
    return ((x - rng.normal(size=x.shape)) ** 2).sum()


WORKERS, WAIT, BUDGET = 32, 0.25, 1600


def waiting(x, rng):
    time.sleep(WAIT)  # So that 32 can run side by side on any machine.
    return ((x - rng.normal(size=x.shape)) ** 2).sum()


def busy_share(executor, parallel):
    options = {"budget": BUDGET, "parallel": parallel, "seed": 0, "progress": False}
    start = time.perf_counter()
    result = sa.minimize(waiting, np.full(3, 5.0), executor=executor, **options)
    share = result.nfev * WAIT / WORKERS / (time.perf_counter() - start)
    return f"{share:.0%}", f"{result.x @ result.x:.3f}"


def many_workers():
    from distributed import Client

    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with ThreadPoolExecutor(WORKERS) as pool:
        rows = [[f"Threads, `parallel={n}`", *busy_share(pool, n)] for n in (1, WORKERS)]
    with Client(processes=False, n_workers=1, threads_per_worker=WORKERS, **local) as client:
        rows.append([f"Dask, `parallel={WORKERS}`", *busy_share(client.get_executor(), WORKERS)])
    print_table(f"`minimize` on {WORKERS} workers", ["", "Busy", "Excess cost"], rows)


def two_workers():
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
    two_workers()
    many_workers()
