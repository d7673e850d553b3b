"""Each kind of fault is mended or refused at the user's line, and nothing else is."""

import math
import re
import threading
import warnings

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td
from torch import nn
from torch.distributions import constraints
from torch.nn import functional as F

import torchsa as sa
from tests.matrix import ESTIMATORS
from tests.problems import assert_estimates, gradients, leaf
from torchsa.core import streams
from torchsa.estimators.guards.refusal import WrongGradient

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:ImportanceReuse saves", "ignore:Converting a tensor"
)
every_estimator = pytest.mark.parametrize("row", ESTIMATORS.values(), ids=ESTIMATORS)
AUTOGRAD = ["Pathwise", "ScoreFunction", "Hybrid", "MeasureValued", "SmoothedPathwise"]


def normal(sim, loc=0.0, shape=()):
    return sim.sample(td.Normal(loc, 1.0), (sim.n, *shape))


def refused_here(message):
    """The refusal must point into this file."""
    return pytest.raises(WrongGradient, match=rf"^At test_guards.py:\d+: .*{re.escape(message)}")


def _into_integers(x):
    whole = torch.zeros(len(x), dtype=torch.long)
    whole[:] = x
    return whole


def _without_grad_mode(x):
    with torch.no_grad():
        return x > 0


def _pair(x):
    return torch.stack([x, -x], dim=1)


JUMPS = {
    "max": lambda x: _pair(x).max(1).indices,
    "sort": lambda x: _pair(x).sort(1)[1][:, 0],
    "topk": lambda x: torch.tensor([1.0, 5.0])[_pair(x).topk(1).indices[:, 0]],
    "cummax": lambda x: _pair(x).cummax(1).indices[:, 1],
    "argmax picks another": lambda x: _pair(x + 1).gather(1, _pair(x).argmax(1)[:, None])[:, 0],
    "pool": lambda x: F.max_pool1d(_pair(x)[:, None], 2, return_indices=True)[1].flatten(),
    "divide": lambda x: x.div(2, rounding_mode="trunc"),
    "reflected": lambda x: 3 % x,
    "in place": lambda x: x.clone().ceil_(),
    "layer": nn.Threshold(0.0, -1.0),
    "shrink": nn.Hardshrink(),
    "copysign": lambda x: torch.copysign(torch.ones(()), x),
    "bucket": lambda x: torch.bucketize(x, torch.tensor([0.0, 1.0])),
    "cast": lambda x: x.type_as(torch.arange(1)),
    "assignment": _into_integers,
    "detached": lambda x: x.detach() > 0,
    "no_grad": _without_grad_mode,
    "numpy": lambda x: torch.from_numpy(np.exp(x.detach().numpy())),
    "nonzero": lambda x: torch.zeros(len(x)).index_fill(0, torch.where(x.relu())[0], 1),
    "vmap": torch.vmap(lambda x: (x > 0).float()),
    "list": lambda x: torch.tensor([float(value > 0) for value in x.detach().tolist()]),
    "copied": lambda x: torch.tensor(list(x)),
}


@pytest.mark.parametrize("jump", JUMPS.values(), ids=JUMPS)
def test_a_jump_is_found_in_every_spelling(jump):
    theta = leaf(0.5)
    with refused_here("cannot see a jump"):
        sa.Pathwise(replications=4, seed=0)(lambda sim: (x := normal(sim, theta)) + jump(x))


def test_differences_take_a_detached_parameter_as_a_constant():
    centre, shift = leaf(0.5), leaf(0.0)
    estimator = sa.FiniteDifference([shift], 0.1, replications=40_000, seed=0)
    estimator(lambda sim: (normal(sim) < centre.detach() + shift).float()).backward()
    assert centre.grad is None
    assert shift.grad.item() == pytest.approx(0.352, abs=0.03)


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name != "Auto"])
def test_every_estimator_has_the_guard_for_what_autograd_differentiates(name):
    """But for `Auto`, which follows the jump."""
    row, theta, multiplier = ESTIMATORS[name], leaf(0.5), leaf(0.5)
    with refused_here("cannot see a jump"):
        row.build([theta], replications=4)(
            lambda sim: normal(sim, theta) * multiplier + (normal(sim) < multiplier)
        )


def test_a_jump_that_opens_late_is_found_at_a_power_of_two_and_refused_again():
    theta, estimator = leaf(0.5), sa.Pathwise()

    def objective(sim):
        draw = normal(sim, theta)
        return draw + draw.sign() if estimator.calls >= 4 else draw

    gradients(estimator, objective, theta, 7)
    before = estimator.get_extra_state()
    for _ in range(3):
        with refused_here("'sign'"):
            estimator(objective)
    assert torch.equal(estimator.get_extra_state(), before) and theta.item() == 0.5


OUTSIDE = {
    "normal": lambda t, n: torch.normal(t.expand(n), 1.0),
    "bernoulli": lambda t, n: torch.bernoulli(t.expand(n)),
    "poisson": lambda t, n: torch.poisson(t.expand(n)),
    "multinomial": lambda t, n: torch.stack([t, 1 - t]).multinomial(n, True),
    "in place": lambda t, n: torch.empty(n).bernoulli_(t.expand(n)),
    "Normal": lambda t, n: td.Normal(t, 1.0).sample((n,)),
    "Exponential": lambda t, n: td.Exponential(t).sample((n,)),
    "Gamma": lambda t, n: td.Gamma(t, 1.0).sample((n,)),
    "Categorical": lambda t, n: td.Categorical(logits=torch.stack([t, -t])).sample((n,)),
    "LogNormal": lambda t, n: td.LogNormal(t, 1.0).sample((n,)),
    "straight through": lambda t, n: F.gumbel_softmax(t.expand(n, 2), hard=True)[:, 0],
}


@pytest.mark.parametrize("name", AUTOGRAD)
@pytest.mark.parametrize("draw", OUTSIDE.values(), ids=OUTSIDE)
def test_a_draw_outside_sim_is_found(name, draw):
    theta = leaf(0.5)
    with refused_here("outside sim"):
        ESTIMATORS[name].build([theta], replications=4)(
            lambda sim: normal(sim, theta) + draw(theta, sim.n)
        )


@pytest.mark.parametrize("name", [*AUTOGRAD, "ImportanceReuse", "SPSA"])
def test_ordinary_networks_raise_no_alarm(name):
    torch.manual_seed(0)
    conv, attention = nn.Conv1d(2, 4, 3), nn.TransformerEncoderLayer(4, 2, 8, batch_first=True)
    recurrent, head = nn.GRU(4, 4, batch_first=True), nn.Linear(4, 3)
    model = nn.ModuleList([conv, attention, recurrent, head])
    data, labels, logged = torch.randn(5, 2, 10), torch.tensor([0, 1, 2, 0, 1]), []
    mask = nn.Transformer.generate_square_subsequent_mask(4)

    def objective(sim):
        hidden = F.max_pool1d(conv(torch.where(data > 0, data, 0.1 * data)).relu(), 2).mT
        hidden = attention(F.dropout(hidden), mask, data[:, 0, :4] > 9)
        packed = nn.utils.rnn.pack_padded_sequence(hidden, [4, 4, 3, 2, 2], batch_first=True)
        hidden = recurrent(packed)[1][0].masked_fill(data[:, 0, :4] < -2, 0)
        ordered = hidden.sort(1).values + hidden.gather(1, hidden.argsort(1))
        logits = head(ordered + hidden.max(1, keepdim=True)[0] + hidden.topk(2).values[:, :1])
        best = logits[torch.arange(5), logits.argmax(1)]
        assert logits.isfinite().all()
        with torch.no_grad():
            logged.append((logits.argmax(1) == labels).float().mean().item())
        logged.append(logits.detach().mean().item())
        noise = td.Normal(best.mean(), 1.0).rsample() + td.Poisson(2.0).sample() + torch.rand(())
        loss = F.cross_entropy(logits - logits.detach().max(), labels) + noise
        return normal(sim, loss).abs() + F.gumbel_softmax(logits).sum()

    estimator = ESTIMATORS[name].build(model.parameters(), replications=2)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Support for mismatched")
        for _ in range(2):
            estimator(objective).backward()
    assert conv.weight.grad.any()


MIXERS = {
    "variance": lambda x: x + x.var(),
    "standardised": lambda x: (x - x.mean()) ** 2,
    "rank": lambda x: x.argsort().argsort().float(),
    "running": lambda x: x.cumsum(0),
    "neighbour": lambda x: x * x.roll(1),
    "pairs": lambda x: (x[:, None] - x).abs().mean(1),
    "batch norm": lambda x: F.batch_norm(x[:, None], None, None, training=True)[:, 0] ** 4,
    "offset": lambda x: 1000 + x - x.mean(),
    "flattened": lambda x: x - x.view(-1, 8).sum() / len(x),
    "unrepeatable": lambda x: x - x.mean() + torch.from_numpy(np.random.randn(len(x))),
    "numpy": lambda x: x.numpy() + x.numpy().std(),
    "item": lambda x: x - x.mean().item(),
}


@pytest.mark.parametrize("name", ["ScoreFunction", "MeasureValued", "ImportanceReuse"])
@pytest.mark.parametrize("mix", MIXERS.values(), ids=MIXERS)
def test_costs_that_mix_replications_are_found(name, mix):
    theta = leaf(0.5)
    with refused_here("other replications"):
        ESTIMATORS[name].build([theta], replications=64, seed=0)(lambda s: mix(normal(s, theta)))


def test_mixing_through_a_law_or_across_examples_is_found():
    theta = leaf(0.5)
    with refused_here("other replications"):
        sa.ScoreFunction(replications=64)(lambda sim: normal(sim, normal(sim, theta).mean()))
    with refused_here("other replications"):
        sa.ScoreFunction(replications=2)(lambda s: normal(s, theta, [16]).softmax(1), batch=16)


def test_mixing_of_discrete_and_of_declared_draws_is_found():
    theta = leaf(0.5)

    def declared(sim):
        heads = td.Bernoulli(theta).sample((sim.n,))
        sim.score(td.Bernoulli(theta).log_prob(heads))
        return heads

    for draw in (lambda sim: sim.sample(td.Bernoulli(theta), (sim.n,)), declared):
        with refused_here("other replications"):
            sa.Hybrid(replications=64, seed=0)(lambda s, draw=draw: (x := draw(s)) - x.mean())
    with refused_here("'Poisson.sample' makes outside sim"):
        sa.Hybrid(replications=4)(lambda sim: declared(sim) + td.Poisson(theta).sample((4,)))


def test_a_draw_without_grad_mode_and_a_parameter_given_to_numpy_are_found():
    theta = leaf(0.5)

    def action(sim):
        with torch.no_grad():
            return sim.sample(td.Bernoulli(theta.sigmoid()), (sim.n,))

    with refused_here("under torch.no_grad()"):
        sa.Hybrid()(lambda sim: normal(sim, theta) + action(sim))
    with refused_here("out of autograd"):
        sa.Hybrid()(lambda sim: normal(sim, theta) + sim.rng.poisson(theta.detach().item()))


class Rectifier(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.mask = x > 0
        return x * ctx.mask

    @staticmethod
    def backward(ctx, upstream):
        return upstream * ctx.mask


def test_logging_a_lazy_layer_and_a_function_of_ones_own_raise_no_alarm():
    theta, layer, logged = leaf(0.5), nn.LazyLinear(3), []

    def objective(sim):
        hidden = layer(normal(sim, theta, [2]))
        logged.append(hidden.detach().cpu().numpy())
        return Rectifier.apply(hidden).sum(1)

    sa.Pathwise(replications=4)(objective).backward()
    assert logged[0].shape == (4, 3)


@pytest.mark.parametrize("name", ["Pathwise", "ScoreFunction", "SPSA"])
def test_draws_that_underflow_are_refused_where_that_shows(name):
    theta = leaf(0.0)

    def draw(sim):
        return sim.sample(td.Gamma(0.01 * theta.exp(), 1.0), (sim.n,))

    ESTIMATORS[name].build([theta], replications=100, seed=0)(lambda s: (1 + draw(s)).log())
    with refused_here("Use float64"):
        ESTIMATORS[name].build([theta], replications=100, seed=0)(lambda s: draw(s).log())


@pytest.mark.parametrize("name", ["Hybrid", "SPSA"])
def test_a_subclass_that_writes_sample_alone_is_not_drawn_by_its_bases_rsample(name):
    class Folded(td.Normal):
        def sample(self, shape=()):
            return super().sample(shape).abs()

        def log_prob(self, value):
            return super().log_prob(value).logaddexp(super().log_prob(-value))

    theta = leaf(0.7)
    estimator = ESTIMATORS[name].build([theta], replications=4000, seed=0)
    slopes = gradients(estimator, lambda sim: sim.sample(Folded(theta, 1.0), (sim.n,)), theta, 20)
    assert_estimates(slopes, 2 * stats.norm.cdf(0.7) - 1)


def _masked(x):
    out = torch.zeros_like(x)
    out[x > 0] = x[x > 0].sqrt()
    return out


@pytest.mark.parametrize(
    ("apart", "reruns"),
    [
        (lambda x: torch.stack([x, x**2]).sum(0), 0),
        (lambda x: (x[:, None] * torch.ones(3)).cumsum(1).softmax(1) @ torch.arange(3.0), 0),
        (_masked, 1),
        (lambda x: x.view(8, 8).exp().view(-1), 1),
        (lambda x: torch.stack([row.exp() for row in x]), 1),
        (lambda x: (x - x.max()).exp() * x.max().exp(), 3),
        (lambda x: np.sin(x.numpy()), 1),
    ],
)
def test_code_that_only_looks_like_mixing_raises_no_alarm_and_is_tried_once(apart, reruns):
    theta, rows = leaf(0.5), []
    estimator = sa.ScoreFunction(replications=64, seed=0)
    gradients(estimator, lambda sim: rows.append(sim.n) or apart(normal(sim, theta)), theta, 4)
    assert estimator.evaluations == sum(rows) == 64 * (4 + reruns)


def test_mixing_is_no_fault_for_a_pathwise_gradient():
    theta = leaf(0.7)
    estimator = sa.Pathwise(replications=4000, seed=0)

    def objective(sim):
        draw = sim.sample(td.Normal(theta, theta), (sim.n,))
        return draw + draw.var()

    assert_estimates(gradients(estimator, objective, theta, 10), 2.4)


@pytest.mark.parametrize("name", ["ScoreFunction", "MeasureValued", "FiniteDifference", "SPSA"])
def test_a_law_built_once_follows_its_parameter(name):
    theta = leaf(0.0)
    law = td.Independent(td.Bernoulli(logits=theta), 0)
    estimator = ESTIMATORS[name].build([theta], replications=20_000, seed=0)
    for point in (0.0, 2.0):
        theta.data.fill_(point)
        slopes = gradients(estimator, lambda sim: sim.sample(law, (sim.n,)), theta, 30)
        assert_estimates(slopes, math.exp(point) / (1 + math.exp(point)) ** 2)


@every_estimator
@pytest.mark.parametrize("calls", [1, 5])
@pytest.mark.parametrize("where", ["law", "cost"])
def test_what_was_computed_once_is_refused_when_its_parameter_has_moved(row, calls, where):
    theta = leaf([0.5, 1.0])
    shifted = theta[0] + 1
    law = td.Normal(shifted if where == "law" else theta[0], 1.0)
    estimator = row.build([theta], replications=4)

    def objective(sim):
        return sim.sample(law, (sim.n,)) + (shifted if where == "cost" else 0)

    for _ in range(calls):
        estimator(objective)
    theta.data += 0.1
    with pytest.raises(ValueError, match=r"test_guards.py:\d+.*stale. Build it inside"):
        estimator(objective)


def test_a_view_made_once_is_not_stale():
    theta = leaf([0.5, 1.0])
    law, estimator = td.Normal(theta[0], theta[1]), sa.Pathwise(replications=4)
    for _ in range(4):
        assert gradients(estimator, lambda sim: sim.sample(law, (sim.n,)), theta, 1)[0][0] == 1
        theta.data += 0.1


def own_uniform(high, declared=None):
    class Flat(td.Distribution):
        samples = 0

        def sample(self, shape=()):
            Flat.samples += 1
            return torch.rand(shape) * high.detach()

        def log_prob(self, value):
            return -high.log().expand(value.shape)

    if declared:
        Flat.support = declared()
    return Flat(validate_args=False)


def test_a_users_law_whose_support_moves_is_refused():
    theta = leaf(2.0)

    def call(law):
        sa.ScoreFunction(replications=1000, seed=0)(lambda sim: sim.sample(law, (sim.n,)))

    with pytest.raises(ValueError, match=r"support moves.*test_guards.py:\d+"):
        call(own_uniform(theta, lambda: property(lambda _: constraints.interval(0, theta * 1))))
    with refused_here("declares none"):
        call(own_uniform(theta))
    with refused_here("mean is not zero"):
        call(own_uniform(theta, lambda: constraints.positive))
    law = own_uniform(theta, lambda: constraints.positive)
    with refused_here("mean is not zero"):
        gradients(sa.ScoreFunction(), lambda sim: sim.sample(law, (sim.n,)), theta, 2)


@every_estimator
def test_a_users_law_is_sampled_once_in_each_run(row):
    theta, law, runs = leaf(2.0), own_uniform(torch.tensor(2.0)), []
    estimator = row.build([theta], replications=4)
    estimator(lambda sim: runs.append(1) or theta * sim.sample(law, (sim.n,)))
    assert law.samples == len(runs)


def test_a_users_sample_that_keeps_its_graph_is_not_counted_twice():
    theta = leaf(0.5)

    class Shifted(td.Distribution):
        support = constraints.real

        def sample(self, shape=()):
            return theta + torch.randn(shape)

        def log_prob(self, value):
            return td.Normal(theta, 1.0).log_prob(value)

    law, estimator = Shifted(validate_args=False), sa.ScoreFunction(replications=2000, seed=0)
    assert_estimates(gradients(estimator, lambda sim: sim.sample(law, (sim.n,)), theta, 10), 1.0)


def test_an_edge_is_refused_only_where_a_parameter_can_leave_it():
    theta = leaf(0.5)

    def epidemic(sim):  # Half of the towns have no case, and so a rate of 0.
        ill = sim.sample(td.Bernoulli(0.5), (sim.n,))
        sim.sample(td.Categorical(torch.stack([theta, theta - math.inf]).softmax(0)), (sim.n,))
        sim.sample(td.Bernoulli((100 * theta).sigmoid()), (sim.n,))
        return sim.sample(td.Poisson(theta * ill))

    estimator = sa.ScoreFunction(replications=2000, seed=0)
    assert_estimates(gradients(estimator, epidemic, theta, 20), 0.5)
    with refused_here("Binomial has a chance or a rate at the edge"):
        sa.Hybrid()(lambda s: epidemic(s) + s.sample(td.Binomial(3, 2 * theta), (s.n,)))


def second_derivative(estimator, objective, theta):
    (slope,) = torch.autograd.grad(estimator(objective), theta, create_graph=True)
    return torch.autograd.grad(slope, theta, create_graph=True)[0]


@pytest.mark.parametrize("name", ["Pathwise", "ScoreFunction", "Hybrid", "SmoothedPathwise"])
@pytest.mark.parametrize("kink", [torch.abs, nn.LeakyReLU(), lambda x: _pair(x).amax(1)])
def test_only_a_second_derivative_across_a_kink_is_refused(name, kink):
    theta = leaf(0.5)
    estimator = ESTIMATORS[name].build([theta], replications=8)

    def objective(sim):
        return kink(theta + normal(sim)) + theta**2

    gradients(estimator, objective, theta, 2)
    with refused_here("misses the kink"):
        second_derivative(estimator, objective, theta)


def test_a_second_derivative_with_no_kink_in_its_way_is_silent():
    theta = leaf(0.5)

    def objective(sim):
        return sim.sample(td.Bernoulli(theta.abs() ** 2), (sim.n,)) + normal(sim, theta).relu() * 0

    estimator = sa.ScoreFunction(replications=4000, seed=0)
    assert_estimates([second_derivative(estimator, objective, theta) for _ in range(40)], 2.0)


def test_second_derivatives_that_a_law_cannot_give_are_not_silent():
    theta = leaf(0.5)
    with refused_here("misses the kink"):
        second_derivative(sa.ScoreFunction(), lambda s: s.sample(td.Laplace(theta, 1), (1,)), theta)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        second_derivative(sa.Pathwise(), lambda s: s.sample(td.Beta(theta, 1), (1,)) ** 2, theta)


def test_a_second_derivative_is_right_across_one_jump_and_refused_across_several():
    theta = leaf(0.5)

    def barrier(dates):
        return lambda sim: sim.threshold(td.Normal(0.0, 1.0), theta.expand(sim.n, dates))[1].prod(1)

    estimator = sa.SmoothedPathwise(replications=50)
    curvature = second_derivative(estimator, barrier(1), theta)
    assert curvature.item() == pytest.approx(-0.5 * stats.norm.pdf(0.5), rel=1e-4)
    with refused_here("past the second"):
        torch.autograd.grad(curvature, theta)
    with refused_here("several thresholds"):
        second_derivative(estimator, barrier(3), theta)


def _shifted(base, loc, scale):
    return td.TransformedDistribution(base, td.AffineTransform(loc, scale))


@pytest.mark.parametrize(
    ("law", "levels", "densities"),
    [
        (_shifted(td.Exponential(1.0), 2.0, 1.0), [1.0, 3.0], [0, 1 / math.e]),
        (_shifted(td.Exponential(1.0), 2.0, -1.0), [1.0, 3.0], [1 / math.e, 0]),
        (_shifted(td.Uniform(0.0, 1.0), -5.0, 2.0), [-4.0, 0.5], [0.5, 0]),
        (_shifted(td.Laplace(0.0, 1.0), 1.0, 2.0), [1.0, 3.0], [0.25, 0.25 / math.e]),
    ],
)
def test_a_threshold_knows_a_transformed_support(law, levels, densities):
    theta = leaf(levels)
    (slope,) = gradients(
        sa.SmoothedPathwise(), lambda s: s.threshold(law, theta)[1].sum(1), theta, 1
    )
    assert slope.tolist() == pytest.approx(densities, abs=1e-6)


@pytest.mark.parametrize("name", ["SmoothedPathwise", "SPSA"])
def test_a_level_as_long_as_the_replications_by_chance_is_refused(name):
    theta = leaf([0.0, 1.0, 2.0])
    with refused_here("does not follow sim.n"):
        ESTIMATORS[name].build([theta], replications=3)(
            lambda sim: sim.threshold(td.Normal(0.0, 1.0), theta)[1].view(sim.n, -1).sum(1)
        )


@pytest.mark.parametrize("name", ["ScoreFunction", "MeasureValued", "ImportanceReuse"])
def test_editing_a_draw_in_place_changes_no_gradient(name):
    theta = leaf(2.0)

    def objective(sim, in_place):
        count = sim.sample(td.Poisson(theta * torch.ones(sim.n)))
        return count.mul_(3).add_(1) if in_place else count * 3 + 1

    slopes = [
        gradients(
            ESTIMATORS[name].build([theta], replications=8, seed=0),
            lambda sim, flag=flag: objective(sim, flag),
            theta,
            3,
        )
        for flag in (True, False)
    ]
    assert slopes[0] == slopes[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "mean"),
    [
        (td.NegativeBinomial(1e8, logits=math.log(3e-8)), 3.0),
        (td.NegativeBinomial(2.0, logits=18.0), 2 * math.exp(18)),
        (td.NegativeBinomial(0.3, 0.9), 2.7),
    ],
)
def test_inversion_keeps_a_negative_binomials_law(law, mean):
    theta = leaf(1.0)
    estimator = sa.SPSA([theta], replications=2000, seed=0)
    assert_estimates([estimator(lambda s: s.sample(law, (s.n,))) for _ in range(10)], mean)


@pytest.mark.slow
def test_reading_a_sample_leaves_the_running_baseline_alone():
    theta = leaf(0.0)
    read, unread = (sa.ScoreFunction(seed=0) for _ in range(2))
    slopes = []
    for _ in range(2000):
        sample = read.simulate(lambda sim: 100 + normal(sim, theta))
        slopes += torch.autograd.grad(sample.mean(lambda costs: costs > 100), theta)
        unread.simulate(lambda sim: 100 + normal(sim, theta))
    assert torch.equal(read.get_extra_state(), unread.get_extra_state())
    assert_estimates(slopes, stats.norm.pdf(0), precision=0.05)


def in_threads(*works):
    threads = [threading.Thread(target=work) for work in works]
    for action in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            action(thread)


@pytest.mark.slow
def test_threads_get_the_numbers_and_buffers_that_they_would_alone():
    def train(seed):
        model = nn.Sequential(nn.Dropout(), nn.BatchNorm1d(2))
        estimator = sa.SPSA(model, seed=seed)
        for _ in range(100):
            estimator(lambda: model(torch.randn(8, 2)).pow(3).mean()).backward()
        return model[1].weight.grad.tolist(), model[1].running_mean.tolist()

    results = {}
    in_threads(*(lambda seed=seed: results.update({seed: train(seed)}) for seed in range(3)))
    assert results == {seed: train(seed) for seed in range(3)}


def test_an_objective_that_waits_for_another_threads_estimator_does_not_hang(monkeypatch):
    monkeypatch.setattr(streams, "_PATIENCE_SECONDS", 0.05)
    theta, outer, errors = leaf(1.0), sa.Pathwise(seed=0), []

    def nested():
        for estimator in (sa.Pathwise(seed=1), outer):
            with pytest.raises(RuntimeError) as error:
                estimator(lambda: theta * 1)
            errors.append(error)

    outer(lambda: in_threads(nested) or theta * 1)
    errors[0].match("Use processes")
    errors[1].match("an estimator of its own")
