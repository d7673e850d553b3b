"""`minimize` on SimOpt's problems with whole numbers, constraints and limits."""

import logging
import warnings

import numpy as np

import torchsa as sa
from benchmarks.measure import in_parallel, print_table
from benchmarks.simopt_gaps import simopt_solver, with_error
from recipes.simopt_problems import SimOptProblem
from torchsa.solve.minima.problem import Problem

# The replications that score an answer. The first four were in view during development.
DEVELOPMENT = {
    "TABLEALLOCATION-1": 1500,
    "RMITD-1": 10_000,
    "FACSIZE-2": 10_000,
    "FACSIZE-1": 20_000,
}
HELD_OUT = {
    "CONTAM-1": 20_000,
    "CONTAM-2": 20_000,
    "DUALSOURCING-1": 150,
    "IRONORE-1": 300,
    "NETWORK-1": 150,
}
# The runs of `minimize` on the first four. It gets half on the others, and the peers half of that.
RUNS = 20


def ours(cost, run):
    return sa.minimize(
        cost, cost.start, budget=cost.budget, seed=run, progress=False, **cost.plan
    ).x


def cma_es(replications):
    """It gets our coordinates, scales and repair, shared seeds, and a steep penalty on limits."""

    def solve(cost, run):
        import cma

        problem, rng = Problem(cost.start, **cost.plan), np.random.default_rng(run)
        region = problem.region
        start, price = region.box.start, 10 * abs(cost.mean_cost(cost.start, 10))

        def repaired(x):
            inside = region.pulled_in(start, region.box.project(np.array([x])))
            nearest = np.where(region.is_whole, inside.round(), inside)
            is_inside = region.holds(nearest).all()
            return problem.variables(nearest if is_inside else region.rounded(inside, start, rng))[
                0
            ]

        def penalised(x, generation):
            rngs = (np.random.default_rng([1, run, generation, k]) for k in range(replications))
            plan = repaired(x)
            value, *outputs = np.atleast_1d(np.mean([cost(plan, rng) for rng in rngs], axis=0))
            return value + price * np.clip(outputs, 0, None).sum()

        options = {"CMA_stds": region.box.scale(), "seed": run + 1, "verbose": -9}
        search = cma.CMAEvolutionStrategy(start, 0.3, options)
        for generation in range(cost.budget // (search.popsize * replications)):
            points = search.ask()
            search.tell(points, [penalised(x, generation) for x in points])
        return repaired(search.result.xfavorite)

    return solve


SOLVERS = {
    "`minimize`": ours,
    "SimOpt's RNDSRCH": simopt_solver("RNDSRCH"),
    "CMA-ES, 1 replication a point": cma_es(1),
    "CMA-ES, 10 replications a point": cma_es(10),
}


def score(name, solver, run):
    """The mean cost, and whether each limit is met to two standard errors."""
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    cost = SimOptProblem(name)
    answer = SOLVERS[solver](cost, run) if solver else cost.start
    values = SimOptProblem(name).runs(answer, (DEVELOPMENT | HELD_OUT)[name])
    outputs = values[:, 1:]
    return values[:, 0].mean(), (outputs.mean(0) <= 2 * outputs.std(0) / len(values) ** 0.5).all()


def column(name, runs):
    """The best is the lowest score of any run that meets the limits."""
    jobs = [
        (name, s, run) for s in SOLVERS for run in range(runs if s == "`minimize`" else runs // 2)
    ]
    (start, _), *scores = in_parallel(score, [(name, None, 0), *jobs])
    best = min(value for value, is_met in scores if is_met)
    for solver in SOLVERS:
        values, is_met = np.transpose([s for s, job in zip(scores, jobs) if job[1] == solver])
        broken = f", {len(values) - is_met.sum():.0f} of {len(values)} break a limit"
        yield with_error((values - best) / (start - best or np.nan)) + broken * (not is_met.all())
    yield f"{start:.4g}, {best:.4g}"


def main():
    for title, names, runs in (("In view", DEVELOPMENT, RUNS), ("Held out", HELD_OUT, RUNS // 2)):
        columns = [list(column(name, runs)) for name in names]
        print_table(title, ["", *names], zip([*SOLVERS, "Start, and best seen"], *columns))


if __name__ == "__main__":
    main()
