"""A forward-only step on a GPT-2 of 50M parameters: time beside MeZO's method, and peak memory."""

import os

import torch
from transformers import GPT2Config, GPT2LMHeadModel

import torchsa as sa
from benchmarks.measure import in_fresh_process, median_seconds, peak_megabytes, print_table

RATE, PERTURBATION = 1e-6, 1e-3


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


def ours(model, loss):
    optimizer = sa.ZerothOrder(model.parameters(), lr=RATE, perturbation=PERTURBATION)
    return lambda: optimizer.step(loss)


def backprop(model, loss):
    optimizer = torch.optim.SGD(model.parameters(), lr=RATE)
    return lambda: (loss().backward(), optimizer.step(), optimizer.zero_grad())


METHODS = {
    "ZerothOrder": ours,
    "MeZO's method": mezo,
    "Two bare forward passes": two_passes,
    "Backprop with SGD": backprop,
}


def peak_of(name):
    model, loss = build()
    step = METHODS[name](model, loss)
    return peak_megabytes(lambda: [step() for _ in range(3)])


def main():
    times = [
        median_seconds({name: method(*build(dtype)) for name, method in METHODS.items()}, 5)
        for dtype in (torch.float32, torch.bfloat16)
    ]
    # Freed blocks go back to the system, so that the peak shows what is in use.
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "65536"
    peaks = {}
    for name in METHODS:
        peaks[name] = in_fresh_process(peak_of, name)
    largest = max(param.nbytes for param in build()[0].parameters()) / 1e6
    print_table(
        f"Seconds a step (our time as a multiple). The largest fp32 tensor has {largest:.0f} MB",
        ["", "fp32", "bf16", "Peak MB of the process, fp32"],
        (
            [
                name,
                *(f"{t[name]:.2f} ({t['ZerothOrder'] / t[name]:.2f}×)" for t in times),
                f"{peaks[name]:.0f}",
            ]
            for name in METHODS
        ),
    )


if __name__ == "__main__":
    main()
