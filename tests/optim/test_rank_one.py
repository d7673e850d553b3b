"""Rank-one directions: products that copy no weight, and the same perturbation for every reader."""

import copy

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import torchsa as sa
from tests.jobs import flat
from tests.optim.test_zeroth_order import estimated_gradient
from tests.problems import assert_estimates, leaf, until_precise
from torchsa.core.torch_internals import TorchDispatchMode
from torchsa.feasible import directions
from torchsa.optim.rounding import RandomRounding
from torchsa.optim.zeroth_order import seeded_estimate, substitution
from torchsa.optim.zeroth_order.rank_one import Outer, add_outers
from torchsa.optim.zeroth_order.seeded_estimate import SeededEstimate


def rank_one(params, **options):
    defaults = {"lr": 1.0, "power": 0, "distribution": "rank_one", "seed": 0}
    return sa.ZerothOrder(params, **(defaults | options))


@pytest.fixture
def copied(monkeypatch):
    """The shapes of the weights that get copied. None is kept, as if all were large."""
    shapes, perturbed = [], SeededEstimate.perturbed

    def recording(self, *args):
        shapes.append(self.params[args[-1]].shape)
        return perturbed(self, *args)

    monkeypatch.setattr(SeededEstimate, "perturbed", recording)
    monkeypatch.setattr(substitution, "_KEPT_BYTES", 0)
    monkeypatch.setattr(seeded_estimate, "_FEW_ENTRIES", 0)
    return shapes


def assert_slope_along_the_step(params, loss):
    """The step is ⟨G, Δ⟩Δ for autograd's G, which holds only if every reader saw the same Δ."""
    truth = flat(torch.autograd.grad(loss(), params, materialize_grads=True))
    step = estimated_gradient(rank_one(params, perturbation=1e-6), params, loss)
    assert step.abs().min() > 1e-4
    torch.testing.assert_close(step, (truth @ step.sign()) * step.sign(), rtol=1e-5, atol=0)


def input_gradient(weight, inputs):
    with torch.enable_grad():
        inputs = inputs.clone().requires_grad_()
        return torch.autograd.grad(F.linear(inputs, weight).sin().sum(), inputs, create_graph=True)[
            0
        ]


# Each takes a weight of shape (3, 4), a bias of 3, and inputs of shape (2, 5, 4).
PRODUCTS = {
    "linear": lambda w, b, x: F.linear(x, w, b),
    "linear by keyword": lambda w, b, x: F.linear(x[0, 0], weight=w, bias=b),
    "linear of a slice": lambda w, b, x: F.linear(x[:, -1:], w),
    "addmm": lambda w, b, x: torch.addmm(x[1], x[0, :, :3], w),
    "matmul": lambda w, b, x: x[..., :3] @ w,
    "transposed": lambda w, b, x: x @ w.T + torch.matmul(x, w.mT) * x[0].mm(w.t()),
    "on the left": lambda w, b, x: (w @ x[0].T).view(-1)[:3] + w @ x[1, 0],
    "embedding": lambda w, b, x: F.embedding(torch.tensor([[2, 0], [2, 1]]), w),
    "tied": lambda w, b, x: F.linear(F.embedding(torch.tensor(1), w), w),
    "no rows": lambda w, b, x: F.linear(x[:0], w).sum() + F.embedding(b[:0].long(), w).sum() + b,
}
OTHER_READS = {
    "penalty": lambda w, b, x: F.linear(x, w, b) + w.square().sum(),
    "penalty on the transpose": lambda w, b, x: w.T.cumsum(0),
    "both operands": lambda w, b, x: F.linear(w, w) + w @ w.T,
    "as the bias": lambda w, b, x: torch.addmm(w, x[0, :3, :3], w),
    "scaled addmm": lambda w, b, x: torch.addmm(b, x[0], w.T, beta=2, alpha=3),
    "part": lambda w, b, x: F.linear(x, w[:2]),
    "batch on the right": lambda w, b, x: w @ x.mT,
    "einsum": lambda w, b, x: torch.einsum("oi,bti->bto", w, x),
    "sparse inputs": lambda w, b, x: torch.mm(x[0].to_sparse(), w.T),
    "vmap": lambda w, b, x: torch.vmap(lambda row: F.linear(row, w))(x),
    "gradient in the inputs": lambda w, b, x: input_gradient(w, x),
    "func.grad": lambda w, b, x: torch.func.grad(lambda y: F.linear(y, w).sin().sum())(x),
}


@pytest.mark.parametrize("name", PRODUCTS | OTHER_READS)
def test_each_read_sees_the_step_s_direction_and_only_products_spare_the_copy(name, copied):
    weight, bias, inputs = (torch.randn(shape).double() for shape in ((3, 4), (3,), (2, 5, 4)))
    params = [weight.requires_grad_(), bias.requires_grad_()]
    read = (PRODUCTS | OTHER_READS)[name]
    assert_slope_along_the_step(params, lambda: read(weight, bias, inputs).sin().sum())
    assert (weight.shape in copied) == (name in OTHER_READS)


class LowRankAdapter(nn.Module):
    def __init__(self, is_merged):
        super().__init__()
        self.base = nn.Linear(4, 3).requires_grad_(False)
        self.down, self.up = nn.Linear(4, 2, bias=False), nn.Linear(2, 3, bias=False)
        self.is_merged = is_merged

    def forward(self, inputs):
        if self.is_merged:
            return F.linear(inputs, self.base.weight + self.up.weight @ self.down.weight)
        return self.base(inputs) + self.up(self.down(inputs))


@pytest.mark.parametrize("is_merged", [False, True])
def test_an_adapter_trains_on_its_frozen_base(is_merged, copied):
    model, inputs = LowRankAdapter(is_merged).double(), torch.randn(5, 4).double()
    params = [model.down.weight, model.up.weight]
    assert_slope_along_the_step(params, lambda: model(inputs).sin().sum())
    assert bool(copied) == is_merged


@pytest.mark.slow
def test_gpt2_with_tied_embeddings_copies_no_matrix(copied):
    from transformers import GPT2Config, GPT2LMHeadModel

    config = GPT2Config(vocab_size=11, n_positions=6, n_embd=8, n_layer=1, n_head=2)
    model, tokens = GPT2LMHeadModel(config).double().eval(), torch.randint(11, (2, 6))
    assert model.lm_head.weight is model.transformer.wte.weight
    assert_slope_along_the_step(list(model.parameters()), lambda: model(tokens).logits.sin().sum())
    assert not copied


def test_large_weights_that_meet_in_a_product_keep_their_own_directions():
    params = [(torch.randn(400, 400).double() / 20).requires_grad_() for _ in range(2)]
    assert_slope_along_the_step(params, lambda: F.linear(*params).mul(params[0].T).sum())


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_step_is_the_gradient_on_average(dtype, copied):
    """A tied weight is looked up, multiplied and penalised, by less than the spacing of bf16."""
    weight = leaf([[1.0, 1.0], [1.0, 1.0]], dtype)
    optimizer = rank_one([weight], perturbation=2e-3, directions=4)
    inputs, truth = torch.tensor([1.0, -1.0], dtype=dtype), [3.0, -3.0, 2.0, -2.0]

    def loss():
        product = F.linear(inputs, weight).double()
        row = F.embedding(torch.tensor(0), weight).double()
        return product.sum() + 2 * (row[0] - row[1]) + weight[1].double() @ inputs.double()

    samples = until_precise(lambda: estimated_gradient(optimizer, [weight], loss), truth, 0.09)
    assert_estimates(samples, truth, precision=0.091)


def test_a_shift_below_the_spacing_of_a_bf16_output_survives_in_the_mean(copied):
    weight, inputs = torch.randn(1, 256).bfloat16().requires_grad_(), torch.randn(4096, 256)
    outputs, inputs = [], inputs.bfloat16()
    optimizer = rank_one([weight], perturbation=2e-4)
    bias = torch.tensor([8.0]).bfloat16()
    optimizer.estimate(lambda: outputs.append(F.linear(inputs, weight, bias).float()) or 0.0)
    assert not copied
    exact = 2 * 2e-4 * inputs.float() @ optimizer._estimates[0].directions.whole(0, 0).T
    shares = (outputs[0] - outputs[1]) * exact / exact.square().mean()
    assert_estimates(list(shares.double()), [1.0], precision=0.08)


def test_a_small_bf16_matrix_learns_from_a_single_output():
    weight = leaf([[1.0]], torch.bfloat16)
    optimizer = rank_one([weight], lr=0.01)
    for _ in range(30):
        optimizer.step(lambda: F.linear(torch.ones(1, dtype=torch.bfloat16), weight))
    assert weight < 0.9


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("start", [1.0, -0.3, 0.0])
def test_a_step_below_the_spacing_is_kept_in_the_mean(dtype, start, monkeypatch):
    monkeypatch.setattr(directions, "CPU_BLOCK", 2**12)
    weight = torch.full((50, 200), start, dtype=dtype)
    before, step = weight.double(), -max(abs(start) * torch.finfo(dtype).eps / 8, 1e-8)
    ones = torch.ones(50, 1, dtype=dtype), torch.ones(1, 200, dtype=dtype)
    moves = []
    for seed in range(30):
        add_outers(weight.copy_(before), [Outer(*ones, step)], RandomRounding(seed))
        moves.append((weight - before).mean(0, keepdim=True).mean(1) / step)
    assert_estimates(moves, [1.0])


@pytest.mark.parametrize("maximize", [False, True])
def test_the_step_in_place_is_the_step_on_the_whole_gradient(maximize):
    """A momentum too small to matter forces the gradient to be formed."""
    model = nn.Sequential(nn.Conv2d(2, 3, 2), nn.Flatten(), nn.Linear(3, 2)).double()
    models = model, copy.deepcopy(model).to(memory_format=torch.channels_last)
    inputs = torch.randn(4, 2, 2, 2).double()
    for network, momentum in zip(models, (1e-30, 0)):
        options = {"weight_decay": 0.5, "maximize": maximize, "momentum": momentum}
        optimizer = rank_one(network.parameters(), lr=0.1, directions=2, **options)
        for _ in range(2):
            optimizer.estimate(lambda network=network: network(inputs).sin().sum())
        optimizer.step()
    torch.testing.assert_close(*(flat(network.parameters()) for network in models))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_joined_vectors_move_as_they_do_alone(dtype):
    """Two share their memory, and one is thawed between the estimates."""
    results = []
    for distribution in ("rank_one", "rademacher"):
        params = [
            torch.linspace(0, 1, size, dtype=dtype).requires_grad_() for size in (3, 70, 5, 2)
        ]
        params.append(params[0].detach().requires_grad_())
        groups = [{"params": params[:3] + params[4:]}, {"params": params[3], "perturbation": 0.02}]
        optimizer = rank_one(groups, lr=0.1, distribution=distribution, weight_decay=0.5)
        for is_thawed in (False, True):
            params[2].requires_grad_(is_thawed)
            optimizer.estimate(lambda params=params: flat(params).float().sin().sum())
        optimizer.step()
        results.append(flat(params))
    # Each rounds bf16 with its own noise.
    tolerance = 0 if dtype is torch.float32 else 2**-6 * results[1].abs().max().item()
    torch.testing.assert_close(*results, rtol=0, atol=tolerance)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
def test_a_product_under_autocast_keeps_its_dtype_and_needs_no_perturbed_copy(dtype, copied):
    layer, outputs = nn.Linear(4, 3, dtype=dtype), []
    with torch.autocast("cpu"):
        optimizer = rank_one(layer.parameters(), perturbation=0.25)
        optimizer.step(lambda: outputs.append(layer(torch.eye(4))) or outputs[-1].sum())
    assert outputs[0].dtype is torch.bfloat16
    assert not copied
    # Each output is a weight plus a bias, and both move by ±0.25.
    assert set((outputs[0] - outputs[1]).abs().round().flatten().tolist()) == {0, 1}


def test_a_constrained_matrix_is_probed_inside_its_set():
    weight, seen = leaf([[0.0, 1.0], [1.0, 0.0]]), []
    optimizer = rank_one([weight], perturbation=0.1, constraint=sa.Box(0, 1))
    optimizer.step(lambda: seen.append(F.linear(torch.eye(2), weight)) or seen[-1].sum())
    assert not torch.equal(*seen)
    assert all(((values >= 0) & (values <= 1)).all() for values in [*seen, weight])


def test_an_error_inside_a_product_is_torch_s_own_and_later_reads_are_still_perturbed():
    weight = leaf([[1.0]])

    def loss():
        with pytest.raises(IndexError):
            F.embedding(torch.tensor(5), weight)
        with pytest.raises(RuntimeError, match="cannot be multiplied"):
            F.linear(torch.ones(1, 2), weight)
        return weight.sum()

    slope = estimated_gradient(rank_one([weight], perturbation=0.25), [weight], loss)
    assert slope.item() == pytest.approx(1.0)


class Counting(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += not func.is_view
        return func(*args, **(kwargs or {}))


def counted_step(distribution, dtype, rows):
    weight = torch.randn(rows, 64, generator=torch.Generator().manual_seed(0)).to(dtype)
    optimizer = rank_one([weight.requires_grad_()], lr=0.01, distribution=distribution)
    with Counting() as counting:
        optimizer.step(lambda: F.linear(torch.ones(64, dtype=dtype), weight).float().sum())
    return counting.count, weight


def test_the_operations_of_a_step_do_not_grow_with_the_matrix(monkeypatch):
    monkeypatch.setattr(directions, "CPU_BLOCK", 64)
    small, large = (counted_step("rank_one", torch.float32, rows)[0] for rows in (2, 200))
    assert small == large


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("distribution", ["rademacher", "gaussian"])
def test_an_accelerator_s_blocks_take_fewer_operations_to_the_same_step(
    distribution, dtype, monkeypatch
):
    monkeypatch.setattr(directions, "BLOCK", 128)
    monkeypatch.setattr(directions, "CPU_BLOCK", 128)
    many, expected = counted_step(distribution, dtype, 81)
    monkeypatch.setattr(directions, "CPU_BLOCK", 32 * 128)
    few, weight = counted_step(distribution, dtype, 81)
    assert few < many / 1.5
    # In bf16 each block rounds with noise of its own.
    torch.testing.assert_close(weight, expected, rtol=2**-7 * (dtype is torch.bfloat16), atol=0)


def test_a_group_may_not_name_another_distribution():
    group = {"params": [torch.zeros(2, 2, requires_grad=True)], "distribution": "rademacher"}
    with pytest.raises(ValueError, match="distribution='rademacher' in a group"):
        sa.ZerothOrder([group], lr=0.1)
