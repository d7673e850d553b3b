"""Each estimator beside its hand-written form, on the queue of 100 customers."""

import torch
from torch.distributions import Exponential

import torchsa as sa
from benchmarks.measure import median_seconds, print_table

PERTURBATION = 0.01
theta = torch.tensor(0.5, requires_grad=True)


def mean_wait(gaps, service):
    walk = (service - gaps).cumsum(dim=1)
    return (walk - walk.cummin(dim=1).values.clamp(max=0)).sum(dim=1) / 100


def queue(sim):
    gaps = sim.sample(Exponential(1.0), (sim.n, 99))
    return mean_wait(gaps, sim.sample(Exponential(1 / theta), (sim.n, 99)))


def pathwise(n):
    gaps = Exponential(1.0).sample((n, 99))
    mean_wait(gaps, Exponential(1 / theta).rsample((n, 99))).mean().backward()


def score_function(n):
    gaps, law = Exponential(1.0).sample((n, 99)), Exponential(1 / theta)
    service = law.sample((n, 99))
    costs = mean_wait(gaps, service)
    baseline = (costs.sum() - costs) / (n - 1)
    ((costs - baseline) * law.log_prob(service).sum(1)).mean().backward()


@torch.no_grad()
def difference(n, direction):
    def cost(point):
        torch.default_generator.manual_seed(seed)
        gaps = Exponential(1.0).sample((n, 99))
        return mean_wait(gaps, Exponential(1 / point).sample((n, 99))).mean()

    seed, step = int(torch.randint(2**31, ())), PERTURBATION * direction
    theta.grad = (cost(theta + step) - cost(theta - step)) / (2 * step)


def pairs(n):
    return {
        "Pathwise": (sa.Pathwise(replications=n), lambda: pathwise(n)),
        "ScoreFunction": (sa.ScoreFunction(replications=n), lambda: score_function(n)),
        "Hybrid": (sa.Hybrid(replications=n), lambda: pathwise(n)),
        "FiniteDifference": (
            sa.FiniteDifference([theta], PERTURBATION, replications=n),
            lambda: difference(n, 1.0),
        ),
        "SPSA": (
            sa.SPSA([theta], PERTURBATION, replications=n),
            lambda: difference(n, 2.0 * torch.randint(2, ()) - 1),
        ),
    }


def cell(estimator, by_hand):
    times = median_seconds({"ours": lambda: estimator(queue).backward(), "hand": by_hand}, 100, 3)
    ours, hand = 1e3 * times["ours"], 1e3 * times["hand"]
    return f"{ours:.2f} / {hand:.2f} ({ours / hand:.2f}×)"


def main():
    columns = {n: {name: cell(*pair) for name, pair in pairs(n).items()} for n in (1024, 16)}
    print_table(
        "Milliseconds a gradient: ours / hand-written",
        ["", *(f"{n:,} replications" for n in columns)],
        ([name, *(column[name] for column in columns.values())] for name in columns[16]),
    )


if __name__ == "__main__":
    main()
