"""The experiment of Liu and Zhou: minimise E[ξ²] for ξ ~ N(θ, 1), reusing past replications.

The independent runs go side by side, as the examples of a batch.
"""

import argparse

import torch
from torch.distributions import Normal
from tqdm import trange

import torchsa as sa

# The paper's mean |θ| after 1,000 steps, by window.
PAPER = {1: 0.349, 2: 0.270, 100: 0.089, None: 0.028}


def experiment(window, baseline, args):
    """The mean |θ| at the end, and the simulator's runs in a step."""
    theta = torch.full((args.runs,), -2.0, requires_grad=True)
    simulated = 0

    def simulator(draws):
        nonlocal simulated
        simulated += len(draws)
        return draws**2

    def cost(sim):
        return sim.once(simulator, sim.sample(Normal(theta, 1.0, validate_args=False), (sim.n,)))

    estimator = sa.ImportanceReuse(window, baseline, replications=3, seed=args.seed)
    optimizer = sa.RobbinsMonro([theta], lr=0.1, power=0, average=None, constraint=sa.Box(-5, 5))
    for _ in trange(args.steps, desc=f"Window {window}", leave=False):
        optimizer.zero_grad()
        (estimator(cost, batch=args.runs) * args.runs).backward()
        optimizer.step()
    return theta.abs().mean().item(), simulated / args.steps


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--baseline", choices=["auto", "running"], help="the paper uses none")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)
    results = {window: experiment(window, args.baseline, args) for window in PAPER}
    print("window  mean |θ|  paper  simulator runs a step")
    for window, (error, runs) in results.items():
        print(f"{window or 'all':>6}  {error:8.3f}  {PAPER[window]:.3f}  {runs:g}")
    return results


if __name__ == "__main__":
    main()
