"""`Monitor` on two real ranks, beside the same run in one process."""

import datetime
import os
import time
import warnings
from contextlib import nullcontext
from functools import partial

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

import torchsa as sa
from tests.contract.sharded import INPUTS, averages_gradients, shard
from tests.events import read_curves

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("monitor-ranks")]
CONSTRAINTS = {"box": sa.Box(-0.4, 0.4), "ball": sa.Ball(0.5), "replicas": None}


def can_run(name):
    """Torch 2.6's Gloo cannot average the gradients of replicas."""
    return name != "replicas" or torch.__version__ >= "2.7"


def network():
    """Few enough weights to plot. Three rows shard unevenly, and one leaves rank 1 nothing."""
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 3, bias=False), nn.Tanh(), nn.Linear(3, 1))


def watched(model, name, folder):
    offset = torch.zeros(2, requires_grad=True)  # A group may hold both kinds of tensor.
    optimizer = sa.AveragedAdamW([*model.parameters(), offset], 0.05, constraint=CONSTRAINTS[name])

    def loss():
        return (model(INPUTS) + offset - INPUTS[:, :2]).square().mean()

    with sa.Monitor(folder, optimizer, every=4, validate=loss, validate_every=6) as monitor:
        for _ in range(21):
            optimizer.zero_grad()
            loss().backward()
            optimizer.step()
    return [list(reading[1:]) for reading in monitor._course.recent]


def trained(wrap, rank, folder=None, **options):
    """The ranks differ in their data and their clocks, and rank 1 fails once after its pass."""
    torch.manual_seed(0)
    model = wrap(nn.Sequential(nn.Linear(3, 5), nn.BatchNorm1d(5), nn.Linear(5, 1)))
    optimizer, calls = sa.AveragedAdamW(model.parameters(), 0.05), []

    def validate():
        calls.append(model.eval()(INPUTS).mean())
        time.sleep(0.001 * rank)
        return None if rank and len(calls) == 1 else calls[-1]

    watch = partial(sa.Monitor, folder, optimizer, every=2, validate=validate, **options)
    with watch() if folder else nullcontext(), warnings.catch_warnings(action="ignore"):
        for _ in range(7):
            optimizer.zero_grad()
            model(INPUTS + rank).square().mean().backward()
            optimizer.step()
    return [*model.buffers(), model(INPUTS).detach()], len(calls)


def work(rank, folder):
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    dist.init_process_group(
        "gloo", f"file://{folder}/store", datetime.timedelta(seconds=60), world_size=2, rank=rank
    )
    for method in ("record_event", "wait_event"):  # Torch 2.6 leaves them out.
        if not hasattr(torch.cpu.Stream, method):
            setattr(torch.cpu.Stream, method, lambda *_: None)
    report = {"averages_gradients": averages_gradients()}
    for name in filter(can_run, CONSTRAINTS):
        model = network()
        if name == "replicas":
            mesh = init_device_mesh("cpu", (2, 1), mesh_dim_names=("replicas", "shards"))
            fully_shard(model, mesh=mesh)
        report[name] = watched(model if name == "replicas" else shard(model), name, folder / name)
    for name, wrap in {"DDP": DistributedDataParallel, "FSDP2": shard}.items():
        report[name] = [
            trained(wrap, rank),
            trained(wrap, rank, folder / name),
            trained(wrap, rank, folder / f"{name}-often", validate_every=1),
        ]
    torch.save(report, folder / f"{rank}.pt")
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    torch.multiprocessing.spawn(work, (folder,), nprocs=2)
    return folder


@pytest.mark.parametrize("name", list(filter(can_run, CONSTRAINTS)))
def test_every_figure_of_a_sharded_model_is_the_whole_models(folder, name, tmp_path):
    report = torch.load(folder / "0.pt")
    if not report["averages_gradients"]:
        pytest.skip("This torch's Gloo doubles the gradient.")
    readings, curves = watched(network(), name, tmp_path), read_curves(tmp_path)
    assert {"gradient/cosine", "validation/average", "average/0/8"} <= curves.keys()
    torch.testing.assert_close(read_curves(folder / name), curves, atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(report[name], readings, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("name", ["DDP", "FSDP2"])
def test_ranks_validate_together_and_train_as_without(folder, name):
    runs = [torch.load(folder / f"{rank}.pt")[name] for rank in range(2)]
    for (plain, _), *others in runs:
        for state, calls in others:
            torch.testing.assert_close(state, plain, rtol=0, atol=0)
            assert calls >= 2
    assert runs[0][1][1] == runs[1][1][1]
