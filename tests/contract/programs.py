"""What the tests run in other processes: `python -m tests.contract.programs NAME ARGUMENT...`."""

import copy
import os
import sys
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import torch

from tests.contract.others import OTHERS
from tests.jobs import PAIRINGS, Job

FIXTURES = Path(__file__).parents[1] / "checkpoints"
LONG_RUN = ("SPSA", "ScoreFunction-running", "ZerothOrder")


def resume(source, target):
    """Take every saved job five steps further."""
    outcomes = {}
    for (name, dtype), saved in torch.load(source, weights_only=True).items():
        outcomes[name, dtype] = Job(name, 1, dtype).load_state_dict(saved).train(5).state_dict()
    torch.save(outcomes, target)


def long_run(checkpoint, steps):
    """Train, saving after each step, from the checkpoint if there is one."""
    checkpoint = Path(checkpoint)
    jobs = [Job(name) for name in LONG_RUN]
    if checkpoint.exists():
        for job, saved in zip(jobs, torch.load(checkpoint, weights_only=True)):
            job.load_state_dict(saved)
    while jobs[0].steps < int(steps):
        torch.save([job.train(1).state_dict() for job in jobs], checkpoint.with_suffix(".new"))
        os.replace(checkpoint.with_suffix(".new"), checkpoint)
        print(jobs[0].steps, flush=True)


@contextmanager
def portable_draws():
    """The same dropout and exponential draws on any build of torch. Some use MKL's generator."""

    def dropout(module, inputs):
        chances = torch.full(inputs.shape, 1 - module.p, dtype=torch.float64)
        masks = torch.empty_like(inputs).bernoulli_(chances) / (1 - module.p)
        return inputs * masks if module.training else inputs

    def exponential_(tensor):
        return tensor.copy_(-torch.log1p(-torch.rand(tensor.shape, dtype=torch.float64)))

    with (
        mock.patch.object(torch.nn.Dropout, "forward", dropout),
        mock.patch.object(torch.Tensor, "exponential_", exponential_),
    ):
        yield


@portable_draws()
def add_fixtures():
    """Save a checkpoint for each row that has none in this format. Old ones are never rewritten."""
    from torchsa.saving.checkpoints import FORMAT_VERSION

    folder = FIXTURES / f"format-{FORMAT_VERSION}"
    (folder / "others").mkdir(parents=True, exist_ok=True)
    for name in PAIRINGS:
        if not (file := folder / f"{name}.pt").exists():
            job = Job(name).train(5)
            saved = {"checkpoint": copy.deepcopy(job.state_dict()), "outcome": job.outcome()}
            torch.save(saved | {"three_steps_later": job.train(3).outcome()}, file)
    for name, record in OTHERS.items():
        if not (file := folder / "others" / f"{name}.pt").exists():
            torch.save(record(), file)


if __name__ == "__main__":
    torch.set_num_threads(1)
    globals()[sys.argv[1]](*sys.argv[2:])
