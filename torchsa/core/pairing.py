"""Calls of an estimator that are compared with each other, and so must share their numbers."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor


@dataclass
class Pairing:
    """What an estimator goes by in place of its own seed, schedule and counts.

    Under it, an estimator commits nothing but its count of evaluations.

    Attributes:
        key: The root of the call's streams. Calls with one key share their random numbers.
        is_checked: Whether to run the slower guards.
        pooled: The replications that the caller will average, from which kernels take their width.
        replications: The replications to make, or `None` for the estimator's own.
        joins_steps: Whether a cost made of steps is given the slope of the line that joins them,
            in place of its true slope of zero.
        tape: The objective as a `TapedObjective`, to run in its place.
        is_inspection: Whether to run it in torch all the same, and only for the guards' sake.
        is_repeated: Whether many calls are made at the same parameters.
        inverted: The families that plain values draw by inversion, if not the usual ones.
        costs: Filled in by each estimator that is called: its costs, one row a replication.
        evaluations: Filled in too: the replications that they ran, replays and guards included.
        rows: And the replications behind the last one's result, each example counted.
        has_steps: And whether steps were joined, so that the slope is not that of the cost itself.
        has_corners: And whether a checked call met a kink against counts, which leaves corners in
            the mean cost.
        has_draws: And whether the objective took random numbers from `sim`.
    """

    key: int
    is_checked: bool
    pooled: int | None = None
    replications: int | None = None
    joins_steps: bool = False
    tape: Any = None
    is_inspection: bool = False
    is_repeated: bool = False
    inverted: Collection[type] = ()
    costs: list[Tensor] = field(default_factory=list)
    evaluations: int = 0
    rows: int = 0
    has_steps: bool = False
    has_corners: bool = False
    has_draws: bool = False


def is_checked(step: int) -> bool:
    """Calls 1, 2, 4, 8 and so on. A branch that opens late is found, at almost no cost."""
    return step & (step - 1) == 0


_CURRENT: ContextVar[Pairing | None] = ContextVar("pairing", default=None)


def current_pairing() -> Pairing | None:
    return _CURRENT.get()


@contextmanager
def paired(pairing: Pairing | None) -> Iterator[None]:
    token = _CURRENT.set(pairing)
    try:
        yield
    finally:
        _CURRENT.reset(token)
