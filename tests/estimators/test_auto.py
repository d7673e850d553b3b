import itertools
import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td
from torch import nn

import torchsa as sa
from tests.jobs import through_a_file
from tests.jumping_models import MODELS, SPELLINGS, inventory, inventory_mean, normal
from tests.problems import assert_estimates, gradients, leaf, until_precise

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DENSITY = stats.norm.pdf(0.5)


def assert_gradient(estimator, objective, theta, truth, **options):
    def draw():
        return gradients(estimator, objective, theta, 1, **options)[0]

    assert_estimates(until_precise(draw, truth), truth, bias=0.02)


@pytest.mark.parametrize(
    "model",
    [
        *(pytest.param(model, id=name, marks=pytest.mark.slow) for name, model in MODELS.items()),
        *(pytest.param(model, id=name) for name, model in SPELLINGS.items()),
    ],
)
def test_a_fresh_estimator_is_right_on_unmarked_code(model):
    params, seeds, truth = [leaf(at) for at in model.at], itertools.count(), model.gradient()

    def draw():
        surrogate = sa.Auto(replications=4000, seed=next(seeds))(
            lambda sim: model.objective(sim, *params)
        )
        return torch.stack(torch.autograd.grad(surrogate, params))

    assert_estimates(until_precise(draw, truth, 0.04), truth, precision=0.041, bias=0.02)


@pytest.mark.slow
def test_one_replication_a_call_trains_the_inventory():
    levels = [leaf(20.0), leaf(25.0)]
    estimator, optimizer = sa.Auto(seed=0), sa.RobbinsMonro(levels, lr=0.5)
    for _ in range(250):
        optimizer.zero_grad()
        estimator(lambda sim: inventory(sim, *levels)).backward()
        optimizer.step()
    with optimizer.averaged():
        assert inventory_mean(*(level.item() for level in levels), step=0.01) < 35.62 * 1.01
    assert inventory_mean(20, 25, step=0.01) > 35.62 * 1.15


def test_margins_with_no_density_have_no_term():
    theta = leaf(2.9)

    def objective(sim):
        count = sim.sample(td.Poisson(3.0), (sim.n,))
        size = sim.sample(td.Exponential(1 / theta), (sim.n,))
        capped = normal(sim).clamp(max=0) + 3 * (normal(sim) > 0) - 10 * (normal(sim) > 9)
        cheap = 5.0 if theta < 3 else 0.0
        return theta + (count > theta) + (size > 0) + cheap + (theta > capped - 9)

    estimator = sa.Auto(replications=2000, seed=0)
    assert gradients(estimator, objective, theta, 3) == pytest.approx([1] * 3, abs=1e-5)


@pytest.mark.parametrize(
    ("law", "at", "truth"),
    [
        (td.Poisson, 0.0, 1),
        (td.Bernoulli, 0.0, 1),
        (td.Bernoulli, 1.0, 1),
        (lambda p: td.Binomial(5, p), 0.0, 5),
        (lambda p: td.Binomial(5, p), 1.0, 5),
        (td.Geometric, 1.0, -1),
        (lambda p: td.Categorical(torch.stack([1 - p, 0 * p, p])), 0.0, 2),
    ],
)
def test_many_draws_at_the_edge_of_their_range(law, at, truth):
    theta = leaf(at)

    def cost(sim):
        return sim.sample(law(theta), (sim.n, 100)).float().mean(1)

    found = gradients(sa.Auto(replications=2, seed=0), cost, theta, 8)
    assert np.mean(found) == pytest.approx(truth, rel=0.1)


def test_only_the_entries_at_an_edge_are_replayed_and_only_if_they_can_leave_it():
    rates, estimator = leaf([0.0] + [1.0] * 69), sa.Auto(replications=2000, seed=0, check=False)
    estimator(lambda sim: sim.sample(td.Poisson(rates), (sim.n,))[:, :2].sum(1) ** 2).backward()
    assert rates.grad[:2].tolist() == pytest.approx([3, 3], rel=0.15)
    assert estimator.stats["replays"] == 1
    estimator(lambda sim: sim.sample(td.Poisson(rates**2), (sim.n,)).sum(1))
    assert "replays" not in estimator.stats


@pytest.mark.parametrize("replications", [1, 2000])
@pytest.mark.parametrize(
    ("index", "steps"),
    [
        (lambda x: x.clamp(0, 2.99).long(), (1, 2)),
        (lambda x: x.clamp(0, 2).floor().long(), (1, 2)),
        (lambda x: (3 * (x / 3).clamp(0.01, 0.999)).floor().long(), (1, 2)),
        (lambda x: x.clamp(-0.49, 2.49).round().long(), (0.5, 1.5)),
        (lambda x: (3 * (4 * x - 6).sigmoid().clamp(max=0.999)).long(), (1.3267, 1.6733)),
    ],
)
def test_a_flip_stays_inside_a_clamp(index, steps, replications):
    theta, table = leaf(1.5), torch.tensor([0.0, 1.0, 3.0])
    truth = stats.norm.pdf(steps, 1.5) @ [1, 2]

    def cost(sim):
        return table[index(normal(sim, theta, shape=[2000 // replications]))].mean(1)

    assert_gradient(sa.Auto(replications=replications, seed=0), cost, theta, truth)


def test_equal_thresholds_each_get_their_own_gradient():
    levels = leaf([0.5, 0.5])

    def objective(sim):
        return (normal(sim)[:, None] < levels).float() @ torch.tensor([1.0, 3.0])

    assert_gradient(sa.Auto(replications=2000, seed=0), objective, levels, [DENSITY, 3 * DENSITY])


def test_a_subset_of_many_jumps_is_scaled_up():
    theta, estimator = leaf(0.5), sa.Auto(max_replays=3, replications=500, seed=0)
    assert_gradient(
        estimator, lambda s: (normal(s, shape=[200]) < theta).sum(1), theta, 200 * DENSITY
    )
    assert estimator.stats["replays"] <= 3


@pytest.mark.slow
@pytest.mark.parametrize("replications", [1, 4, 64])
def test_batch_and_a_network(replications):
    layer, inputs = nn.Linear(1, 1, bias=False), torch.linspace(0.5, 1.5, 40)[:, None]
    nn.init.constant_(layer.weight, 0.5)

    def objective(sim):
        return normal(sim, shape=[40]) < layer(inputs)[:, 0]

    truth = [[(stats.norm.pdf(0.5 * inputs) * inputs.numpy()).mean()]]
    assert_gradient(
        sa.Auto(replications=replications, seed=0), objective, layer.weight, truth, batch=40
    )


def test_early_costs_scores_thresholds_and_state_in_one_run():
    theta = leaf(0.5)

    def objective(sim):
        sim.state["weight"] = sim.state.get("weight", torch.arange(sim.n) % 2 * 2.0)
        sim.cost(sim.state["weight"] * sim.threshold(td.Normal(0.0, 1.0), theta)[1])
        heads = sim.sample(td.Bernoulli(theta), (sim.n, 100)).mean(1)
        return heads * (normal(sim) < theta)

    estimator = sa.Auto(replications=2000, seed=0)
    estimator(
        lambda sim: sim.state.update(weight=torch.arange(sim.n) % 2 * 2.0) or theta + normal(sim)
    )
    assert_gradient(estimator, objective, theta, 1.5 * DENSITY + stats.norm.cdf(0.5))
    assert [row.method for row in estimator.explain().rows if row.site == "Bernoulli"] == ["score"]


@pytest.mark.slow
def test_under_the_risk_wrappers():
    theta = leaf(0.5)

    def cost(sim):  # The worst tenth are all among those with the charge.
        return normal(sim) + 100 * (normal(sim) < theta)

    share = 0.1 / stats.norm.cdf(0.5)
    z, slope = stats.norm.isf(share), DENSITY / stats.norm.cdf(0.5)
    truths = (stats.norm.pdf(z) / share - z) * slope, share / stats.norm.pdf(z) * slope
    for wrap, truth in zip(
        (lambda e: sa.Distortion(e, sa.CVaR(0.9)), lambda e: sa.Quantile(e, [theta], 0.9)), truths
    ):
        finals = []
        for seed in range(8):
            estimator = wrap(sa.Auto(replications=4000, seed=seed))
            finals.append(sum(gradients(estimator, cost, theta, 25)[15:]) / 10)
        assert_estimates(finals, truth, precision=0.05, bias=0.02)


@pytest.mark.slow
def test_a_python_if_is_right_on_one_replication_and_refused_on_a_mean():
    theta = leaf(0.0)

    def objective(sim):
        draws = normal(sim, theta, shape=[20])
        return sum(1.0 if draw > 0 else 0.0 for draw in draws[0]) + 0 * theta

    assert_gradient(sa.Auto(seed=0), objective, theta, 20 * stats.norm.pdf(0))
    with pytest.raises(ValueError, match=r"test_auto.py:\d+: Auto cannot follow.*torch.where"):
        sa.Auto(replications=64)(lambda s: (x := normal(s, theta)) + (1 if x.mean() > 0 else 0))


def _masked(x):
    out = torch.zeros_like(x)
    out[x > 0] = (x[x > 0] > 1).float()
    return out


def _pair(x):
    return torch.stack([x, -x], dim=1)


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda x: x + x[0].item(), "'item'.*keep them in torch"),
        (lambda x: x + torch.from_numpy(np.sign(x.detach().numpy())), "'numpy'"),
        (_masked, "cannot follow the jump at 'gt'"),
        (lambda x: x + (x.detach() > 0), "cannot follow"),
        (lambda x: ((u := _pair(x)) == u.amax(1, keepdim=True))[:, 0], "use argmax"),
        (lambda x: x + _pair(x).cummax(1).indices[:, 1], "'cummax'"),
        (lambda x: x.square().argsort().float(), "cannot follow"),
        (lambda x: (x > 0) * (x > 0).float().mean(), "other replications"),
        (lambda x: torch.where(x > 0, x.log(), 0), "not finite.*clamp"),
        (lambda x: x + td.Normal(x, 1.0).sample(), "outside sim"),
    ],
)
def test_what_it_cannot_follow_is_refused_at_the_users_line(cost, message):
    theta, estimator = leaf(0.5), sa.Auto(replications=256, seed=0)
    with pytest.raises(ValueError, match=rf"test_auto.py:\d+.*{message}"):
        estimator(lambda sim: cost(normal(sim, theta)))
    assert estimator.calls == 0


@pytest.mark.parametrize("before", [True, False])
def test_an_objective_that_does_not_repeat_itself_is_detected(before):
    theta, batches = leaf(0.5), itertools.count()

    def objective(sim):
        shift = next(batches) / 10
        return (normal(sim, theta) + shift * before > 0) + shift

    with pytest.raises(ValueError, match=r"does not repeat.*iterator"):
        sa.Auto(replications=64)(objective)


LAWS = {
    "Bernoulli": (td.Bernoulli, 1.0),
    "Binomial": (lambda p: td.Binomial(torch.tensor([2.0, 3.0]), p), 2 + 4 * 0.3 + 3 + 12 * 0.3),
    "Categorical": (lambda p: td.Categorical(torch.stack([1 - p, 0 * p, p])), 4.0),
    "OneHot": (lambda p: td.Independent(td.OneHotCategorical(torch.stack([1 - p, p])), 0), 1.0),
}


@pytest.mark.parametrize(("law", "truth"), LAWS.values(), ids=LAWS)
def test_enumeration_is_exact_for_a_sum(law, truth):
    theta = leaf(0.3)

    def squares(sim):
        draws = sim.sample(law(theta), (sim.n,), name="x").view(sim.n, -1)
        return draws[:, 1:].sum(1) if isinstance(law(theta), td.Independent) else (draws**2).sum(1)

    estimator = sa.Auto({"x": "enumerate"}, replications=3)
    assert gradients(estimator, squares, theta, 1)[0].item() == pytest.approx(truth, rel=1e-4)


@pytest.mark.parametrize("method", ["pathwise", "score", "measure_valued"])
def test_a_named_method_overrules_the_choice(method):
    theta, estimator = leaf(0.5), sa.Auto({"demand": method}, replications=2000, seed=0)

    def objective(sim):
        return sim.sample(td.Normal(theta, 1.0), (sim.n,), name="demand") > 0

    assert_gradient(estimator, objective, theta, DENSITY)
    methods = [row.method for row in estimator.explain().rows]
    assert methods == [method, *["flips"] * (method == "pathwise")]


def test_bad_methods_are_refused():
    theta = leaf(0.5)

    def call(methods):
        sa.Auto(methods)(lambda sim: sim.sample(td.Poisson(theta), (1,), name="calls"))

    for methods, message in [
        ({"calls": "magic"}, r"methods\['calls'\]='magic'.*'enumerate'"),
        ({"cals": "score"}, r"'cals'.*\['calls'\]"),
        ({"calls": "enumerate"}, "'enumerate' for Poisson"),
        ({"calls": "pathwise"}, "cannot differentiate"),
        ("score", "Use a dict"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call(methods)


def test_explain_names_each_line_and_its_cost_and_keeps_names_as_text():
    theta, estimator = leaf(0.5), sa.Auto(replications=100, seed=0)
    with pytest.raises(RuntimeError, match="Call it"):
        estimator.explain()

    def objective(sim):
        total = sim.sample(td.Poisson(theta), (sim.n, 2), name="<b>\x1b[2J").sum(1)
        for _ in range(3):
            total = total + (normal(sim, theta) > 0)
        return total

    estimator(objective)
    table, first = estimator.explain(), objective.__code__.co_firstlineno
    count, draws, jumps = table.rows
    assert (count.line.number, count.method, count.replays) == (first + 1, "measure_valued", 2)
    assert (draws.method, draws.times, jumps.line.number) == ("pathwise", 3, first + 3)
    assert count.replays + jumps.replays == pytest.approx(estimator.stats["replays"])
    assert table.evaluations == estimator.evaluations
    assert f"test_auto.py:{first + 3}" in str(table)
    assert "\x1b" not in str(table)
    assert "&lt;b&gt;" in table._repr_html_()


def test_one_replication_resumes_bit_for_bit_and_a_second_derivative_is_refused():
    theta, first, resumed = leaf(0.5), sa.Auto(seed=0), sa.Auto(seed=1)

    def objective(sim):
        return (normal(sim, shape=[30]) < theta).sum(1) + theta**2

    gradients(first, objective, theta, 5)
    resumed.load_state_dict(through_a_file(first.state_dict()))
    assert gradients(first, objective, theta, 6) == gradients(resumed, objective, theta, 6)
    assert torch.equal(first.get_extra_state(), resumed.get_extra_state())
    (slope,) = torch.autograd.grad(first(objective), theta, create_graph=True)
    with pytest.raises(RuntimeError, match=r"derivatives\(order=2\)"):
        torch.autograd.grad(slope, theta)


def test_the_kernel_narrows_as_replications_accumulate():
    theta, estimator = leaf(0.0), sa.Auto(replications=20_000, seed=0)
    shares = []
    for _ in range(16):
        estimator(lambda sim: normal(sim) < theta)
        shares.append(estimator.stats["replays"])
    assert shares[-1] / shares[0] == pytest.approx(16**-0.25, rel=0.1)
    assert shares[0] == pytest.approx(2 * 1.5 * 20_000**-0.25 / math.tau**0.5, rel=0.1)


def test_compare_includes_it_and_the_others_name_it():
    theta = leaf(0.5)
    with pytest.raises(ValueError, match="Auto"):
        sa.Pathwise()(lambda sim: sim.sample(td.Poisson(theta), (1,)))
    result = sa.compare(lambda sim: (x := normal(sim, theta)) + (x > 0), [theta], calls=60)
    assert result.flagged == ["Pathwise"]
    assert "use Auto" in result.rows["Pathwise"].refusal
    assert result.rows["Auto"].mean.item() == pytest.approx(1 + DENSITY, abs=0.08)
