"""`optimize`, untuned, beside optimizers that are tuned on the true error."""

import time
from functools import cache

import numpy as np
import torch

import torchsa as sa
from benchmarks.held_out_jobs import HELD_OUT
from benchmarks.measure import in_parallel, print_table
from benchmarks.real_jobs import JOBS, Plain

RUNS, PEER_RUNS = 5, 2
RATES, PASSES = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0), (8, 32, 128)
# A rate is dear to try where the gradient needs `Auto`.
JUMP_RATES = 0.03, 0.3, 1.0
# Adam has batches of 64, and of 16 too if that would leave it few steps.
BATCH, SMALL_BATCH, FEW_STEPS, MOST_STEPS = 64, 16, 500, 2000
HEADER = [
    "",
    "Unit",
    "`optimize`",
    "Target",
    "Successes",
    "Coverage",
    "Adam at its rate, batch",
    "L-BFGS",
]
HEADER += ["CPU time", "Over Adam's"]


@cache
def job_of(kind):
    return kind()


def signed(job, costs):
    return -costs if job.options.get("maximize") else costs


@torch.no_grad()
def project(job, params):
    low, high = job.options.get("bounds", (None, None))
    if (low, high) != (None, None):
        for param in params:
            param.clamp_(low, high)


def adam(job, seed, rate, batch, is_relative, on_auto):
    """With a cosine decay. A relative rate is a multiple of each coordinate's start."""
    first = job.start(seed)
    units = [p.detach().abs() if is_relative else torch.ones_like(p) for p in first]
    scaled = [(p.detach() / unit).requires_grad_() for p, unit in zip(first, units)]
    optimizer = torch.optim.Adam(scaled, rate)
    estimator, spent = sa.Auto(replications=batch, seed=seed), 0
    while spent < job.budget:
        optimizer.param_groups[0]["lr"] = rate * (1 + np.cos(np.pi * spent / job.budget)) / 2
        optimizer.zero_grad()
        params = [p * unit for p, unit in zip(scaled, units)] if is_relative else scaled
        if on_auto:
            cost = estimator(lambda sim, params=params: job.costs(sim, *params))
        else:
            cost = job.costs(Plain(batch, 10**6 * seed + spent), *params).mean()
        signed(job, cost).backward()
        optimizer.step()
        project(job, scaled)
        spent = estimator.evaluations if on_auto else spent + batch
    return [p.detach() * unit for p, unit in zip(scaled, units)]


def lbfgs(job, seed, passes):
    """On a fixed sample. Each pass over it counts, since a simulator must run it again."""
    params, (low, high) = job.start(seed), job.options.get("bounds", (None, None))
    options = {"max_iter": passes, "max_eval": passes, "line_search_fn": "strong_wolfe"}
    optimizer = torch.optim.LBFGS(params, tolerance_change=0, **options)

    def closure():
        optimizer.zero_grad()
        inside = params if low is None else [param.clamp(low, high) for param in params]
        loss = signed(job, job.costs(Plain(job.budget // passes, seed), *inside).mean())
        loss.backward()
        return loss

    optimizer.step(closure)
    project(job, params)
    return [param.detach() for param in params]


def tuned(job, method, settings):
    """The best setting on one seed, and its mean score on others."""

    def score(setting, seed):
        try:
            return np.nan_to_num(job.score(method(job, seed, *setting)), nan=np.inf)
        except ValueError:  # It diverged.
            return np.inf

    best = min(settings, key=lambda setting: score(setting, 0))
    began = time.process_time()
    mean = np.mean([score(best, 1 + seed) for seed in range(PEER_RUNS)])
    return best, mean, (time.process_time() - began) / PEER_RUNS


def timed(work):
    began = time.process_time()
    return work(), time.process_time() - began


def row(kind):
    job = job_of(kind)
    torch.optim.SGD(job.start(0))  # Imports are no part of a time.
    scoring = timed(lambda: job.score([param.detach() for param in job.start(0)]))[1]
    runs, seconds = zip(*(timed(lambda seed=seed: job.solve(seed)) for seed in range(RUNS)))
    scores, results = zip(*runs)
    is_positive = job.options.get("bounds") == (0, None) and job.start(0)[0].min() > 0
    usual = max(BATCH, job.budget // MOST_STEPS)
    batches = [usual, SMALL_BATCH] if job.budget < FEW_STEPS * usual else [usual]
    settings = [(rate, batch, False, False) for rate in RATES for batch in batches]
    settings += [(rate, usual, True, False) for rate in RATES[:6] if is_positive]
    if job.has_jumps:
        rates = RATES[1:4] if is_positive else JUMP_RATES
        settings = [(rate, usual, is_positive, True) for rate in rates]
    (rate, batch, is_relative, _), adams, adam_seconds = tuned(job, adam, settings)
    if not job.has_jumps:
        adam_seconds = timed(lambda: adam(job, 0, rate, batch, is_relative, True))[1] + scoring
    ours = np.mean(seconds) - scoring
    has_slope = job.costs(Plain(2, 0), *job.start(0)).requires_grad
    return [
        kind.__name__,
        "bound" if job.limit else "%",
        f"{np.mean(scores):.2f}",
        job.target,
        f"{sum(result.success for result in results)} of {RUNS}",
        coverage(job, results),
        f"{rounded(adams)} at {rate:g}{' × start' * is_relative}, {batch}",
        rounded(tuned(job, lbfgs, [(passes,) for passes in PASSES])[1])
        if has_slope
        else "no slope",
        f"{ours:.1f} s",
        f"{ours / (adam_seconds - scoring):.1f}×",
    ]


def rounded(score):
    return f"{float(f'{score:.2g}'):,.10g}"


def coverage(job, results):
    """Of the coordinates whose optimum is on no bound. An infinite interval counts as a miss."""
    low, high = np.array([result.interval for result in results]).transpose(1, 0, 2)
    if not hasattr(job, "best") or not np.isfinite(high - low).any():
        return ""
    is_free = ~np.isin(job.best, job.options.get("bounds", ()))
    is_covered = (low <= job.best) & (job.best <= high) & np.isfinite(high - low)
    return f"{is_covered[:, is_free].mean():.1%}"


def main():
    rows = in_parallel(row, [(kind,) for kind in [*JOBS, *HELD_OUT]])
    print_table("In view during development", HEADER, rows[: len(JOBS)])
    print_table("Written after the method was fixed", HEADER, rows[len(JOBS) :])


if __name__ == "__main__":
    main()
