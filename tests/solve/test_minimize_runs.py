"""Long and parallel runs of `minimize`, and the callables that it takes."""

import errno
import functools
import math
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import torchsa as sa
from tests import simulators
from tests.scripts import ROOT
from tests.solve.test_minimize import bowl, solve

KILLED = """
import sys, time
import torchsa as sa
from tests.simulators import bowl

def report(result):
    print(result.nfev, flush=True)
    time.sleep(0.02)

sa.minimize(bowl, [3.0, 1], budget=1000, seed=0, checkpoint=sys.argv[1], callback=report)
"""


@pytest.mark.slow
def test_a_killed_run_ends_with_the_same_bits(tmp_path, capsys):
    file, run = tmp_path / "run.pt", functools.partial(solve, simulators.bowl, [3.0, 1])
    command = [sys.executable, "-c", KILLED, file]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as process:
        for line in process.stdout:
            if int(line) > 600:
                process.kill()
    assert process.returncode == -signal.SIGKILL
    np.testing.assert_equal(dict(run(checkpoint=file, seed=None)), dict(run()))
    assert "Resuming" in (said := capsys.readouterr().err) and "after 0 calls" not in said


def test_a_checkpoint_goes_on_to_a_larger_budget_and_refuses_another_problem(tmp_path):
    file, calls = tmp_path / "run.pt", []
    first = solve(bowl, [0, 0, 0], 100, checkpoint=file)
    with pytest.warns(UserWarning, match="is complete"):
        np.testing.assert_equal(dict(solve(bowl, [0, 0, 0], 100, checkpoint=file)), dict(first))
    content = file.read_bytes()
    others = [{"x0": [0, 1, 0]}, {"x0": [0, 0]}, {"budget": 90}, {"seed": 1}, {"robust": True}]
    for other in [*others, {"parallel": 2}, {"integrality": True}]:
        with pytest.raises(ValueError, match=f"another search, with {next(iter(other))}="):
            solve(bowl, **({"x0": [0, 0, 0], "budget": 100, "checkpoint": file} | other))
        assert file.read_bytes() == content
    longer = solve(lambda x, rng: calls.append(x) or bowl(x, rng), [0, 0, 0], checkpoint=file)
    assert longer.nfev - first.nfev > 850
    assert 0 < len(calls) - (longer.nfev - first.nfev) <= 20  # The reruns, which cost no budget.
    assert longer.success and longer.x == pytest.approx([1, -2, 3], abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 30])
def test_every_batch_but_the_last_fills_the_workers(size):
    search, sizes = sa.AskTell(np.full(size, 3.0), budget=3000, parallel=32, seed=0), []
    while not search.done:
        points, seeds = search.ask()
        sizes.append(len(points))
        search.tell([simulators.bowl(x, np.random.default_rng(s)) for x, s in zip(points, seeds)])
    assert not np.mod(sizes[:-1], 32).any() and 2900 < sum(sizes) <= 3000
    assert np.square(search.result().x).mean() < 0.5


def test_a_parallel_answer_does_not_depend_on_the_executor():
    alone = solve(bowl, [0, 0, 0], 300, parallel=8)
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_equal(
            dict(solve(bowl, [0, 0, 0], 300, parallel=8, executor=pool)), dict(alone)
        )


def own_noise(x):
    return x @ x + np.random.standard_normal()


@pytest.mark.slow
def test_dask_runs_each_of_several_equal_calls():
    from distributed import Client

    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with Client(processes=False, n_workers=1, silence_logs=50, **local) as client:
        assert solve(own_noise, [3.0], 60, executor=client.get_executor()).fun_stderr > 0


def test_any_callable_works():
    def keyword(x, *, rng):
        return x @ x + rng.normal()

    class Compiled:
        __signature__ = "as pybind11 leaves it: none that can be read"

        def __call__(self, x):
            return x @ x

    for fun in (np.cosh, np.linalg.norm, keyword, Compiled(), functools.partial(math.dist, [0])):
        assert solve(fun, [2.0], 200).x == pytest.approx([0], abs=1e-3)


def test_a_generator_with_a_default_is_warned_of():
    with pytest.warns(UserWarning, match="rng has a default"):
        solve(lambda x, rng=None: x @ x, [2.0], 40)


def test_a_start_may_be_a_rounding_error_outside_its_bounds():
    assert solve(np.cosh, np.exp(np.log(0.1)) - 1e-16, 100, bounds=(0.1, 2)).at_bound.all()


def test_any_failure_keeps_the_answer_so_far():
    calls = []
    with pytest.raises(TypeError, match="returned None") as caught:
        solve(
            lambda x, rng: calls.append(x) or (bowl(x, rng) if len(calls) < 400 else None),
            [0, 0, 0],
        )
    assert caught.value.result.x == pytest.approx([1, -2, 3], abs=0.15)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_full_disk_under_log_dir_does_not_lose_the_answer(tmp_path, monkeypatch):
    from tensorboard.summary.writer.record_writer import RecordWriter

    def fill_the_disk(result):
        if result.nfev > 100:
            monkeypatch.setattr(RecordWriter, "write", refuse)

    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.warns(UserWarning, match="No space left"):
        result = solve(bowl, [0, 0, 0], log_dir=tmp_path, callback=fill_the_disk)
    np.testing.assert_equal(dict(result), dict(solve(bowl, [0, 0, 0])))


def test_a_progress_bar_seldom_redraws_in_a_file(capsys):
    from torchsa.running.reporting import progress_bar

    with progress_bar(1000, "call", True) as bar:
        bar.delay = 0
        for _ in range(1000):
            bar.update()
    assert capsys.readouterr().err.count("/1000") == 1


@pytest.mark.slow
@pytest.mark.parametrize(("size", "budget"), [(210, 7000), (1200, 2500)])
def test_hundreds_of_variables_take_random_directions(size, budget):
    result = solve(lambda x, rng: x @ x + rng.normal(), np.ones(size), budget, bounds=(-9, 9))
    assert result.fun < size / 2 and result.nfev <= budget


@pytest.mark.parametrize("budget", [256, 290])
def test_a_function_without_noise_keeps_its_verdicts_calls_from_many_workers(budget):
    result = solve(lambda x: abs(x[0] - 1), [3.0], budget, parallel=32)
    assert result.fun < 0.1 and result.nfev <= budget
