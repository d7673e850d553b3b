"""What a front door's job supplies to the shared loop."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np


class Job(Protocol):
    """Work that is done in steps, and has an answer after each."""

    budget: int

    @property
    def spent(self) -> int:
        """The share of `budget` that is used, in the same unit."""

    @property
    def done(self) -> bool: ...

    def advance(self, bar: Any) -> None:
        """Take one step, and update `bar` by what it spends."""

    def result(self) -> Any:
        """The answer so far, which the callback gets."""

    def figures(self) -> dict[str, Any]:
        """Numbers and lists for TensorBoard, by tag."""


class Resumable(Job, Protocol):
    """A job that takes `checkpoint=`."""

    def state_dict(self) -> dict[str, Any]:
        """Its state, in tensors and primitives. Only rank 0 is asked."""

    def prepare_resume(self, saved: Any) -> Callable[[], None] | None:
        """Refuse a state of other arguments, or return the function that goes on from it.

        Nothing of the user's changes until that is called. `None` leaves the state unused.
        """


class ModelCall(NamedTuple):
    """A run of the user's model that can be made again. Calls may share one `point`."""

    point: np.ndarray
    seed: int
    replications: int = 1


@runtime_checkable
class Repeatable(Protocol):
    """A resumable job that can run its model again, and so has its checkpoint checked for edits.

    Values have a row for each call and a column for each output, with NaN where a call failed.
    A job that spans the ranks gives the same values on each.
    """

    def witnesses(self, is_due: bool) -> tuple[Sequence[ModelCall], np.ndarray] | None:
        """After a step: calls near the answer, with their values, for the checkpoint to keep.

        A job that must run its model for these does so only if `is_due`: each time that the work
        has doubled, and at the end. The points must not change afterwards.
        """

    def rerun(self, calls: Sequence[ModelCall]) -> np.ndarray:
        """The values of calls at the witnesses' points. It spends nothing, and changes nothing."""
