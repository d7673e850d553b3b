"""What a callback costs `optimize`, and how its memory grows with a network."""

import time

import numpy as np
import torch

import torchsa as sa
from benchmarks.efficiency import problem_of, solve
from benchmarks.efficiency_problems import normal
from benchmarks.measure import in_fresh_process, peak_megabytes, print_table
from benchmarks.real_jobs import Newsvendors

WIDTHS, ROUNDS = (100, 316, 1000), 9


def callback_share(run):
    """The median over pairs of runs that take turns."""

    def seconds(**options):
        began = time.process_time()
        run(**options)
        return time.process_time() - began

    run()
    ratios = [seconds(callback=lambda result: None) / seconds() for _ in range(ROUNDS)]
    return f"{np.median(ratios) - 1:+.0%}"


def network_row(width):
    torch.set_num_threads(1)
    layers = torch.nn.Linear(8, width), torch.nn.Linear(width, width), torch.nn.Linear(width, 1)
    model = torch.nn.Sequential(layers[0], torch.nn.Tanh(), layers[1], torch.nn.Tanh(), layers[2])
    torch.optim.SGD(model.parameters())  # Imports are no part of the memory.

    def cost(sim):
        inputs = normal(sim, 8)
        return (model(inputs)[:, 0] - inputs.sum(1).sin()) ** 2

    before, began = peak_megabytes(lambda: None), time.process_time()
    peak = peak_megabytes(lambda: sa.optimize(cost, model, budget=1200, seed=0, progress=False))
    weights = sum(param.numel() for param in model.parameters())
    figures = peak - before, 1e6 * (peak - before) / weights, time.process_time() - began
    return [f"{weights:,}", *(f"{figure:,.0f}" for figure in figures)]


def main():
    torch.set_num_threads(1)
    small, wide = problem_of("depot"), Newsvendors()
    shares = [
        callback_share(lambda **options: solve(small, 0, budget=25_600, **options)),
        callback_share(lambda **options: wide.solve(0, budget=10_000, **options)),
    ]
    print_table("CPU time that a trivial callback adds", ["3 coordinates", "300"], [shares])
    header = ["Weights", "Peak memory, MB", "Bytes for each", "Seconds"]
    rows = (in_fresh_process(network_row, width) for width in WIDTHS)
    print_table("A whole run of 1,200 replications on a network", header, rows)


if __name__ == "__main__":
    main()
