"""One run of `AveragedAdamW`, read three times, beside schedules made for each of those lengths."""

import itertools
import math
import statistics
from contextlib import contextmanager, nullcontext

import torch
from schedulefree import AdamWScheduleFree
from torch.optim.lr_scheduler import LambdaLR

import torchsa as sa
from benchmarks.measure import in_parallel, print_table
from benchmarks.network_tasks import TASKS

LENGTHS, WARM_UP, SEEDS = (400, 800, 1600), 40, (0, 1, 2)
RATES = {
    "Transformer": (0.003, 0.006, 0.012, 0.024, 0.048),
    "Denoiser": (0.0015, 0.003, 0.006, 0.012, 0.024),
    "Classifier": (0.0015, 0.003, 0.006, 0.012, 0.024),
}
OURS, COSINE, SCHEDULE_FREE = "`AveragedAdamW`", "AdamW, cosine", "`schedulefree`"
ITERATE, DISTANCE = "AdamW, constant", '`scaling="distance"`'


def start(task, seed):
    """Every method sees the same first weights and the same batches."""
    torch.manual_seed(seed)
    return TASKS[task]()


def train(task, optimizer, lengths, factor=None):
    """Pause after each of `lengths` steps. The rate is multiplied by `factor(step)`."""
    scheduler = factor and LambdaLR(optimizer, factor)
    for step in range(1, max(lengths) + 1):
        optimizer.zero_grad()
        task.training_loss().backward()
        optimizer.step()
        if scheduler:
            scheduler.step()
        if step in lengths:
            yield step


def score(task, reading=nullcontext):
    with torch.no_grad(), reading():
        return task.held_out_loss().nan_to_num(math.inf).item()


def warmed(step):
    """Every method with a grid of rates has this warm-up."""
    return min(1, (step + 1) / WARM_UP)


def averaged(name, seed, lr):
    task = start(name, seed)
    optimizer = sa.AveragedAdamW(task.model.parameters(), lr)
    losses = {}
    for length in train(task, optimizer, LENGTHS, warmed):
        losses[OURS, length] = score(task, optimizer.averaged)
        losses[ITERATE, length] = score(task)
    return losses


def cosine(name, seed, lr):
    losses = {}
    for length in LENGTHS:
        task = start(name, seed)
        optimizer = torch.optim.AdamW(task.model.parameters(), lr, fused=True)

        def factor(step, length=length):
            progress = max(0, step - WARM_UP) / (length - WARM_UP)
            return warmed(step) * (1 + math.cos(math.pi * progress)) / 2

        for _ in train(task, optimizer, [length], factor):
            losses[COSINE, length] = score(task)
    return losses


def schedule_free(name, seed, lr):
    task = start(name, seed)
    optimizer = AdamWScheduleFree(
        task.model.parameters(), lr, weight_decay=0.01, warmup_steps=WARM_UP
    )

    @contextmanager
    def reading():
        optimizer.eval()
        yield
        optimizer.train()

    optimizer.train()
    return {(SCHEDULE_FREE, n): score(task, reading) for n in train(task, optimizer, LENGTHS)}


def distance(name, seed, lr):
    task = start(name, seed)
    optimizer = sa.RobbinsMonro(task.model.parameters(), lr, scaling="distance")
    return {(DISTANCE, n): score(task, optimizer.averaged) for n in train(task, optimizer, LENGTHS)}


def run(method, name, seed, lr):
    return method(name, seed, lr)


def mean_losses(name):
    """The mean over the seeds, by method and length, and then by rate."""
    settings = [*itertools.product((cosine, averaged, schedule_free), RATES[name]), (distance, 1.0)]
    jobs = [(method, name, seed, lr) for method, lr in settings for seed in SEEDS]
    runs = {}
    for (*_, lr), losses in zip(jobs, in_parallel(run, jobs)):
        for key, loss in losses.items():
            runs.setdefault(key, {}).setdefault(lr, []).append(loss)
    return {key: {lr: statistics.fmean(x) for lr, x in row.items()} for key, row in runs.items()}


def report(name, means):
    # Ours is one run, so it has one rate. Each peer has its best at each length.
    ours = means[OURS, LENGTHS[-1]]
    our_rate = min(ours, key=ours.get)

    def cell(method, length):
        by_rate = means[method, length]
        lr = our_rate if method == OURS else min(by_rate, key=by_rate.get)
        lead = means[OURS, length][our_rate] / by_rate[lr] - 1
        return f"{by_rate[lr]:.4f} ({lr:g})" + ("" if method == OURS else f", {lead:+.1%}")

    methods = (OURS, COSINE, SCHEDULE_FREE, ITERATE, DISTANCE)
    print_table(
        f"{name}: held-out loss (rate), and ours beside it",
        ["", *(f"{length:,} steps" for length in LENGTHS)],
        ([method, *(cell(method, length) for length in LENGTHS)] for method in methods),
    )
    print_table(
        f"{name}: the final loss at each rate",
        ["", *(f"{lr:g}" for lr in RATES[name])],
        ([m, *(f"{loss:.4f}" for loss in means[m, LENGTHS[-1]].values())] for m in methods[:3]),
    )


def main():
    for name in TASKS:
        report(name, mean_losses(name))


if __name__ == "__main__":
    main()
