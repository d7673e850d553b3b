"""Jumps on data from a loader, against slopes that are known in closed form."""

import pytest
import torch
from scipy import stats
from torch import distributions as td
from torch import nn

import torchsa as sa
from tests.jobs import through_a_file
from tests.problems import assert_estimates, leaf, until_precise

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
AT = 0.4
DENSITY = stats.norm.pdf(AT)


def routed(x, theta, k):
    """Expert 0 has the score θ + x₀, and costs 1 if it is among the best k of three."""
    scores = x + theta * torch.tensor([1.0, 0, 0])
    return torch.tensor([1.0, 0, 0])[scores.topk(k, -1).indices].sum(-1)


def routed_slope(k):

    def chance(theta):
        return stats.norm.expect(lambda z: stats.binom.cdf(k - 1, 2, stats.norm.sf(z + theta)))

    return (chance(AT + 0.01) - chance(AT - 0.01)) / 0.02


def two_layers(x, theta):
    """It is 1 if x₀ < θ and x₁ < θ, or if x₁ < θ - 1."""
    return x[..., 1] + (x[..., 0] >= theta) < theta


# Each has three standard normal features.
COSTS = {
    "threshold": (lambda x, t: x[..., 0] < t, DENSITY),
    "sign": (lambda x, t: (t - x).sign().sum(-1), 6 * DENSITY),
    "top 1": (lambda x, t: routed(x, t, 1), routed_slope(1)),
    "top 2": (lambda x, t: routed(x, t, 2), routed_slope(2)),
    "round": (lambda x, t: (x[..., 0] + t).round(), 1.0),
    "two layers": (
        two_layers,
        DENSITY * (2 * stats.norm.cdf(AT) - stats.norm.cdf(AT - 1))
        + stats.norm.sf(AT) * stats.norm.pdf(AT - 1),
    ),
}


def slopes(estimator, objective, theta, batch):
    """Each call of the result takes a new minibatch."""
    generator = torch.Generator().manual_seed(0)

    def draw():
        x = torch.randn(batch, 3, generator=generator)
        return torch.autograd.grad(estimator(lambda sim: objective(sim, x), batch=batch), theta)[0]

    return draw


def assert_slope(draw, truth):
    assert_estimates(until_precise(draw, truth, 0.04), truth, precision=0.041, bias=0.02)


@pytest.mark.parametrize("has_rows", [True, False], ids=["(n, batch)", "(batch,)"])
@pytest.mark.parametrize(
    ("name", "replications"), [*((name, 1) for name in COSTS), ("top 2", 3), ("two layers", 32)]
)
def test_a_jump_in_the_data_has_its_slope(name, replications, has_rows):
    (cost, truth), theta = COSTS[name], leaf(AT)

    def objective(sim, x):
        return cost(x.expand(sim.n, -1, -1) if has_rows else x, theta).expand(sim.n, -1)

    assert_slope(slopes(sa.Auto(replications=replications, seed=0), objective, theta, 512), truth)


@pytest.mark.parametrize(
    "arranged", [lambda x, n: x[None], lambda x, n: x.repeat(n, 1)], ids=["one row", "flattened"]
)
def test_so_it_has_in_other_layouts_of_one_replication(arranged):
    theta = leaf(AT)

    def objective(sim, x):
        return (arranged(x, sim.n) < theta).sum(-1).view(-1, len(x)).expand(sim.n, -1)

    assert_slope(slopes(sa.Auto(seed=0), objective, theta, 512), 3 * DENSITY)


@pytest.mark.parametrize("replications", [1, 32])
def test_jumps_in_the_data_beside_those_in_draws(replications):
    theta = leaf(AT)

    def objective(sim, x):
        noise = sim.sample(td.Normal(0.0, 1.0), (sim.n, len(x)))
        coin = sim.sample(td.Bernoulli(theta), (sim.n, len(x)))
        return (x[:, 0] < theta) * (noise < theta) * coin

    truth = stats.norm.cdf(AT) * (stats.norm.cdf(AT) + 2 * AT * DENSITY)
    assert_slope(slopes(sa.Auto(replications=replications, seed=0), objective, theta, 256), truth)


def test_data_with_a_count_added_have_a_density_over_the_examples():
    theta = leaf(AT)

    def objective(sim, x):
        return x[:, 0] + sim.sample(td.Bernoulli(0.5), (sim.n, len(x))) < theta

    truth = (DENSITY + stats.norm.pdf(AT - 1)) / 2
    assert_slope(slopes(sa.Auto(replications=32, seed=0), objective, theta, 256), truth)


@pytest.mark.slow
@pytest.mark.parametrize("batch", [2, 8])
def test_a_small_batch_is_eked_out_and_resumes(batch):
    theta, estimator, resumed = leaf(AT), sa.Auto(seed=0), sa.Auto(seed=1)

    def objective(sim, x):
        return (x < theta).sum(-1).expand(sim.n, -1)

    draw = slopes(estimator, objective, theta, batch)
    found = [draw() for _ in range(1600 // batch)]
    assert_estimates(found, 3 * DENSITY, precision=0.07, bias=0.02)
    resumed.load_state_dict(through_a_file(estimator.state_dict()))
    first, second = (slopes(each, objective, theta, batch) for each in (estimator, resumed))
    assert [first() for _ in range(20)] == [second() for _ in range(20)]


@pytest.mark.parametrize("replications", [1, 4])
def test_parts_with_parameters_of_their_own_are_no_examples(replications):
    orders = leaf(torch.linspace(9, 11, 40).tolist())

    def cost(sim):  # A discount from 10 on.
        return (orders - 3.0 * (orders > 10)).expand(sim.n, -1)

    sa.Auto(replications=replications, seed=0)(cost, batch=40).backward()
    assert orders.grad.tolist() == pytest.approx([1 / 40] * 40)


def test_weights_with_as_many_rows_as_the_batch_are_no_examples():
    weights, x = leaf(torch.linspace(-1, 1, 120).view(40, 3).tolist()), torch.ones(40, 3)
    sa.Auto(seed=0)(lambda: (x @ (weights + weights.sign()).T).sum(-1)[None], batch=40).backward()
    assert weights.grad.flatten().tolist() == pytest.approx([1] * 120)


def test_the_parts_of_a_door_are_fixed():
    price, caps = leaf(0.3), torch.linspace(0, 2, 4)

    def cost(sim):  # Between the caps of 2/3 and 4/3 the least cost is at 1.
        noise = sim.sample(td.Normal(0.0, 0.1), (sim.n, 4))
        return (price + noise - 1) ** 2 + 0.3 * (price > caps).expand(sim.n, -1)

    result = sa.optimize(cost, [price], budget=4000, batch=4, seed=0, progress=False)
    assert result.x[0] == pytest.approx(1, abs=0.01)


def train(loss, replications=1, batch=None, **options):
    """Four steps of a network, whose `loss` takes the 64 examples' 8 features."""
    torch.manual_seed(0)
    layer, estimator = nn.Linear(5, 8), sa.Auto(replications=replications, seed=0, **options)
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.01)
    for _ in range(4):
        x = torch.randn(64, 5)

        def objective(sim, x=x):
            losses = loss(layer(x))
            return losses.expand(sim.n, -1) if batch else losses.mean().expand(sim.n)

        optimizer.zero_grad()
        estimator(objective, batch=batch).backward()
        optimizer.step()
    return estimator.calls


WEIGHTS = torch.linspace(-1, 2, 8)


@pytest.mark.parametrize("replications", [1, 3])
@pytest.mark.parametrize(
    "jump", [torch.sign, lambda h: h * (h > 0.5), lambda h: h + h.argmax(-1, keepdim=True)]
)
def test_without_batch_a_jump_in_new_data_is_refused(jump, replications):
    with pytest.raises(ValueError, match=r"test_minibatches.py:\d+: the cost jumps.*batch=B"):
        train(lambda h: jump(h) @ WEIGHTS, replications)
    assert train(lambda h: jump(h) @ WEIGHTS, replications, check=False) == 4


@pytest.mark.parametrize("batch", [None, 64])
@pytest.mark.parametrize(
    "layer",
    [
        torch.relu,
        lambda h: h * (h > 0),
        lambda h: torch.where(h > 0, h, 0.1 * h),
        lambda h: (h > 0) * (h + 1) + (h <= 0) * h.exp(),
        lambda h: h.sign() * (h.abs() + 1e-8).sqrt(),
        lambda h: h.floor() + h % 1,
        lambda h: h.sort(-1).values,
        lambda h: h.gather(-1, h.argsort(-1)),
        lambda h: nn.functional.dropout(h, 0.2),
        lambda h: h - h.max(-1, keepdim=True).values.detach(),
        lambda h: (h, (h.argmax(-1) == 0).float().mean())[0],
    ],
)
def test_an_ordinary_network_is_not_refused(layer, batch):
    assert train(lambda h: (layer(h) @ WEIGHTS) ** 2, batch=batch) == 4


def test_without_batch_a_fixed_table_keeps_its_true_slope():
    theta, table, estimator = leaf(0.0), torch.linspace(-2, 2, 100), sa.Auto(seed=0)
    for _ in range(4):
        (slope,) = torch.autograd.grad(estimator(lambda: (table < theta).sum() + theta), theta)
        theta.detach().add_(0.5)
        assert slope == 1


def test_examples_that_mix_after_a_jump_are_refused():
    norm = nn.BatchNorm1d(8)
    with pytest.raises(ValueError, match=r"test_minibatches.py:\d+.*costs of others.*LayerNorm"):
        train(lambda h: (norm(h.sign()) @ WEIGHTS) ** 2, batch=64)
    assert train(lambda h: (norm(h).sign() @ WEIGHTS) ** 2, batch=64) == 4


def _in_place(x):
    hard = (x > 0).float()
    hard -= x.data
    hard += x
    return hard


STRAIGHT_THROUGH = [
    lambda x: (x > 0).float() + (soft := x.sigmoid()) - soft.detach(),
    lambda x: (x > 0).float() - x.sigmoid().detach() + x.sigmoid(),
    lambda x: (x - x.detach()) + x.sign(),
    lambda x: (soft := x.tanh()) + (x.sign() - soft).detach(),
    lambda x: x + (x.round() - x).detach(),
    _in_place,
]


@pytest.mark.parametrize("written", STRAIGHT_THROUGH)
def test_a_written_slope_is_refused_where_the_jump_has_its_own(written):
    theta, message = leaf(AT), r"test_minibatches.py:\d+.*count twice.*hard value alone"
    with pytest.raises(ValueError, match=message):
        sa.Auto(replications=64)(lambda sim: written(sim.sample(td.Normal(theta, 1.0), (sim.n,))))
    with pytest.raises(ValueError, match=message):
        train(lambda h: written(h) @ WEIGHTS, batch=64)
    assert train(lambda h: written(h) @ WEIGHTS) == 4  # There it is the only slope.


def test_a_detached_target_beside_a_jump_is_no_written_slope():
    theta = leaf(AT)

    def cost(sim):
        x = sim.sample(td.Normal(theta, 1.0), (sim.n,))
        return (x > 0) + 2 * x - x.detach()

    sa.Auto(replications=20_000, seed=0)(cost).backward()
    assert theta.grad.item() == pytest.approx(2 + DENSITY, abs=0.03)


@pytest.mark.parametrize(("grid", "cut"), [(0.01, 0.0), (0.1, 0.0), (0.25, 0.125)])
@pytest.mark.parametrize("size", [64, 512])
def test_data_on_a_grid_give_the_slope_with_the_steps_joined(grid, cut, size):
    level, estimator = leaf(cut), sa.Auto(seed=0)
    data = torch.randn(200, size, generator=torch.Generator().manual_seed(0))
    for scores in (data / grid).round() * grid:
        estimator(lambda sim, x=scores: x.expand(sim.n, -1) < level, batch=size).backward()
    assert level.grad.item() / len(data) == pytest.approx(0.397, abs=0.04)
