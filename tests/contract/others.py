"""The classes that save, but are neither estimators nor optimizers, and how to record each."""

import functools
import math
import tempfile
from pathlib import Path

import numpy as np
import torch

import torchsa as sa
from torchsa import rl


def search(budget, batches=0):
    """After so many batches of Rosenbrock's function."""
    from scipy.optimize import rosen  # Slow to import.

    found = sa.AskTell([0, 0, 0], budget=budget, seed=0)
    for _ in range(batches):
        if not found.done:
            found.tell([rosen(point) for point in found.ask()[0]])
    return found


def tracker(updates=0):
    found, generator = sa.QuantileTracker(5), torch.Generator().manual_seed(0)
    for _ in range(updates):
        found.update(torch.randn(30, generator=generator))
    return found


def confidence(steps=0):
    theta, generator = torch.zeros(2, requires_grad=True), torch.Generator().manual_seed(0)
    optimizer = torch.optim.SGD([theta], lr=1.0)
    found = sa.Confidence(optimizer, burn_in=2, min_steps=10)
    for _ in range(steps):
        theta.grad = theta.detach() - 1 + torch.randn(2, generator=generator)
        optimizer.step()
    return found


class _Policy(torch.nn.Linear):
    def forward(self, observations):
        return torch.distributions.Categorical(logits=super().forward(observations))


def collector(rollouts=0):
    import gymnasium  # Slow to import.

    envs = gymnasium.make_vec("CartPole-v1", 2, vectorization_mode="sync")
    found = rl.Collector(envs, _Policy(4, 2), steps=3, seed=7)
    for _ in range(rollouts):
        next(found)
    return found


def agent():
    return rl.Agent("Pendulum-v1", seed=7)


def _record_agent():
    used = agent().learn(128)
    return {"checkpoint": used.state_dict(), "action": torch.tensor(used.predict([1, 0, 0.5]))}


def _record_search(budget, share):
    """After that share of its batches, and with the last one pending if that is all."""
    used = search(budget, int(share * (search(budget, budget).result().nit - 1)))
    answers = {"x": torch.tensor(used.result().x), "points": torch.tensor(used.ask()[0])}
    return {"budget": budget, "checkpoint": used.state_dict()} | answers


def root_search(file, budget=400, **options):
    def fun(x, rng):
        return x - 3 + rng.standard_normal(2)

    return sa.find_root(fun, [0, 0], budget=budget, progress=False, checkpoint=file, **options)


def _record_root_search():
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "run.pt"
        root_search(file, seed=0, callback=lambda result: result.nfev > 200)
        checkpoint = torch.load(file, weights_only=True)
        return {"checkpoint": checkpoint, "x": torch.tensor(root_search(file).x)}


def selection(file, budget=600, **options):
    """The second plan is the cheapest that meets the limit."""

    def fun(plan, rng):
        return plan["stock"] + rng.normal(), rng.normal(3) > plan["stock"]

    plans, limits = [{"stock": stock} for stock in (2, 5, 6)], [(None, 0.2)]
    options |= {"budget": budget, "progress": False, "checkpoint": file}
    return sa.select(fun, plans, limits=limits, **options)


def _record_selection():
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "run.pt"
        selection(file, seed=0, callback=lambda result: result.nfev > 250)
        checkpoint = torch.load(file, weights_only=True)
        return {"checkpoint": checkpoint, "means": torch.tensor(selection(file).means)}


def minimum_search(file, budget=300, **options):
    def fun(x, rng):
        return np.square(x - [3, -2] + rng.standard_normal(2)).sum()

    return sa.minimize(fun, [0, 0], budget=budget, progress=False, checkpoint=file, **options)


def optimum_search(file, budget=4000, is_limited=False, **options):
    """The optimum is (3, -2). Within the bounds and the limit it is (1.5, -1.5)."""
    x = torch.zeros(2, requires_grad=True)

    def objective(sim):
        shifted = x + sim.sample(torch.distributions.Normal(0.0, 1.0), (sim.n, 2))
        cost = (shifted - torch.tensor([3.0, -2.0])).square().sum(1)
        return torch.stack([cost, shifted.sum(1)], 1) if is_limited else cost

    options |= {"bounds": (-1.5, 5), "limits": [(None, 0)]} if is_limited else {}
    return sa.optimize(objective, [x], budget=budget, progress=False, checkpoint=file, **options)


def calibration(file, budget=1500, **options):
    """The fit is (3, -2)."""

    def model(x, rng):
        return np.append(x, x.sum()) + 0.1 * rng.standard_normal(3)

    options |= {"budget": budget, "progress": False, "checkpoint": file}
    return sa.calibrate(model, [0, 0], [3, -2, 1], **options)


def _record_run(door, stop):
    """The file of a run that is stopped once it has spent so much, and its answer by then."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "run.pt"
        result = door(file, seed=0, callback=lambda result: result.nfev > stop)
        checkpoint = torch.load(file, weights_only=True)
        return {"checkpoint": checkpoint, "x": torch.tensor(result.x), "nfev": result.nfev}


def _record_tracker():
    used = tracker(20)
    checkpoint = used.state_dict()
    used.update(torch.linspace(0, 1, 50))
    return {"checkpoint": checkpoint, "quantiles": used.quantiles}


def _record_confidence():
    used = confidence(40)
    return {"checkpoint": used.state_dict(), "interval": used.interval()}


# What each file in others/ holds. The class's own tests open it.
OTHERS = {
    "Agent": _record_agent,
    "AskTell-early": functools.partial(_record_search, 100, 0.3),
    "AskTell-late": functools.partial(_record_search, 600, 0.8),
    "AskTell-last": functools.partial(_record_search, 600, 1),
    "Collector": lambda: collector(1).state_dict(),
    "Confidence": _record_confidence,
    "QuantileTracker": _record_tracker,
    "calibrate": functools.partial(_record_run, calibration, 600),
    "find_root": _record_root_search,
    "minimize": functools.partial(_record_run, minimum_search, 150),
    "optimize-early": functools.partial(_record_run, optimum_search, 40),
    "optimize-limited": functools.partial(
        _record_run, functools.partial(optimum_search, is_limited=True), 3000
    ),
    "select": _record_selection,
    "optimize-complete": functools.partial(_record_run, optimum_search, math.inf),
}
