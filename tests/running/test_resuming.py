"""A checkpoint goes on with the model that saved it, and with no other."""

import datetime
import functools
import os
import sys

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch import distributions as td

import torchsa as sa
from tests.problems import leaf

slow = pytest.mark.slow
CHANGED = "the model has changed since it was saved.*Undo"


def model(x, noise, chance, mean=3.0, scale=1.0, near=0.0, rare=50.0):
    """A residual with a rare branch, in NumPy or torch. `near` matters only around the root."""
    return scale * (x - mean - noise) + near * (abs(x - 3) < 0.7) + rare * (chance < 0.01)


def optimize(file, budget=3000, x=None, edit=None, output=1.0, **options):
    x = leaf(0.0) if x is None else x

    def objective(sim):
        assert 0 <= x <= 5
        noise, chance = (sim.sample(law, (sim.n,)) for law in (td.Normal(0, 1), td.Uniform(0, 1)))
        rest = model(x.detach(), noise, chance, **edit or {}) - model(x.detach(), noise, 1.0)
        return torch.stack([(x - 3 - noise) ** 2 + rest, output * x + noise], 1)

    options = {"seed": 0, "bounds": (0, 5), "limits": [(None, 9)]} | options
    estimator = sa.Pathwise(check=False)
    return sa.optimize(
        objective, [x], budget=budget, estimator=estimator, checkpoint=file, **options
    )


def minimize(file, budget=400, edit=None, output=1.0, **options):
    def fun(x, rng):
        noise, chance = rng.normal(), rng.random()
        rest = model(x[0], noise, chance, **edit or {}) - model(x[0], noise, 1.0)
        return (x[0] - 3 - noise) ** 2 + rest, output * x[0] + noise

    options = {"seed": 0, "limits": [(None, 9)]} | options
    return sa.minimize(fun, [0.0], budget=budget, checkpoint=file, **options)


def find_root(file, budget=600, edit=None, **options):
    def fun(x, rng):
        return model(x, rng.normal(), rng.random(), **edit or {})

    return sa.find_root(fun, [0.0], budget=budget, checkpoint=file, **{"seed": 0} | options)


DOORS = [pytest.param(optimize, marks=slow), pytest.param(minimize, marks=slow), find_root]


def at_once(result):
    return True


@pytest.fixture(scope="module")
def contents(tmp_path_factory):
    """The file of each door's complete run."""

    @functools.cache
    def content(door):
        door(file := tmp_path_factory.mktemp("runs") / "run.pt")
        return file.read_bytes()

    return content


@pytest.fixture
def file(door, contents, tmp_path):
    (tmp_path / "run.pt").write_bytes(contents(door))
    return tmp_path / "run.pt"


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize("edit", [{"mean": 3.01}, {"near": 0.1}, {"rare": 60.0}], ids=str)
def test_an_edited_model_is_refused_and_its_file_is_kept(door, file, edit):
    content = file.read_bytes()
    with pytest.raises(ValueError, match=CHANGED):
        door(file, 10_000, edit=edit)
    assert file.read_bytes() == content


@pytest.mark.parametrize("door", DOORS[:2])
def test_an_edited_output_is_refused_even_when_the_run_is_complete(door, file):
    with pytest.raises(ValueError, match=CHANGED):
        door(file, output=1.01)


@pytest.mark.parametrize("door", DOORS[:1])
def test_a_refusal_leaves_the_parameters(door, file):
    x = leaf(1.25)
    with pytest.raises(ValueError, match=CHANGED):
        optimize(file, x=x, edit={"mean": 3.3})
    with pytest.raises(ValueError, match="bounds"):  # Before any rerun, which would be outside.
        optimize(file, x=x, bounds=(1, 2), edit={"no such option": 0})
    assert x.item() == 1.25 and x.grad is None


@pytest.mark.parametrize("door", DOORS)
def test_rounding_is_no_edit(door, file):
    assert door(file, 10_000, edit={"scale": 1 + 3e-7}, callback=at_once).nfev > 400


@pytest.mark.parametrize("door", DOORS)
def test_a_file_with_no_kept_calls_goes_on_unchecked_and_then_keeps_some(door, file, capsys):
    saved = torch.load(file)
    del saved["witnesses"]
    torch.save(saved, file)
    door(file, 10_000, edit={"mean": 3.3}, callback=at_once)
    assert "an edit would go unseen" in capsys.readouterr().err
    with pytest.raises(ValueError, match=CHANGED):
        door(file, 10_000)


@pytest.mark.parametrize("door", DOORS)
def test_reruns_cost_no_budget_and_change_no_bit(door, tmp_path):
    whole = door(None)
    door(tmp_path / "run.pt", callback=lambda result: result.nfev > whole.nfev / 2)
    np.testing.assert_equal(dict(door(tmp_path / "run.pt", seed=None)), dict(whole))


@slow
def test_another_thread_count_may_draw_other_numbers(tmp_path, monkeypatch, capsys):
    def run(skipped, mean=3.0):
        def fun(x, rng):
            return x - mean + rng.standard_normal(skipped + 1)[-1]

        options = {"budget": 10_000, "seed": 0, "checkpoint": tmp_path / "run.pt"}
        return sa.find_root(fun, [0.0], callback=lambda result: result.nfev > 1000, **options)

    run(0)
    with pytest.raises(ValueError, match=CHANGED):
        run(1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 7)
    with pytest.raises(ValueError, match=CHANGED):
        run(1, mean=9.0)
    run(1)
    assert "another platform" in capsys.readouterr().err
    run(1)
    with pytest.raises(ValueError, match=CHANGED):  # The file is now of this platform.
        run(1, mean=3.01)


def test_a_wrong_path_is_refused_before_any_work(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError):
        sa.minimize(lambda x: pytest.fail("ran"), [0.0], budget=50, checkpoint=tmp_path / "file/a")


def on_rank(rank, folder):
    """Each rank has a folder of its own, as on two machines, and only rank 1 is edited."""
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    dist.init_process_group(
        "gloo", f"file://{folder}/store", datetime.timedelta(seconds=60), world_size=2, rank=rank
    )
    file, whole = folder / str(rank) / "run.pt", optimize(None, 1000)
    optimize(file, 1000, callback=lambda result: result.nfev > 500)
    with pytest.raises(ValueError, match=CHANGED):
        optimize(file, 1000, edit={"mean": 3 + 0.1 * rank})
    np.testing.assert_equal(dict(optimize(file, 1000)), dict(whole))
    assert file.exists() == (rank == 0)
    dist.destroy_process_group()


@slow
def test_ranks_resume_and_refuse_together(tmp_path):
    may_fork = sys.platform == "linux" and not torch.cuda.is_available()  # It saves the imports.
    method = "fork" if may_fork else "spawn"
    torch.multiprocessing.start_processes(on_rank, (tmp_path,), nprocs=2, start_method=method)
