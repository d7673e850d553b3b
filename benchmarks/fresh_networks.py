"""Three tiny networks on real data, written after the monitor's diagnosis was fixed."""

from pydoc_data.topics import topics

import torch
from sklearn import datasets
from torch import nn
from torch.nn import functional as F

from benchmarks.network_tasks import split
from benchmarks.tiny_networks import on_rows


def spelling():
    """A network of two layers predicts a character of Python's reference from the five before."""
    codes = torch.tensor([*" ".join(" ".join(topics.values()).split()).encode()])
    symbols, tokens = codes.unique(return_inverse=True)
    model = nn.Sequential(
        *(nn.Embedding(len(symbols), 10), nn.Flatten(), nn.Linear(50, 64), nn.Tanh()),
        nn.Linear(64, len(symbols)),
    )

    def loss(rows):
        return F.cross_entropy(model(rows[:, :5]), rows[:, 5])

    return on_rows(model, split(tokens.unfold(0, 6, 6)), loss, 64)


def patched_digits():
    """A transformer's layer classifies noisy copies of scikit-learn's digits, in four strips."""
    pixels, labels = map(torch.tensor, datasets.load_digits(return_X_y=True))
    layer = nn.TransformerEncoderLayer(24, 2, 48, 0.0, "gelu", batch_first=True, norm_first=True)
    model = nn.Sequential(nn.Linear(16, 24), layer, nn.Flatten(), nn.Linear(96, 10))

    def loss(which):
        strips = pixels[which].float().view(-1, 4, 16) / 16 + 0.4 * torch.randn(len(which), 4, 16)
        return F.cross_entropy(model(strips), labels[which])

    train, held_out = split(torch.arange(len(labels)))
    return on_rows(model, (train, held_out.repeat(8)), loss, 32)


def enlarger():
    """Convolutions double the size of patches of scikit-learn's two photographs."""
    images = torch.stack([torch.tensor(i) for i in datasets.load_sample_images().images])
    patches = (images / 64 - 2).unfold(1, 8, 8).unfold(2, 8, 8).flatten(0, 2)
    model = nn.Sequential(
        *(nn.AvgPool2d(2), nn.Conv2d(3, 16, 3, padding=1), nn.LeakyReLU()),
        *(nn.Conv2d(16, 12, 3, padding=1), nn.PixelShuffle(2)),
    )
    return on_rows(model, split(patches), lambda rows: F.smooth_l1_loss(model(rows), rows), 32)


TASKS = {"Characters": spelling, "Attention": patched_digits, "Convolutions": enlarger}
