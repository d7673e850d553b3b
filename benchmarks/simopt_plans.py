"""`minimize` on all of SimOpt's problems with whole numbers, constraints or limits."""

import logging
import warnings
from typing import NamedTuple

import numpy as np

import torchsa as sa
from benchmarks.measure import in_parallel, print_table
from benchmarks.simopt_gaps import simopt_solver, with_error
from recipes.simopt_problems import SimOptProblem
from torchsa.solve.minimize.variables import Variables


class Scoring(NamedTuple):
    replications: int
    # The lowest score known, on those replications, of a plan that meets the limits.
    best: float


DEVELOPMENT = {
    "TABLEALLOCATION-1": Scoring(1500, -5275),
    "RMITD-1": Scoring(10_000, -5833),
    "FACSIZE-2": Scoring(10_000, -0.8406),
    "FACSIZE-1": Scoring(20_000, 577.2),
}
HELD_OUT = {
    "CONTAM-1": Scoring(20_000, 4),
    "CONTAM-2": Scoring(20_000, 2.904),
    "DUALSOURCING-1": Scoring(150, 3195),
    "IRONORE-1": Scoring(300, -2.526e5),
    "NETWORK-1": Scoring(150, 62.84),
}
OTHERS = {
    "AMUSEMENTPARK-1": Scoring(50, 363.8),
    "CHESS-1": Scoring(1000, 47.17),
    "EXAMPLE-2": Scoring(1000, 0.001959),
    "HOTEL-1": Scoring(40, -52_718),  # Every booking limit at its bound, which no run has reached.
    "SAN-2": Scoring(10_000, 18.28),  # By SLSQP on 20,000 fixed draws.
}
PROBLEMS = DEVELOPMENT | HELD_OUT | OTHERS
# The problems, the runs of `minimize`, and those of each peer.
TABLES = {
    "In view": (DEVELOPMENT, 20, 10),
    "Held out": (HELD_OUT, 10, 5),
    "The others": (OTHERS, 10, 4),
}
OURS = "`minimize`"


class Score(NamedTuple):
    cost: float
    is_met: bool  # Each limit, to two standard errors of the scoring.
    success: bool  # The peers give no verdict.


def cma_es(replications):
    """It gets our coordinates, scales and repair, shared seeds, and a steep penalty on limits."""

    def solve(cost, run):
        import cma

        space, rng = (
            Variables(cost.start, choices=None, **cost.plan).space,
            np.random.default_rng(run),
        )
        region = space.region
        start, price = region.box.start, 10 * abs(cost.mean_cost(cost.start, 10))

        def repaired(x):
            inside = region.pulled_in(start, region.box.project(np.array([x[: len(start)]])))
            nearest = np.where(region.is_whole, inside.round(), inside)
            is_inside = region.holds(nearest).all()
            return space.plans(nearest if is_inside else region.rounded(inside, start, rng))[0]

        def penalised(x, generation):
            rngs = (np.random.default_rng([1, run, generation, k]) for k in range(replications))
            plan = repaired(x)
            value, *outputs = np.atleast_1d(np.mean([cost(plan, rng) for rng in rngs], axis=0))
            total = value + price * np.clip(outputs, 0, None).sum()
            return np.inf if np.isnan(total) else total

        padding = [1] * (len(start) == 1)  # It needs two variables.
        options = {"CMA_stds": [*region.box.scale(), *padding], "seed": run + 1, "verbose": -9}
        search = cma.CMAEvolutionStrategy([*start, *padding], 0.3, options)
        for generation in range(cost.budget // (search.popsize * replications)):
            points = search.ask()
            search.tell(points, [penalised(x, generation) for x in points])
        return repaired(search.result.xfavorite)

    return solve


PEERS = {
    "SimOpt's RNDSRCH": simopt_solver("RNDSRCH"),
    "CMA-ES, 1 replication a point": cma_es(1),
    "CMA-ES, 10 replications a point": cma_es(10),
}


def scored(name, plan, success=False):
    values = SimOptProblem(name).runs(plan, PROBLEMS[name].replications)
    outputs = values[:, 1:]
    is_met = (outputs.mean(0) <= 2 * outputs.std(0) / len(values) ** 0.5).all()
    return Score(float(values[:, 0].mean()), bool(is_met), bool(success))


def score(name, solver, run):
    """One run of a solver, or the start for a solver of `None`."""
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    cost = SimOptProblem(name)
    if solver != OURS:
        return scored(name, PEERS[solver](cost, run) if solver else cost.start)
    result = sa.minimize(
        cost, cost.start, budget=cost.budget, seed=run, progress=False, **cost.plan
    )
    return scored(name, result.x, result.success)


def gaps(name, start, scores):
    best = PROBLEMS[name].best
    return (np.array([each.cost for each in scores]) - best) / (start.cost - best)


def cell(name, start, scores):
    broken = sum(not each.is_met for each in scores)
    remark = f", {broken} of {len(scores)} break a limit" if broken else ""
    return with_error(gaps(name, start, scores)) + remark


def column(name, runs, peer_runs):
    counts = {None: 1, OURS: runs} | dict.fromkeys(PEERS, peer_runs)
    jobs = [(name, solver, run) for solver, count in counts.items() for run in range(count)]
    scores = {solver: [] for solver in counts}
    for (_, solver, _), each in zip(jobs, in_parallel(score, jobs)):
        scores[solver].append(each)
    (start,), successes = scores.pop(None), [each for each in scores[OURS] if each.success]
    return [
        *(cell(name, start, each) for each in scores.values()),
        f"{len(successes)} of {runs}",
        sum(not each.is_met for each in successes),
        f"{start.cost:.4g}, {PROBLEMS[name].best:.4g}",
    ]


def main():
    labels = [OURS, *PEERS, f"Successes of {OURS}", "Successes that break a limit"]
    for title, (names, runs, peer_runs) in TABLES.items():
        columns = [column(name, runs, peer_runs) for name in names]
        print_table(title, ["", *names], zip([*labels, "Start, and best known"], *columns))


if __name__ == "__main__":
    main()
