"""Lightning, with the optimizer swapped and nothing else."""

import contextlib
import subprocess
import sys

import lightning
import pytest
import torch
from lightning.pytorch import callbacks
from torch.utils.data import DataLoader, TensorDataset

from tests.frameworks import networks
from tests.jobs import assert_same
from tests.scripts import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:::lightning")]
DATA = TensorDataset(networks.INPUTS, networks.TARGETS)
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}


class Task(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.net, self.finished = networks.network(), 0

    def training_step(self, batch):
        self.log("started", 1.0)
        x = batch[0].mul_(2) / 2  # A step may change its batch.
        loss = (self.net(x) - batch.pop()).square().mean()
        self.finished += 1
        return loss

    def validation_step(self, batch):
        self.log("loss", (self.net(batch[0]) - batch[1]).square().mean(), sync_dist=True)

    def configure_optimizers(self):
        return networks.optimizer_for(self)


def fit(task, folder, extra=(), resume=None, **options):
    options = {"max_epochs": 4, "default_root_dir": folder, "accelerator": "cpu"} | options
    trainer = lightning.Trainer(callbacks=[*extra], **QUIET, **options)
    # The last batch is a short one.
    trainer.fit(task, DataLoader(DATA, 24), DataLoader(DATA, 64), ckpt_path=resume)
    return trainer


def saved(path):
    return Task.load_from_checkpoint(path).net


@pytest.mark.parametrize(
    ("saving", "options"),
    [
        ({}, {}),
        ({"save_weights_only": True}, {"accumulate_grad_batches": 4}),
        ({}, {"val_check_interval": 3}),
        ({"save_on_train_epoch_end": True}, {"max_epochs": 50}),
    ],
)
def test_the_score_the_best_checkpoint_and_the_final_model_are_the_averages(
    tmp_path, saving, options
):
    task, best = Task(), callbacks.ModelCheckpoint(tmp_path, monitor="loss", **saving)
    stop = callbacks.EarlyStopping("loss", patience=2, min_delta=0.01)
    trainer = fit(task, tmp_path, [best, stop], **options)
    assert trainer.current_epoch < 50
    assert networks.score(saved(best.best_model_path)) == pytest.approx(best.best_model_score)
    assert networks.score(task.net) == pytest.approx(trainer.callback_metrics["loss"])
    networks.assert_holds_the_average(task.net, trainer.optimizers[0])
    networks.assert_statistics_fit(task.net)
    assert task.finished == task.net[1].num_batches_tracked


@pytest.mark.parametrize("weights_only", [False, True])
def test_a_checkpoint_between_validations_is_the_average(tmp_path, weights_only):
    every = callbacks.ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=8, save_top_k=-1)
    every.save_weights_only = weights_only
    fit(Task(), tmp_path, [every], limit_val_batches=0)
    fit(short := Task(), tmp_path / "short", max_steps=8, limit_val_batches=0)
    assert_same(saved(tmp_path / "step=8.ckpt").state_dict(), short.net.state_dict())


def test_showing_the_average_and_resuming_leave_training_as_it_is(tmp_path):
    net, plain = (task := Task()).net, networks.network()
    optimizer, state = networks.optimizer_for(plain), torch.get_rng_state()
    for _ in range(4):
        for x, y in DataLoader(DATA, 24, generator=torch.Generator()):
            optimizer.zero_grad()
            (plain(x) - y).square().mean().backward()
            optimizer.step()
    optimizer.eval()
    torch.set_rng_state(state)
    loader = DataLoader(DATA, 24, generator=torch.Generator())
    options = {"default_root_dir": tmp_path, "val_check_interval": 2, "accelerator": "cpu"} | QUIET
    first = lightning.Trainer(max_epochs=2, **options)
    first.fit(task, loader, loader)
    first.save_checkpoint(tmp_path / "half.ckpt")
    torch.nn.init.zeros_(net[0].weight)
    lightning.Trainer(max_epochs=4, **options).fit(
        task, loader, loader, ckpt_path=tmp_path / "half.ckpt"
    )
    assert_same([*net.parameters()], [*plain.parameters()])


class OwnSwap(callbacks.Callback):
    def on_validation_start(self, trainer, task):
        self.block = contextlib.ExitStack()
        self.block.enter_context(trainer.optimizers[0].averaged(task))

    def on_validation_end(self, trainer, task):
        self.block.close()


class Manual(Task):
    automatic_optimization = False

    def training_step(self, batch, index):
        self.optimizers().zero_grad()
        self.manual_backward(super().training_step(batch))
        self.optimizers().step()


@pytest.mark.parametrize(("kind", "extra"), [(Task, [OwnSwap()]), (Manual, [])])
def test_a_program_that_swaps_or_steps_by_itself_gets_the_same(tmp_path, kind, extra):
    fit(plain := Task(), tmp_path / "plain")
    trainer = fit(task := kind(), tmp_path, extra)
    for net in task.net, saved(trainer.checkpoint_callback.best_model_path):
        assert_same(net.state_dict(), plain.net.state_dict())


def test_a_failure_leaves_the_average_in_the_model_and_its_checkpoint(tmp_path):
    class Failing(callbacks.Callback):
        def on_train_batch_end(self, trainer, *_):
            if trainer.global_step == 9:
                raise MemoryError

    task = Task()
    with pytest.raises(MemoryError):
        fit(task, tmp_path, [callbacks.OnExceptionCheckpoint(tmp_path, "failed"), Failing()])
    networks.assert_holds_the_average(task.net, task.trainer.optimizers[0])
    networks.assert_statistics_fit(task.net)
    assert_same(saved(tmp_path / "failed.ckpt").state_dict(), task.net.state_dict())


def test_a_frozen_layer_keeps_its_statistics(tmp_path):
    task = Task()
    task.net[1].eval()
    fit(task, tmp_path)
    assert not task.net[1].running_mean.any()


def test_two_ranks_agree_on_the_average_and_its_statistics(tmp_path):
    best = callbacks.ModelCheckpoint(tmp_path, monitor="loss")
    fit(task := Task(), tmp_path, [best], devices=2, strategy="ddp_fork")
    networks.assert_statistics_fit(task.net)  # Each rank saw half of the rows.
    networks.assert_statistics_fit(saved(best.best_model_path))


def test_another_optimizer_loads_nothing_and_the_older_package_is_served(tmp_path):
    script = """if True:
        import sys, torch, pytorch_lightning as pl

        class Task(pl.LightningModule):
            def __init__(self, kind):
                super().__init__()
                self.kind, self.x = kind, torch.nn.Parameter(torch.zeros(()))
            training_step = lambda self, batch: self.x * 1
            configure_optimizers = lambda self: self.kind([self.x], lr=1, weight_decay=0)

        def fit(kind):
            trainer = pl.Trainer(max_epochs=1, barebones=True, accelerator="cpu")
            trainer.fit(task := Task(kind), [0, 0])
            print(round(task.x.item(), 3))

        fit(torch.optim.AdamW)
        print(sum(name.startswith("torchsa") for name in sys.modules))
        import torchsa
        fit(lambda *args, **options: torchsa.AveragedAdamW(*args, average_power=0, **options))
    """
    found = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True)
    assert found.split() == ["-2.0", "4", "-1.5"]


def test_refitting_leaves_what_a_step_counts(tmp_path):
    class Counting(Task):
        def training_step(self, batch):
            self.steps += 1
            self.total += 1
            self.history["sizes"].append(len(batch[0]))
            return super().training_step(batch)

    task = Counting()
    task.steps, task.total, task.history = 0, torch.zeros(()), {"sizes": []}
    steps = fit(task, tmp_path).global_step
    assert task.steps == task.total == len(task.history["sizes"]) == steps
    networks.assert_statistics_fit(task.net)
