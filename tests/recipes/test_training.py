import os
import re
import socket
import subprocess
import sys

import pytest
import torch

from tests.language_models import save_tiny_gpt2
from tests.scripts import ROOT, load, run_recipe

pytestmark = pytest.mark.slow


def test_forward_only_fine_tuning_lowers_the_held_out_loss(tmp_path):
    from transformers import GPT2LMHeadModel

    manuals = load("recipes/finetune_forward_only.py")["MANUALS"]
    save_tiny_gpt2(tmp_path, [*manuals[" Python"], *manuals[" SciPy"][:99], *[*manuals] * 999])
    before, after = run_recipe(
        "finetune_forward_only",
        *("--model", tmp_path, "--steps", 300, "--lr", 0.003),
        *("--log-dir", tmp_path, "--save", tmp_path / "tuned"),
    )
    assert after < before - 0.05
    tuned, start = (GPT2LMHeadModel.from_pretrained(f) for f in (tmp_path / "tuned", tmp_path))
    assert not torch.equal(tuned.lm_head.weight, start.lm_head.weight)


def test_two_ranks_under_torchrun():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    address = ["--master-addr=127.0.0.1", f"--master-port={port}"]
    output = subprocess.check_output(
        [*launcher, *address, ROOT / "recipes/two_ranks.py", "--steps=200"],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"},
        text=True,
        timeout=200,
    )
    assert "identical: True" in output
    assert float(re.search(r"accuracy (\S+);", output)[1]) > 0.8
