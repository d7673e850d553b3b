"""The stand-in cannot be unregistered, so its tests run in a process of their own."""

import re
import subprocess
import sys

import pytest
import torch

from tests.devices import conftest, stand_in
from tests.scripts import ROOT


@pytest.mark.slow
@pytest.mark.skipif(not stand_in.IS_POSSIBLE, reason=stand_in.WHY_NOT)
def test_the_matrix_passes_on_a_device_without_float64():
    options = ["--stand-in", "-q", "--tb=short", "-p", "no:cacheprovider"]
    command = [sys.executable, "-m", "pytest", "tests/devices", *options]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    assert re.search(r"^\d+ passed(, \d+ warnings?)? in", run.stdout, re.M), run.stdout


@pytest.mark.parametrize("present", ["cuda", "mps", None])
def test_the_real_accelerator_is_found_or_missed_aloud(present, monkeypatch):
    for kind in ("cuda", "mps"):
        monkeypatch.setattr(getattr(torch, kind), "is_available", lambda k=kind: k == present)
    if present:
        assert conftest.real_accelerator() == present
    else:
        with pytest.raises(pytest.UsageError, match="No GPU was found"):
            conftest.real_accelerator()
