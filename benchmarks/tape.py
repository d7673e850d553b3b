"""The tape beside torch: the variance for the time, a whole job, and how the cost grows."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import torch

import torchsa as sa
from benchmarks.measure import in_fresh_process, peak_megabytes, print_table
from benchmarks.real_jobs import Plain, Products
from benchmarks.tape_models import balking, inventories

# Each with the budget that both ways of running get.
MODELS = {
    "An (s, S) inventory": (lambda: inventories(1, 30), 2_000_000),
    "20 of them": (lambda: inventories(20, 30), 200_000),
    "100 that share their space, for 100 days": (lambda: inventories(100, 100, 15), 10_000),
    "1,000 customers who balk": (lambda: balking(1000), 100_000),
}
# Central differences are tried at these multiples of a coordinate.
WIDTHS = 0.01, 0.03, 0.1, 0.3
DIFFERENCE_ROWS = 2**16
FIRST_USE = """
import time, torch, torchsa as sa
from benchmarks.tape_models import inventories
sa.derivatives(*inventories(1, 3), budget=2000, progress=False, compile=False)
began = time.perf_counter()
sa.derivatives(*inventories(1, 3), budget=2000, progress=False)
print(time.perf_counter() - began)
"""


def timed(work):
    began = time.process_time()
    return work(), time.process_time() - began


def slopes(name, compile):
    build, budget = MODELS[name]
    options = {"budget": budget, "seed": 0, "progress": False, "compile": compile}
    result, seconds = timed(lambda: sa.derivatives(*build(), **options))
    assert result.compiled == compile, result.compiled_reason
    return torch.cat(result.gradient), torch.cat(result.gradient_stderr).square().mean(), seconds


@torch.no_grad()
def differences(name, truth, seconds):
    """The least mean squared error of central differences in plain torch that get so much time.

    A coordinate stands for its tensor, whose entries are alike, and one pair of runs is timed. The
    bias is that of the widest difference, which falls as the square of the width.
    """
    (objective, params), errors, biases = MODELS[name][0](), [], []
    rows = max(DIFFERENCE_ROWS // len(params[0]), 2048)
    for param, exact in zip(params, truth.split(len(params[0]))):
        place, variances = len(param) // 2, []
        for width in (share * param[place].item() for share in WIDTHS):
            ends = []
            for step in (width, -width):
                param[place] += step
                ends.append(timed(lambda: objective(Plain(rows, 0)).double()))
                param[place] -= step
            quotients = (ends[0][0] - ends[1][0]) / (2 * width)
            pairs = seconds / (ends[0][1] + ends[1][1]) / len(truth)
            variances.append(quotients.var().item() / (rows * pairs))
        # The entries of a tensor differ only by noise, but for the first and last shift.
        gap = quotients.mean() - (exact[1:-1] if len(exact) > 2 else exact).mean()
        biases.append(max(gap.item() ** 2 - quotients.var().item() / rows, 0))
        errors.append(variances)
    totals = np.mean(errors, 0) + np.mean(biases) * (np.array(WIDTHS) / WIDTHS[-1]) ** 4
    return totals.min(), WIDTHS[totals.argmin()]


def variance_row(name):
    (truth, ours, seconds), (_, theirs, their_seconds) = (slopes(name, on) for on in (True, False))
    error, width = differences(name, truth, seconds)
    ratios = theirs * their_seconds / (ours * seconds), error / ours
    times = f"{seconds:.1f} s", f"{their_seconds:.1f} s"
    return [
        name,
        f"{MODELS[name][1]:,}",
        *times,
        f"{ratios[0]:,.0f}",
        f"{ratios[1]:.1f} at {width:.0%}",
    ]


def growth(products, days):
    torch.set_num_threads(1)
    sa.derivatives(*inventories(1, 3), budget=2000, progress=False)
    before, model = peak_megabytes(lambda: None), inventories(products, days)
    peak, seconds = timed(
        lambda: peak_megabytes(lambda: sa.derivatives(*model, budget=1000, progress=False))
    )
    each = f"{1e6 * seconds / (products * days):,.0f}"
    return [f"{products:,}", f"{days:,}", f"{seconds:.1f}", each, f"{peak - before:,.0f}"]


def first_uses():
    with tempfile.TemporaryDirectory() as cache:
        options = {"env": os.environ | {"NUMBA_CACHE_DIR": cache}, "stderr": subprocess.DEVNULL}
        runs = (
            subprocess.check_output([sys.executable, "-c", FIRST_USE], **options) for _ in range(2)
        )
        return [f"{float(seconds):.1f} s" for seconds in runs]


def main():
    torch.set_num_threads(1)
    sa.derivatives(*inventories(1, 3), budget=2000, progress=False)
    header = [
        "",
        "Budget",
        "Tape",
        "Torch",
        "Torch's variance × time",
        "Differences' squared error",
    ]
    print_table(
        "Through derivatives, as multiples of the tape's", header, map(variance_row, MODELS)
    )
    (score, result), seconds = timed(lambda: Products().solve(0))
    row = [f"{score:.2f}%", f"{result.outputs[0]:.2%}", result.success, f"{seconds:.0f} s"]
    print_table(
        "20 products at a fill rate of 97%",
        ["Above a grid's best", "Fill", "Success", "CPU"],
        [row],
    )
    sizes = (1, 100), (1, 1000), (1, 10_000), (10, 100), (100, 100), (1000, 100)
    header = ["Products", "Days", "Seconds", "µs for each product's day", "Added MB"]
    print_table("1,000 replications", header, (in_fresh_process(growth, *size) for size in sizes))
    print_table("The first call", ["After installing", "In a later process"], [first_uses()])


if __name__ == "__main__":
    main()
