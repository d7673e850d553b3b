"""Fine-tune a language model to name a passage's source, with forward passes alone.

It shows `ZerothOrder`, which stores no gradient and no activations.

The passages are the openings of paragraphs from two manuals that come with their packages: Python's
language reference (`pydoc_data`) and the docstrings of `scipy.stats`. The model completes a prompt
with " Python" or " SciPy", and is scored on paragraphs that training never sees.
"""

import argparse
import random
import re
from pathlib import Path
from pydoc_data.topics import topics

import scipy.stats
import torch
from tqdm import trange
from transformers import AutoModelForCausalLM, AutoTokenizer

import torchsa as sa

try:
    from recipes import training
except ImportError:  # Run as a script, with this folder on the path.
    import training

MANUALS = {
    " Python": [topics[name] for name in sorted(topics)],
    " SciPy": [getattr(scipy.stats, name).__doc__ or "" for name in sorted(scipy.stats.__all__)],
}
PROMPT = "...\nFrom the manual of"


def parse(argv):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="distilbert/distilgpt2", help="a hub name or a folder")
    parser.add_argument("--steps", type=int, default=150)
    parser.add_argument("--lr", type=float, default=5e-6)
    parser.add_argument("--batch", type=int, default=8)
    parser.add_argument("--length", type=int, default=16, help="tokens in a passage")
    parser.add_argument("--held-out", type=int, default=150, help="passages of each subject")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--log-dir", type=Path, default=Path("runs/finetune"))
    parser.add_argument("--save", type=Path, help="a folder for the tuned model")
    return parser.parse_args(argv)


def passages(texts, tokenizer, length):
    """The prompted opening of each paragraph of prose, once each, in a fixed random order."""
    paragraphs = (" ".join(part.split()) for text in texts for part in re.split(r"\n\s*\n", text))
    prose = [text for text in paragraphs if re.match(r"[A-Z][\w ,.'()\"-]{79}", text)]
    openings = sorted({tuple(ids[:length]) for ids in tokenizer(prose, verbose=False).input_ids})
    random.Random(0).shuffle(openings)
    prompt = tokenizer(PROMPT, add_special_tokens=False).input_ids
    return torch.tensor([[*ids, *prompt] for ids in openings if len(ids) == length])


class Task:
    """The passages for training and those held out, with the loss and the score on them."""

    def __init__(self, tokenizer, args):
        self.answers = [tokenizer(word, add_special_tokens=False).input_ids[0] for word in MANUALS]
        subjects = [passages(texts, tokenizer, args.length) for texts in MANUALS.values()]
        self.held_out = [rows[: args.held_out] for rows in subjects]
        self.train = [rows[args.held_out :] for rows in subjects]
        self.batch = args.batch

    def logits_and_labels(self, model, parts):
        labels = torch.cat([torch.full((len(rows),), label) for label, rows in enumerate(parts)])
        output = model(torch.cat(parts), use_cache=False, logits_to_keep=1)
        return output.logits[:, -1, self.answers], labels

    def loss(self, model):
        # Both runs of a step share torch's random numbers, and so their minibatch.
        batch = [rows[torch.randint(len(rows), (self.batch // 2,))] for rows in self.train]
        return torch.nn.functional.cross_entropy(*self.logits_and_labels(model, batch))

    @torch.no_grad()
    def score(self, model):
        """The held-out loss and accuracy."""
        logits, labels = self.logits_and_labels(model, self.held_out)
        entropy = torch.nn.functional.cross_entropy(logits, labels).item()
        return entropy, (logits.argmax(1) == labels).float().mean().item()


def main(argv=None):
    args = parse(argv)
    torch.manual_seed(args.seed)
    tokenizer = AutoTokenizer.from_pretrained(args.model)
    model = AutoModelForCausalLM.from_pretrained(args.model).eval()  # No dropout: less noise.
    task = Task(tokenizer, args)

    def score(when):
        entropy, accuracy = task.score(model)
        print(f"Held out, {when}: accuracy {accuracy:.1%}, loss {entropy:.3f}")
        return entropy

    before = score("before")
    optimizer = sa.ZerothOrder(model.parameters(), lr=args.lr)
    with sa.Monitor(args.log_dir, optimizer):
        for _ in trange(args.steps, desc="Fine-tuning"):
            optimizer.step(lambda: task.loss(model))
    after = score("after")
    training.save_pretrained(args.save, model, tokenizer)
    return before, after


if __name__ == "__main__":
    main()
