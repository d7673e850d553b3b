"""A variational autoencoder with binary latents on handwritten digits, by three estimators.

It compares the estimators for discrete draws, and shows that they serve any torch optimizer.
"""

import argparse
import math
import time

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.distributions import Bernoulli
from tqdm import trange

import torchsa as sa

LATENTS, BATCH = 16, 64
ESTIMATORS = {
    "ScoreFunction, running baseline": lambda: sa.ScoreFunction("running"),
    "ScoreFunction, leave-one-out of 4": lambda: sa.ScoreFunction(replications=4),
    "MeasureValued": sa.MeasureValued,
}


def binary_digits():
    """Training and held-out images."""
    images = torch.tensor(load_digits().data > 7, dtype=torch.float32)
    order = torch.randperm(len(images), generator=torch.Generator().manual_seed(0))
    return images[order[300:]], images[order[:300]]


class Autoencoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, LATENTS))
        self.decoder = nn.Sequential(nn.Linear(LATENTS, 64), nn.ReLU(), nn.Linear(64, 64))

    def forward(self, images, estimator):
        """The surrogate for minus the evidence lower bound, in nats an image."""
        posterior = Bernoulli(logits=self.encoder(images))  # Outside, so that replays skip it.

        def loss(sim):
            latents = sim.sample(posterior, (sim.n,))
            logits = self.decoder(latents)
            reconstruction = (nn.functional.softplus(logits) - images * logits).sum(-1)
            # Sampled, this term cancels much of the other's noise. Its own gradient has mean 0.
            with torch.no_grad():
                surprise = posterior.log_prob(latents).sum(-1) + LATENTS * math.log(2)
            return reconstruction + surprise

        return estimator(loss, batch=len(images))


def train(model, estimator, images, steps):
    optimizer = torch.optim.Adam(model.parameters(), lr=5e-3)
    for _ in trange(steps, leave=False):
        optimizer.zero_grad()
        model(images[torch.randint(len(images), (BATCH,))], estimator).backward()
        optimizer.step()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)
    images, held_out = binary_digits()
    losses = {}
    for name, build in ESTIMATORS.items():
        torch.manual_seed(args.seed)
        model, start = Autoencoder(), time.perf_counter()
        train(model, build(), images, args.steps)
        with torch.no_grad():
            losses[name] = model(held_out, sa.ScoreFunction(replications=50)).item()
        print(f"{name:<34} held-out {losses[name]:.2f} nats, {time.perf_counter() - start:.1f} s")
    return losses


if __name__ == "__main__":
    main()
