"""Three small networks on real data. A task gives a model, a training loss and a held-out loss."""

from collections.abc import Callable
from pydoc_data.topics import topics
from typing import NamedTuple

import torch
from sklearn import datasets
from torch import Tensor, nn
from torch.nn import functional as F

CONTEXT, WIDTH, PATCH, NOISE = 32, 64, 16, 0.1
HELD_OUT_EVERY = 8


class Task(NamedTuple):
    model: nn.Module
    training_loss: Callable[[], Tensor]  # On a fresh batch.
    held_out_loss: Callable[[], Tensor]


def split(items):
    held_out = torch.arange(len(items)) % HELD_OUT_EVERY == 0
    return items[~held_out], items[held_out]


def pick(items, count):
    return items[torch.randint(len(items), (count,))]


class Transformer(nn.Module):
    def __init__(self, symbols):
        super().__init__()
        self.embedding = nn.Embedding(symbols, WIDTH)
        self.position = nn.Parameter(torch.randn(CONTEXT, WIDTH))
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(WIDTH, 4, 4 * WIDTH, 0.0, batch_first=True, norm_first=True)
            for _ in range(2)
        )
        self.head = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, symbols))
        self.mask = nn.Transformer.generate_square_subsequent_mask(CONTEXT)

    def forward(self, tokens):
        hidden = self.embedding(tokens) + self.position
        for layer in self.layers:
            hidden = layer(hidden, self.mask, is_causal=True)
        return self.head(hidden)


def text():
    """The next character of Python's language reference, which comes with Python."""
    # The topics quote one another, and a repeated paragraph would leak into the held-out text.
    paragraphs = (" ".join(p.split()) for topic in topics.values() for p in topic.split("\n\n"))
    codes = torch.tensor([*"\n".join(dict.fromkeys(paragraphs)).encode()])
    symbols, tokens = codes.unique(return_inverse=True)
    train, held_out = split(tokens.unfold(0, 1024, 1024))
    windows = train.flatten().unfold(0, CONTEXT + 1, 1)
    held_out = held_out.flatten().unfold(0, CONTEXT + 1, CONTEXT)
    model = Transformer(len(symbols))

    def loss(rows):
        return F.cross_entropy(model(rows[:, :-1]).flatten(0, 1), rows[:, 1:].flatten())

    return Task(model, lambda: loss(pick(windows, 16)), lambda: loss(held_out))


def photographs():
    """Removing noise from patches of scikit-learn's two photographs. The loss is 1 if none goes."""
    images = torch.stack([torch.tensor(i) for i in datasets.load_sample_images().images])
    patches = (images / 255 - 0.5).unfold(1, PATCH, PATCH).unfold(2, PATCH, PATCH).flatten(0, 2)
    train, held_out = split(patches)
    held_out_noise = torch.randn(held_out.shape, generator=torch.Generator().manual_seed(0))
    layers = [nn.Conv2d(3, 16, 3, padding=1), nn.ReLU()]
    for _ in range(2):
        layers += [nn.Conv2d(16, 16, 3, padding=1), nn.ReLU()]
    model = nn.Sequential(*layers, nn.Conv2d(16, 3, 3, padding=1))

    def loss(clean, noise):
        return F.mse_loss(model(clean / NOISE + noise), noise)

    return Task(
        model,
        lambda: loss(pick(train, 16), torch.randn(16, 3, PATCH, PATCH)),
        lambda: loss(held_out, held_out_noise),
    )


def digits():
    """Classifying scikit-learn's digits, each put at a random place on a noisy canvas."""
    pixels, labels = map(torch.tensor, datasets.load_digits(return_X_y=True))
    canvases = F.pad(pixels.float().view(-1, 8, 8) / 16, (4, 4, 4, 4))
    placed = canvases.unfold(1, 12, 1).unfold(2, 12, 1).flatten(1, 2)  # 25 places for each digit
    train, held_out = split(torch.arange(len(labels)))
    held_out, places = held_out.repeat_interleave(25), torch.arange(25).repeat(len(held_out))
    held_out_noise = torch.randn(len(places), 12, 12, generator=torch.Generator().manual_seed(0))
    model = nn.Sequential(
        *(nn.Conv2d(1, 16, 3), nn.ReLU(), nn.Conv2d(16, 32, 3, stride=2), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(32 * 4 * 4, 64), nn.ReLU(), nn.Linear(64, 10)),
    )

    def loss(which, place, noise):
        return F.cross_entropy(model((placed[which, place] + 0.3 * noise)[:, None]), labels[which])

    return Task(
        model,
        lambda: loss(pick(train, 32), torch.randint(25, (32,)), torch.randn(32, 12, 12)),
        lambda: loss(held_out, places, held_out_noise),
    )


TASKS = {"Transformer": text, "Denoiser": photographs, "Classifier": digits}
