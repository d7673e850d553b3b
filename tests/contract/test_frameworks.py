"""The real frameworks, with nothing mocked."""

import pytest
import torch
from torch.utils.data import DataLoader

import torchsa as sa
from tests.events import read_curves
from tests.jobs import PAIRINGS, Job, Model, assert_same, flat, tokens_at
from tests.matrix import ESTIMATOR_NAMES, OPTIMIZERS, WITH_GAIN

pytestmark = pytest.mark.slow

# One row for each class.
CLASSES = [name for name in PAIRINGS if "-" not in name]
ON_GRADIENTS = [name for name in CLASSES if name not in ("ZerothOrder", "Newton")]
every_class = pytest.mark.parametrize("name", CLASSES)


def without_dropout(job):
    job.model.eval()
    return job


def fit(name, folder, epochs, validate=False, resume=None, **options):
    import lightning

    class Task(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = Model(PAIRINGS[name][0], seed=1 if resume else 0).eval()

        def training_step(self, tokens):
            return self.model.loss(tokens)

        def validation_step(self, tokens):
            self.log("validation", self.model.loss(tokens))

        def configure_optimizers(self):
            return OPTIMIZERS[PAIRINGS[name][1]](self.parameters())

        def on_train_start(self):
            self.monitor = sa.Monitor(folder, self.optimizers(), self.model.estimator, every=1)

        def on_train_end(self):
            self.monitor.close()

    trainer = lightning.Trainer(
        max_epochs=epochs,
        accelerator="cpu",
        limit_val_batches=int(validate),
        default_root_dir=folder,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **options,
    )
    loader = DataLoader([tokens_at(step) for step in range(3)], batch_size=None)
    task = Task()
    trainer.fit(task, loader, loader, ckpt_path=resume, weights_only=True)
    trainer.save_checkpoint(folder / "last.ckpt")
    return task.model.state_dict(), trainer.optimizers[0].state_dict()


@every_class
@pytest.mark.filterwarnings("ignore")
def test_lightning_validates_and_resumes_without_a_trace(name, tmp_path):
    unbroken = fit(name, tmp_path / "whole", 2)
    plain = without_dropout(Job(name)).train(3)
    if name == "AveragedAdamW":
        plain.optimizer.eval()
    assert_same(fit(name, tmp_path / "parts", 1)[0], plain.model.state_dict())
    resumed = fit(name, tmp_path / "parts", 2, resume=tmp_path / "parts" / "last.ckpt")
    assert_same(unbroken, resumed)
    assert_same(unbroken, fit(name, tmp_path / "validated", 2, validate=True))
    assert list(read_curves(tmp_path / "whole")["objective"]) == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize("name", ["SPSA", "RobbinsMonro", "ZerothOrder"])
@pytest.mark.filterwarnings("ignore")
def test_lightning_in_mixed_precision_with_clipping(name, tmp_path):
    full, _ = fit(name, tmp_path, 2)
    mixed, _ = fit(name, tmp_path, 2, precision="bf16-mixed", gradient_clip_val=100.0)
    start = Model(PAIRINGS[name][0]).state_dict()["net.3.bias"]
    moved = full["net.3.bias"] - start
    assert (mixed["net.3.bias"] - start).item() == pytest.approx(moved.item(), rel=0.3)


@pytest.mark.parametrize("name", [name for name in WITH_GAIN if "-" not in name])
def test_the_hugging_face_trainer_learns_and_resumes(name, tmp_path):
    from transformers import GPT2Config, GPT2LMHeadModel, Trainer, TrainingArguments

    class ForwardOnlyTrainer(Trainer):
        def training_step(self, model, inputs, num_items_in_batch=None):
            return self.optimizer.optimizer.estimate(
                lambda: self.compute_loss(model.train(), inputs)
            )

    def train(resume=None):
        torch.manual_seed(0)
        model = GPT2LMHeadModel(
            GPT2Config(vocab_size=8, n_positions=8, n_embd=4, n_layer=1, n_head=1)
        )
        tokens = torch.full((8,), 3)
        before = model.eval()(tokens[None], labels=tokens[None]).loss.item()
        arguments = TrainingArguments(
            tmp_path,
            max_steps=20,
            save_steps=10,
            lr_scheduler_type="constant",
            report_to=[],
            use_cpu=True,
            disable_tqdm=True,
        )
        optimizer = OPTIMIZERS[name](model.parameters(), lr=0.005)
        (ForwardOnlyTrainer if name == "ZerothOrder" else Trainer)(
            model,
            arguments,
            train_dataset=[{"input_ids": tokens, "labels": tokens}] * 16,
            optimizers=(optimizer, None),
        ).train(resume)
        assert model.eval()(tokens[None], labels=tokens[None]).loss < before - 0.01
        return model.state_dict(), optimizer.state_dict()

    assert_same(train(), train(resume=str(tmp_path / "checkpoint-10")))


@pytest.mark.parametrize("name", [name for name in ESTIMATOR_NAMES if "-" not in name])
def test_save_pretrained_keeps_an_estimator(name, tmp_path):
    from transformers import PretrainedConfig, PreTrainedModel

    class Owner(PreTrainedModel):
        config_class = PretrainedConfig

        def __init__(self, config):
            super().__init__(config)
            self.model = Model(name)
            self.post_init()

    owner = Owner(PretrainedConfig())
    owner.model.loss(tokens_at(0))
    owner.save_pretrained(tmp_path)
    assert_same(Owner.from_pretrained(tmp_path).state_dict(), owner.state_dict())


@pytest.mark.parametrize("name", [*ON_GRADIENTS, "ZerothOrder"])
def test_accelerate_steps_saves_and_is_monitored(name, tmp_path):
    from accelerate import Accelerator

    def prepared(seed):
        job, accelerator = without_dropout(Job(name, seed)), Accelerator(cpu=True)
        return job, accelerator, *accelerator.prepare(job.model, job.optimizer)

    def advance(job, accelerator, model, optimizer, steps):
        for step in steps:
            optimizer.zero_grad()
            if name == "ZerothOrder":
                job.optimizer.estimate(lambda step=step: model.loss(tokens_at(step)))
            else:
                accelerator.backward(model.loss(tokens_at(step)))
            optimizer.step()

    first, second = prepared(0), prepared(1)
    with sa.Monitor(tmp_path / "log", first[3], every=1):
        advance(*first, range(3))
    first[1].save_state(tmp_path / "state")
    second[1].load_state(tmp_path / "state")
    advance(*second, range(3, 5))
    assert torch.equal(second[0].outcome(), without_dropout(Job(name)).train(5).outcome())
    assert len(read_curves(tmp_path / "log")["optimizer/distance_to_average"]) == 3


@pytest.mark.parametrize("name", ON_GRADIENTS)
def test_grad_scaler_unscales_and_skips_an_overflow(name):
    results = []
    for scaled in (False, True):
        job = without_dropout(Job(name))
        scaler = torch.amp.GradScaler("cpu", init_scale=64.0, enabled=scaled)
        for step in range(4):
            job.optimizer.zero_grad()
            with torch.autocast("cpu", dtype=torch.bfloat16):
                loss = job.model.loss(tokens_at(step))
            scaler.scale(loss * (torch.inf if step == 1 else 1)).backward()
            if scaled or step != 1:
                scaler.step(job.optimizer)
                scaler.update()
        assert job.optimizer.param_groups[0]["step"] == 3
        results.append(job.outcome())
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("name", [name for name in ESTIMATOR_NAMES if "-" not in name])
def test_gradients_accumulate_and_clip(name):
    together, apart = without_dropout(Job(name)), without_dropout(Job(name))
    trainable = [p for p in apart.model.parameters() if p.requires_grad]
    total = 0
    for step in range(3):
        together.model.loss(tokens_at(step)).backward()
        total += flat(torch.autograd.grad(apart.model.loss(tokens_at(step)), trainable))
    torch.nn.utils.clip_grad_norm_(together.model.parameters(), 0.01)
    together.optimizer.step()
    moved = flat(p for p in together.model.parameters() if p.requires_grad) - flat(trainable)
    torch.testing.assert_close(moved, -0.02 * 0.01 * total / total.norm(), atol=1e-7, rtol=0)


@pytest.mark.parametrize(
    ("name", "backend"), [*((name, "aot_eager") for name in CLASSES), ("SPSA", "inductor")]
)
def test_a_compiled_model_trains_alike_and_stops_recompiling(name, backend):
    torch._dynamo.reset()
    job = without_dropout(Job(name))
    network = torch.compile(job.model, backend=backend)
    job.train(2, network)
    with torch._dynamo.config.patch(error_on_recompile=True):
        job.train(3, network)
    expected = without_dropout(Job(name)).train(5).outcome()
    torch.testing.assert_close(job.outcome(), expected, atol=1e-4, rtol=0)
