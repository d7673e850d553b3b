"""`sim.scan(compile=True)`."""

import warnings
from collections import Counter

import pytest
import torch
from torch import distributions as td
from torch import nn

import torchsa as sa
from torchsa.simulation.scan import compiled

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error:sim.scan runs uncompiled")]


@pytest.fixture(autouse=True)
def transcripts(monkeypatch):
    """Those that have been checked."""
    monkeypatch.setattr(compiled, "_PROGRAMS", {})
    monkeypatch.setattr(compiled, "_BUILT", Counter())
    return compiled._PROGRAMS


class Pair:
    """One estimator for a step when compiled, and a twin for when it is not."""

    def __init__(self, kind, step, params, start=torch.zeros, **options):
        self.step, self.params, self.start = step, params, start
        self.estimators = [kind(seed=0, **{"replications": 6} | options) for _ in range(2)]

    def call(self, compile, length=6, keep=False):
        """The value and the gradients. `calls` counts the step's runs in Python."""
        calls = iter(range(10**6))  # A counter that the checks cannot see.

        def step(sim, state, t):
            next(calls)
            return self.step(sim, state, t)

        def objective(sim):
            last = sim.scan(step, self.start(sim.n), length, compile=compile)
            last = last[0] if isinstance(last, tuple) else last
            return last.reshape(sim.n, -1).sum(1) + sim.sample(td.Normal(0.0, 1.0), (sim.n,))

        value = self.estimators[compile](objective)
        self.calls = next(calls)
        return value, *torch.autograd.grad(value, self.params, create_graph=keep)

    def assert_agree(self, calls=3, runs=1, **options):
        """Calls 1, 2 and 4 are checked, and so are not compiled."""
        for _ in range(calls):
            plain, fast = self.call(False, **options), self.call(True, **options)
            torch.testing.assert_close(fast, plain, rtol=2e-4, atol=2e-4)
        assert runs is None or self.calls == runs
        return plain, fast


def parameter(value=1.5):
    return torch.tensor(value, requires_grad=True)


def queue(theta):
    def step(sim, wait, t):
        service = sim.sample(td.Exponential(theta + 0.1 * wait))
        wait = (wait + service - sim.sample(td.Exponential(1.0), (sim.n,))).relu()
        sim.cost(wait)
        return wait

    return step


@pytest.mark.parametrize("name", ["Pathwise", "ScoreFunction", "Auto", "SPSA", "sobol"])
def test_each_estimator_gets_the_uncompiled_gradient(name):
    theta = parameter()
    kinds = {
        "SPSA": lambda **options: sa.SPSA([theta], **options),
        "sobol": lambda **options: sa.Pathwise(sampling="sobol", **options),
    }
    pair = Pair(kinds.get(name) or getattr(sa, name), queue(theta), [theta])
    pair.assert_agree(runs=1 + (name == "SPSA"))


def test_one_transcript_serves_every_length_and_count(transcripts):
    torch.manual_seed(0)
    policy, prices = nn.Linear(1, 3), torch.rand(9, requires_grad=True)

    def step(sim, stock, t):
        order = policy(stock[:, None]).tanh().sum(1)
        sim.cost(prices[t] * order)
        return stock + order - sim.sample(td.Normal(1.0, 0.5), (sim.n,))

    pair = Pair(sa.Pathwise, step, [policy.weight, prices], replications=lambda k: 10 * k)
    pair.assert_agree()
    pair.assert_agree(2, length=9)
    assert len(transcripts) == 1


def test_discrete_draws_with_baselines_and_every_kind_of_index():
    theta, season = parameter(), torch.arange(12.0).view(4, 3)

    def step(sim, state, t):
        count, recent = state
        arrivals = sim.sample(td.Poisson(theta + 0.1 * count), baseline=count)
        is_open = sim.sample(td.Bernoulli(logits=theta), (sim.n,))
        size = sim.sample(td.Gamma(2.0, theta), (sim.n,))
        recent = recent.clone()
        recent[:, t % 2] = size * season[t % 4, 1]
        sim.cost(recent.sum(1) * is_open)
        return count + arrivals, recent

    start = lambda n: (torch.zeros(n), torch.zeros(n, 2))  # noqa: E731
    Pair(sa.Hybrid, step, [theta], start, baseline="running").assert_agree()


def test_nothing_that_the_step_closes_over_is_stale(transcripts):
    theta, settings = parameter(), {"decay": 0.9, "mean": 1.0, "shift": torch.ones(()), "power": 1}

    def step(sim, level, t):
        shock = sim.sample(td.Normal(settings["mean"], 1.0), (sim.n,))
        return settings["decay"] * level + theta * shock ** settings["power"] + settings["shift"]

    pair = Pair(sa.Pathwise, step, [theta])
    pair.assert_agree(4, runs=None)
    settings.update(decay=0.5, mean=3.0, shift=torch.tensor(7.0))
    pair.assert_agree(1)
    assert len(transcripts) == 1
    settings["power"] = 2
    pair.assert_agree(2)


def test_a_second_derivative_passes_through():
    theta = parameter()

    def step(sim, level, t):
        return level.sin() * theta + (2 * theta) ** 2 * sim.sample(td.Uniform(0, 1), (sim.n,))

    results = Pair(sa.Pathwise, step, [theta]).assert_agree(keep=True)
    torch.testing.assert_close(*(torch.autograd.grad(slope, theta) for _, slope in results))


class Doubled(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x + 0)
    backward = staticmethod(lambda ctx, slope: 2 * slope)


def faulty_steps(theta):
    prices, log, record = [1.0] * 6, [], torch.zeros(6, 6)

    def writes(sim, x, t):
        record[t] = x.detach()
        return x + theta

    return {
        "takes a value out of torch with 'index'": lambda sim, x, t: x + theta * prices[t],
        "something else at t=3": lambda sim, x, t: x + theta if t < 3 else x * theta,
        "something else at t=1": lambda sim, x, t: x + theta * sim.rng.random(),
        "draws with 'randn'": lambda sim, x, t: x + theta * torch.randn(sim.n),
        "draws with 'dropout'": lambda sim, x, t: nn.functional.dropout(x + theta),
        "changes a tensor outside its state": writes,
        "autograd.Function": lambda sim, x, t: Doubled.apply(x + theta),
        "cannot be inverted": lambda sim, x, t: x + sim.sample(td.Gamma(theta, 1.0), (sim.n,)),
        "mixes its replications": lambda sim, x, t: x + x.mean() + theta,
        "the tape does not have": lambda sim, x, t: (x + theta).sin().i0(),
        "changes 'log'": lambda sim, x, t: log.append(x) or x + theta,
        "changes 'sim.state'": lambda sim, x, t: sim.state.update(last=x) or x + theta,
    }


def warned(kind, step, reason, calls=5):
    """Compiled calls agree with uncompiled ones, and warn once."""
    estimators = [kind(replications=6, seed=0) for _ in range(2)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(calls):
            plain, fast = (
                estimator(lambda sim, on=on: sim.scan(step, torch.zeros(sim.n), 6, compile=on))
                for estimator, on in zip(estimators, (False, True))
            )
            assert plain == fast
    said = [str(w.message) for w in caught if "uncompiled" in str(w.message)]
    assert len(said) == 1 and reason in said[0]


@pytest.mark.parametrize("reason", faulty_steps(None))
def test_a_step_that_cannot_be_traced_runs_uncompiled_and_says_why(reason):
    warned(sa.Pathwise, faulty_steps(parameter())[reason], reason)


def test_estimators_that_must_see_each_step_say_so():
    theta = parameter()

    def step(sim, x, t):
        return x + sim.sample(td.Poisson(theta), (sim.n,))

    warned(sa.Auto, step, "Poisson that jumps")
    warned(sa.MeasureValued, step, "must see every step")


def reordering(theta):
    def step(sim, level, t):
        orders = level < theta
        level = torch.where(orders, 3.0, level) - sim.sample(td.Exponential(1.0), (sim.n,))
        sim.cost(2 * orders + level.abs() + (level * theta).floor())
        return level

    return step


def shortest_queue(theta):
    def step(sim, work, t):
        work = (work - sim.sample(td.Exponential(1.0), (sim.n, 1))).clamp(min=0)
        work[torch.arange(sim.n), work.argmin(1)] += sim.sample(td.Exponential(1 / theta), (sim.n,))
        sim.cost(work[:, 0])
        return work

    return step


def barrier(theta):
    def step(sim, highest, t):
        highest = highest.maximum(sim.sample(td.Normal(1.0, 1.0), (sim.n,)))
        sim.cost(highest < theta)
        return highest

    return step


@pytest.mark.parametrize(
    ("model", "shape", "runs"), [(reordering, (), 2), (shortest_queue, (3,), 2), (barrier, (), 7)]
)
def test_auto_follows_the_jumps_of_a_compiled_loop(model, shape, runs):
    """The barrier's tests are tied, so its replay is made in torch."""
    theta = parameter()
    start = lambda n: torch.zeros(n, *shape)  # noqa: E731
    pair = Pair(sa.Auto, model(theta), [theta], start, replications=500)
    pair.assert_agree(runs=runs)
    assert pair.estimators[True].stats["replays"] > 0.1


@pytest.mark.parametrize("rows", [1, 2, 3, 70])
def test_any_count_of_rows_and_any_layout_of_the_state(rows):
    theta, weights = parameter(), torch.rand(5, requires_grad=True)

    def step(sim, state, t):
        (new, old), clock = state[1].unbind(), state[2] + theta
        level = (weights * state[0] + old[:, None]).sin()
        shock = sim.sample(td.Categorical(torch.ones(4)), (sim.n,)) * clock
        return level, torch.stack([shock, new]), clock

    start = lambda n: (torch.ones(n, 5), torch.zeros(2, n), torch.zeros(()))  # noqa: E731
    pair = Pair(sa.Pathwise, step, [theta, weights], start, replications=rows)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if rows == 2 else "error")  # Which 2 is the rows?
        pair.assert_agree(runs=None if rows == 2 else 1)


def test_a_clock_in_seconds_keeps_every_one():
    theta, first = parameter(), 1_700_000_000

    def step(sim, clock, t):
        later = clock + 60 * (sim.sample(td.Normal(0.0, 1.0), (sim.n,)) > 0)
        sim.cost(theta * (later - clock))
        return later

    def objective(sim):
        return sim.scan(step, torch.full((sim.n,), first), 6, compile=True) - first

    estimator = sa.Pathwise(replications=500, seed=0)
    assert [estimator(objective).item() for _ in range(3)] == pytest.approx([450] * 3, rel=0.1)


def test_the_guards_stay_on():
    theta, rates = parameter(), torch.ones(6)

    def step(sim, x, t):
        # Any earlier use of torch.compile has switched torch's validation off by default.
        law = td.Exponential(rates[t] * theta, validate_args=True)
        return x + fee * (x > theta) + sim.sample(law, (sim.n,))

    pair, fee = Pair(sa.Pathwise, step, [theta]), 1.0
    with pytest.raises(ValueError, match="cannot see a jump"):
        pair.call(True)
    fee = 0.0
    pair.call(True)
    pair.call(True)
    rates[4] = -1
    with pytest.raises(ValueError, match="rate"):
        pair.call(True)
