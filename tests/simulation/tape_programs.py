"""Pieces for random programs. Each maps two `(n, 4)` tensors to another, and keeps it moderate."""

import math

import torch
from torch import distributions as td
from torch.nn import functional as F

EDGES, TABLE = torch.tensor([-1.0, 0.25, 0.5]), torch.arange(28.0).view(7, 4).sin()
WEIGHT = torch.arange(16.0).view(4, 4).cos() / 2


def place(x, count=4):
    """A drawn index."""
    return (3 * x).floor().long() % count


def rows(x):
    return torch.arange(len(x))


def edited(edit):
    def piece(x, y):
        x = x.clone()
        edit(x, y)
        return x

    return piece


def assigned(x, y):
    x[rows(x), place(y[:, 0])] = y[:, 1]
    x[:, 1:3] *= y[:, 2:].sin()
    x[y > 0.5] = 0.25


SMOOTH = {
    "arithmetic": lambda x, y: (x + 2 * y - 1) * x / (2 + y * y) - torch.add(x, y, alpha=0.5),
    "reflected": lambda x, y: 1 - x + 2 / (1 + y.square()) - (-y),
    "fused": lambda x, y: x.addcmul(x, y, value=0.1).addcdiv(x, y.exp()).lerp(y, 0.3),
    "powers": lambda x, y: (x.abs() + 1) ** y.tanh() + 2**y + x**3 / 9 + (y * y + 1) ** -1.5,
    "roots": lambda x, y: (x * x + 1).sqrt() + (y * y + 1).rsqrt() + x.hypot(y + 9),
    "exponentials": lambda x, y: x.exp() + y.expm1() + x.exp2() + x.sinh() - y.cosh(),
    "logarithms": lambda x, y: (x * x + 0.1).log() + y.abs().log1p() + (y * y + 2).log2().log10(),
    "waves": lambda x, y: x.sin() * y.cos() + x.atan() + y.tanh().tan() + (x.sin() / 2).acos(),
    "normal": lambda x, y: x.erf() + y.erfc() + torch.special.ndtr(x) + (y.tanh() / 2).erfinv(),
    "gamma": lambda x, y: (x * x + 0.5).lgamma() + torch.xlogy(x, y * y + 1),
    "odds": lambda x, y: x.sigmoid() + (0.1 + y.sigmoid() / 2).logit() + x.logaddexp(y),
    "activations": lambda x, y: (
        F.softplus(x, 2) + F.elu(y) + F.gelu(x) + F.silu(y) + F.logsigmoid(x)
    ),
    "kinks": lambda x, y: x.relu() + y.abs() + F.leaky_relu(x) + F.hardtanh(y),
    "clamps": lambda x, y: (
        x.clamp(0, 1) + x.clamp(max=y) + x.maximum(y) - x.minimum(y).clamp_min(0)
    ),
    "losses": lambda x, y: (
        F.mse_loss(x, y, reduction="none")
        + F.huber_loss(x, y, reduction="none")
        + F.smooth_l1_loss(x, y, reduction="none", beta=0.5)
        + F.binary_cross_entropy_with_logits(x, y.sigmoid(), reduction="none")
    ),
    "sums": lambda x, y: (
        x.sum(1, keepdim=True) + y.mean(-1)[:, None] * x.sin().prod(1)[:, None] + y
    ),
    "long sum": lambda x, y: x + torch.cat([x, -y, x * y], 1).sum(1, keepdim=True) - y,
    "spreads": lambda x, y: y * x.var(1, keepdim=True) + (y + TABLE[0]).std(1, keepdim=True),
    "norms": lambda x, y: x * y.norm(dim=1, keepdim=True) + F.layer_norm(y + TABLE[0], [4]),
    "extremes": lambda x, y: x * y.relu().amax(1, keepdim=True) + y.min(1, keepdim=True).values,
    "softmax": lambda x, y: x.softmax(1) + y.log_softmax(-1) + x.logsumexp(1, keepdim=True),
    "running": lambda x, y: x.cumsum(1) + y.sin().cumprod(1) + x.cummax(1)[0] - y.cummin(1)[0],
    "sorted": lambda x, y: x.sort(1).values + y.median(1, keepdim=True).values,
    "layers": lambda x, y: (
        F.linear(x, WEIGHT.to(x), TABLE[1].to(x)) + (y @ WEIGHT[0].to(y))[:, None]
    ),
    "recurrent": lambda x, y: torch.gru_cell(x, y, *[WEIGHT.repeat(3, 1).to(x)] * 2),
    "statistics": lambda x, y: (
        F.batch_norm(x, TABLE[0].to(x), TABLE[1].exp().to(x)) + y.nansum(1)[:, None]
    ),
    "products": lambda x, y: (x.view(-1, 2, 2) @ y.reshape(-1, 2, 2)).flatten(1),
    "moves": lambda x, y: x.roll(1, 1) + y.flip(1) + F.pad(x[:, 1:], (0, 1), value=0.5),
    "joins": lambda x, y: torch.stack([x[:, 0], y[:, 3], *y.T[:2]], 1) + x[:, [3, 0, 0, 1]],
    "detached": lambda x, y: x * y.detach() + y,
    "in place": edited(lambda x, y: x[:, ::2].add_(y[:, 1::2]).mul_(0.5)),
}
JUMPING = {
    "comparisons": lambda x, y: x * (x > y) + (y <= 0.3) - 2 * (x >= 0.1) + (y < 0.2) + (x != y),
    "logic": lambda x, y: x * (((x > 0) & ~(y < 0.1)) | ((x < -1) ^ (y > 1))),
    "quantifiers": lambda x, y: y * (x > 0.1).any(1, keepdim=True) + (y > -1).all(1, keepdim=True),
    "where": lambda x, y: torch.where(x < y, x + 1, 2 * y).masked_fill(y > 1.1, -1.0),
    "roundings": lambda x, y: x.floor() + y.ceil() + (2 * x).round() + (3 * y).trunc() + y,
    "casts": lambda x, y: y * (3 * x).long() + y.round(decimals=1),
    "remainders": lambda x, y: x % 0.7 + y.fmod(0.6) + (3 * x).frac(),
    "quotients": lambda x, y: y + x.div(0.3, rounding_mode="floor") / 3,
    "signs": lambda x, y: y * x.sign() + F.threshold(x, 0.2, -1.0),
    "argmax": lambda x, y: x * y.argmax(1, keepdim=True) + x.min(1, keepdim=True).indices,
    "argsort": lambda x, y: y.gather(1, x.argsort(1)),
    "topk": lambda x, y: x + y.gather(1, (x + TABLE[0]).topk(2, 1).indices).repeat(1, 2),
    "table": lambda x, y: y * TABLE[place(x[:, 0], 7)] + TABLE[place(x, 7) - 7, place(y)],
    "pick": lambda x, y: x + y[rows(y), place(x[:, 0])][:, None] + y.gather(1, place(x)),
    "one hot": lambda x, y: y * F.one_hot(place(x[:, 0]), 4),
    "scatter": lambda x, y: x.scatter(1, place(y[:, :1]), y[:, 1:2]).scatter_add(1, place(y), x),
    "assignment": edited(assigned),
}
PIECES = SMOOTH | JUMPING | {"buckets": lambda x, y: y * torch.bucketize(x, EDGES.to(x))}
# Each gives a law from a tensor of any sign.
LAWS = {
    "Normal": lambda x: td.Normal(x, 1.0),
    "Exponential": lambda x: td.Exponential(1 + x.exp()),
    "Uniform": lambda x: td.Uniform(x - 1, x + 2),
    "LogNormal": lambda x: td.LogNormal(x / 3, 0.3),
    "Gumbel": lambda x: td.Gumbel(x, 0.5),
    "Weibull": lambda x: td.Weibull(x.exp(), 2.0),
    "Laplace": lambda x: td.Laplace(x, 0.5),
    "Gamma": lambda x: td.Gamma(torch.full((4,), 2.5, dtype=x.dtype), 2 + x.exp()),
    "StudentT": lambda x: td.StudentT(9.0, x),
    "MultivariateNormal": lambda x: td.MultivariateNormal(x, scale_tril=WEIGHT.abs().tril().to(x)),
    "Bernoulli": lambda x: td.Bernoulli(logits=x),
    "Geometric": lambda x: td.Geometric(0.4 + x.sigmoid() / 2),
    "Poisson": lambda x: td.Poisson(x.sigmoid() * math.e),
    "Binomial": lambda x: td.Binomial(3, x.sigmoid()),
    "OneHot": lambda x: td.OneHotCategorical(logits=x),
}


def program(pieces, laws, params):
    """Each piece takes the last result, and an earlier one or a draw whose law depends on it."""

    def objective(sim):
        values = [params[0] * sim.sample(td.Normal(params[1], 1.0), (sim.n,))]
        for number, (piece, law) in enumerate(zip(pieces, laws)):
            other = values[number // 2]
            if law:
                other = sim.sample(LAWS[law](other.tanh())) + other.sin() / 7
            values.append(2 * (PIECES[piece](values[-1], other) / 3).tanh() + values[0] / 5)
            sim.cost(values[-1][:, 0])
        return torch.stack([values[-1].sum(1), values[-1][:, 1] * values[1][:, 2]], 1)

    return objective
