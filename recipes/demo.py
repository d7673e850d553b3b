"""A tour, logged to TensorBoard: an inventory, a queue under three estimators, and digits.

`optimize` solves the inventory with nothing tuned. The other two show the parts in a plain loop:
estimators that can be swapped for one another, and `RobbinsMonro` with its average.
"""

import argparse
import shlex
import sys
import time
from pathlib import Path

import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn
from torch.distributions import Exponential, Uniform
from tqdm import trange

import torchsa as sa

QUEUE_OPTIMUM = 0.540
SERVICE_TIMES = sa.Box(0.1, 0.95)
ESTIMATORS = {
    "Pathwise": lambda theta: sa.Pathwise(replications=64, seed=0),
    "ScoreFunction": lambda theta: sa.ScoreFunction(replications=64, seed=0),
    "SPSA": lambda theta: sa.SPSA([theta], constraint=SERVICE_TIMES, replications=32, seed=0),
}


def optimise_inventory(budget: int, log_dir: Path):
    """Below `low`, order up to `top`. The fixed charge makes the cost jump."""
    low, top = torch.tensor(15.0, requires_grad=True), torch.tensor(30.0, requires_grad=True)

    def cost(sim):
        level, total = sim.sample(Uniform(0.0, 60.0), (sim.n,)), 0
        for _ in range(30):
            orders = level < low
            level = torch.where(orders, top, level) - sim.sample(Exponential(0.1), (sim.n,))
            total = total + 32 * orders + level.relu() + 9 * (-level).relu()
        return total / 30

    params = [("low", low), ("top", top)]
    return sa.optimize(cost, params, budget=budget, seed=0, log_dir=log_dir / "inventory")


def optimise_queue(name: str, steps: int, log_dir: Path) -> list[float]:
    """The averaged service time after each step."""
    theta = torch.tensor(0.8, requires_grad=True)

    def cost(sim):
        gaps = sim.sample(Exponential(1.0), (sim.n, 99))
        service = sim.sample(Exponential(1 / theta), (sim.n, 99))
        walk = (service - gaps).cumsum(dim=1)
        waits = walk - walk.cummin(dim=1).values.clamp(max=0)
        return waits.sum(dim=1) / 100 + 1 / theta

    estimator = ESTIMATORS[name](theta)
    optimizer = sa.RobbinsMonro([("service_time", theta)], lr=0.01, constraint=SERVICE_TIMES)
    path = [theta.item()]
    with sa.Monitor(log_dir / f"queue-{name}", optimizer, estimator):
        for _ in trange(steps, desc=f"Queue, {name}", leave=False):
            optimizer.zero_grad()
            estimator(cost).backward()
            optimizer.step()
            with optimizer.averaged():
                path.append(theta.item())
    return path


def classify_digits(steps: int, log_dir: Path) -> list[float]:
    """The averaged network's held-out accuracy after every tenth step."""
    pixels, labels = load_digits(return_X_y=True)
    split = train_test_split(pixels / 16, labels, stratify=labels, random_state=0)
    train_x, test_x = (torch.tensor(part, dtype=torch.float32) for part in split[:2])
    train_y, test_y = (torch.tensor(part) for part in split[2:])
    model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
    optimizer = sa.RobbinsMonro(model.parameters(), lr=0.2, momentum=0.9)

    def closure():
        batch = torch.randint(len(train_x), (32,))
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(model(train_x[batch]), train_y[batch])
        loss.backward()
        return loss

    accuracies = []
    with sa.Monitor(log_dir / "digits", optimizer) as monitor:
        for step in trange(1, steps + 1, desc="Digits", leave=False):
            optimizer.step(closure)
            if step % 10 == 0:
                with optimizer.averaged():
                    accuracies.append((model(test_x).argmax(1) == test_y).float().mean().item())
                monitor.writer.add_scalar("held_out/accuracy", accuracies[-1], step)
    return accuracies


def draw(paths: dict[str, list[float]], accuracies: list[float], file: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    queue, digits = figure.subplots(1, 2)
    for name, path in paths.items():
        queue.semilogx(range(1, len(path)), path[1:], label=name)
    queue.axhline(QUEUE_OPTIMUM, color="black", linestyle=":", label="optimum")
    queue.set(title="One queue, three estimators", xlabel="step", ylabel="mean service time")
    queue.legend(frameon=False)
    digits.semilogx(range(10, 10 * len(accuracies) + 1, 10), [100 * a for a in accuracies])
    digits.set(title="Handwritten digits", xlabel="step", ylabel="held-out accuracy (%)")
    digits.grid(alpha=0.3)
    figure.savefig(file, dpi=110)


def main(argv: list[str] | None = None) -> tuple[dict[str, float], float]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--budget", type=int, default=400_000, help="for the inventory")
    parser.add_argument("--log-dir", type=Path, default=time.strftime("runs/demo-%Y%m%d-%H%M%S"))
    args = parser.parse_args(argv)
    torch.manual_seed(0)

    print("An inventory, with nothing tuned. Its least cost is 35.62, near (10.3, 35.2).")
    print(optimise_inventory(args.budget, args.log_dir))
    print(f"\nThe queue's best mean service time is {QUEUE_OPTIMUM:.3f}.")
    paths = {}
    for name in ESTIMATORS:
        paths[name] = optimise_queue(name, args.steps, args.log_dir)
        print(f"  {name:<14} {paths[name][-1]:.3f}")
    accuracies = classify_digits(args.steps, args.log_dir)
    print(f"The digit classifier is right on {accuracies[-1]:.1%} of held-out images.")

    draw(paths, accuracies, args.log_dir / "convergence.png")
    tensorboard = Path(sys.executable).with_name("tensorboard")
    print(f"\nA picture is in {args.log_dir / 'convergence.png'}. To see the log, run")
    print(" ", shlex.join([str(tensorboard), "--logdir", str(args.log_dir)]))
    print("and open the address that it prints. The Custom Scalars tab groups the curves.")
    return {name: path[-1] for name, path in paths.items()}, accuracies[-1]


if __name__ == "__main__":
    main()
