"""The `lr` at which `ZerothOrder` tunes LoRA's adapters, on the forward-only recipe's task."""

import statistics
import sys

import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM, AutoTokenizer

import torchsa as sa
from benchmarks.measure import print_table
from recipes.finetune_forward_only import Task, parse

RATES = 3e-4, 1e-3, 3e-3, 1e-2
STEPS = 100
# A limit that is never reached leaves the steps alone, and has the estimate's norm reported.
UNREACHED = sys.float_info.max


def adapted(name):
    """Adapters of rank 8 on each attention layer's input projection, the same at each call."""
    model = AutoModelForCausalLM.from_pretrained(name)
    torch.manual_seed(0)
    config = LoraConfig(r=8, lora_alpha=16, target_modules=["c_attn"], fan_in_fan_out=True)
    return get_peft_model(model, config).eval()


def row(label, task, model, norms=()):
    loss, accuracy = task.score(model)
    norm = f"{statistics.median(norms):.0f}" if norms else ""
    return label, f"{loss:.3f}", f"{accuracy:.1%}", norm


def rows(task, name):
    yield row("Untuned", task, adapted(name))
    for rate in RATES:
        model, norms = adapted(name), []
        optimizer = sa.ZerothOrder(model.parameters(), lr=rate, max_grad_norm=UNREACHED, seed=0)
        for _ in range(STEPS):
            optimizer.step(lambda model=model: task.loss(model))
            norms.append(optimizer.stats["grad_norm"])
        yield row(f"{rate:g}", task, model, norms)


def main():
    torch.set_num_threads(1)
    args = parse([])
    task = Task(AutoTokenizer.from_pretrained(args.model), args)
    print_table(
        f"LoRA on {args.model}, after {STEPS} forward-only steps",
        ["`lr`", "Held-out loss", "Held-out accuracy", "Median norm of the estimate"],
        rows(task, args.model),
    )


if __name__ == "__main__":
    main()
