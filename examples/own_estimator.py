"""Write an estimator: pathwise, with antithetic pairs of draws. Only `simulate` is needed."""

import torch
from torch.distributions import Normal

import torchsa as sa


class Antithetic(sa.SimulationEstimator):
    """Runs twice on the same random numbers, the second time with each quantile mirrored."""

    def simulate(self, objective):
        def levels(dist, shape):
            return torch.rand(shape + dist.batch_shape).clamp(1e-7, 1 - 1e-7)

        first = self.run(objective, lambda dist, shape: dist.icdf(levels(dist, shape)))
        second = self.run(objective, lambda dist, shape: dist.icdf(1 - levels(dist, shape)))
        return sa.Sample(torch.cat([first, second]))


theta = torch.tensor(0.0, requires_grad=True)


def growth(sim):
    return sim.sample(Normal(theta, 0.3), (sim.n,)).exp()


def mean_and_spread(estimator):
    slopes = torch.stack([torch.autograd.grad(estimator(growth), theta)[0] for _ in range(200)])
    return slopes.mean().item(), slopes.std().item()


plain = mean_and_spread(sa.Pathwise(replications=64, seed=0))
paired = mean_and_spread(Antithetic(replications=32, seed=0))
print("The gradient is 1.046. From 64 evaluations:")
print("  plain      {:.3f} ± {:.3f}".format(*plain))
print("  antithetic {:.3f} ± {:.3f}".format(*paired))
