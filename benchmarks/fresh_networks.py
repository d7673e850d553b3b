"""Three tiny networks on real data, written after the monitor's diagnosis was fixed."""

from pydoc_data.topics import topics

import torch
from sklearn import datasets
from torch import nn
from torch.nn import functional as F

from benchmarks.network_tasks import split
from benchmarks.tiny_networks import on_rows


def cloze():
    """Gated convolutions guess a hidden character of Python's language reference."""
    codes = torch.tensor([*" ".join(" ".join(topics.values()).lower().split()).encode()])
    symbols, tokens = codes.unique(return_inverse=True)
    embedding = nn.Embedding(len(symbols), 12)
    body = nn.Sequential(
        *(nn.Conv1d(12, 32, 3), nn.GLU(1), nn.GroupNorm(4, 16), nn.Conv1d(16, 32, 3), nn.GLU(1)),
        *(nn.Flatten(), nn.Linear(64, len(symbols))),
    )

    def loss(rows):
        around = torch.cat([rows[:, :4], rows[:, 5:]], 1)
        return F.cross_entropy(body(embedding(around).mT), rows[:, 4])

    return on_rows(nn.ModuleList([embedding, body]), split(tokens.unfold(0, 9, 9)), loss, 64)


def scanned_digits():
    """A GRU reads noisy copies of scikit-learn's digits row by row."""
    pixels, labels = map(torch.tensor, datasets.load_digits(return_X_y=True))
    body, head = nn.GRU(8, 24, batch_first=True), nn.Linear(24, 10)

    def loss(which):
        rows = pixels[which].float().view(-1, 8, 8) / 16 + 0.3 * torch.randn(len(which), 8, 8)
        return F.cross_entropy(head(body(rows)[1][0]), labels[which])

    train, held_out = split(torch.arange(len(labels)))
    return on_rows(nn.ModuleList([body, head]), (train, held_out.repeat(8)), loss, 32)


def painter():
    """A ReLU network maps a pixel's place in one of scikit-learn's photographs to its colour."""
    image = torch.tensor(datasets.load_sample_images().images[0]) / 255
    places = torch.cartesian_prod(*(torch.linspace(-1, 1, side) for side in image.shape[:2]))
    frequencies = 6 * torch.randn(2, 16)
    model = nn.Sequential(
        *(nn.Linear(32, 48), nn.ReLU(), nn.Linear(48, 48), nn.ReLU(), nn.Linear(48, 3))
    )

    def loss(rows):
        angles = rows[:, :2] @ frequencies
        return F.l1_loss(model(torch.cat([angles.sin(), angles.cos()], 1)), rows[:, 2:])

    return on_rows(model, split(torch.cat([places, image.flatten(0, 1)], 1)), loss, 96)


TASKS = {"Gated convolutions": cloze, "GRU": scanned_digits, "ReLU network": painter}
