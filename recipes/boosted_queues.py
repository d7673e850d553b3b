"""The experiments of Jiang, Heidergott and Peng: two queues and a credit portfolio.

Each method is run with and without `QuantileBoosted`, beside a plain baseline. The runs of one
method go side by side, as the examples of a batch or the columns of the costs.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import torch
from torch.distributions import Exponential, Normal
from tqdm import trange

import torchsa as sa

CUSTOMERS, FIRMS, DAYS, DEPENDENCE = 20, 3, 20, 0.6
METHODS = ["FD", "FDQT", "SF", "SFQT", "SF, running baseline"]


def sojourn(sim, theta):
    """The time in a running M/M/1 queue of the last of the next few customers."""
    service = sim.sample(Exponential(1 / theta.expand(-1, CUSTOMERS)), (sim.n,))
    gaps = sim.sample(Exponential(0.5), service.shape)
    before = sim.state.get("sojourn", torch.zeros(service.shape[:2]))
    walk = (torch.cat([before[..., None], service[..., :-1]], -1) - gaps).cumsum(-1)
    sim.state["sojourn"] = walk[..., -1] - walk.amin(-1).clamp(max=0) + service[..., -1]
    return sim.state["sojourn"]


def negative_sharpe_ratio(sim, theta):
    """Both parameters act through θ(1 - θ), so the optimum is (0.5, 0.5)."""
    belief = 2 * theta * (1 - theta)
    shock = sim.sample(Exponential(((belief[:, :1] + 0.5) / 0.3).expand(-1, DAYS)), (sim.n,))
    first = sim.sample(Normal(belief[:, 1:].expand(-1, DAYS), 1.0), (sim.n,))
    others = torch.randn(*first.shape, FIRMS - 1) * torch.arange(2, FIRMS + 1).sqrt()
    own = torch.cat([first[..., None], others], -1) * (1 - DEPENDENCE**2) ** 0.5
    values = (DEPENDENCE * torch.randn_like(first)[..., None] + own) / shock[..., None].clamp(min=1)
    returns = (torch.rand_like(values) * values * (values > 1)).mean(-1)
    spread = returns.std(-1)
    return -(returns.sum(-1) / spread).where(spread > 0, 0)


@dataclass
class Setting:
    steps: int
    replications: int
    gain: float
    tracker_gain: float
    power: float
    trackers: int


@dataclass
class Problem:
    cost: object
    energy: float  # The cost has the further term energy / θ.
    start: list
    optimum: float
    box: tuple
    difference: Setting
    score: Setting


_BOUNDED, _UNBOUNDED = (
    Setting(4000, 10, 4e-3, 0.01, 0.99, 128),
    Setting(4000, 10, 5e-4, 0.2, 0.99, 128),
)
PROBLEMS = {
    "Bounded queue": Problem(
        lambda *run: 1 - (-sojourn(*run)).exp(), 0.25, [1.0], 2 / 3, (0.1, 1.5), _BOUNDED, _BOUNDED
    ),
    "Unbounded queue": Problem(sojourn, 1.0, [1.0], 2 / 3, (0.1, 1.5), _UNBOUNDED, _UNBOUNDED),
    "Credit portfolio": Problem(
        negative_sharpe_ratio,
        0.0,
        [0.2, 0.2],
        0.5,
        (0.0, 1.0),
        # The paper's gain, 1e-4, covers only a third of the way in these steps.
        Setting(3000, 20, 2e-3, 0.01, 0.99, 64),
        Setting(3000, 1, 2e-3, 0.2, 0.51, 8),
    ),
}


def squared_errors(problem, method, args):
    """The mean squared error of θ after each step."""
    by_differences = method.startswith("FD")
    setting = problem.difference if by_differences else problem.score
    offset, steps = setting.steps / 10, round(setting.steps * args.share)
    theta = torch.tensor([problem.start] * args.runs, requires_grad=True)
    shift = torch.zeros(len(problem.start), requires_grad=True)  # Perturbs every run at once.
    options = {"replications": setting.replications, "seed": args.seed}
    if by_differences:
        size = sa.Decay(0.1, 0.25, offset)
        options |= {"scheme": "forward", "common_random_numbers": False}
        estimator = sa.FiniteDifference([shift], size, **options)
    else:
        estimator = sa.ScoreFunction("running" if "baseline" in method else None, **options)
    if method.endswith("QT"):
        gain = None if args.own_gain else sa.Decay(setting.tracker_gain, setting.power, offset)
        estimator = sa.QuantileBoosted(estimator, setting.trackers, tracker_gain=gain)
    optimizer = sa.RobbinsMonro(
        [theta], setting.gain, power=setting.power, offset=offset, constraint=sa.Box(*problem.box)
    )
    weights, errors = torch.ones(args.runs, requires_grad=True), []
    for _ in trange(steps, desc=method, leave=False):
        optimizer.zero_grad()
        if by_differences:
            costs = estimator(lambda sim: problem.cost(sim, theta.detach() + shift))
            # Each run's own slopes by the shift, as Jacobian-vector products.
            (totals,) = torch.autograd.grad(costs, shift, weights, create_graph=True)
            slopes = [torch.autograd.grad(total, weights, retain_graph=True)[0] for total in totals]
            theta.grad = torch.stack(slopes, 1)
        else:
            (
                args.runs * estimator(lambda sim: problem.cost(sim, theta), batch=args.runs)
            ).backward()
        if problem.energy:
            (problem.energy / theta).sum().backward()
        optimizer.step()
        errors.append((theta.detach() - problem.optimum).square().mean().item())
    return errors


def plot(curves, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4 * len(curves), 3.4), layout="constrained")
    for axes, (name, methods) in zip(
        figure.subplots(1, len(curves), squeeze=False)[0], curves.items()
    ):
        for method, errors in methods.items():
            axes.semilogy(errors, label=method)
        axes.set(title=name, xlabel="step", ylabel="mean squared error of θ")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=len(METHODS))
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=list(PROBLEMS), choices=PROBLEMS)
    parser.add_argument("--runs", type=int, default=50)
    parser.add_argument("--share", type=float, default=1.0, help="the share of the steps to take")
    parser.add_argument("--own-gain", action="store_true", help="let the trackers find their gain")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", type=Path, default=Path("runs/boosted_queues.png"))
    args = parser.parse_args(argv)

    print("| Final mean squared error |", " | ".join(METHODS), "|\n|", "--- |" * (len(METHODS) + 1))
    curves = {}
    for name in args.problems:
        curves[name] = {method: squared_errors(PROBLEMS[name], method, args) for method in METHODS}
        print("|", name, "|", " | ".join(f"{e[-1]:.1e}" for e in curves[name].values()), "|")
    plot(curves, args.plot)
    return curves


if __name__ == "__main__":
    main()
