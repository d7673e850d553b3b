"""`AveragedAdamW` in Lightning and in the `Trainer`, beside what each offers in its place."""

import logging
import math
import statistics
import tempfile
import warnings
from pydoc_data.topics import topics

import lightning
import torch
import transformers
from lightning.pytorch.callbacks import EMAWeightAveraging, ModelCheckpoint
from sklearn import datasets
from torch import nn
from torch.nn import functional as F
from torch.optim.lr_scheduler import LambdaLR

import torchsa as sa
from benchmarks.measure import in_parallel, print_table
from benchmarks.network_tasks import CONTEXT, split
from torchsa.frameworks.transformers import KeepAverage

STEPS, WARM_UP, VALIDATIONS, BATCH, SEEDS = 1000, 40, 4, 32, (0, 1, 2)
OURS, COSINE, LINEAR = "`AveragedAdamW`", "AdamW, cosine", "AdamW, linear decay"
DECAYS = {f"AdamW, `EMAWeightAveraging({decay})`": decay for decay in (0.95, 0.99)}
FIRST_RATE = 0.01


def canvases(rows, count, seed):
    """Digits at random places on a noisy canvas."""
    pixels, labels = map(torch.tensor, datasets.load_digits(return_X_y=True))
    placed = F.pad(pixels.float().view(-1, 8, 8) / 16, (4,) * 4).unfold(1, 12, 1).unfold(2, 12, 1)
    generator = torch.Generator().manual_seed(seed)
    which = rows[torch.randint(len(rows), (count,), generator=generator)]
    images = placed.flatten(1, 2)[which, torch.randint(25, (count,), generator=generator)]
    images = images + 0.4 * torch.randn(images.shape, generator=generator)
    return images[:, None], labels[which]


class Classifier(lightning.LightningModule):
    def __init__(self, method=OURS, lr=FIRST_RATE):
        super().__init__()
        self.method, self.lr = method, lr
        self.net = nn.Sequential(
            *(nn.Conv2d(1, 16, 3), nn.BatchNorm2d(16), nn.ReLU()),
            *(nn.Conv2d(16, 32, 3, stride=2), nn.BatchNorm2d(32), nn.ReLU(), nn.Flatten()),
            *(nn.Linear(32 * 4 * 4, 64), nn.BatchNorm1d(64), nn.ReLU(), nn.Linear(64, 10)),
        )

    def training_step(self, batch):
        return F.cross_entropy(self.net(batch[0]), batch[1])

    def validation_step(self, batch):
        self.log("loss", self.training_step(batch))

    def configure_optimizers(self):
        def factor(step):
            decay = (1 + math.cos(math.pi * step / STEPS)) / 2 if self.method == COSINE else 1
            return min(1, (step + 1) / WARM_UP) * decay

        kind = sa.AveragedAdamW if self.method == OURS else torch.optim.AdamW
        optimizer = kind(self.parameters(), self.lr)
        return [optimizer], [{"scheduler": LambdaLR(optimizer, factor), "interval": "step"}]


def in_lightning(method, lr, seed, folder):
    train, held_out = split(torch.arange(1797))
    batches = zip(*(part.split(BATCH) for part in canvases(train, STEPS * BATCH, seed)))
    held_out = canvases(held_out, 4000, 100)
    task, saving = Classifier(method, lr), ModelCheckpoint(folder)
    trainer = lightning.Trainer(
        max_epochs=1,
        val_check_interval=STEPS // VALIDATIONS,
        callbacks=[
            saving,
            *([EMAWeightAveraging(decay=DECAYS[method])] if method in DECAYS else []),
        ],
        accelerator="cpu",
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    loaders = (torch.utils.data.DataLoader(d, batch_size=None) for d in ([*batches], [held_out]))
    trainer.fit(task, *loaders)
    models = Classifier.load_from_checkpoint(saving.best_model_path), task
    losses = (model.eval().training_step(held_out).item() for model in models)
    return trainer.callback_metrics["loss"].item(), *losses


def in_trainer(method, lr, seed, folder):
    paragraphs = (" ".join(p.split()) for topic in topics.values() for p in topic.split("\n\n"))
    codes = torch.tensor([*"\n".join(dict.fromkeys(paragraphs)).encode()])
    symbols, tokens = codes.unique(return_inverse=True)
    train, held_out = (p.view(-1, CONTEXT) for p in split(tokens.unfold(0, 1024, 1024)))
    sizes = {"n_positions": CONTEXT, "n_embd": 48, "n_layer": 2, "n_head": 4}
    dropouts = dict.fromkeys(("resid_pdrop", "embd_pdrop", "attn_pdrop"), 0.0)
    model = transformers.GPT2LMHeadModel(
        transformers.GPT2Config(vocab_size=len(symbols), use_cache=False, **sizes, **dropouts)
    )
    arguments = transformers.TrainingArguments(
        folder,
        max_steps=STEPS,
        warmup_steps=WARM_UP,
        lr_scheduler_type="constant_with_warmup" if method == OURS else "linear",
        per_device_train_batch_size=16,
        per_device_eval_batch_size=len(held_out),
        eval_strategy="steps",
        eval_steps=STEPS // VALIDATIONS,
        save_steps=STEPS,
        seed=seed,
        use_cpu=True,
        report_to=[],
        disable_tqdm=True,
    )
    kind = sa.AveragedAdamW if method == OURS else torch.optim.AdamW
    trainer = transformers.Trainer(
        model,
        arguments,
        train_dataset=[{"input_ids": row, "labels": row} for row in train],
        eval_dataset=[{"input_ids": row, "labels": row} for row in held_out],
        optimizers=(kind(model.parameters(), lr), None),
        callbacks=[KeepAverage()] if method == OURS else [],
    )
    trainer.remove_callback(transformers.PrinterCallback)
    trainer.train()
    reported = [log["eval_loss"] for log in trainer.state.log_history if "eval_loss" in log]
    models = type(model).from_pretrained(f"{folder}/checkpoint-{STEPS}"), model
    # The `Trainer` divides by the count of labels, though a row's first is never predicted.
    inputs = {"input_ids": held_out, "labels": held_out, "num_items_in_batch": held_out.numel()}
    return reported[-1], *(model.eval()(**inputs).loss.item() for model in models)


def run(job, method, lr, seed):
    torch.manual_seed(seed)
    with tempfile.TemporaryDirectory() as folder:
        return job(method, lr, seed, folder)


def tuned(job, method):
    """Double or halve the rate on the first seed until both neighbours are worse."""
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    transformers.logging.disable_progress_bar()
    found, best = {}, FIRST_RATE
    while missing := {best / 2, best, best * 2} - found.keys():
        found |= {lr: run(job, method, lr, SEEDS[0]) for lr in missing}
        best = min(found, key=found.get)
    return best, [found[best], *(run(job, method, best, seed) for seed in SEEDS[1:])]


def main():
    jobs = [(in_trainer, OURS), (in_trainer, LINEAR)]
    jobs += [(in_lightning, method) for method in (OURS, COSINE, *DECAYS)]
    rows, ours = [], {}
    for (job, method), (lr, runs) in zip(jobs, in_parallel(tuned, jobs)):
        means = [statistics.mean(losses) for losses in zip(*runs)]
        ours.setdefault(job, runs)
        ahead = ", ".join(f"{a[0] / b[0] - 1:+.1%}" for a, b in zip(ours[job], runs))
        name = "Lightning" if job is in_lightning else "`Trainer`"
        rows.append([name, method, lr, *(f"{m:.4f}" for m in means), ahead * (method != OURS)])
    header = ["", "Method", "Rate", "Reported", "Checkpoint", "Final model", "Ours, by seed"]
    print_table("Held-out loss, as a mean of three seeds", header, rows)


if __name__ == "__main__":
    main()
