"""`minimize` beside SimOpt's solvers and CMA-ES, on SimOpt's problems at their own budgets."""

import logging
import warnings

import numpy as np

import torchsa as sa
from benchmarks.measure import in_parallel, print_table
from recipes.simopt_problems import PROBLEMS, SimOptProblem
from torchsa.solve.domain import as_domain

RUNS, FEWER = 20, 8
# Replications that score an answer: more where they are cheap, or the noise is large.
SCORING = {"CNTNEWS-1": 4000, "PARAMESTI-1": 4000, "SSCONT-1": 400, "SAN-1": 400, "FIXEDSAN-1": 400}
OTHERS = ["FIXEDSAN-1", "IRONORECONT-1", "PARAMESTI-1", "EXAMPLE-1"]


def ours(unit=1.0):
    def solve(cost, run):
        def fun(x, rng):
            return cost(np.clip(x / unit, *np.transpose(cost.bounds)), rng)

        options = {"bounds": np.array(cost.bounds) * unit, "seed": run, "progress": False}
        return sa.minimize(fun, cost.start * unit, budget=cost.budget, **options).x / unit

    return solve


def simopt_solver(name, **factors):
    def solve(cost, run):
        from simopt.directory import solver_directory
        from simopt.experiment.run_solver import _run_mrep

        history, _ = _run_mrep(solver_directory[name](fixed_factors=factors), cost.problem, run)
        return np.array(history["solution"].iloc[-1], dtype=float)

    return solve


def cma_es(cost, run):
    """With our guess of the scales, one seed for each generation, and its mean as the answer."""
    import cma

    domain = as_domain(cost.start, cost.bounds)
    padding = int(len(cost.start) == 1)  # It needs two variables.
    start, low, high = (np.append(v, [end] * padding) for v, end in zip(domain, (0, -1, 1)))
    options = {"CMA_stds": np.append(domain.scale(), [1] * padding), "bounds": [low, high]}
    search = cma.CMAEvolutionStrategy(start, 0.3, options | {"seed": run + 1, "verbose": -9})
    for generation in range(cost.budget // search.popsize):
        points = search.ask()
        rngs = (np.random.default_rng([1, run, generation]) for _ in points)
        search.tell(points, [cost(x[: len(cost.start)], rng) for x, rng in zip(points, rngs)])
    return search.result.xfavorite[: len(cost.start)]


SOLVERS = {
    "`minimize`": ours(),
    "ASTRO-DF, no model gradients": simopt_solver("ASTRODF", use_gradients=False),
    "ASTRO-DF, with them": simopt_solver("ASTRODF"),
    "SimOpt's SPSA": simopt_solver("SPSA"),
    "CMA-ES": cma_es,
}
RESCALED = {
    "`minimize`, variables × 0.001": ours(unit=1e-3),
    "`minimize`, variables × 1,000": ours(unit=1e3),
}


def score(name, solver, run):
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    cost = SimOptProblem(name)
    answer = (SOLVERS | RESCALED)[solver](cost, run) if solver else cost.start
    return SimOptProblem(name).mean_cost(answer, SCORING.get(name, 150))


def with_error(gaps):
    return f"{gaps.mean():.3f} ± {gaps.std(ddof=1) / len(gaps) ** 0.5:.3f}"


def gaps_of(name, solvers):
    """(f(x) - best) / (f(x₀) - best) for each run of each solver, then f(x₀) and the best."""
    jobs = [(name, s, run) for s in solvers for run in range(FEWER if s in RESCALED else RUNS)]
    start, *scores = in_parallel(score, [(name, None, 0), *jobs])
    best, gaps = min(scores), {solver: [] for solver in solvers}
    for (_, solver, _), value in zip(jobs, scores):
        gaps[solver].append((value - best) / (start - best))
    return {solver: np.array(runs) for solver, runs in gaps.items()}, f"{start:.4g}, {best:.4g}"


def table(title, problems, solvers):
    columns, ends = zip(*(gaps_of(name, solvers) for name in problems))
    rows = []
    for solver in solvers:
        gaps = np.array([column[solver] for column in columns])
        rows.append([solver, *map(with_error, gaps), f"{gaps.mean():.3f}", f"{gaps.max():.2f}"])
    rows.append(["Start, and best seen", *ends, "", ""])
    print_table(title, ["", *problems, "Mean", "Worst run"], rows)


if __name__ == "__main__":
    table(f"Mean optimality gap over {RUNS} runs", PROBLEMS, SOLVERS | RESCALED)
    table("SimOpt's other continuous problems in a box", OTHERS, SOLVERS)
