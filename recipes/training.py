"""What the training recipes share: their flags, checkpoints, progress bar and evaluation.

This is no recipe. Copy it along with any recipe that imports it.
"""

import argparse
import math
import statistics
from dataclasses import dataclass, field, fields
from pathlib import Path

import torch
from tqdm import tqdm

import torchsa as sa

UPDATES_A_CHECKPOINT = 50  # A kill loses seconds, and saving costs little beside the updates.
EVALUATION_EPISODES = 10
EVALUATION_STEPS = 100_000  # At most, since some tasks have no time limit.


def flag(default, description):
    return field(default=default, metadata={"help": description})


@dataclass
class Args:
    """The flags of every recipe for reinforcement learning."""

    env: str = flag("CartPole-v1", "a Gymnasium id")
    seed: int = flag(0, "of all the random numbers")
    steps: int = flag(100_000, "of the environment, with those of the run that is resumed")
    log_dir: str = flag("", "for TensorBoard and the checkpoint; else runs/<recipe>/<env>/<seed>")


def parser_of(arguments, description):
    """A parser with a flag for each field of the dataclass `arguments`."""
    parser = argparse.ArgumentParser(
        description=description,
        epilog="Run it again with the same --log-dir and more --steps to resume.",
    )
    for each in fields(arguments):
        name = "--" + each.name.replace("_", "-")
        parser.add_argument(name, type=each.type, default=each.default, **each.metadata)
    return parser


class Run:
    """A run's log directory, checkpoint and progress bar. Making one seeds torch."""

    def __init__(self, recipe, args):
        torch.manual_seed(args.seed)
        torch.set_num_threads(1)  # The tensors are too small to gain from more.
        self.log_dir = Path(args.log_dir or f"runs/{recipe}/{args.env}/{args.seed}")
        self.checkpoint, self.steps = self.log_dir / "checkpoint.pt", args.steps

    def load(self):
        """What was last saved, or `None`."""
        return torch.load(self.checkpoint) if self.checkpoint.exists() else None

    def save(self, state):
        """By a rename, so that a kill leaves the last checkpoint whole."""
        partial = self.log_dir / "new.pt"
        torch.save(state, partial)
        partial.replace(self.checkpoint)

    def progress(self, taken):
        """A bar that starts after the steps already `taken`."""
        if taken:
            print(f"Resuming {self.checkpoint} at step {taken}")
        return tqdm(total=self.steps, initial=taken, unit="step")

    def train(self, learn, collector, estimator, optimizer, parts):
        """Resume the `parts`, and call `learn()` until the collector has taken all the steps."""
        for part, state in zip(parts, self.load() or ()):
            part.load_state_dict(state)
        with (
            sa.Monitor(self.log_dir, optimizer, estimator),
            self.progress(collector.total_steps) as progress,
        ):
            while collector.total_steps < self.steps:
                learn()
                for episode in collector.episodes:
                    progress.set_postfix(episode_return=episode.total_reward, refresh=False)
                advance(progress, collector.total_steps)
                is_last = collector.total_steps >= self.steps
                if is_last or estimator.calls % UPDATES_A_CHECKPOINT == 0:
                    self.save([part.state_dict() for part in parts])


def advance(progress, taken):
    progress.update(min(taken, progress.total) - progress.n)


def evaluate(collector):
    """Print and return the mean return of a new collector's episodes."""
    returns = []
    while len(returns) < EVALUATION_EPISODES and collector.total_steps < EVALUATION_STEPS:
        next(collector)
        returns += [episode.total_reward for episode in collector.episodes]
    score = statistics.fmean(returns) if returns else math.nan
    print(f"Mean return of {len(returns)} new episodes: {score:.1f}")
    return score


def save_pretrained(folder, model, tokenizer):
    """Write a Hugging Face model where `from_pretrained` finds it, if `folder` is given."""
    if folder:
        model.save_pretrained(folder)
        tokenizer.save_pretrained(folder)
