"""The 14 tiny networks on which the monitor's diagnosis was fixed. Eight have made-up data."""

from pydoc_data.topics import topics

import torch
from sklearn import datasets
from torch import nn
from torch.nn import functional as F

from benchmarks.network_tasks import Task, pick, split

HELD_OUT, SYMBOLS, LENGTH = 1024, 12, 10


def task(model, draw, loss, batch):
    def on(inputs, targets):
        return loss(model(inputs), targets)

    held_out = draw(HELD_OUT)
    return Task(model, lambda: on(*draw(batch)), lambda: on(*held_out))


def linear(batch=32):
    mixing, weights = torch.randn(30, 30) / 5, torch.randn(30, 1)

    def draw(n):
        inputs = torch.randn(n, 30) @ mixing
        return inputs, inputs @ weights + torch.randn(n, 1)

    return task(nn.Linear(30, 1), draw, F.mse_loss, batch)


def regression(batch=32):
    def draw(n):
        x = torch.randn(n, 6)
        y = (x[:, 0] * x[:, 1]).sin() + x[:, 2].abs() + x[:, 3] / 2 + 0.2 * torch.randn(n)
        return x, y[:, None]

    layers = nn.Linear(6, 48), nn.Tanh(), nn.Linear(48, 32), nn.Tanh(), nn.Linear(32, 1)
    return task(nn.Sequential(*layers), draw, F.mse_loss, batch)


def clusters(batch=64):
    centres = torch.randn(60, 12)

    def draw(n):
        which = torch.randint(60, (n,))
        return centres[which] + 0.7 * torch.randn(n, 12), which % 6

    layers = nn.Linear(12, 48), nn.ReLU(), nn.Linear(48, 48), nn.ReLU(), nn.Linear(48, 6)
    return task(nn.Sequential(*layers), draw, F.cross_entropy, batch)


def autoencoder(batch=32):
    first, second = torch.randn(4, 16), torch.randn(16, 24) / 4

    def draw(n):
        clean = (torch.randn(n, 4) @ first).tanh() @ second
        return clean + 0.2 * torch.randn(n, 24), clean

    encoder = nn.Linear(24, 32), nn.GELU(), nn.Linear(32, 6)
    decoder = nn.Linear(6, 32), nn.GELU(), nn.Linear(32, 24)
    return task(nn.Sequential(*encoder, *decoder), draw, F.mse_loss, batch)


def textures(batch=16, norm=nn.BatchNorm1d):
    filters = torch.randn(5, 7)

    def draw(n):
        which = torch.randint(5, (n,))
        return torch.randn(n, 30).unfold(1, 7, 1).mul(filters[which, None]).sum(2)[:, None], which

    layers = [nn.Conv1d(1, 12, 5), norm(12), nn.ReLU(), nn.Conv1d(12, 16, 5), norm(16), nn.ReLU()]
    model = nn.Sequential(*layers, nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.Linear(16, 5))
    return task(model, draw, F.cross_entropy, batch)


def plain_textures(batch=16):
    return textures(batch, nn.Identity)


class Sequence(nn.Module):
    def __init__(self, body):
        super().__init__()
        self.embedding, self.position = nn.Embedding(SYMBOLS, 16), nn.Embedding(LENGTH, 16)
        self.body, self.head = body, nn.Linear(16, SYMBOLS)

    def forward(self, tokens):
        hidden = self.body(self.embedding(tokens) + self.position.weight)
        return self.head(hidden[0] if isinstance(hidden, tuple) else hidden).transpose(1, 2)


def sequences(body, batch):
    """The label is drawn from a law that depends on a token and on the one before it."""
    logits = 2 * (torch.randn(SYMBOLS, SYMBOLS, SYMBOLS) + torch.randn(SYMBOLS, SYMBOLS))

    def draw(n):
        tokens = torch.randint(SYMBOLS, (n, LENGTH))
        scores = logits[tokens, tokens.roll(1, 1)]
        return tokens, (scores - torch.empty_like(scores).exponential_().log()).argmax(2)

    return task(Sequence(body), draw, F.cross_entropy, batch)


def attention(batch=16):
    return sequences(nn.TransformerEncoderLayer(16, 2, 48, 0.0, batch_first=True), batch)


def recurrent(batch=16):
    return sequences(nn.RNN(16, 16, batch_first=True), batch)


def on_rows(model, rows, loss, batch):
    train, held_out = rows
    return Task(model, lambda: loss(pick(train, batch)), lambda: loss(held_out))


def characters(batch=24):
    """An LSTM predicts the next character of Python's language reference."""
    codes = torch.tensor([*" ".join(" ".join(topics.values()).split()).encode()])
    symbols, tokens = codes.unique(return_inverse=True)
    embedding, head = nn.Embedding(len(symbols), 16), nn.Linear(32, len(symbols))
    body = nn.LSTM(16, 32, batch_first=True)

    def loss(rows):
        return F.cross_entropy(head(body(embedding(rows[:, :-1]))[0]).mT, rows[:, 1:])

    return on_rows(
        nn.ModuleList([embedding, body, head]), split(tokens.unfold(0, 11, 11)), loss, batch
    )


def colours(batch=48):
    """Convolutions with BatchNorm colour grey patches of scikit-learn's two photographs."""
    images = torch.stack([torch.tensor(i) for i in datasets.load_sample_images().images])
    patches = (images / 64 - 2).unfold(1, 6, 6).unfold(2, 6, 6).flatten(0, 2)
    model = nn.Sequential(
        *(nn.Conv2d(1, 8, 3), nn.BatchNorm2d(8), nn.ReLU()),
        *(nn.Conv2d(8, 12, 3), nn.BatchNorm2d(12), nn.ReLU(), nn.Flatten(), nn.Linear(48, 3)),
    )

    def loss(rows):
        grey = rows.mean(1, keepdim=True)
        return F.mse_loss(model(grey), (rows - grey).mean((2, 3)))

    return on_rows(model, split(patches), loss, batch)


def inpainting(batch=32):
    """A residual network with LayerNorm fills in half the pixels of scikit-learn's digits."""
    pixels = torch.tensor(datasets.load_digits().data).float() / 16
    first, last = nn.Linear(64, 40), nn.Linear(40, 64)
    blocks = [
        nn.Sequential(nn.LayerNorm(40), nn.Linear(40, 64), nn.SiLU(), nn.Linear(64, 40))
        for _ in range(2)
    ]

    def loss(rows):
        hidden = first(F.dropout(rows, 0.5))
        for block in blocks:
            hidden = hidden + block(hidden)
        return F.binary_cross_entropy_with_logits(last(hidden), rows)

    train, held_out = split(pixels)
    return on_rows(
        nn.ModuleList([first, *blocks, last]), (train, held_out.repeat(8, 1)), loss, batch
    )


def cloze(batch=64):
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

    return on_rows(nn.ModuleList([embedding, body]), split(tokens.unfold(0, 9, 9)), loss, batch)


def scanned_digits(batch=32):
    """A GRU reads noisy copies of scikit-learn's digits row by row."""
    pixels, labels = map(torch.tensor, datasets.load_digits(return_X_y=True))
    body, head = nn.GRU(8, 24, batch_first=True), nn.Linear(24, 10)

    def loss(which):
        rows = pixels[which].float().view(-1, 8, 8) / 16 + 0.3 * torch.randn(len(which), 8, 8)
        return F.cross_entropy(head(body(rows)[1][0]), labels[which])

    train, held_out = split(torch.arange(len(labels)))
    return on_rows(nn.ModuleList([body, head]), (train, held_out.repeat(8)), loss, batch)


def painter(batch=96):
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

    return on_rows(model, split(torch.cat([places, image.flatten(0, 1)], 1)), loss, batch)


TASKS = {
    make.__name__: make
    for make in (
        *(linear, regression, clusters, autoencoder),
        *(textures, plain_textures, attention, recurrent),
        *(characters, colours, inpainting, cloze, scanned_digits, painter),
    )
}
