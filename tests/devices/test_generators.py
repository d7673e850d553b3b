"""Seeding through torch's own CUDA and MPS modules, with CPU generators in place of theirs."""

import pytest
import torch

from torchsa.core import streams


def draws(generators):
    return torch.stack([torch.rand(4, generator=generator) for generator in generators])


def assert_seeded_and_restored(generators):
    before = [generator.get_state() for generator in generators]
    with streams.seeded_torch(7):
        first = draws(generators)
        assert len(streams.torch_state()) == 1 + len(generators)
    assert all(map(torch.equal, before, (generator.get_state() for generator in generators)))
    draws(generators)
    with streams.seeded_torch(7):
        assert torch.equal(draws(generators), first)
    return first


@pytest.mark.parametrize("current", [0, 2])
def test_each_gpu_gets_a_stream_of_its_own(current, monkeypatch):
    generators = tuple(torch.Generator() for _ in range(3))
    monkeypatch.setattr(torch.cuda, "default_generators", generators)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: current)
    found = assert_seeded_and_restored(generators)
    assert len(found.unique(dim=0)) == 3
    # So a run on one GPU has the same numbers whichever that is.
    assert torch.equal(found[[current]], draws([torch.Generator().manual_seed(7)]))


def test_cuda_is_not_started(monkeypatch):
    generator = torch.Generator().manual_seed(1)
    monkeypatch.setattr(torch.cuda, "default_generators", (generator,))
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: False)
    for name in ("_lazy_init", "_lazy_call"):
        monkeypatch.setattr(torch.cuda, name, lambda *_, **__: pytest.fail("CUDA was started."))
    with streams.seeded_torch(7):
        assert generator.initial_seed() == 1


def test_the_generator_of_mps_is_seeded(monkeypatch):
    generator = torch.Generator()
    monkeypatch.setattr(streams, "ACCELERATORS", [])
    monkeypatch.setattr(streams, "_mps_generators", streams._mps_generators.__wrapped__)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch._C, "_has_mps", True)
    monkeypatch.setattr(torch.mps, "_get_default_mps_generator", lambda: generator)
    assert_seeded_and_restored([generator])
