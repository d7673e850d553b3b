"""The loop around every job that has a budget: progress, callback, log, checkpoint and Ctrl-C."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from torchsa.core.checks import check_flag
from torchsa.core.costs import SimulationError
from torchsa.running.jobs import Job, Resumable
from torchsa.running.reporting import progress_bar
from torchsa.running.resuming import Checkpoint
from torchsa.saving.interrupts import uninterrupted

if TYPE_CHECKING:
    from torchsa.running.run_log import RunLog

LogDir = str | os.PathLike[str] | None
Callback = Callable[[Any], Any] | None

_LOG_RECORDS = 200


def check_loop_options(callback: Any, progress: Any, log_dir: Any) -> None:
    check_flag("progress", progress)
    if callback is not None and not callable(callback):
        raise TypeError(f"Invalid callback={callback!r}. Pass a function of the result so far.")
    if not isinstance(log_dir, str | os.PathLike | None):
        raise TypeError(f"Invalid log_dir={log_dir!r}. Pass a path, or None.")


def drive(
    job: Job, unit: str, *, callback: Callback, progress: bool, log_dir: LogDir, checkpoint: Any
) -> None:
    """Advance `job` until it is done or the callback stops it. With a path, it is `Resumable`."""
    with (
        _resumed(job, unit, checkpoint, spans_ranks=False) as after_step,
        _logged(job, log_dir) as log,
    ):
        _drive(job, unit, log, callback, progress, after_step)


def run_job(
    job: Job,
    unit: str,
    *,
    callback: Callback,
    progress: bool,
    log_dir: LogDir,
    checkpoint: Any,
    spans_ranks: bool = False,
) -> Any:
    """`drive` a job whose result is a dict with `x`, and keep that result however the run ends.

    A job `spans_ranks` if every rank takes part in each of its steps.
    """
    with _resumed(job, unit, checkpoint, spans_ranks) as after_step, _logged(job, log_dir) as log:

        def shown(result: Any) -> Any:
            if log:
                log.text("result", result, job.spent)
            return result

        try:
            _drive(job, unit, log, callback, progress, after_step)
        except KeyboardInterrupt:
            return shown(_cut_short(job, "The run was interrupted"))
        except Exception as error:
            if not (job.spent or isinstance(error, SimulationError)):
                raise
            vars(error)["result"] = result = shown(_cut_short(job, "The function failed"))
            error.add_note(f"The error's .result holds the answer so far: x={result.x}.")
            raise
        return shown(job.result() if job.done else _cut_short(job, "The callback stopped the run"))


@contextmanager
def _logged(job: Job, log_dir: LogDir) -> Iterator["RunLog | None"]:
    """What the folder holds beyond the work that `job` has done is then hidden."""
    log = None
    if log_dir is not None:
        from torchsa.running.run_log import open_log  # Slow to import.

        log = open_log(log_dir, start=job.spent + 1)
    try:
        yield log
    finally:
        if log:
            log.close()


@contextmanager
def _resumed(job: Job, unit: str, path: Any, spans_ranks: bool) -> Iterator[Callable[[], None]]:
    """Resume `job`, yield what to call after each step, and save it however the block ends."""
    if path is None:
        yield lambda: None
        return
    checkpoint = Checkpoint(cast(Resumable, job), path, spans_ranks)
    checkpoint.resume(unit)
    try:
        yield checkpoint.after_step
    finally:
        with uninterrupted():
            checkpoint.save()


def _drive(
    job: Job,
    unit: str,
    log: "RunLog | None",
    callback: Callback,
    progress: bool,
    after_step: Callable[[], None],
) -> None:
    next_record = 0
    with progress_bar(job.budget, unit, progress, job.spent) as bar:
        while not job.done:
            job.advance(bar)
            after_step()
            if log and not log.has_failed and (job.spent >= next_record or job.done):
                log.write(job.figures(), job.spent)
                next_record = job.spent + job.budget // _LOG_RECORDS
            if callback is not None and _wants_to_stop(callback, job):
                return


def _wants_to_stop(callback: Callable[..., Any], job: Job) -> bool:
    try:
        verdict = callback(job.result())
    except StopIteration:
        return True
    return isinstance(verdict, bool | np.bool_) and bool(verdict)


def _cut_short(job: Job, reason: str) -> Any:
    result = job.result()
    result.update(success=False, nfev=job.spent, message=f"{reason}. This is the answer so far.")
    return result
