"""Where a perturbation might not reach: `ZerothOrder` is right there, or refuses by name."""

import copy
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.nn.attention.flex_attention import flex_attention

import torchsa as sa
from tests.jobs import assert_same
from tests.problems import leaf


class Tagged(torch.Tensor):
    pass


def in_a_thread(function, *args):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *args).result()


def assert_same_step(params, closure, reference):
    start, ends = copy.deepcopy(params), []
    for each in closure, reference:
        for param, values in zip(params, start):
            param.data.copy_(values)
        sa.ZerothOrder(params, lr=1.0, perturbation=0.1, seed=0).step(each)
        ends.append(copy.deepcopy(params))
    torch.testing.assert_close(*ends, rtol=0, atol=1e-4)
    assert all((end - old).abs().min() > 1e-3 for end, old in zip(ends[0], start))


needs_higher_order_modes = pytest.mark.skipif(
    torch.__version__ < "2.7", reason="this torch shows a mode no higher-order operator"
)


@needs_higher_order_modes
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("is_compiled", [False, True])
def test_flex_attention_sees_the_weights_that_its_score_reads(is_compiled):
    layer, bias, x = nn.Linear(16, 16), torch.randn(4, requires_grad=True), torch.randn(1, 1, 4, 16)
    flex = torch.compile(flex_attention) if is_compiled else flex_attention

    def flexible():
        return flex(*[layer(x)] * 3, score_mod=lambda s, b, h, q, k: s + bias[k]).square().sum()

    def written_out():
        y = layer(x)
        return ((y @ y.mT / 4 + bias).softmax(-1) @ y).square().sum()

    assert_same_step([*layer.parameters(), bias], flexible, written_out)


@needs_higher_order_modes
@pytest.mark.slow
def test_a_branch_of_cond_sees_the_weights_that_it_captures():
    theta, x = leaf([1.0, 2.0]), torch.tensor([1.0, 3.0])

    def branched():
        return torch.cond(x.sum() > 0, lambda x: x @ theta, lambda x: x.sum(), (x,))

    assert_same_step([theta], branched, lambda: x @ theta)


@pytest.mark.parametrize("kind", [torch.Tensor, Tagged])
def test_replicas_in_threads_are_refused(kind, monkeypatch):
    """Torch's own `DataParallel`, with only its transfers and its launch of threads on the CPU."""
    monkeypatch.setattr(  # As in torch, the first device gets the tensors themselves.
        nn.parallel.comm, "broadcast_coalesced", lambda ts, _: [ts, [t.clone() for t in ts]]
    )
    model = nn.DataParallel(nn.Linear(2, 1))
    model.module.cpu()
    model.device_ids, model.src_device_obj, model.output_device = [0, 1], torch.device("cpu"), 0
    model.scatter = lambda inputs, *_: ([(part,) for part in inputs[0].chunk(2)], [{}, {}])
    model.parallel_apply = lambda copies, parts, _: [
        in_a_thread(replica, *part) for replica, part in zip(copies, parts)
    ]
    model.gather = lambda outputs, _: torch.cat(outputs)
    optimizer, x = sa.ZerothOrder(model.parameters(), lr=0.1), torch.ones(4, 2).as_subclass(kind)
    before = copy.deepcopy([model.state_dict(), optimizer.state_dict()])
    with pytest.raises(ValueError, match=r"DataParallel.*DistributedDataParallel"):
        optimizer.step(lambda: model(x).sum())
    assert_same([model.state_dict(), optimizer.state_dict()], before)
    assert {type(param) for param in model.parameters()} == {nn.Parameter}


@pytest.mark.parametrize(
    "read", [torch.sum, lambda t: t.data.sum(), lambda t: t.item(), lambda t: torch.cat([t, t])[0]]
)
def test_any_read_by_another_thread_is_refused(read):
    theta = leaf([1.0])
    with pytest.raises(ValueError, match="thread"):
        sa.ZerothOrder([theta], lr=0.1).step(lambda: in_a_thread(read, theta))
    assert type(theta) is torch.Tensor and theta == 1


def test_a_thread_may_read_shapes_and_other_tensors():
    theta = leaf([1.0, 2.0])

    def threaded():
        return theta @ in_a_thread(lambda: torch.arange(len(theta), dtype=theta.dtype))

    assert_same_step([theta], threaded, lambda: theta[1])


def test_a_subclass_of_the_user_meets_the_weights_as_ever():
    layer, x = nn.Linear(2, 1), torch.tensor([1.0, 3.0])

    def tagged():
        output = layer(x.as_subclass(Tagged))
        assert type(output) is Tagged
        return output

    assert_same_step([*layer.parameters()], tagged, lambda: layer(x))


def test_a_grad_scaler_is_refused_unless_it_is_off():
    theta = leaf(1.0)
    optimizer, scaler = sa.ZerothOrder([theta], lr=0.1), torch.amp.GradScaler("cpu")
    scaler.scale(optimizer.estimate(lambda: theta**2))
    with pytest.raises(ValueError, match=r"GradScaler.*autocast"):
        scaler.step(optimizer)
    assert theta == 1
    torch.amp.GradScaler("cpu", enabled=False).step(optimizer)
    assert theta.item() == pytest.approx(0.8, rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_lightning_in_fp16_is_refused():
    import lightning
    from lightning.pytorch.plugins import MixedPrecision

    class Task(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.theta = nn.Parameter(torch.ones(()))

        def training_step(self, batch):
            return self.theta * batch

        def configure_optimizers(self):
            return sa.ZerothOrder(self.parameters(), lr=0.1)

    fp16 = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
    trainer = lightning.Trainer(max_steps=1, accelerator="cpu", barebones=True, plugins=fp16)
    with pytest.raises(ValueError, match="GradScaler"):
        trainer.fit(Task(), torch.ones(2))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_trainer_in_fp16_is_refused(tmp_path):
    from transformers import Trainer, TrainingArguments

    model = nn.Linear(1, 1)
    optimizer = sa.ZerothOrder(model.parameters(), lr=0.1)

    class ForwardOnlyTrainer(Trainer):
        def training_step(self, model, inputs, num_items_in_batch=None):
            return optimizer.estimate(lambda: model(inputs["input"]).sum())

    arguments = TrainingArguments(tmp_path, max_steps=1, use_cpu=True, report_to=[])
    data = [{"input": torch.ones(1)}]
    trainer = ForwardOnlyTrainer(model, arguments, train_dataset=data, optimizers=(optimizer, None))
    trainer.accelerator.scaler = torch.amp.GradScaler("cpu")  # What fp16=True sets on a GPU.
    with pytest.raises(ValueError, match="GradScaler"):
        trainer.train()
