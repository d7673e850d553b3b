"""Learning curves on Hopper-v5, with observations standardised for both methods."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.measure import in_parallel, print_table
from benchmarks.policy_search import ours, peer

STEPS, WINDOW, SEEDS = 200_000, 20_000, (100, 101, 102)
METHODS = {
    "RNPG, window 5, batch 128": ours(standardize=1, critic_steps=20),
    "RNPG, window 8, batch 512": ours(standardize=1, batch=512, reuse=8, critic_steps=40),
    "PPO, defaults": peer("PPO", normalise=True),
}
ENDS = np.arange(WINDOW // 2, STEPS + 1, WINDOW // 4)


def curve(name, seed):
    """The mean return of the episodes that ended in the 20,000 steps up to each of `ENDS`."""
    episodes = []
    METHODS[name]("Hopper-v5", seed, STEPS, lambda *episode: episodes.append(episode))
    steps, returns = np.array(episodes).T
    return [returns[(end - WINDOW < steps) & (steps <= end)].mean() for end in ENDS]


def main():
    figure, rows = Figure(figsize=(6, 3.5), layout="constrained"), []
    axes = figure.subplots()
    results = in_parallel(curve, [(name, seed) for name in METHODS for seed in SEEDS])
    for place, curves in enumerate(np.reshape(results, (len(METHODS), len(SEEDS), -1))):
        name, finals = list(METHODS)[place], curves[:, -1]
        axes.plot(ENDS / 1e3, curves.T, color=f"C{place}", alpha=0.3, linewidth=1)
        axes.plot(ENDS / 1e3, curves.mean(0), color=f"C{place}", linewidth=2, label=name)
        rows.append([name, f"{finals.mean():.0f}", ", ".join(f"{final:.0f}" for final in finals)])
    axes.set(
        title="Hopper-v5: each seed, and the mean", xlabel="thousands of steps", ylabel="return"
    )
    axes.legend(frameon=False)
    Path("runs").mkdir(exist_ok=True)
    figure.savefig("runs/hopper.png", dpi=110)
    title = "Return over the last 20,000 of 200,000 steps; the curves are in runs/hopper.png"
    print_table(title, ["", "Mean", "Each seed"], rows)


if __name__ == "__main__":
    main()
