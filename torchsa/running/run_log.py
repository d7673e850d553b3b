"""One run's curves in TensorBoard, for `Monitor` and for every front door. It is slow to import."""

import errno
import functools
import math
import os
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from torch.utils.tensorboard import SummaryWriter

from torchsa.core.lines import users_line
from torchsa.core.ranks import rank
from torchsa.running.charts import SIDES, compared, layout_for
from torchsa.running.reporting import curves
from torchsa.running.tables import Tabular, html_of

# Any other error in opening a log means that the folder was a bad choice.
_FULL = errno.ENOSPC, errno.EDQUOT, errno.EFBIG


class RunLog:
    """Writes figures as curves, and keeps a Custom Scalars chart for those that have data.

    The first write that fails gives a warning and ends the log, but never the run.

    Args:
        writer: One from `open_log`, or a user's `SummaryWriter`, which is never closed.
    """

    def __init__(self, writer: Any, *, is_owned: bool) -> None:
        self.writer, self._is_owned, self.has_failed = writer, is_owned, False
        self._tags: dict[str, None] = {}
        self._layout: dict[str, Any] = {}
        self._sides: dict[str, _Writer] = {}
        if is_owned:  # Users write to it too, and their own mistakes should still raise.
            for name in dir(SummaryWriter):
                if name.startswith(("add_", "flush")):
                    write = functools.partial(self._try, OSError, getattr(writer, name))
                    setattr(writer, name, write)

    def write(self, figures: dict[str, Any], step: int) -> None:
        points = dict(point for name, value in figures.items() for point in curves(name, value))
        self._try(Exception, self._write, points, step)

    def text(self, tag: str, text: str | Tabular, step: int) -> None:
        """Show plain text, with a paragraph for each line, or a result. Neither is markup."""
        # Markdown leaves a block of HTML as it is.
        self._try(Exception, lambda: self.writer.add_text(tag, html_of(text), step))

    def close(self) -> None:
        for writer in (self.writer, *self._sides.values()):
            self._try(Exception, writer.flush)
            if self._is_owned or writer is not self.writer:
                with suppress(Exception):  # The flush has reported it.
                    writer.close()

    def fail(self, error: Exception) -> None:
        self.has_failed = True
        users_line().warn(f"Cannot write to TensorBoard's log, so the curves end here: {error}")

    def _try(self, errors: type[Exception], write: Callable[..., Any], /, *a: Any, **k: Any) -> Any:
        """A writer's thread fails alone, and the next call raises its error."""
        try:
            return None if self.has_failed else write(*a, **k)
        except errors as error:
            return self.fail(error)

    def _write(self, points: dict[str, float], step: int) -> None:
        known = len(self._tags)
        for tag, number in points.items():
            self.writer.add_scalar(tag, number, step)
            if math.isfinite(number):
                self._tags[tag] = None
        for shared, iterate, average in compared(points):
            if shared in self._tags or points[iterate] != points[average]:
                self._copy(shared, (points[iterate], points[average]), step)
        if len(self._tags) > known:
            self._update_charts()

    def _copy(self, tag: str, numbers: tuple[float, float], step: int) -> None:
        if not isinstance(folder := getattr(self.writer, "log_dir", None), str | os.PathLike):
            return  # A stand-in for a writer has no folder.
        for side, number in zip(SIDES, numbers):
            if side not in self._sides:
                start = self.writer.purge_step if self._is_owned else None
                self._sides[side] = _Writer(os.path.join(folder, side), start)
                self._sides[side].open()
            self._sides[side].add_scalar(tag, number, step)
        self._tags[tag] = None

    def _update_charts(self) -> None:
        """TensorBoard shows a run's last layout, so ours stops once the user has given one."""
        is_replaced = self._is_owned and self.writer.layout not in ({}, self._layout)
        if not is_replaced and (layout := layout_for(self._tags)) != self._layout:
            self._layout = layout
            self.writer.add_custom_scalars(layout)


def open_log(log_dir: str | os.PathLike[str], start: int | None = None) -> RunLog | None:
    """The log in a folder on rank 0, and `None` on the others.

    If all its curves count the same steps, `start` is the first that this run may write.
    """
    if rank() != 0:
        return None
    log = RunLog(_Writer(os.fspath(log_dir), start), is_owned=True)
    try:
        log.writer.open()
    except OSError as error:
        if error.errno not in _FULL:
            error.add_note(f"Invalid log_dir={os.fspath(log_dir)!r}. Name a writable folder.")
            raise
        log.fail(error)
    return log


class _Writer(SummaryWriter):
    """A writer whose points replace those that a crash left after its checkpoint.

    TensorBoard's default loader does that unasked, and its slower one for a `purge_step`. That cuts
    every curve at one step, so it suits only a log whose curves all count the same steps.
    """

    def __init__(self, log_dir: str, purge_step: int | None) -> None:
        self.log_dir, self.purge_step = log_dir, purge_step
        self.file_writer = self.all_writers = None
        self.layout: dict[str, Any] = {}

    def open(self) -> None:
        """Apart from `__init__`, so that a full disk still leaves users a writer to call."""
        log_dir, purge_step = self.log_dir, self.purge_step
        earlier = _event_files(log_dir)
        # Files are read in the order of their names, in which a second's tenth comes before its
        # ninth. A name from the next second comes after both.
        super().__init__(log_dir, purge_step=purge_step)
        if earlier and _event_files(log_dir)[-1] == earlier[-1]:
            self.close()
            time.sleep(1 - time.time() % 1)
            super().__init__(log_dir, purge_step=purge_step)
        self.purge_step = purge_step  # Torch forgets it.

    def add_custom_scalars(self, layout: dict[str, Any]) -> None:
        super().add_custom_scalars(layout)
        self.layout = layout


def _event_files(folder: str) -> list[Path]:
    return sorted(Path(folder).glob("*tfevents*"))
