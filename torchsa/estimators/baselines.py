"""What is subtracted from the costs that multiply a score. It must not depend on the draw.

Each takes the costs still to come at each stage of a run, as `(stages, n, ...)`. A run has one
stage, and one more for each `sim.cost`.
"""

import copy
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from torchsa.core.checks import check_choice
from torchsa.estimators.call import Call
from torchsa.estimators.sample import Reading
from torchsa.saving.saved_state import Checkpointed, Fields

Baseline = Callable[[Tensor, Reading], Tensor | None]

# The newest call's weight. The mean then follows about ten calls, and adds 5% to the variance.
_RUNNING_RATE = 0.1


class ScoreBaseline(Checkpointed):
    """An estimator's choice of baseline, with what that remembers. A call replaces it whole.

    Attributes:
        first, later: Moving means of the whole cost, and of what remains after each `sim.cost`.
    """

    checkpointed = ("first", "later")

    def __init__(self, kind: str | None, sampling: str, replications: int) -> None:
        self.kind = check_choice("baseline", kind, ("auto", "leave_one_out", "running", None))
        self._least = 4 if sampling == "antithetic" else 2
        self.first: Tensor | None = None
        self.later: Tensor | None = None
        self._kind_for(replications)

    def blocks(self, replications: int) -> int:
        """Sobol rows are evenest in one block, but a block needs another to give its baseline."""
        return 2 if self._kind_for(replications) == "leave_one_out" else 1

    def of(
        self,
        call: Call,
        ahead: Tensor,
        groups: Callable[[], Tensor | None],
        remember: Callable[[Tensor], None],
    ) -> Baseline:
        """For the costs still to come at each stage, whose rows are independent by `groups`."""
        if (kind := self._kind_for(call.replications)) != "running":
            return leave_one_out(groups()) if kind else no_baseline
        running = RunningMean(self.first, self.later, ahead, call.batch is not None, remember)
        call.attributes["baseline"] = self.with_means(*running.means())
        return running

    def with_means(self, first: Tensor, later: Tensor | None) -> Self:
        twin = copy.copy(self)
        twin.first, twin.later = first, later
        return twin

    @staticmethod
    def gather(fields: Fields) -> None:
        """For an estimator's migration: format 2 kept the means among its own fields."""
        fields["baseline"] = {
            "first": fields.pop("_running_mean"),
            "later": fields.pop("_running_later"),
        }

    def _kind_for(self, replications: int) -> str | None:
        if self.kind == "auto":
            return "leave_one_out" if replications >= self._least else "running"
        if self.kind == "leave_one_out" and replications < self._least:
            raise ValueError(
                f"Invalid baseline='leave_one_out' with replications={replications}. Use at least "
                f"{self._least} replications, or baseline='running'."
            )
        return self.kind


def no_baseline(ahead: Tensor, reading: Reading) -> None:
    return None


def leave_one_out(groups: Tensor | None = None) -> Baseline:
    """For each row, the mean of the rows that are independent of it: those of the other groups."""

    def baseline(ahead: Tensor, reading: Reading) -> Tensor | None:
        rows = ahead.shape[1]
        total = ahead.sum(1, keepdim=True)
        if groups is None:
            return (total - ahead) / (rows - 1) if rows > 1 else None
        index = groups.to(ahead.device)
        sizes = index.bincount()
        if len(sizes) == 1:
            return None
        sums = ahead.new_zeros(len(ahead), len(sizes), *ahead.shape[2:]).index_add(1, index, ahead)
        others = (rows - sizes[index]).view(-1, *[1] * (ahead.ndim - 2))
        return (total - sums[:, index]) / others

    return baseline


class RunningMean:
    """A moving mean of earlier calls' costs.

    Args:
        first: The mean of the whole cost, if there is one yet.
        later: The means of the later stages' costs, if any.
        ahead: This call's costs.
        is_batched: Whether their examples may differ in count from the earlier calls'.
        remember: Takes the next `first`, under a wrapper that transforms every call alike.
    """

    def __init__(
        self,
        first: Tensor | None,
        later: Tensor | None,
        ahead: Tensor,
        is_batched: bool,
        remember: Callable[[Tensor], None],
    ) -> None:
        self._remember, self._newest = remember, ahead.mean(1)
        stages = [first, *([] if later is None else later)][: len(ahead)]
        fitted = [_fitted(stage, self._newest[0], is_batched) for stage in stages]
        self._known = [stage for stage in fitted if stage is not None]

    def __call__(self, ahead: Tensor, reading: Reading) -> Tensor | None:
        if reading.transform is not None and reading.is_tracked:
            self._remember(self._advanced(ahead.mean(1))[0])
        if not self._known:
            return None
        known = torch.stack(self._known[: len(ahead)])
        if len(known) < len(ahead):
            known = torch.cat([known, known.new_zeros(len(ahead) - len(known), *known.shape[1:])])
        if reading.transform is None or reading.is_tracked:
            return known[:, None]
        # One reading of a sample must not spoil the next, so only the costs' own mean is kept.
        typical = known[0].expand(ahead.shape[1], *known.shape[1:])
        return reading.transform(typical).detach().to(ahead).nan_to_num(0, 0, 0)[None]

    def means(self) -> tuple[Tensor, Tensor | None]:
        """`first` and `later`, with this call folded in."""
        means = self._advanced(self._newest)
        return means[0], means[1:] if len(means) > 1 else None

    def _advanced(self, newest: Tensor) -> Tensor:
        count = min(len(self._known), len(newest))
        if not count:
            return newest
        moved = torch.stack(self._known[:count]).lerp(newest[:count], _RUNNING_RATE)
        return moved if count == len(newest) else torch.cat([moved, newest[count:]])


def _fitted(earlier: Tensor | None, mean: Tensor, is_batched: bool) -> Tensor | None:
    if earlier is not None and earlier.shape != mean.shape:
        only_batch_differs = is_batched and earlier.ndim and earlier.shape[1:] == mean.shape[1:]
        earlier = earlier.mean(0).expand_as(mean) if only_batch_differs else None
    return None if earlier is None else earlier.to(mean)
