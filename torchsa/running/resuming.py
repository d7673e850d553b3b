"""A job's checkpoint: resumed from if it is of the same model, and saved as the job goes."""

import sys
from typing import Any

import numpy as np

from torchsa.core.lines import users_line
from torchsa.core.ranks import gather_over_ranks
from torchsa.running.edits import find_edit, platform_name
from torchsa.running.jobs import Repeatable, Resumable
from torchsa.running.witnesses import Witnesses
from torchsa.saving.checkpoint_file import CheckpointFile
from torchsa.saving.interrupts import uninterrupted

# The entry of a file that holds the kept calls, beside the job's own entries.
_WITNESSES = "witnesses"
# New calls are due when the work has grown by this factor, so that all together cost little.
_GROWTH = 2


class Checkpoint:
    """If the job `spans_ranks`, every rank makes the same calls here, and comes to one verdict."""

    def __init__(self, job: Resumable, path: Any, spans_ranks: bool) -> None:
        self._job, self._file, self._spans_ranks = job, CheckpointFile(path), spans_ranks
        self._model = job if isinstance(job, Repeatable) else None
        self._record, self._name = Witnesses(), repr(str(self._file.path))

    def resume(self, unit: str) -> None:
        """Go on from the file, if there is one. A refusal changes neither it nor the job."""
        saved = self._file.read(on_every_rank=self._spans_ranks)
        commit = None if saved is None else self._job.prepare_resume(saved)
        caveat = self._check_model(self._model, saved) if commit and self._model else ""
        self._file.check_writable()
        if commit is None:
            return
        with uninterrupted():
            commit()
        print(
            f"Resuming from {self._name}, after {self._job.spent:,} {unit}s.{caveat}",
            file=sys.stderr,
        )
        if self._job.done:
            users_line().warn(
                f"The run in {self._name} is complete, so this is its saved answer. Raise the "
                "budget to go on, or delete the file to start afresh."
            )

    def after_step(self) -> None:
        self._keep_calls(self._job.done or self._job.spent >= self._record.due)
        self.save(only_if_due=True)

    def _keep_calls(self, is_due: bool) -> None:
        job, record = self._job, self._record
        if self._model and (found := self._model.witnesses(is_due)):
            platform = record.platform or self._platform()
            with uninterrupted():
                record.add(*found, job.spent)
                record.platform, record.due = (
                    platform,
                    _GROWTH * job.spent if is_due else record.due,
                )

    def save(self, only_if_due: bool = False) -> None:
        if self._job.spent:
            if not self._record.all:  # A first step that was cut short may have left calls.
                self._keep_calls(is_due=False)
            self._file.write(self._state, only_if_due)

    def _state(self) -> dict[str, Any]:
        record = {_WITNESSES: self._record.state_dict()} if self._record.all else {}
        return self._job.state_dict() | record

    def _check_model(self, model: Repeatable, saved: dict[str, Any]) -> str:
        """Refuse an edited model. Return what the user should know of a check that fell short."""
        if _WITNESSES not in saved:
            return " The file keeps no values of the model, so an edit would go unseen."
        record = self._record
        record.load_state_dict(saved[_WITNESSES])
        values, platform = model.rerun([each.call for each in record.all]), self._platform()
        is_same_platform = platform == record.platform
        if edit := find_edit(model, record, values, is_same_platform):
            witness, now = edit
            raise ValueError(
                f"Invalid checkpoint={self._name}: the model has changed since it was saved. On "
                f"one seed at x={_shown(witness.call.point)} it gave {_shown(witness.values)}, and "
                f"now gives {_shown(now)}. Going on would blend two models. Undo the change to its "
                "code or data, or else delete the file or name another path to start afresh."
            )
        if is_same_platform:
            return ""
        record.adopt(values)
        record.platform = platform
        return " It is from another platform, so the model was compared only within its noise."

    def _platform(self) -> str:
        """Asked after the model has run, by when its device is in use."""
        name = platform_name()
        return " ".join(gather_over_ranks(np.array([name]))) if self._spans_ranks else name


def _shown(values: np.ndarray) -> str:
    return np.array2string(values, separator=", ", threshold=10, max_line_width=sys.maxsize)
