"""What an estimator owes the module that owns it, for every row of the matrix."""

import copy

import pytest
import safetensors.torch
import torch
from torch import distributions as td
from torch import nn

import torchsa as sa
from tests.jobs import Job, Model, assert_same, tokens_at
from tests.matrix import ESTIMATOR_NAMES, ESTIMATORS
from tests.problems import gradients, leaf, noisy_quadratic

every_estimator = pytest.mark.parametrize("name", ESTIMATOR_NAMES)
every_mean_estimator = pytest.mark.parametrize("row", ESTIMATORS.values(), ids=ESTIMATORS)


@every_estimator
def test_it_adds_no_parameter_or_buffer_and_survives_casts_and_safetensors(name):
    job = Job(name).train(3)
    estimator = job.model.estimator
    assert not [*estimator.parameters(), *estimator.buffers()]
    before = estimator.state_dict()
    assert {value.dtype for value in before.values()} == {torch.uint8}
    stored = safetensors.torch.save(job.model.to(torch.bfloat16).state_dict())
    fresh = Model(name, seed=1)
    fresh.load_state_dict(safetensors.torch.load(stored))
    assert_same(fresh.estimator.state_dict(), before)


@every_estimator
def test_weights_from_before_the_estimator_load_strictly(name):
    model, older = Model(name), Model(seed=1)
    model.load_state_dict(older.state_dict(), strict=True)
    assert torch.equal(model.net[0].weight, older.net[0].weight)


@every_estimator
def test_its_owner_can_be_built_on_the_meta_device(name):
    trained = Job(name).train(2).model
    with torch.device("meta"):
        model = Model(name, seed=1)
    model.load_state_dict(trained.state_dict(), assign=True)
    assert_same(model.state_dict(), trained.state_dict())


def test_a_perturbing_estimator_follows_a_module_off_the_meta_device():
    layer = nn.Linear(1, 1, device="meta")
    by_module, by_tensors = sa.FiniteDifference(layer), sa.FiniteDifference(layer.parameters())
    layer.to_empty(device="cpu").reset_parameters()
    by_module(lambda: layer(torch.ones(1))).backward()
    assert layer.bias.grad.item() == pytest.approx(1, abs=1e-4)
    with pytest.raises(ValueError, match="pass the module"):
        by_tensors(lambda: layer(torch.ones(1)))


@pytest.mark.slow
@every_estimator
def test_validation_and_eval_mode_leave_training_as_it_was(name):
    plain, validated = Job(name).train(4), Job(name)
    for _ in range(4):
        with torch.no_grad():
            validated.model.loss(tokens_at(0))
        validated.model.estimator.eval()
        validated.train(1)
    assert_same(plain.state_dict(), validated.state_dict())


@pytest.mark.slow
@every_estimator
def test_a_frozen_layer_stays_under_weight_decay_and_a_copy_trains_its_own_weights(name):
    job = Job(name, weight_decay=0.1).train(2)
    twin, start = copy.deepcopy(job), Job(name)
    assert_same(job.train(2).state_dict(), twin.train(2).state_dict())
    assert torch.equal(job.model.frozen.weight, start.model.frozen.weight)
    assert not torch.equal(job.model.net[0].weight, start.model.net[0].weight)


@every_mean_estimator
def test_a_column_of_costs_gives_the_same_gradient(row):
    theta = leaf(0.5)
    cost = noisy_quadratic(theta)
    slopes = [
        gradients(row.build([theta], replications=8, seed=0), objective, theta, 2)
        for objective in (cost, lambda sim: cost(sim)[:, None])
    ]
    torch.testing.assert_close(*slopes)


@every_mean_estimator
def test_a_multiplier_gets_the_mean_violation(row):
    staffing, multiplier, violations = leaf(2.0), leaf(0.5), []

    def lagrangian(sim):
        violations.append(sim.sample(td.Exponential(staffing), (sim.n,)) - 0.2)
        return staffing + multiplier * violations[-1]

    row.build([staffing], replications=64, seed=0)(lagrangian).backward()
    assert multiplier.grad.item() == pytest.approx(violations[0].mean().item(), abs=0.02)


def test_the_score_function_lets_no_pathwise_term_in():
    theta, draws = leaf(0.5), []

    def objective(sim):
        draws.append(sim.sample(td.Normal(theta, 1.0), (sim.n,)))
        return draws[0]

    (slope,) = gradients(sa.ScoreFunction(None, replications=5), objective, theta, 1)
    torch.testing.assert_close(slope, (draws[0] * (draws[0] - 0.5)).mean())


@pytest.mark.parametrize("cls", [sa.SPSA, sa.FiniteDifference])
class TestPerturbingWeights:
    def test_dropout_gives_an_unused_parameter_exactly_zero(self, cls):
        unused, model = leaf([1.0, 2.0]), Model()
        (slope,) = gradients(cls([unused]), lambda: model.loss(tokens_at(0)), unused, 1)
        assert slope.tolist() == [0, 0]

    @pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32])
    def test_weights_come_back_bit_for_bit(self, cls, dtype):
        layer = nn.Linear(2, 1).to(dtype)
        before, address = copy.deepcopy(layer.state_dict()), layer.weight.data_ptr()
        estimator = cls(layer, 1e-3)
        for _ in range(50):
            estimator(lambda: layer.weight.sum())
        assert_same(before, layer.state_dict())
        assert layer.weight.data_ptr() == address

    def test_autocast_hides_no_perturbation(self, cls):
        layer = nn.Linear(1, 1, bias=False)
        with torch.autocast("cpu"):
            layer(torch.ones(1))  # Puts the unperturbed weight in the cache.
            loss = cls(layer, 0.25)(lambda: layer(torch.ones(1)))
        loss.backward()
        assert layer.weight.grad.item() == pytest.approx(1, abs=0.03)

    def test_a_tied_parameter_is_perturbed_once(self, cls):
        theta = leaf(1.0)
        (slope,) = gradients(cls([theta, theta]), lambda: 3 * theta, theta, 1)
        assert slope.item() == pytest.approx(3, abs=1e-4)
