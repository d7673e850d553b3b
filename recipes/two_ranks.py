"""Train a digit classifier on several ranks, each with its own share of the data.

    torchrun --nproc-per-node 2 --master-addr 127.0.0.1 recipes/two_ranks.py --method spsa

It shows `RobbinsMonro`, `SPSA` and `ZerothOrder` under `DistributedDataParallel`. Under `spsa` and
`zeroth_order` the ranks exchange a seed and the loss differences, and no gradient.
"""

import argparse

import torch
import torch.distributed as dist
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from tqdm import trange

import torchsa as sa


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", choices=["backprop", "spsa", "zeroth_order"], default="spsa")
    parser.add_argument("--steps", type=int, default=1500)
    args = parser.parse_args(argv)
    dist.init_process_group("gloo")
    rank, ranks = dist.get_rank(), dist.get_world_size()
    torch.manual_seed(rank)

    pixels, labels = load_digits(return_X_y=True)
    pixels = torch.tensor((pixels - pixels.mean(0)) / 16, dtype=torch.float32)
    train_x, test_x, train_y, test_y = train_test_split(
        pixels, torch.tensor(labels), random_state=0
    )
    train_x, train_y = train_x[rank::ranks], train_y[rank::ranks]
    model = DistributedDataParallel(nn.Linear(64, 10))

    def loss():
        batch = torch.randint(len(train_x), (128,))
        return nn.functional.cross_entropy(model(train_x[batch]), train_y[batch])

    if args.method == "zeroth_order":
        optimizer = sa.ZerothOrder(model.parameters(), lr=0.5, directions=2, average="weighted")
    else:
        optimizer = sa.RobbinsMonro(model.parameters(), lr=0.5)
    estimator = sa.SPSA(model, 1e-3, directions=2) if args.method == "spsa" else None

    def closure():
        optimizer.zero_grad()
        value = estimator(loss) if estimator else loss()
        value.backward()
        return value

    for _ in trange(args.steps, disable=rank > 0):
        optimizer.step(closure)

    with optimizer.averaged(), torch.no_grad():
        accuracy = (model.module(test_x).argmax(1) == test_y).float().mean().item()
        weights = [torch.empty_like(model.module.weight) for _ in range(ranks)]
        dist.all_gather(weights, model.module.weight)
    if rank == 0:
        identical = all(torch.equal(weights[0], other) for other in weights)
        print(f"Held-out accuracy {accuracy:.3f}; the {ranks} ranks are identical: {identical}")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
