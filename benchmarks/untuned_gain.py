"""`scaling="distance"` with lr=1 beside the best of a grid of rates, on real data sets."""

import statistics
from contextlib import nullcontext

import torch
from schedulefree import AdamWScheduleFree
from sklearn import datasets
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import StandardScaler
from torch import nn

import torchsa as sa
from benchmarks.measure import print_table

STEPS, BATCH, SEEDS, CHECK_EVERY = 1500, 32, 3, 20
DATA = {
    "digits": datasets.load_digits,
    "breast cancer": datasets.load_breast_cancer,
    "diabetes": datasets.load_diabetes,
    "wine": datasets.load_wine,
}
ADAM_RATES = [1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2]
METHODS = {
    "`distance`, untuned": (lambda p, lr: sa.RobbinsMonro(p, lr, scaling="distance"), [1.0]),
    "SGD, momentum 0.9": (
        lambda p, lr: torch.optim.SGD(p, lr, momentum=0.9),
        [1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3],
    ),
    "Adam": (lambda p, lr: torch.optim.Adam(p, lr, fused=True), ADAM_RATES),
    "`schedulefree` AdamW": (AdamWScheduleFree, ADAM_RATES),
    "`schedulefree` AdamW, untuned": (AdamWScheduleFree, [0.0025]),
}


def split(name, seed):
    x, y = DATA[name](return_X_y=True)
    x = x / 16 if name == "digits" else StandardScaler().fit_transform(x)
    y = (y[:, None] - y.mean()) / y.std() if name == "diabetes" else y
    parts = map(torch.tensor, train_test_split(x, y, random_state=seed))
    return [part.float() if part.is_floating_point() else part for part in parts]


def held_out_losses(name, build, lr, seed):
    train_x, test_x, train_y, test_y = split(name, seed)
    torch.manual_seed(seed)
    regression = train_y.is_floating_point()
    outputs = 1 if regression else int(train_y.max()) + 1
    model = nn.Sequential(nn.Linear(train_x.shape[1], 64), nn.ReLU(), nn.Linear(64, outputs))
    loss = nn.MSELoss() if regression else nn.CrossEntropyLoss()
    optimizer = build(model.parameters(), lr)
    curve = []
    for batches in torch.randint(len(train_x), (STEPS, BATCH)).split(CHECK_EVERY):
        getattr(optimizer, "train", lambda: None)()
        for batch in batches:
            optimizer.zero_grad()
            loss(model(train_x[batch]), train_y[batch]).backward()
            optimizer.step()
        getattr(optimizer, "eval", lambda: None)()
        with getattr(optimizer, "averaged", nullcontext)():
            curve.append(loss(model(test_x), test_y).nan_to_num(torch.inf).item())
    return curve


def best(curves_by_rate, read):
    means = {lr: statistics.fmean(map(read, curves)) for lr, curves in curves_by_rate.items()}
    lr = min(means, key=means.get)
    return f"{means[lr]:.3f}" + (f" ({lr:g})" if len(means) > 1 else "")


def main():
    torch.set_num_threads(1)
    curves = {
        label: [
            {lr: [held_out_losses(name, build, lr, seed) for seed in range(SEEDS)] for lr in rates}
            for name in DATA
        ]
        for label, (build, rates) in METHODS.items()
    }
    for when, read in {"at its best check": min, "at the end": lambda curve: curve[-1]}.items():
        print_table(
            f"Held-out loss {when}, mean of {SEEDS} splits (the best rate of the grid)",
            ["", *DATA],
            ([label, *(best(runs, read) for runs in row)] for label, row in curves.items()),
        )


if __name__ == "__main__":
    main()
