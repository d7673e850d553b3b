"""A top-k router and a thresholded network, trained on minibatches by three kinds of gradient."""

import statistics
import time

import torch
from sklearn.datasets import load_digits
from torch import nn

import torchsa as sa
from benchmarks.measure import print_table

METHODS = ("Auto", "Plain autograd", "Straight-through")
SEEDS, STEPS, BATCH = (0, 1, 2), 400, 64
# Each method's grid starts with these, and grows by this factor until its best is inside.
RATES, FACTOR = (0.01, 0.03, 0.09), 3


class Router(nn.Module):
    """The best two of eight linear experts, weighted by a softmax of their scores."""

    def __init__(self):
        super().__init__()
        self.scores, self.experts = nn.Linear(8, 8), nn.Linear(8, 8)

    def forward(self, x, is_straight=False):
        scores = self.scores(x)
        best, chosen = scores.topk(2, -1)
        gates = torch.zeros_like(scores).scatter(-1, chosen, best.softmax(-1))
        if is_straight:
            soft = scores.softmax(-1)
            gates = soft + (gates - soft).detach()
        return (gates * self.experts(x)).sum(-1)

    def losses(self, x, y, is_straight=False):
        return (self(x, is_straight) - y) ** 2

    @staticmethod
    def data():
        """A linear law in each of eight regions, with noise of variance 0.01."""
        x = torch.randn(24_000, 8)
        regions = (x @ torch.randn(8, 8)).argmax(-1)
        return x, (x * torch.randn(8, 8)[regions]).sum(-1) / 8**0.5 + 0.1 * torch.randn(len(x))


class Thresholded(nn.Module):
    """Two hidden layers of 32 units, each of which is -1 or 1."""

    def __init__(self):
        super().__init__()
        self.hidden = nn.ModuleList([nn.Linear(64, 32), nn.Linear(32, 32)])
        self.head = nn.Linear(32, 10)

    def losses(self, x, y, is_straight=False):
        for layer in self.hidden:
            inputs = layer(x)
            x = inputs.sign()
            if is_straight:
                soft = inputs.tanh()
                x = soft + (x - soft).detach()
        return -(self.head(x).log_softmax(-1) * y).sum(-1)

    @staticmethod
    def data():
        digits = load_digits()
        x, y = torch.tensor(digits.data).float() / 16, torch.tensor(digits.target)
        order = torch.randperm(len(x))
        return (x - x.mean(0))[order], nn.functional.one_hot(y).float()[order]


def train(task, method, rate, seed):
    """The losses on the validation and the test sets, and the CPU time of a step."""
    torch.manual_seed(seed)
    x, y = task.data()
    network, estimator, sixth = task(), sa.Auto(seed=seed), len(x) // 6
    optimizer = torch.optim.Adam(network.parameters(), rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    batches, start = torch.randint(2 * sixth, len(x), (STEPS, BATCH)), time.process_time()
    for rows in batches:

        def losses(sim, rows=rows):
            return network.losses(x[rows].expand(sim.n, -1, -1), y[rows])

        optimizer.zero_grad()
        if method == "Auto":
            estimator(losses, batch=BATCH).backward()
        else:
            network.losses(x[rows], y[rows], method == "Straight-through").mean().backward()
        optimizer.step()
        schedule.step()
    seconds = (time.process_time() - start) / STEPS
    with torch.no_grad():
        held_out = network.losses(x[: 2 * sixth], y[: 2 * sixth]).view(2, -1).mean(1)
    return *held_out.tolist(), seconds


def tuned(task, method):
    runs, rates = {}, list(RATES)
    while rates:
        runs |= {rate: [train(task, method, rate, seed) for seed in SEEDS] for rate in rates}
        best = min(runs, key=lambda rate: sum(run[0] for run in runs[rate]))
        rates = [best / FACTOR] * (best == min(runs)) + [best * FACTOR] * (best == max(runs))
    _, tests, seconds = zip(*runs[best])
    return [
        method,
        f"{statistics.mean(tests):.3f}",
        ", ".join(f"{loss:.3f}" for loss in tests),
        f"{best:.2g} ({min(runs):.2g} to {max(runs):.2g})",
        f"{1e3 * statistics.median(seconds):.1f}",
    ]


def main():
    torch.set_num_threads(1)
    header = ["", "Test loss", "By seed", "Rate (grid)", "CPU ms a step"]
    for task, title in (Router, "A top-2 router"), (Thresholded, "A thresholded network"):
        print_table(title, header, (tuned(task, method) for method in METHODS))


if __name__ == "__main__":
    main()
