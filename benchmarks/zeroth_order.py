"""A forward-only step on a GPT-2 of 50M parameters: time, peak memory and count of operations."""

import os
from functools import partial
from unittest import mock

import torch
from transformers import GPT2Config, GPT2LMHeadModel

import torchsa as sa
from benchmarks.measure import in_fresh_process, median_seconds, peak_megabytes, print_table
from torchsa.core.torch_internals import TorchDispatchMode
from torchsa.feasible import directions

RATE, PERTURBATION = 1e-6, 1e-3
DTYPES = torch.float32, torch.bfloat16
BARE = "Two bare forward passes"


def build(dtype=torch.float32):
    torch.manual_seed(0)
    model = GPT2LMHeadModel(GPT2Config(n_embd=512, n_layer=8, n_head=8)).eval().to(dtype)
    tokens = torch.randint(50257, (1, 128))
    model.loss_type = "ForCausalLM"
    return model, lambda: model(tokens, labels=tokens, use_cache=False).loss


def two_passes(model, loss):
    return torch.no_grad()(lambda: (loss().item(), loss().item()))


def mezo(model, loss):
    """Gaussian directions, redrawn and added in place four times."""

    def add(seed, scale):
        torch.manual_seed(seed)
        for param in model.parameters():
            param.add_(torch.randn_like(param), alpha=scale)

    @torch.no_grad()
    def step():
        seed = int(torch.randint(2**31, ()))
        add(seed, PERTURBATION)
        upper = loss().item()
        add(seed, -2 * PERTURBATION)
        lower = loss().item()
        add(seed, PERTURBATION)
        add(seed, -RATE * (upper - lower) / (2 * PERTURBATION))

    return step


def ours(distribution, model, loss):
    optimizer = sa.ZerothOrder(
        model.parameters(), lr=RATE, perturbation=PERTURBATION, distribution=distribution
    )
    return lambda: optimizer.step(loss)


def backprop(model, loss):
    optimizer = torch.optim.SGD(model.parameters(), lr=RATE)
    return lambda: (loss().backward(), optimizer.step(), optimizer.zero_grad())


METHODS = {
    "rank_one": partial(ours, "rank_one"),
    "rademacher": partial(ours, "rademacher"),
    "MeZO's method": mezo,
    BARE: two_passes,
    "Backprop with SGD": backprop,
}


def peak_of(name, dtype):
    step = METHODS[name](*build(dtype))
    return peak_megabytes(lambda: [step() for _ in range(2)])


class Counting(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += not func.is_view
        return func(*args, **(kwargs or {}))


def operations(step):
    """The operations other than views, with the blocks that an accelerator would take."""
    blocks = mock.patch.object(directions, "CPU_BLOCK", directions.ACCELERATOR_BLOCK)
    with blocks, Counting() as counting:
        step()
    return counting.count


def main():
    columns = {}
    for dtype, label in zip(DTYPES, ("fp32", "bf16")):
        steps = {name: method(*build(dtype)) for name, method in METHODS.items()}
        times = median_seconds(steps, 7)
        columns[f"Seconds, {label}"] = [f"{t:.2f} ({t / times[BARE]:.2f}×)" for t in times.values()]
        columns[f"Operations, {label}"] = [f"{operations(step):,}" for step in steps.values()]
    # Freed blocks go back to the system, so that the peak shows what is in use.
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "65536"
    for dtype, label in zip(DTYPES, ("fp32", "bf16")):
        peaks = [in_fresh_process(peak_of, name, dtype) for name in METHODS]
        columns[f"Peak MB, {label}"] = [f"{peak:.0f}" for peak in peaks]
    print_table(
        "A step's time (as a multiple of two bare passes), operations, and the process's memory",
        ["", *columns],
        zip(METHODS, *columns.values()),
    )


if __name__ == "__main__":
    main()
