"""Two real ranks on gloo. They are started once, and each test reads what they report."""

import datetime
import os

import pytest
import torch
import torch.distributed as dist
from torch import distributions as td
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook
from torch.nn.parallel import DistributedDataParallel

import torchsa as sa
from tests.contract import sharded
from tests.jobs import PAIRINGS, Job, take_step

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("ranks")]
TARGETS = torch.tensor([[1.0, -2.0], [3.0, 0.0]])
POOLED = ("SPSA", "ScoreFunction", "ZerothOrder")


class Location(nn.Module):
    def __init__(self):
        super().__init__()
        self.theta = nn.Parameter(torch.randn(2))

    def forward(self):
        return self.theta * 1


def pooled_run(method, rank):
    torch.manual_seed(100 + rank)
    model, sent, draws, failures = DistributedDataParallel(Location()), [], [], 0
    model.register_comm_hook(None, lambda _, bucket: sent.append(1) or allreduce_hook(None, bucket))
    cls = sa.ZerothOrder if method == "ZerothOrder" else sa.RobbinsMonro
    optimizer = cls(model.parameters(), lr=0.1, average="weighted")
    estimator = {
        "SPSA": sa.SPSA(model, replications=16, seed=0),
        "ScoreFunction": sa.ScoreFunction(replications=16, seed=0),
    }.get(method)

    def cost(sim=None):
        law = td.Normal(model(), 0.5)
        draw = sim.sample(law, (sim.n,)) if sim else law.sample((16,))
        draws.append(torch.rand(()).item())
        poisoned = rank == 1 and step == 7 and method != "ScoreFunction"
        return (draw - TARGETS[rank]).square().sum(1) * (torch.nan if poisoned else 1)

    for step in range(250):  # noqa: B007
        try:
            take_step(
                optimizer, lambda: estimator(lambda sim: cost(sim)) if estimator else cost().mean()
            )
        except sa.SimulationError:
            failures += 1
    with optimizer.averaged():
        answer = model.module.theta.detach().clone()
    return {"answer": answer, "sent": len(sent), "draw": draws[0], "failures": failures}


def jumping_run(rank):
    """The ranks make different counts of replays and pilot runs, through a module with buffers."""
    torch.manual_seed(0)
    location = Location()
    location.register_buffer("unused", torch.zeros(1))
    model, estimator = DistributedDataParallel(location), sa.Auto(replications=4, seed=0)
    optimizer = sa.RobbinsMonro(model.parameters(), lr=0.5)

    def missed(sim):
        return ((sim.sample(td.Normal(model(), 1.0), (sim.n,)) - rank).abs() > 1).sum(1)

    for _ in range(200):
        take_step(optimizer, lambda: estimator(missed))
    with optimizer.averaged():
        return location.theta.detach().clone()


def optimized(rank):
    theta = torch.zeros(2, requires_grad=True)

    def missed(sim):
        return ((sim.sample(td.Normal(theta, 1.0), (sim.n,)) - rank).abs() > 1).float().sum(1)

    return torch.from_numpy(sa.optimize(missed, [theta], budget=10_000, progress=False).x)


def clipped_step(rank):
    """The ranks' slopes are 10 and 30, and their mean is what is clipped."""
    theta = torch.zeros(1, 1, requires_grad=True)
    optimizer = sa.ZerothOrder([theta], lr=1.0, directions=2, max_grad_norm=15.0)
    optimizer.step(lambda: (10 + 20 * rank) * theta)
    return optimizer.stats["grad_norm"], theta.item()


def work(rank, folder):
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    dist.init_process_group(
        "gloo", f"file://{folder}/store", datetime.timedelta(seconds=60), world_size=2, rank=rank
    )
    report = {f"pooled {method}": pooled_run(method, rank) for method in POOLED}
    for name in PAIRINGS:
        job = Job(name, seed=rank)
        report[name] = job.train(4, DistributedDataParallel(job.model), rank).outcome()
        report[f"thresholds {name}"] = getattr(job.model.estimator, "thresholds", None)
    report["jumps"], report["optimized"] = jumping_run(rank), optimized(rank)
    report["clipped"], report["sharded"] = clipped_step(rank), sharded.sharded_report(rank)
    tracker = sa.QuantileTracker([0.25, 0.75])
    tracker.update(rank + torch.linspace(0, 1, 100 + rank))
    report["quantiles"] = tracker.quantiles
    with sa.Monitor(folder / "log", job.optimizer) as monitor:
        report["writes"] = monitor.writer is not None
    torch.save(report, folder / f"{rank}.pt")
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    torch.multiprocessing.spawn(work, (folder,), nprocs=2)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@pytest.mark.parametrize("name", PAIRINGS)
def test_ranks_stay_identical_and_each_one_counts(reports, name):
    assert torch.equal(reports[0][name], reports[1][name])
    assert not torch.equal(reports[0][name], Job(name).train(4).outcome())


@pytest.mark.parametrize("method", POOLED)
def test_ranks_end_equal_at_the_pooled_optimum(reports, method):
    first, second = (report[f"pooled {method}"] for report in reports)
    assert torch.equal(first["answer"], second["answer"])
    torch.testing.assert_close(first["answer"], TARGETS.mean(0), atol=0.06, rtol=0)
    assert first["draw"] != second["draw"]
    perturbs = method != "ScoreFunction"
    assert (first["sent"] == 0) == perturbs
    assert first["failures"] == second["failures"] == perturbs


@pytest.mark.parametrize("name", ["Distortion", "Quantile", "Quantile-SPSA", "QuantileBoosted"])
def test_ranks_hold_the_same_thresholds(reports, name):
    assert torch.equal(*(report[f"thresholds {name}"] for report in reports))


@pytest.mark.parametrize("run", ["jumps", "optimized"])
def test_ranks_that_replay_different_jumps_stay_identical(reports, run):
    assert torch.equal(reports[0][run], reports[1][run])
    assert reports[0][run].tolist() == pytest.approx([0.5, 0.5], abs=0.25)


def test_ranks_clip_their_pooled_estimate(reports):
    assert reports[0]["clipped"] == reports[1]["clipped"] == pytest.approx((20, -15))


@pytest.mark.parametrize("name", sharded.STEPPING)
def test_sharded_parameters_step_average_and_resume_as_whole_ones_do(reports, name):
    if name == "RobbinsMonro" and not reports[0]["sharded"]["averages_gradients"]:
        pytest.skip("This torch's Gloo doubles the gradient, which only a scaled step ignores.")
    for report in reports:
        in_shards, whole = report["sharded"][name]
        torch.testing.assert_close(in_shards, whole)
        assert len(whole) == 7 and not torch.allclose(whole[1], whole[2], atol=1e-3)


def test_state_follows_parameters_that_are_replaced_by_their_shards(reports):
    assert reports[0]["sharded"]["replaced"] == [(4, [True] * 4)] * 2


@pytest.mark.parametrize("name", sharded.REFUSING)
def test_a_method_that_needs_whole_tensors_refuses_shards_by_name(reports, name):
    for report in reports:
        assert f"fully_shard (FSDP2) or held as DTensors: {name} " in report["sharded"][name]


def test_a_module_that_is_sharded_later_is_refused_at_the_call(reports):
    for report in reports:
        message, evaluations = report["sharded"]["late"]
        assert "fully_shard" in message and evaluations == 0


def test_whole_tensors_train_beside_a_frozen_sharded_model(reports):
    for report in reports:
        torch.testing.assert_close(*report["sharded"]["prompts"])
        assert report["sharded"]["prompts"][0].all()


def test_a_tracker_pools_the_ranks_values(reports):
    for report in reports:
        assert report["quantiles"].tolist() == pytest.approx([0.5, 1.5], abs=0.02)


def test_only_rank_zero_logs(reports):
    assert [report["writes"] for report in reports] == [True, False]
