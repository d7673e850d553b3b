"""Declared fields, their migrations, and loads that are refused whole."""

import contextlib
import copy
import functools
import operator
import pickle

import numpy as np
import pytest
import torch
from scipy.optimize import rosen
from torch import distributions as td
from torch import nn

import torchsa as sa
from tests.contract import others
from tests.contract.programs import FIXTURES
from tests.jobs import Job, assert_same, take_step, through_a_file
from tests.problems import leaf
from torchsa.core.streams import derive_seed
from torchsa.saving import saved_state
from torchsa.saving.checkpoints import FORMAT_VERSION, decode, pack, unpack
from torchsa.saving.saved_state import migration

OUTER, INNER = "_extra_state", "estimator._extra_state"
# For each class: (uses) -> an object, and a count of uses that fills its state.
PLAIN = {
    "AskTell-directions": (functools.partial(others.search, 100), 3),
    "AskTell-polish": (functools.partial(others.search, 600), 20),
    "Collector": (others.collector, 1),
    "Confidence": (others.confidence, 40),
    "QuantileTracker": (others.tracker, 20),
}
WRAPPERS = {
    "Distortion": lambda inner, theta: sa.Distortion(inner, sa.CVaR(0.8)),
    "Quantile": lambda inner, theta: sa.Quantile(inner, [theta], 0.8),
    "QuantileBoosted": lambda inner, theta: sa.QuantileBoosted(inner, 4),
}
every_wrapper = pytest.mark.parametrize("name", WRAPPERS)


def called(estimator, theta, calls):
    for _ in range(calls):
        estimator(lambda sim: sim.sample(td.Normal(theta, 1.0), (sim.n,)).sum(1))
    return estimator


def wrapper(name, calls, size=2):
    theta = torch.ones(size, requires_grad=True)
    return called(WRAPPERS[name](sa.ScoreFunction(replications=8), theta), theta, calls)


def assert_refused(target, state_dict, message, error=ValueError):
    before = copy.deepcopy(target.state_dict())
    with pytest.raises(error, match=message):
        target.load_state_dict(state_dict)
    assert_same_state(target.state_dict(), before)


def assert_same_state(first, second):
    """As arrays, so that a search's NaN equals itself."""

    def plain(value):
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return list(map(plain, value))
        return value.numpy() if isinstance(value, torch.Tensor) else value

    np.testing.assert_equal(plain(first), plain(second))


def paths(fields):
    """The keys that lead to each field, and to each field of a part."""
    for name, value in fields.items():
        if name not in ("format_version", "kind"):
            yield (name,)
            if isinstance(value, dict) and value:
                yield from ((name, *rest) for rest in paths(value))


def without(fields, path):
    fields = copy.deepcopy(fields)
    del functools.reduce(operator.getitem, path[:-1], fields)[path[-1]]
    return fields


def format_1(name):
    saved = torch.load(FIXTURES / "format-1" / f"{name}.pt")
    return saved.get("checkpoint", saved)


def test_every_other_class_has_a_fixture():
    saved = {file.stem for file in (FIXTURES / f"format-{FORMAT_VERSION}/others").iterdir()}
    assert saved >= set(others.OTHERS), "Run python -m tests.contract.programs add_fixtures"


@pytest.mark.parametrize("name", PLAIN)
def test_an_undeclared_attribute_is_not_saved_and_breaks_nothing(name):
    build, uses = PLAIN[name]
    used, fresh = build(uses), build()
    expected = used.state_dict()
    used.note, fresh.other_note = object(), "kept"
    fresh.load_state_dict(through_a_file(used.state_dict()) | {"epoch": 3})
    assert_same_state(fresh.state_dict(), expected)
    assert fresh.other_note == "kept" and not hasattr(fresh, "note")


def finished(search):
    while not search.done:
        search.tell([rosen(point) for point in search.ask()[0]])
    return search


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))])
@pytest.mark.parametrize("batches", [0, 3, 100])
def test_a_copied_search_goes_on_alike_and_apart(clone, batches):
    search = others.search(100, batches)
    before, twin = search.state_dict(), finished(clone(search))
    assert_same_state(search.state_dict(), before)
    assert_same_state(twin.state_dict(), finished(search).state_dict())


@pytest.mark.parametrize("changed", [0, 2, -1])
def test_a_search_that_would_now_ask_otherwise_goes_on_from_its_pending_batch(changed):
    used, search = others.search(200, 4), others.search(200)
    saved = used.state_dict()
    saved["search"]["digests"][changed] += 1
    search.load_state_dict(saved)
    assert not len(decode(search.state_dict())["search"]["told"])
    assert_same_state(search.state_dict()["search"]["first"], saved["search"]["latest"])
    assert_same_state([search.ask(), dict(search.result())], [used.ask(), dict(used.result())])
    result = finished(search).result()
    assert used.result().nfev < result.nfev <= 200 and result.fun < rosen(np.zeros(3))


def test_a_complete_search_that_would_now_ask_otherwise_stays_complete():
    used = finished(others.search(100))
    saved = used.state_dict()
    saved["search"]["digests"][0] += 1
    search = others.search(100)
    search.load_state_dict(saved)
    assert search.done
    assert_same_state(dict(search.result()), dict(used.result()))


@pytest.mark.slow
@pytest.mark.parametrize("released", [False, True])
@pytest.mark.parametrize("name", PLAIN)
def test_each_lacking_field_is_refused_by_name(name, released):
    build, uses = PLAIN[name]
    target, saved = build(1), format_1(f"others/{name}") if released else build(uses).state_dict()
    whole = build()
    whole.load_state_dict(saved)
    for path in paths(decode(saved)):
        if released and path[0] == "search":  # Most of that method's fields are no longer read.
            with contextlib.suppress(ValueError):
                (other := build()).load_state_dict(without(saved, path))
                assert_same_state(other.state_dict(), whole.state_dict())
                continue
        assert_refused(target, without(saved, path), f"lack .*'{path[-1]}'")


@pytest.mark.parametrize("name", ["ImportanceReuse", "PolicyGradient", "Quantile"])
def test_each_lacking_field_of_an_estimator_is_refused_by_name(name):
    model, key = Job(name).train(1).model, INNER
    for saved in (Job(name).train(2).model.state_dict(), format_1(name)["model"]):
        whole = unpack(saved[key])
        for path in paths(whole["state"]):
            if len(path) == 1 or "tracker" in path[0]:
                spoiled = saved | {key: pack(without(whole, ("state", *path)))}
                ours = {k.removeprefix("estimator."): v for k, v in spoiled.items() if OUTER in k}
                assert_refused(model.estimator, ours, f"lack .*'{path[-1]}'")


@pytest.mark.parametrize("name", ["TwoTimescale", "ZerothOrder"])
def test_each_lacking_field_of_a_group_is_refused_by_name(name):
    target, saved = Job(name).optimizer, Job(name).train(1).optimizer.state_dict()
    for (field,) in paths(saved["param_groups"][-1]):
        assert_refused(target, without(saved, ("param_groups", -1, field)), f"lack .*'{field}'")


@pytest.mark.parametrize("name", ["coordinates", "directions", "polish", "contest", "estimate"])
def test_a_released_search_keeps_its_spent_budget_and_its_seeds(name):
    saved = torch.load(FIXTURES / f"format-1/others/AskTell-{name}.pt")
    search, old = others.search(saved["budget"]), saved["checkpoint"]["search"]
    search.load_state_dict(saved["checkpoint"])
    assert search.result().nfev == old["spent"]
    assert search.ask()[1][0] == derive_seed(old["seed"], old["batches"], 0)
    again = others.search(saved["budget"])
    again.load_state_dict(search.state_dict())
    assert_same_state(again.state_dict(), search.state_dict())


def test_released_states_need_their_migrations(monkeypatch):
    monkeypatch.setattr(saved_state, "FORMAT_VERSION", 1)  # So that none runs.
    with pytest.raises(ValueError, match=r"lack \['history', 'terms'\]"):
        others.search(600).load_state_dict(format_1("others/AskTell-coordinates"))
    with pytest.raises(ValueError, match=r"lack \['_tracker'\]"):
        Job("Distortion-SPSA").load_state_dict(format_1("Distortion-SPSA"))
    with pytest.raises(ValueError, match=r"lack \['baseline'\]"):
        Job("Hybrid").load_state_dict(format_1("Hybrid"))


def test_migrations_run_format_by_format_and_bases_first():
    class Base(sa.Pathwise):
        checkpointed = ("history",)
        history = ()

        @migration(from_format=2)
        def _second(self, fields):
            fields["history"] += ("base 2",)

        @migration(from_format=1)
        def _first(self, fields):
            fields["history"] = ("base 1",)

    class Derived(Base):
        @migration(from_format=1)
        def _first(self, fields):
            fields["history"] += ("derived 1",)

    def stamped(estimator, version):
        saved = unpack(estimator.get_extra_state()) | {"format_version": version, "kind": "Derived"}
        return {OUTER: pack(saved)}

    estimator = Derived()
    estimator.load_state_dict(stamped(sa.Pathwise(), 1))
    assert estimator.history == ("base 1", "derived 1", "base 2")
    estimator.load_state_dict(stamped(Derived(), 2))
    assert estimator.history == ("base 2",)


def test_only_a_migration_supplies_an_optimizers_new_option_and_buffer():
    class Newer(sa.RobbinsMonro):
        def __init__(self, params):
            self._extra_defaults = {"sharpness": 5}
            super().__init__(params, lr=0.1, momentum=0.9)

        def _initial_state(self, group, param):
            state = super()._initial_state(group, param)
            return state | {"extra": torch.zeros_like(param)}

        @migration(from_format=1)
        def _add_sharpness(self, group):
            group["sharpness"] = 1
            for buffers in filter(None, group["params"]):
                buffers["extra"] = torch.ones_like(buffers["average"])

    job, saved = Job("RobbinsMonro"), format_1("RobbinsMonro")["optimizer"]
    optimizer = Newer(job.model.parameters())
    assert_refused(optimizer, job.optimizer.state_dict(), r"lack \['sharpness'\]")
    optimizer.load_state_dict(saved)
    assert_same(saved, format_1("RobbinsMonro")["optimizer"])
    assert optimizer.state[job.model.net[0].bias]["extra"].tolist() == [1, 1]
    # What it saves next is in the present format, and is not migrated twice.
    optimizer.param_groups[0]["sharpness"] += 1
    take_step(optimizer, lambda: job.model.net[0].bias.sum())
    optimizer.load_state_dict(optimizer.state_dict())
    assert optimizer.param_groups[0]["sharpness"] == 2


def test_a_users_subclass_opens_what_it_saved_in_format_1():
    class Counting(sa.Distortion):
        checkpointed = ("count",)
        count = 0

    model = format_1("Distortion-SPSA")["model"]
    saved = unpack(model[INNER]) | {"kind": "Counting"}
    saved["state"]["count"] = 4
    estimator = Counting(sa.SPSA([leaf(1.0)]), sa.CVaR(0.6))
    estimator.load_state_dict({OUTER: pack(saved), INNER: model[f"estimator.{INNER}"]})
    assert (estimator.count, estimator.estimator.calls) == (4, 5)
    assert estimator.thresholds.shape == (1,)


@every_wrapper
@pytest.mark.parametrize("owned", [False, True])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda saved: saved.update({INNER: sa.Pathwise().get_extra_state()}), "by Pathwise"),
        (lambda saved: saved.update({INNER: saved[INNER].float()}), "damaged"),
        (lambda saved: saved.update({OUTER: saved[OUTER].float()}), "damaged"),
        (lambda saved: saved.pop(INNER), rf"lacks \['[\w.]*{INNER}'\]"),
        (lambda saved: saved.update({INNER: saved[INNER].to("meta")}), "lacks"),
        (lambda saved: saved.pop(OUTER), rf"lacks \['(risk.)?{OUTER}'\]"),
    ],
)
def test_a_wrapper_and_its_inner_estimator_are_refused_together(name, owned, spoil, message):
    target, saved = wrapper(name, 1), wrapper(name, 2).state_dict()
    spoil(saved)
    if owned:
        target, saved = nn.ModuleDict({"risk": target}), {f"risk.{k}": v for k, v in saved.items()}
    assert_refused(target, saved, message)


@every_wrapper
def test_an_unexpected_key_changes_nothing(name):
    saved, stray = wrapper(name, 2), {"stray": torch.zeros(1)}
    target = wrapper(name, 1)
    assert_refused(target, saved.state_dict() | stray, "stray", RuntimeError)
    assert_refused(target.estimator, saved.estimator.state_dict() | stray, "stray", RuntimeError)


@every_wrapper
def test_a_loader_that_is_not_strict_may_give_one_entry_at_a_time(name):
    target, saved = wrapper(name, 0), wrapper(name, 2).state_dict()
    for key, value in saved.items():
        target.load_state_dict({key: value}, strict=False)
    assert_same(target.state_dict(), saved)


def test_a_quantiles_gradient_must_fit_its_trainable_params():
    saved = wrapper("Quantile", 2).state_dict()
    assert_refused(wrapper("Quantile", 1, size=3), saved, "2 coordinates, but params has 3")
    theta = torch.ones(2, requires_grad=True)
    served = WRAPPERS["Quantile"](sa.ScoreFunction(), theta)
    theta.requires_grad_(False)
    served.load_state_dict(saved)
    assert_same(served.state_dict(), saved)


@pytest.mark.parametrize("name", PLAIN)
@pytest.mark.parametrize("state", [None, {}, {"format_version": 0}])
def test_what_is_no_state_is_refused(name, state):
    assert_refused(PLAIN[name][0](1), state, "no format_version")
