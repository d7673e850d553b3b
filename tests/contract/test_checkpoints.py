import collections
import copy
import random
import signal
import subprocess
import sys

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

import torchsa as sa
from tests.contract import others
from tests.contract.programs import FIXTURES, LONG_RUN, long_run, portable_draws
from tests.jobs import PAIRINGS, Job, assert_same, take_step, through_a_file
from tests.matrix import ESTIMATOR_NAMES, OPTIMIZERS
from tests.problems import leaf
from tests.scripts import ROOT
from torchsa.saving.checkpoints import FORMAT_VERSION, pack, unpack

PROGRAMS = [sys.executable, "-m", "tests.contract.programs"]
PRESENT = FIXTURES / f"format-{FORMAT_VERSION}"
RELEASED = sorted(set(FIXTURES.glob("*/*.pt")) - set(PRESENT.iterdir()))
every_optimizer = pytest.mark.parametrize("name", OPTIMIZERS)


@pytest.mark.slow
def test_every_job_resumes_bit_for_bit_in_a_new_process(tmp_path):
    dtypes = torch.float32, torch.bfloat16
    jobs = {(name, dtype): Job(name, 0, dtype).train(5) for name in PAIRINGS for dtype in dtypes}
    torch.save({key: job.state_dict() for key, job in jobs.items()}, tmp_path / "in")
    subprocess.run([*PROGRAMS, "resume", tmp_path / "in", tmp_path / "out"], cwd=ROOT, check=True)
    unbroken = {key: job.train(5).state_dict() for key, job in jobs.items()}
    assert_same(torch.load(tmp_path / "out"), unbroken)


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_bits(tmp_path):
    checkpoint, doomed_at = tmp_path / "run.pt", random.Random(0).randrange(5, 40)
    command = [*PROGRAMS, "long_run", checkpoint, "100000"]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as run:
        for line in run.stdout:
            if int(line) == doomed_at:
                run.kill()
    assert run.returncode == -signal.SIGKILL
    steps = torch.load(checkpoint)[0]["steps"] + 10
    long_run(checkpoint, steps)
    assert_same(torch.load(checkpoint), [Job(name).train(steps).state_dict() for name in LONG_RUN])


def test_every_row_has_a_fixture():
    saved = {file.stem for file in PRESENT.iterdir()}
    assert saved >= set(PAIRINGS), "Run python -m tests.contract.programs add_fixtures"


def named(file):
    return "-".join(file.relative_to(FIXTURES).with_suffix("").parts)


def stored_numbers(state):
    """Every number in a state, whatever its field is now called, but for the format's own."""
    if isinstance(state, torch.Tensor) and state.dtype == torch.uint8:
        state = unpack(state)
    if isinstance(state, torch.Tensor | np.ndarray | np.generic):
        state = state.tolist()
    if isinstance(state, dict):
        state = [value for name, value in state.items() if name != "format_version"]
    if isinstance(state, list | tuple | collections.deque):
        return sum(map(stored_numbers, state), collections.Counter())
    return collections.Counter([repr(float(state))] if isinstance(state, int | float) else [])


@pytest.mark.parametrize("file", sorted(PRESENT.glob("*.pt")), ids=named)
def test_a_checkpoint_of_the_present_format_goes_on_alike(file):
    saved = torch.load(file, weights_only=True)
    job = Job(file.stem, seed=1).load_state_dict(saved["checkpoint"])
    assert torch.equal(job.outcome(), saved["outcome"])
    with portable_draws():
        job.train(3)
    # Another processor may round differently, and differences magnify that.
    torch.testing.assert_close(job.outcome(), saved["three_steps_later"], rtol=0, atol=2e-4)


@pytest.mark.parametrize("file", RELEASED, ids=named)
def test_a_released_checkpoint_opens_whole_and_goes_on(file):
    saved = torch.load(file, weights_only=True)
    job = Job(file.stem, seed=1).load_state_dict(saved["checkpoint"])
    if file.stem == "Newton":  # It keeps its answer, which is the second half, and no more.
        assert torch.equal(job.outcome().chunk(2)[1], saved["outcome"].chunk(2)[1])
    else:
        assert torch.equal(job.outcome(), saved["outcome"])
        assert not stored_numbers(saved["checkpoint"]) - stored_numbers(job.state_dict())
    outcome = job.train(1).outcome()
    assert outcome.isfinite().all() and not torch.equal(outcome, saved["outcome"])


@pytest.mark.slow
@pytest.mark.parametrize("file", sorted(FIXTURES.glob("*/others/*imize*.pt")), ids=named)
def test_a_committed_run_goes_on_from_its_answer(file, tmp_path):
    saved, results = torch.load(file, weights_only=True), []
    torch.save(saved["checkpoint"], tmp_path / "run.pt")
    options = {"callback": lambda result: results.append(result) or True}
    if file.stem == "minimize":
        others.minimum_search(tmp_path / "run.pt", **options)
    else:
        others.optimum_search(tmp_path / "run.pt", 8000, file.stem.endswith("limited"), **options)
    assert results[0].nfev > saved["nfev"]
    # Each stored answer is over 2 from the start. The early one still takes long steps.
    reach = 1.5 if file.stem.endswith("early") else 0.4
    assert np.linalg.norm(results[0].x - saved["x"].numpy()) < reach


@pytest.mark.slow
@every_optimizer
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda s: s["param_groups"][0].update(format_version=99), "format_version=99.*Upgrade"),
        (lambda s: s["param_groups"][0].pop("format_version"), "no format_version"),
        (lambda s: s["param_groups"][0].update(kind="Adam"), "saved by Adam"),
        (lambda s: s["param_groups"][0].update(lr=-1.0), "lr=-1"),
        (lambda s: s["param_groups"][0].pop("step"), r"lack \['step'\]"),
        (lambda s: s["param_groups"][0]["params"].pop(), r"groups of \[4"),
        (lambda s: s["state"][4].update(average=torch.ones(7)), r"average.*4 has shape \(7,\)"),
        (lambda s: s["state"][4].pop("average"), "parameter 4 lacks.*average"),
        (lambda s: s.pop("state"), "Invalid state_dict"),
    ],
)
def test_a_wrong_optimizer_state_is_refused_and_changes_nothing(name, spoil, message):
    job, saved = Job(name).train(1), through_a_file(Job(name).train(2).optimizer.state_dict())
    before = copy.deepcopy(job.state_dict())
    spoil(saved)
    with pytest.raises(ValueError, match=message):
        job.optimizer.load_state_dict(saved)
    assert_same(before, job.state_dict())


@pytest.mark.parametrize("name", ESTIMATOR_NAMES)
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda packed: pack(unpack(packed) | {"format_version": 99}), "format_version=99"),
        (lambda packed: pack(unpack(packed) | {"kind": "Other"}), "saved by Other"),
        (lambda packed: pack(unpack(packed) | {"state": {}}), "differ in"),
        (lambda packed: packed.float(), "damaged"),
    ],
)
def test_a_wrong_estimator_state_is_refused_and_changes_nothing(name, spoil, message):
    estimator, saved = Job(name).model.estimator, Job(name).train(1).model.estimator.state_dict()
    before = estimator.state_dict()
    with pytest.raises(ValueError, match=message):
        estimator.load_state_dict({key: spoil(packed) for key, packed in saved.items()})
    assert_same(before, estimator.state_dict())


@every_optimizer
def test_a_checkpoint_from_inside_averaged_resumes_from_the_iterates(name):
    job = Job(name).train(4)
    with job.optimizer.averaged():
        saved = through_a_file(job.state_dict())
    resumed = Job(name, seed=1).load_state_dict(saved)
    assert_same(resumed.train(2).state_dict(), job.train(2).state_dict())

    backwards = Job(name)
    backwards.optimizer.load_state_dict(saved["optimizer"])
    backwards.model.load_state_dict(saved["model"])
    with pytest.raises(RuntimeError, match="Load the model first"):
        backwards.train(1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [*(n for n in OPTIMIZERS if n != "TwoTimescale"), "SPSA", "ScoreFunction-running"]
)
@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_distributed_checkpointing_takes_no_dummy_step_and_resumes(name, tmp_path):
    def gathered(job):
        return dict(zip(("model", "optimizer"), get_state_dict(job.model, job.optimizer)))

    job, resumed = Job(name).train(3), Job(name, seed=1)
    dcp.save(gathered(job), checkpoint_id=tmp_path)
    state = gathered(resumed)
    assert resumed.optimizer.param_groups[0]["step"] == 0
    dcp.load(state, checkpoint_id=tmp_path)
    set_state_dict(
        resumed.model,
        resumed.optimizer,
        model_state_dict=state["model"],
        optim_state_dict=state["optimizer"],
    )
    resumed.steps = 3
    assert torch.equal(resumed.train(2).outcome(), job.train(2).outcome())


class Halving(sa.Constraint):
    def project(self, point):
        return point.clamp(max=0.5)


@pytest.mark.parametrize(
    "constraint",
    [sa.Box([0.0, 0.1], 0.6), sa.Ball(0.5, [0.1, 0.0]), sa.Simplex(), sa.ExpandingBox(), Halving()],
    ids=repr,
)
def test_constraints_are_saved_as_primitives(constraint):
    def advance(theta, optimizer):
        for _ in range(4):
            take_step(optimizer, lambda: -(theta * torch.tensor([1.0, 2.0])).sum())
        return theta, optimizer.state_dict()

    theta = leaf([0.3, 0.3])
    optimizer = sa.RobbinsMonro([theta], lr=0.3, constraint=constraint)
    twin, saved = through_a_file(advance(theta, optimizer))
    resumed = sa.RobbinsMonro([twin], lr=1.0)
    if isinstance(constraint, Halving):
        with pytest.raises(ValueError, match="constraint=Halving"):
            resumed.load_state_dict(saved)
        resumed = sa.RobbinsMonro([twin], lr=1.0, constraint=Halving())
    resumed.load_state_dict(saved)
    assert_same(advance(twin, resumed), advance(theta, optimizer))


def test_simulation_state_keeps_its_types_or_is_refused_by_name():
    theta, seen = leaf(1.0), []
    held = {"a": np.arange(3), 1: (np.float32(2), [None, "x"]), "q": collections.deque([1.5], 4)}

    def objective(sim):
        seen.append(dict(sim.state))
        sim.state.update(held)
        return theta * 1

    estimator, resumed = sa.Pathwise(), sa.Pathwise()
    estimator(objective)
    resumed.load_state_dict(through_a_file(estimator.state_dict()))
    held["clock"] = range(3)
    resumed(objective)
    assert repr(seen[1]) == repr({key: held[key] for key in ("a", 1, "q")})
    with pytest.raises(TypeError, match=r"\['clock'\], of type range"):
        resumed.state_dict()
