"""Hugging Face's `Trainer`, with `KeepAverage`."""

from functools import partial

import pytest
import torch
from safetensors.torch import load_file
from transformers import EarlyStoppingCallback, Trainer, TrainerCallback, TrainingArguments

from tests.events import read_curves
from tests.frameworks import networks
from tests.jobs import assert_same
from torchsa import Monitor
from torchsa.frameworks.transformers import KeepAverage

pytestmark = pytest.mark.slow
ROWS = [{"x": x, "labels": y} for x, y in zip(networks.INPUTS, networks.TARGETS)]


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.net = networks.network()

    def forward(self, x, labels):
        return {"loss": (self.net(x) - labels).square().mean()}


def trainer_in(folder, extra=(), optimizer_for=networks.optimizer_for, **options):
    usual = {"max_steps": 32, "per_device_train_batch_size": 16, "save_strategy": "no"}
    quiet = {"use_cpu": True, "report_to": [], "disable_tqdm": True, "logging_strategy": "no"}
    arguments = TrainingArguments(folder, lr_scheduler_type="constant", **usual | quiet | options)
    model = Model()
    data = {"train_dataset": ROWS, "eval_dataset": ROWS}
    callbacks = [KeepAverage(), *extra]
    optimizers = (optimizer_for(model), None)
    return Trainer(model, arguments, optimizers=optimizers, callbacks=callbacks, **data)


def trained(*args, **options):
    trainer = trainer_in(*args, **options)
    trainer.train()
    return trainer


def saved(folder):
    model = Model()
    model.load_state_dict(load_file(f"{folder}/model.safetensors"))
    return model.net


@pytest.mark.parametrize("accumulation", [1, 2])
def test_saving_without_evaluating_saves_the_average_and_resumes(tmp_path, accumulation):
    options = {"gradient_accumulation_steps": accumulation}
    plain = trained(tmp_path / "plain", **options)
    networks.assert_holds_the_average(plain.model, plain.optimizer.optimizer)
    networks.assert_statistics_fit(plain.model.net)
    trained(tmp_path, save_strategy="steps", save_steps=16, **options)
    networks.assert_statistics_fit(saved(tmp_path / "checkpoint-16"))
    assert_same(saved(tmp_path / "checkpoint-32").state_dict(), plain.model.net.state_dict())
    for resumed in trainer_in(tmp_path, **options), trained(tmp_path, max_steps=3, **options):
        resumed.args.max_steps = 32
        resumed.evaluate()
        resumed.train(str(tmp_path / "checkpoint-16"))
        assert_same(resumed.model.state_dict(), plain.model.state_dict())


def test_the_best_model_is_the_one_that_was_scored(tmp_path):
    steps = {"eval_strategy": "steps", "save_strategy": "steps", "eval_steps": 5, "save_steps": 5}
    stop = EarlyStoppingCallback(2)
    trainer = trained(tmp_path, [stop], load_best_model_at_end=True, max_steps=500, **steps)
    state = trainer.state
    assert state.best_global_step < state.global_step < 500
    trainer.save_model(tmp_path / "final")
    for net in trainer.model.net, saved(tmp_path / "final"), saved(state.best_model_checkpoint):
        assert networks.score(net) == pytest.approx(state.best_metric)
    assert trainer.evaluate()["eval_loss"] == pytest.approx(state.best_metric)


def test_a_save_that_a_later_callback_asks_for_is_the_average(tmp_path):
    class Saving(TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            control.should_save = state.global_step == 11

    trained(tmp_path, [Saving()])
    short = trained(tmp_path / "short", max_steps=11)
    assert_same([*saved(tmp_path / "checkpoint-11").parameters()], [*short.model.parameters()])


def test_another_optimizer_is_refused_by_name(tmp_path):
    with pytest.raises(ValueError, match="Invalid optimizer SGD for KeepAverage"):
        trained(tmp_path, optimizer_for=lambda model: torch.optim.SGD(model.parameters()))


def test_a_save_after_ctrl_c_in_a_step_is_the_average(tmp_path):
    class Interrupting(TrainerCallback):
        def on_pre_optimizer_step(self, args, state, control, model, **_):
            model.state_dict()  # Which must not disturb the step.
            if state.global_step == 11:
                raise KeyboardInterrupt

    trainer = trainer_in(tmp_path, [Interrupting()])
    with pytest.raises(KeyboardInterrupt):
        trainer.train()
    trainer.save_model(tmp_path)
    short = trained(tmp_path / "short", max_steps=11)
    assert_same([*saved(tmp_path).parameters()], [*short.model.parameters()])


def test_a_monitor_tells_the_iterate_from_the_average_through_evaluate(tmp_path):
    curves = []
    for score in lambda t: t.evaluate()["eval_loss"], lambda t: networks.score(t.model.net):
        trainer, folder = trainer_in(tmp_path, max_steps=8), tmp_path / str(len(curves))
        with Monitor(folder, trainer.optimizer, validate=partial(score, trainer), validate_every=8):
            trainer.train()
        curves.append([read_curves(folder)[f"validation/{k}"][8] for k in ("iterate", "average")])
    assert curves[0] == pytest.approx(curves[1])
    assert curves[0][0] != pytest.approx(curves[0][1])
