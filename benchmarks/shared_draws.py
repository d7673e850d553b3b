"""What it costs to share Gamma and Poisson draws between runs, by inverting their CDFs."""

import itertools

import torch
from scipy import stats
from torch.distributions import Gamma, Poisson

import torchsa as sa
from benchmarks.measure import median_seconds, print_table
from torchsa.simulation.draws.inversion import invert, uniform_levels

PERTURBATION = 0.01
# For each size of draw, the rounds and the calls in a round that time it.
SIZES = {(64, 1): (30, 10), (1024, 100): (7, 1)}
# Each law as a function of the perturbed parameter, and that parameter's value.
LAWS = {
    "Poisson, rate 4": (Poisson, 4.0),
    "Poisson, rate 100": (Poisson, 100.0),
    "Gamma(2, ·), by its rate": (lambda rate: Gamma(2.0, rate), 1.0),
    "Gamma, concentration 2": (lambda power: Gamma(power, 1.0), 2.0),
    "Gamma, concentration 0.3": (lambda power: Gamma(power, 1.0), 0.3),
    "Gamma, concentration 2, float64": (lambda power: Gamma(power.double(), 1.0), 2.0),
}


def spsa_and_plain(law_of, theta, factors, size):
    def objective(sim):
        return sim.sample(law_of(theta * factors), size[factors.ndim :]).mean(1)

    @torch.no_grad()
    def plain():
        for step in (PERTURBATION, -PERTURBATION):
            law_of((theta + step) * factors).sample(size[factors.ndim :]).mean(1)

    estimator = sa.SPSA([theta], PERTURBATION, replications=size[0])
    return {"ours": lambda: estimator(objective).backward(), "peer": plain}


def inversion_and_ppf(law_of, theta, factors, size):
    law, levels = law_of(theta.detach() * factors), uniform_levels(size)
    is_gamma = isinstance(law, Gamma)
    ppf = stats.gamma.ppf if is_gamma else stats.poisson.ppf
    parameter = (law.concentration if is_gamma else law.rate).double().numpy()
    return {
        "ours": lambda: invert(law, size[factors.ndim :], lambda _: levels),
        "peer": lambda: ppf(levels.numpy(), parameter),
    }


def cell(contenders, law_of, value, size, by_entry):
    theta = torch.tensor(value, requires_grad=True)
    factors = 0.75 + torch.rand(size) / 2 if by_entry else torch.tensor(1.0)
    times = median_seconds(contenders(law_of, theta, factors, torch.Size(size)), *SIZES[size])
    ours, peer = 1e3 * times["ours"], 1e3 * times["peer"]
    return f"{ours:.3g} / {peer:.3g} ({ours / peer:.2f}×)"


def main():
    torch.manual_seed(0)
    columns = list(itertools.product(SIZES, (False, True)))
    header = [f"{n:,} × {m}, {'by entry' if own else 'one value'}" for (n, m), own in columns]
    for title, contenders in [
        ("Milliseconds: an SPSA call / two plain runs", spsa_and_plain),
        ("Milliseconds: our inversion / SciPy's ppf", inversion_and_ppf),
    ]:
        rows = (
            [name, *(cell(contenders, *law, *column) for column in columns)]
            for name, law in LAWS.items()
        )
        print_table(title, ["", *header], rows)


if __name__ == "__main__":
    main()
