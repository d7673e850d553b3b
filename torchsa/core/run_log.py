"""One run's curves in TensorBoard, for `Monitor` and for every front door. It is slow to import."""

import math
import os
import time
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event  # type: ignore[import-untyped]
from tensorboard.compat.proto.summary_pb2 import Summary  # type: ignore[import-untyped]
from torch.utils.tensorboard import SummaryWriter

from torchsa.core.charts import layout_for
from torchsa.core.ranks import rank
from torchsa.core.reporting import curves

# An event's step is an int64.
_LARGEST_STEP = 2**63 - 1


class RunLog:
    """Writes figures as curves, and keeps a Custom Scalars chart for those that have data.

    Args:
        writer: One from `open_log`, or a user's `SummaryWriter`, which is never closed.
    """

    def __init__(self, writer: Any, *, is_owned: bool) -> None:
        self.writer, self._is_owned = writer, is_owned
        self._tags: list[str] = []
        self._layout: dict[str, Any] = {}

    def write(self, figures: dict[str, Any], step: int) -> None:
        known = len(self._tags)
        for name, value in figures.items():
            for tag, number in curves(name, value):
                self.writer.add_scalar(tag, number, step)
                if tag not in self._tags and math.isfinite(number):
                    self._tags.append(tag)
        if len(self._tags) > known:
            self._update_charts()

    def close(self) -> None:
        self.writer.flush()
        if self._is_owned:
            self.writer.close()

    def _update_charts(self) -> None:
        """TensorBoard shows a run's last layout, so ours stops once the user has given one."""
        is_replaced = self._is_owned and self.writer.layout not in ({}, self._layout)
        if not is_replaced and (layout := layout_for(self._tags)) != self._layout:
            self._layout = layout
            self.writer.add_custom_scalars(layout)


def open_log(log_dir: str | os.PathLike[str]) -> RunLog | None:
    """The log in a folder on rank 0, and `None` on the others."""
    if rank() != 0:
        return None
    try:
        return RunLog(_Writer(os.fspath(log_dir)), is_owned=True)
    except OSError as error:
        error.add_note(f"Invalid log_dir={os.fspath(log_dir)!r}. Name a folder that is writable.")
        raise


class _Writer(SummaryWriter):
    """A writer whose point replaces those of its curve at that step and later, in any TensorBoard.

    TensorBoard's Rust loader does that unasked. Its Python loader does so in a file of version 1,
    for a point that follows a summary of a later step. `purge_step` will not do: it cuts every
    curve at one step, even those that count something else, such as environment steps.
    """

    def __init__(self, log_dir: str) -> None:
        earlier = _event_files(log_dir)
        super().__init__(log_dir)
        # Files are read in the order of their names, in which a second's tenth comes before its
        # ninth. A name from the next second comes after both.
        if earlier and _event_files(log_dir)[-1] == earlier[-1]:
            self.close()
            time.sleep(1 - time.time() % 1)
            super().__init__(log_dir)
        self.layout: dict[str, Any] = {}
        self._last_steps: dict[str, int] = {}
        self._may_have_history = bool(earlier) or "://" in log_dir  # A URL cannot be listed here.

    def add_scalar(
        self, tag: str, scalar_value: Any, global_step: Any = None, *args: Any, **kwargs: Any
    ) -> None:
        step, last = int(global_step or 0), self._last_steps.get(tag)
        may_go_back = self._may_have_history if last is None else step <= last
        if may_go_back and self.file_writer:
            self.file_writer.add_event(Event(file_version="brain.Event:1"))
            self.file_writer.add_event(Event(summary=Summary(), step=_LARGEST_STEP))
        super().add_scalar(tag, scalar_value, global_step, *args, **kwargs)
        self._last_steps[tag] = step

    def add_custom_scalars(self, layout: dict[str, Any]) -> None:
        super().add_custom_scalars(layout)
        self.layout = layout


def _event_files(folder: str) -> list[Path]:
    return sorted(Path(folder).glob("*tfevents*"))
