"""Small searches that pass through every stage of releases 0.1 and 0.2, and how to record them.

With a release first on the path, `python older_searches.py FILE` saves two states of each stage.
"""

import io
import itertools
import lzma
import sys
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import LinearConstraint

import torchsa as sa


def bowl(x, rng):
    return np.square(x - 1.3 - 0.3 * rng.standard_normal(len(x))).sum()


def exact(x, rng):
    return np.abs(x - 1.25).sum()


def patchy(x, rng):
    return np.nan if rng.random() < 0.1 else bowl(x, rng)


def limited(x, rng):
    return bowl(x, rng), x.sum() + 0.2 * rng.standard_normal()


_BOX = [(0, 1), (2, 2), (None, None)]
_SHARES = LinearConstraint([[1, 1, 1], [1, -2, 0]], [3, -np.inf], [3, -0.5])
_CAP = LinearConstraint([[1, 2, 1]], -np.inf, 4.5)
# The function, the start and the options. Release 0.1 took only a budget and bounds.
PROBLEMS = {
    "boxed": (bowl, [0.5, 2, -3], {"budget": 130, "bounds": _BOX}),
    "steady": (bowl, [0] * 30, {"budget": 130}),
    "many": (patchy, [0] * 6, {"budget": 90, "bounds": (-1, 4)}),
    "exact": (exact, [0], {"budget": 400}),
    "parallel": (bowl, [-4], {"budget": 240, "parallel": 4, "robust": True}),
    "faces": (bowl, [0, 0], {"budget": 260, "bounds": [(0, 1), (None, 0.5)], "parallel": 3}),
    "shares": (limited, [1, 1, 1], {"budget": 90, "constraints": _SHARES, "limits": [(0, 4)]}),
    "whole": (
        limited,
        [0, 0, 0],
        {"budget": 120, "integrality": [1, 1, 0], "constraints": _CAP, "limits": [(None, 2.5)]},
    ),
}


def build(name, seed=0):
    return sa.AskTell(PROBLEMS[name][1], seed=seed, **PROBLEMS[name][2])


def answer(search, name):
    """Tell it the values of its pending batch."""
    fun = PROBLEMS[name][0]
    search.tell([fun(x, np.random.default_rng(seed)) for x, seed in zip(*search.ask())])


def outcome(search):
    return {k: np.asarray(v).tolist() for k, v in search.result().items() if k != "history"}


def states(name, seed=0):
    """The stage before each batch and at the end, with the state and what a user saw of it."""
    search = build(name, seed)
    while True:
        saved = {"checkpoint": search.state_dict(), "result": outcome(search)}
        fields = saved["checkpoint"]["search"]
        if not search.done:
            saved.update(points=search.ask()[0].tolist(), seeds=search.ask()[1])
        yield (fields.get("ending") or fields)["stage"], saved
        if search.done:
            return
        answer(search, name)


def record(file):
    found, is_first = {}, build("boxed").state_dict()["format_version"] == 1
    for name, (_, _, options) in PROBLEMS.items():
        if not is_first or set(options) <= {"budget", "bounds"}:
            run = itertools.groupby(states(name), lambda state: state[0])
            stages = [list(group) for _, group in run]
            found[name] = [state for group in stages for state in group[:-1][1:2] + group[-1:]]
    torch.save(found, stream := io.BytesIO())
    Path(file).write_bytes(lzma.compress(stream.getvalue()))


if __name__ == "__main__":
    record(sys.argv[1])
