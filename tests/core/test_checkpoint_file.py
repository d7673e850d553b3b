"""A checkpoint is called damaged only if it is, and is written where a link points."""

import contextlib
from pathlib import Path

import pytest
import torch

import torchsa as sa
from torchsa.saving.checkpoint_file import CheckpointFile


@pytest.fixture
def file(tmp_path):
    found = CheckpointFile(tmp_path / "run.pt")
    found.write(lambda: {"x": torch.ones(2000)})
    return found


@pytest.mark.parametrize(
    ("owner", "name", "error"),
    [
        (Path, "read_bytes", PermissionError(13, "Permission denied")),
        (torch, "load", OSError(5, "Input/output error")),
        (torch, "load", MemoryError()),
        (torch, "load", RuntimeError("DefaultCPUAllocator: can't allocate memory")),
    ],
)
def test_a_fault_of_the_machine_is_not_called_damage(file, monkeypatch, owner, name, error):
    def fail(*_, **__):
        raise error

    estimator = sa.Pathwise(seed=0)
    monkeypatch.setattr(owner, name, fail)
    with pytest.raises(type(error), match=r"Cannot read checkpoint=.*run\.pt.*try again"):
        file.read()
    with pytest.raises(type(error)) if owner is torch else contextlib.nullcontext():
        estimator.load_state_dict(estimator.state_dict())


def test_a_file_that_is_cut_anywhere_is_called_damaged(file):
    content = file.path.read_bytes()
    for length in range(0, len(content), 331):
        file.path.write_bytes(content[:length])
        with pytest.raises(ValueError, match="damaged"):
            file.read()


def test_a_chain_of_links_is_followed_and_kept(tmp_path):
    first, second, target = tmp_path / "run.pt", tmp_path / "next.pt", tmp_path / "disk/run.pt"
    first.symlink_to("next.pt")
    second.symlink_to("disk/run.pt")
    file = CheckpointFile(first)
    assert file.read() is None
    file.check_writable()
    for step in range(2):
        file.write({"step": step}.copy)
        assert file.read() == torch.load(target) == {"step": step}
    assert first.is_symlink() and second.is_symlink()


@pytest.mark.slow
def test_torchs_mmap_setting_does_no_harm(file):
    config = pytest.importorskip("torch.utils.serialization").config
    x = torch.ones(1, requires_grad=True)
    estimator = sa.Pathwise(replications=8, seed=0)
    optimizer = sa.Newton([x])
    noise = torch.distributions.Normal(0.0, 1.0)

    def closure():
        loss = estimator(lambda sim: (x + sim.sample(noise, (sim.n,))).square())
        loss.backward()
        return loss

    optimizer.step(closure)
    with config.patch({"load.mmap": True}):
        assert file.read()["x"].sum() == 2000
        for part in estimator, optimizer:
            part.load_state_dict(part.state_dict())
