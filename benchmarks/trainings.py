"""Recipes run until they have learned, which takes too long for the tests."""

import contextlib
import io
import tempfile

from benchmarks.measure import in_parallel, print_table
from recipes import actor_critic, reinforce, rnpg

SEEDS = 2
CART_POLE = {
    "rnpg": (rnpg.main, 4000),
    "reinforce": (reinforce.main, 12_000),
    "actor_critic": (actor_critic.main, 20_000),
}


def mean_return(name, seed):
    recipe, steps = CART_POLE[name]
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        return recipe([f"--steps={steps}", f"--seed={seed}", f"--log-dir={folder}"])


def main():
    returns = iter(in_parallel(mean_return, [(n, s) for n in CART_POLE for s in range(SEEDS)]))
    print_table(
        "The mean return on CartPole-v1",
        ["", "Steps", *(f"Seed {seed}" for seed in range(SEEDS))],
        (
            [f"`recipes/{name}.py`", f"{steps:,}", *(f"{next(returns):.0f}" for _ in range(SEEDS))]
            for name, (_, steps) in CART_POLE.items()
        ),
    )


if __name__ == "__main__":
    main()
