"""Models for worker processes, which import this module and nothing heavier than NumPy."""

import os


def bowl(x, rng):
    return ((x - rng.normal(size=x.shape)) ** 2).sum()


def raising(x, rng):
    raise ZeroDivisionError("no servers")


def not_a_number(x, rng):
    return float("nan")


def dying(x, rng):
    os._exit(1)


def spawning(x, rng):
    return sum(bowl(x, child) for child in rng.spawn(2))


def spawning_by_name(x, *, rng):
    return spawning(x, rng)
