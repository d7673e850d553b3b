"""A suspect is refused if a replay confirms it, and let pass if a replay clears it."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td
from torch import nn
from torch.nn import functional as F

import torchsa as sa
from tests.problems import assert_estimates, gradients, leaf
from torchsa.core.pairing import Pairing, paired
from torchsa.estimators.guards.refusal import WrongGradient
from torchsa.simulation.watch import operations

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Converting a tensor")
aten = torch.ops.aten
TABLE = torch.arange(200.0).sin()


def normal(sim, loc=0.0, shape=()):
    return sim.sample(td.Normal(loc, 1.0), (sim.n, *shape))


def each(cases):
    return pytest.mark.parametrize("cost", cases.values(), ids=cases)


def _interpolated(x):
    place = (x + 100).clamp(0, 198)
    return TABLE[place.long()].lerp(TABLE[place.long() + 1], place - place.floor())


def _converged(x):
    root, target = torch.ones_like(x), 1 + x * x
    while (root * root / target - 1).abs().max() > 1e-6:
        root = (root + target / root) / 2
    return root


def _masked(x):
    out = torch.zeros_like(x)
    out[x > 0] = x[x > 0] ** 2
    return out


CONTINUOUS = {
    "relu": lambda x: torch.where(x > 0, x, 0),
    "huber": lambda x: torch.where(x.abs() < 1, x * x / 2, x.abs() - 0.5),
    "two tests": lambda x: (x > 0) * (1 + x) + (x <= 0) * x.exp(),
    "a gap between tests": lambda x: (x > 0) * (1 + x) + (x < 0) * x.exp(),
    "sign": lambda x: x * x.sign(),
    "offset": lambda x: torch.where(x + 1000 > 1000, (x + 1000) - 1000, 0),
    "half": lambda x: torch.where(x.bfloat16() > 1, x.bfloat16() - 1, 0).float(),
    "triangle": lambda x: (x % 2 - 1).abs(),
    "interpolated": _interpolated,
    "converged": _converged,
    "masked": _masked,
    "never crossed": lambda x: torch.where(x == 0, 1, x.sin() / x),
    "Laplace.cdf": td.Laplace(0.0, 1.0).cdf,
}


@each(CONTINUOUS)
@pytest.mark.parametrize("rows", [1, 300])
def test_a_continuous_cost_keeps_autograds_gradient(cost, rows):
    theta = leaf(0.5)
    for seed in range(2):
        checked, plain = (
            gradients(
                sa.Pathwise(replications=rows, seed=seed, check=check),
                lambda sim: cost(normal(sim, theta)),
                theta,
                1,
            )
            for check in (True, False)
        )
        assert checked == plain


JUMPING = {
    "small": lambda x: x + 0.01 * (x > 0),
    "huber that does not meet": lambda x: torch.where(x.abs() < 1, x * x / 2, x.abs() - 0.4),
    "beside a seam": lambda x: CONTINUOUS["huber"](x) + (x > 0.7),
    "often idle": lambda x: x + (x > 0) * (torch.rand(len(x)) < 0.2),
    "under noise": lambda x: x + (x > 0) + 1000 * torch.randn(len(x)),
    "global noise": lambda x: x + (x > torch.tensor(np.random.randn(len(x)))),
    "length": lambda x: x + len(x[x > 0]),
    "branch": lambda x: x + (1 if x.mean() > 1 else 0),
    "sawtooth": lambda x: x.fmod(3),
    "mode": lambda x: x + td.Bernoulli(logits=x).mode.nan_to_num(),
    "aten": lambda x: x + aten.floor.default(x),
}


@each(JUMPING)
@pytest.mark.parametrize("seed", range(2))
def test_a_jump_is_refused_and_without_the_check_is_not(cost, seed):
    theta = leaf(0.5)

    def objective(sim):
        return cost(normal(sim, theta))

    with pytest.raises(WrongGradient, match=r"test_suspects.py:\d+.*cannot see a jump at"):
        sa.Pathwise(replications=100, seed=seed)(objective)
    assert theta.item() == 0.5
    assert sa.Pathwise(replications=100, check=False)(objective).isfinite()


def test_a_jump_is_found_through_a_law_in_data_and_in_what_was_computed_before_the_run():
    theta, data = leaf(0.5), torch.randn(32, generator=torch.Generator().manual_seed(0))
    level = theta.exp()
    for objective, options in [
        (lambda s: s.sample(td.Bernoulli(0.2 + 0.5 * (normal(s, theta) > 0))) + theta, {}),
        (lambda s: (data < theta).expand(s.n, -1) + theta, {"batch": 32}),
        (lambda s: (normal(s) < level) + level, {}),
    ]:
        with pytest.raises(WrongGradient, match="a jump"):
            sa.Hybrid(replications=8, seed=0)(objective, **options)


def test_the_steps_of_a_scored_count_are_not_blamed_on_a_seam_after_it():
    theta = leaf(2.0)

    def objective(sim):
        count = sim.sample(td.Poisson(theta), (sim.n,))
        return CONTINUOUS["relu"](count - 0.75 * theta)

    chances, counts = stats.poisson.pmf(range(2, 30), 2), np.arange(2, 30)
    truth = (chances * ((counts - 1.5) * (counts / 2 - 1) - 0.75)).sum()
    assert_estimates(gradients(sa.Hybrid(replications=9000, seed=0), objective, theta, 20), truth)


@pytest.mark.parametrize("kind", [sa.Pathwise, sa.Auto])
@pytest.mark.parametrize("rows", [1, 3])
def test_logging_and_a_rounding_without_noise_pass_and_are_tried_once(kind, rows):
    theta, log = leaf([0.3, 1.3, 2.3]), []
    estimator = kind(replications=rows, seed=0)

    def objective(sim):
        cost = theta.sum() * int(theta[2]) + normal(sim)
        log.append((cost.mean().item(), td.Normal(cost, 1.0).sample()))
        log.append((cost > 0).float().mean().item())
        return cost + (theta.round().sum() if kind is sa.Pathwise else 0)

    assert gradients(estimator, objective, theta, 1)[0].tolist() == [2, 2, 2]
    before, resumed = estimator.evaluations, kind(replications=rows)
    resumed.load_state_dict(estimator.state_dict())
    for one in (estimator, resumed):
        gradients(one, objective, theta, 8)
    assert torch.equal(estimator.get_extra_state(), resumed.get_extra_state())
    assert kind is sa.Auto or estimator.evaluations - before == 8 * rows


def test_what_cannot_be_replayed_cannot_be_cleared():
    theta, batches = leaf(0.5), iter(range(100))
    with pytest.raises(WrongGradient, match="does not repeat"):
        sa.Pathwise()(lambda sim: CONTINUOUS["relu"](normal(sim, theta)) + next(batches))


LATE = {
    "item": lambda t, x: math.exp(t.item()),
    "draw": lambda t, x: td.Normal(t, 1.0).sample(),
    "mix": lambda t, x: (x > 0) * x.mean(),
    "jump": lambda t, x: x.detach().floor(),
}


@each(LATE)
def test_auto_refuses_on_the_very_call_and_again(cost):
    theta, estimator = leaf(0.5), sa.Auto(replications=64, seed=0)

    def objective(sim):
        x = normal(sim, theta)
        return x + (cost(theta, x) if estimator.calls == 5 else 0)

    gradients(estimator, objective, theta, 5)
    before = estimator.get_extra_state()
    for _ in range(2):
        with pytest.raises(WrongGradient):
            estimator(objective)
    assert torch.equal(estimator.get_extra_state(), before)


def test_auto_inspects_a_new_branch_once_and_tries_a_logged_value_that_it_comes_to_use():
    theta, estimator, runs = leaf(0.5), sa.Auto(replications=8, seed=0), []

    def objective(sim):
        runs.append(estimator.calls)
        x = normal(sim, theta)
        return x.exp() if estimator.calls >= 4 else x

    gradients(estimator, objective, theta, 7)
    assert runs == [0, 1, 2, 3, 4, 4, 5, 6]

    def logging(sim):
        x, logged = normal(sim, theta), theta.item()
        return x + logged if estimator.calls > 8 else x

    gradients(estimator, logging, theta, 2)
    with pytest.raises(WrongGradient, match="'item'"):
        estimator(logging)


def test_a_refused_call_does_not_slip_through_as_an_unchecked_one():
    theta, estimator = leaf(0.5), sa.Pathwise(replications=16)
    for is_checked in (True, False):
        with paired(Pairing(0, is_checked)), pytest.raises(WrongGradient):
            estimator(lambda sim: normal(sim, theta).floor())


DENSITY = stats.norm.pdf(0.5)
FOLLOWED = {
    "OneHotCategorical.mode": lambda x: td.OneHotCategorical(logits=torch.stack([x, -x], 1)).mode[
        :, 0
    ],
    "Binomial.mode": lambda x: td.Binomial(1, logits=x).mode,
    "Uniform.log_prob": lambda x: 50 * td.Uniform(0.0, 50.0, False).log_prob(x).exp(),
    "keywords": lambda x: torch.le(other=x, input=torch.zeros(())),
    "keyword of a method": lambda x: x.heaviside(values=torch.ones(())),
    "argmax": lambda x: torch.argmax(dim=1, input=torch.stack([-x, x], 1)),
    "packet": lambda x: aten.gt(x, 0),
    "overload": lambda x: aten.ge.Scalar(self=x, other=0),
    "in place": lambda x: aten.sign_.default(x.clone()) / 2,
}


@each(FOLLOWED)
def test_auto_follows_a_step_at_zero_however_it_is_spelled(cost):
    theta, estimator = leaf(0.5), sa.Auto(replications=10_000, seed=0)
    slopes = gradients(estimator, lambda sim: cost(normal(sim, theta)), theta, 8)
    assert_estimates(slopes, DENSITY, precision=0.1, bias=0.02)


@pytest.mark.parametrize("kind", [sa.Pathwise, sa.Auto])
def test_checks_are_no_jumps_and_cost_nothing(kind):
    theta, estimator = leaf(2.0), kind(replications=4000, seed=0)

    def objective(sim):
        x = sim.sample(td.Exponential(1 / theta), (sim.n,))
        assert x.min() >= 0
        assert (x >= 0).all(), f"The least is {x.min()}."
        assert torch.isfinite(x).all() and x.mean().item() > 0
        if (x < 0).any():
            raise ValueError
        law = td.Bernoulli(x / (1 + x))
        return x + 0 * (td.HalfNormal(1.0).log_prob(x) + td.kl_divergence(law, td.Bernoulli(0.5)))

    assert_estimates(gradients(estimator, objective, theta, 10), 1.0)
    assert estimator.evaluations == 10 * 4000


@pytest.mark.parametrize("rows", [2, 2000])
def test_a_loop_may_stop_when_no_row_is_alive(rows):
    theta = leaf(0.0)

    def lifetime(sim, stops):
        alive, total = torch.ones(sim.n, dtype=torch.bool), torch.zeros(sim.n)
        for _ in range(16):
            alive = alive & (normal(sim, theta) > 0)
            total = total + alive
            if stops and not alive.any():
                break
        return total

    early, whole = (
        gradients(sa.Auto(replications=rows, seed=0), lambda s, b=b: lifetime(s, b), theta, 8)
        for b in (True, False)
    )
    assert all(slope.isfinite() for slope in early + whole)
    if rows > 2:
        assert_estimates(early, 4 * stats.norm.pdf(0), precision=0.1, bias=0.03)


MIXERS = {
    "bincount": lambda b: b.long().bincount(minlength=2)[1] / len(b),
    "index_put": lambda b: torch.zeros(2).index_put((b.long(),), b, accumulate=True)[1],
    "loss": lambda b: F.binary_cross_entropy(b / 2 + 0.1, b),
    "trapezoid": torch.trapezoid,
    "first row": lambda b: b[:8].repeat(len(b) // 8),
    "shifted": lambda b: torch.cat([b[1:], b[:1]]),
    "layer_norm": lambda b: F.layer_norm(b, b.shape),
    "fft": lambda b: torch.fft.fft(b).real,
    "convolution": lambda b: F.conv1d(b[None], torch.ones(1, 1, 3), padding=1)[0],
    "matrix": lambda b: (torch.ones(len(b), len(b)) * b).mean(1),
    "transposed": lambda b: b.view(8, 8).T.flatten(),
    "aten": lambda b: aten.mean.default(b),
}


@each(MIXERS)
@pytest.mark.parametrize("kind", [sa.Auto, sa.ScoreFunction])
def test_mixing_is_found_without_a_list(cost, kind):
    theta = leaf(0.3)
    with pytest.raises(WrongGradient, match=r"test_suspects.py:\d+.*other replications"):
        kind(replications=64, seed=0)(
            lambda sim: (b := sim.sample(td.Bernoulli(logits=theta), (sim.n,))) * cost(b)
        )


@pytest.mark.parametrize("seed", range(5))
def test_mixing_behind_a_rare_jump_is_found(seed):
    scale = leaf(1.0)

    def cost(sim):
        x = scale * normal(sim)
        return (x > x.mean() + 2).float()

    with pytest.raises(WrongGradient, match="at 'mean'"):
        sa.derivatives(cost, scale, budget=20_000, seed=seed, progress=False)


def test_noise_that_is_drawn_row_by_row_is_no_mixing():
    theta = leaf(0.0)

    def objective(sim):
        heads = sim.sample(td.Bernoulli(logits=theta), (sim.n,))
        heads[heads > 0] += torch.randn(int(heads.sum()))
        return heads

    estimator = sa.ScoreFunction(replications=4000, seed=0)
    assert_estimates(gradients(estimator, objective, theta, 20), 0.25)


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv, self.norm = nn.Conv1d(2, 4, 3), nn.BatchNorm1d(4).eval()
        self.attention = nn.TransformerEncoderLayer(4, 2, 8, batch_first=True)
        self.head = nn.Linear(4, 1)

    def forward(self, x):
        hidden = F.max_pool1d(self.norm(self.conv(x)).relu(), 2).mT
        hidden = self.attention(F.dropout(hidden), torch.ones(4, 4).triu(1).bool())
        hidden = torch.where(hidden > 0, hidden, 0.1 * hidden).sort(1).values
        return self.head(hidden.masked_fill(torch.eye(4).bool(), 0).max(1).values)[:, 0]


@pytest.mark.parametrize("kind", [sa.Pathwise, sa.Hybrid, sa.ScoreFunction, sa.Auto])
def test_a_network_on_drawn_inputs_is_not_refused(kind):
    torch.manual_seed(0)
    network, theta = Network(), leaf(0.5)
    estimator = kind(replications=8, seed=0)
    estimator(lambda sim: network(normal(sim, theta, [2, 10]))).backward()
    assert network.conv.weight.grad.any() and theta.grad != 0


def test_a_second_derivative_is_refused_at_a_seam_but_not_at_a_floor_that_no_row_meets():
    theta = leaf(0.5)

    def curvature(cost):
        loss = sa.Pathwise(replications=64, seed=0)(lambda sim: cost(normal(sim, theta)))
        return torch.autograd.grad(torch.autograd.grad(loss, theta, create_graph=True), theta)[0]

    assert curvature(lambda x: x.clamp(min=-50) ** 2).item() == pytest.approx(2)
    with pytest.raises(WrongGradient, match="kink at 'gt'"):
        curvature(CONTINUOUS["relu"])


def test_no_operation_has_two_rows_of_the_table():
    assert len(" ".join(operations._ROWS).split()) == len(operations.TABLE)
