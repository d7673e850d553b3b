"""A simulator on one worker and on two, and how busy `minimize` keeps 32."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, wait
from functools import partial

import numpy as np
import torch

import torchsa as sa
from benchmarks.measure import median_seconds, print_table


def simulator(x, rng):
    end = time.process_time() + 0.02
    while time.process_time() < end:
        pass
    return ((x - rng.normal(size=x.shape)) ** 2).sum()


WORKERS, WAITS, BUDGET = 32, (0.25, 1.0), 640


def waiting(seconds, x, rng):
    time.sleep(seconds)  # So that 32 can run side by side on any machine.
    return ((x - rng.normal(size=x.shape)) ** 2).sum()


def search(executor, fun):
    options = {"budget": BUDGET, "parallel": WORKERS, "seed": 0, "progress": False}
    return sa.minimize(fun, np.full(3, 5.0), executor=executor, **options).nfev


def bare_batches(executor, fun):
    for _ in range(5):
        rngs = np.random.default_rng().spawn(WORKERS)
        wait([executor.submit(fun, np.zeros(3), rng) for rng in rngs])
    return 5 * WORKERS


def busy_shares(work, executor):
    for seconds in WAITS:
        start = time.perf_counter()
        calls = work(executor, partial(waiting, seconds))
        yield f"{calls * seconds / WORKERS / (time.perf_counter() - start):.0%}"


def many_workers():
    from distributed import Client

    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with ThreadPoolExecutor(WORKERS) as pool:
        rows = [["`minimize` on threads", *busy_shares(search, pool)]]
    with Client(processes=False, n_workers=1, threads_per_worker=WORKERS, **local) as client:
        rows.append(["`minimize` on Dask", *busy_shares(search, client.get_executor())])
        rows.append(["Bare batches on Dask", *busy_shares(bare_batches, client.get_executor())])
    header = ["", *(f"Calls of {seconds:g} s" for seconds in WAITS)]
    print_table(f"The share of the time that {WORKERS} workers are busy", header, rows)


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
