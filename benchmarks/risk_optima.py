"""How near the risk estimators come to known optima, in any units.

The cost is Y = ½(θ - 3)² + θZ on [0.2, 4], from 3.5, with one replication a step.
"""

import torch
from torch.distributions import Normal

import torchsa as sa
from benchmarks.measure import in_parallel, print_table

STEPS = 20_000
# (the optimum, the reference's error under each of FORMS)
MEASURES = {
    "CVaR at 0.9": (1.2450, (0.016, 0.038, 0.017)),
    "W = u²": (2.4358, (0.010, 0.027, 0.010)),
    "0.9-quantile": (1.7184, (0.019, 0.025, 0.017, 0.125)),
}
FORMS = ["pathwise", "score", "differences", "differences, unshared"]
# With the default gains, three groups of runs go side by side: (the costs' shift, their factor).
UNITS = {"Default gains": (0, 1), "Costs + 1,000": (1000, 1), "Costs × 1,000": (0, 1000)}
RUNS = 40


def by_column(values, shift):
    """Each column's slope by the one `shift`, as a Jacobian-vector product."""
    weights = torch.ones_like(values, requires_grad=True)
    (total,) = torch.autograd.grad(values, shift, weights, create_graph=True)
    return torch.autograd.grad(total, weights)[0]


class ManyQuantiles(sa.Quantile):
    """The same Jacobian in two passes, and not one for each run."""

    def _jacobian(self, chances, params):
        return by_column(chances, params[0])[:, None]


def decay(factor, power, offset):
    """factor · (k + offset)^-power"""
    return sa.Decay(factor * (1 + offset) ** -power, power, offset)


def build(measure, form, params, given):
    if form.startswith("differences"):
        shared = form == "differences"
        inner = sa.FiniteDifference(
            params, decay(0.5, 1 / 8, 0), common_random_numbers=shared, seed=0
        )
    else:
        inner = sa.Pathwise(seed=0) if form == "pathwise" else sa.ScoreFunction(seed=0)
    if measure == "0.9-quantile":
        gains = {
            "tracker_gain": decay(2, 0.7, 10),
            "gradient_gain": decay(1, 0.55, 10),
            "bandwidth": decay(1, 0.2, 0),
        }
        cls = ManyQuantiles if form.startswith("differences") else sa.Quantile
        return cls(inner, params, 0.9, **(gains if given else {}))
    distortion = sa.CVaR(0.9) if measure == "CVaR at 0.9" else lambda u: u**2
    return sa.Distortion(inner, distortion, tracker_gain=decay(2, 0.6, 10) if given else None)


def errors(measure, form, given, steps=STEPS):
    """The root mean square error of the last iterate, over runs that go side by side."""
    units = torch.tensor([(0, 1)] if given else list(UNITS.values()))
    offset, factor = units.repeat_interleave(RUNS, 0).T
    by_columns, runs = form.startswith("differences"), len(offset)
    theta = torch.full((runs,), 3.5, requires_grad=True)
    shift = torch.zeros((), requires_grad=True)  # Perturbs every run at once.
    estimator = build(measure, form, [shift if by_columns else theta], given)

    def cost(sim):
        point = theta.detach() + shift if by_columns else theta
        law = Normal((point - 3) ** 2 / 2, point.abs(), validate_args=False)
        return offset + factor * sim.sample(law, (sim.n,))

    box = sa.Box(0.2, 4)
    optimizer = sa.RobbinsMonro([theta], 2 / 101, power=1, average=None, constraint=box)
    for _ in range(steps):
        if by_columns:
            slopes = by_column(estimator(cost), shift)
        else:
            (slopes,) = torch.autograd.grad(runs * estimator(cost, batch=runs), theta)
        theta.grad = slopes / factor  # As if lr were divided by it.
        optimizer.step()
    return (theta.detach() - MEASURES[measure][0]).view(-1, RUNS).square().mean(1).sqrt().tolist()


def main():
    rows = [(m, f, known) for m, (_, each) in MEASURES.items() for f, known in zip(FORMS, each)]
    found = in_parallel(errors, [(m, f, given) for m, f, _ in rows for given in (True, False)])
    print_table(
        f"The error of θ after {STEPS:,} steps",
        ["", "Bound", "Given gains", *UNITS],
        (
            [f"{m}, {f}", 2 * known, *(f"{error:.3f}" for error in given + default)]
            for (m, f, known), given, default in zip(rows, found[::2], found[1::2])
        ),
    )


if __name__ == "__main__":
    main()
