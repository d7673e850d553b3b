import multiprocessing
import re
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import torch

import torchsa as sa
from tests import simulators
from tests.problems import assert_estimates, gradients, leaf


def process_pool():
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))


@pytest.fixture(params=["processes", "dask"])
def executor(request):
    if request.param == "processes":
        with process_pool() as pool:
            yield pool
        return
    import dask
    from dask.distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(host="127.0.0.1", silence_logs=50, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client.get_executor()


@pytest.mark.slow
def test_workers_give_the_same_bits_and_their_failures_lose_nothing(executor):
    x = leaf([1.0, -2.0])
    serial, parallel = (sa.SPSA([x], replications=3, seed=0) for _ in range(2))
    for fun in (simulators.spawning, simulators.spawning_by_name):
        (found,) = gradients(parallel, sa.BlackBox(fun, x, executor=executor), x, 1)
        assert torch.equal(found, *gradients(serial, sa.BlackBox(fun, x), x, 1))
    for failing in (simulators.raising, simulators.not_a_number, simulators.dying):
        with pytest.raises(
            sa.SimulationError, match=r"failed at x=\[[01]\.\d+, -[12]\.\d+\] with seed=\d+"
        ):
            parallel(sa.BlackBox(failing, x, executor=executor))
        model = sa.BlackBox(simulators.bowl, x, executor=executor)
        with process_pool() as spare:
            if failing is simulators.dying and isinstance(executor, ProcessPoolExecutor):
                model.executor = spare
            found = gradients(parallel, model, x, 2)
        expected = gradients(serial, sa.BlackBox(simulators.bowl, x), x, 2)
        assert torch.equal(torch.stack(found), torch.stack(expected))


def test_all_the_runs_of_a_call_are_out_at_once():
    x, meeting = leaf([1.0, 2.0]), threading.Barrier(12, timeout=20)

    def waits_for_the_rest(x):
        meeting.wait()
        return x.sum()

    with ThreadPoolExecutor(12) as pool:
        model = sa.BlackBox(waits_for_the_rest, x, executor=pool)
        (slope,) = gradients(sa.FiniteDifference([x], replications=3), model, x, 1)
    assert slope.tolist() == pytest.approx([1, 1])


@pytest.mark.slow
def test_replications_are_independent_and_the_gradient_is_right():
    x = leaf([1.0, -2.0])
    estimator, model = (
        sa.FiniteDifference([x], replications=100, seed=0),
        sa.BlackBox(simulators.bowl, x),
    )
    assert len(estimator.simulate(model).costs.unique()) == 400
    assert_estimates(gradients(estimator, model, x, 30), [2.0, -4.0])


def test_a_subprocess_with_vector_costs_inside_a_larger_objective():
    def program(x, rng):
        code = f"print({float(x)} ** 2, {rng.integers(9)})"
        return np.array(subprocess.check_output([sys.executable, "-c", code]).split(), dtype=float)

    x = leaf(3.0)
    model = sa.BlackBox(program, x)
    sa.SPSA([x])(lambda sim: model(sim) + x).sum().backward()
    assert x.grad.item() == pytest.approx(8, abs=1e-3)


def test_the_seed_in_an_error_repeats_the_run():
    def fragile(x, rng):
        raise RuntimeError(rng.random())

    x = leaf(1.0)
    with pytest.raises(sa.SimulationError) as caught:
        sa.SPSA([x])(sa.BlackBox(fragile, x))
    seed = int(re.search(r"seed=(\d+)", str(caught.value))[1])
    assert caught.value.__cause__.args == (np.random.default_rng(seed).random(),)


def test_an_estimator_that_would_miss_x_is_refused():
    x = leaf(1.0)
    for estimator in (sa.Pathwise(), sa.SPSA([leaf(0.0)])):
        with pytest.raises(ValueError, match=r"Use SPSA\(\[x\]\)"):
            estimator(sa.BlackBox(simulators.bowl, x))
