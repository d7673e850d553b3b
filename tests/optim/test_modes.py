"""`eval()`, `train()` and `averaged()`, and what a fold leaves in the average."""

import copy

import pytest
import torch
from torch import nn

import torchsa as sa
from tests.jobs import assert_same
from torchsa.optim import folding


def build(dtype=torch.float32, seed=0):
    torch.manual_seed(seed)
    model = nn.Linear(3, 2).to(dtype)
    return model, sa.AveragedAdamW(model.parameters(), lr=0.3, average_power=1)


def train(model, optimizer, steps):
    for step in steps:
        x = torch.randn(4, 3, generator=torch.Generator().manual_seed(step)).to(model.weight)
        optimizer.zero_grad()
        (model(x) - 1).square().mean().backward()
        optimizer.step()


def weights(model):
    return copy.deepcopy(model.state_dict())


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("is_eval", [False, True])
@pytest.mark.parametrize("loads_in_eval", [False, True])
def test_saving_in_either_mode_resumes_bit_for_bit(dtype, is_eval, loads_in_eval):
    whole, first, second = build(dtype), build(dtype), build(dtype, seed=1)
    train(*whole, range(9))
    train(*first, range(5))
    train(*second, range(2))
    if is_eval:
        first[1].eval()
    if loads_in_eval:
        second[1].eval()
    for source, target in zip(first, second):
        target.load_state_dict(copy.deepcopy(source.state_dict()))
    train(*second, range(5, 9))
    assert_same([part.state_dict() for part in whole], [part.state_dict() for part in second])


def test_the_average_shows_while_any_block_or_eval_mode_holds_it():
    model, optimizer = build()
    train(model, optimizer, range(5))
    iterate = weights(model)
    with optimizer.averaged():
        average = weights(model)
        optimizer.train()
        assert_same(weights(model), average)
        with torch.inference_mode():
            optimizer.eval()
    with optimizer.averaged(), optimizer.averaged(), torch.no_grad():
        model.weight.zero_()
    optimizer.eval()
    assert_same(weights(model), average)
    with pytest.raises(RuntimeError, match=r"eval mode.*optimizer\.train\(\)"):
        optimizer.step(lambda: pytest.fail("The closure ran at the average."))
    optimizer.train()
    assert_same(weights(model), iterate)
    assert not torch.equal(iterate["weight"], average["weight"])


def test_a_state_dict_stays_the_average_and_earlier_views_follow_the_parameter():
    model, optimizer = build()
    train(model, optimizer, range(5))
    view = model.weight.detach()[0]
    with optimizer.averaged():
        kept, average = model.state_dict(), weights(model)
        assert torch.equal(view, average["weight"][0])
    train(model, optimizer, range(5))
    assert_same(kept, average)
    assert torch.equal(view, model.weight[0])


def test_training_goes_on_from_weights_that_were_loaded_in_eval_mode():
    model, optimizer = build()
    train(model, optimizer, range(5))
    bias, best = model.bias.detach().clone(), torch.full((2, 3), 7.0)
    optimizer.eval()
    model.load_state_dict({"weight": best}, strict=False)
    optimizer.load_state_dict(optimizer.state_dict())  # As Accelerate does.
    assert torch.equal(model.weight, best) and torch.equal(model.bias, bias)
    optimizer.eval()
    assert torch.equal(model.weight, best)


def test_a_model_may_be_cast_in_eval_mode():
    model, optimizer = build()
    train(model, optimizer, range(5))
    iterate = model.weight.detach().clone()
    optimizer.eval()
    model.half()
    optimizer.train()
    assert torch.equal(model.weight, iterate.half())


@pytest.mark.parametrize("kind", [sa.AveragedAdamW, sa.RobbinsMonro])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize(("size", "steps"), [(3, 4), (2**21 + 1, 1), (2**21 + 1, 2)])
def test_a_bad_gradient_leaves_the_last_finite_average(kind, dtype, bad, size, steps):
    sound, broken = (torch.ones(size, dtype=dtype, requires_grad=True) for _ in range(2))
    reference, optimizer = kind([sound], lr=0.1), kind([broken], lr=0.1)
    for _ in range(steps):
        sound.grad = broken.grad = torch.ones_like(sound)
        reference.step()
        optimizer.step()
    for gradient in bad, 1.0:
        broken.grad = torch.full_like(broken, gradient)
        optimizer.step()
    with pytest.warns(match="iterate is not finite"), optimizer.averaged(), reference.averaged():
        assert torch.equal(broken, sound)


def test_the_fold_for_a_gpu_is_the_same_fold():
    averages, iterates = torch.randn(2, 3, 5)
    expected = averages.lerp(iterates, 0.3)
    folding.fold_unless_flagged([*averages], [*iterates], 0.3)
    torch.testing.assert_close(averages, expected)
    iterates[1, 2] = torch.nan
    folding.fold_unless_flagged([*averages], [*iterates], 0.3)
    torch.testing.assert_close(averages, expected)


def test_narrow_weights_are_widened_in_bounded_parts(monkeypatch):
    sizes, lerp = [], folding.foreach_lerp_
    monkeypatch.setattr(folding, "PART_ENTRIES", 50)
    monkeypatch.setattr(
        folding,
        "foreach_lerp_",
        lambda a, b, share: sizes.append(sum(map(torch.numel, b))) or lerp(a, b, share),
    )
    params = [torch.randn(shape).bfloat16() for shape in [(), (7,), (1, 301), (9, 40), (0,), (30,)]]
    params.append(torch.randn(2, 5, 4, 4).bfloat16().to(memory_format=torch.channels_last))
    averages = [torch.zeros_like(param, dtype=torch.float32) for param in params]
    folding.fold_in(averages, params, 0.25)
    assert_same(averages, [param.float() / 4 for param in params])
    assert max(sizes) <= 50
