"""A checkpoint on disk that a kill at any moment leaves whole."""

import io
import math
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from torchsa.core.lines import users_line
from torchsa.core.ranks import from_rank_zero, rank
from torchsa.saving.checkpoints import from_bytes, is_machine_fault

# Saving takes at most this share of a run's time.
_TIME_SHARE = 0.02


class CheckpointFile:
    """Only rank 0 writes it."""

    def __init__(self, path: Any, name: str = "checkpoint") -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"Invalid {name}={path!r}. Pass the path of a file.")
        self.path = Path(path)
        if self.path.is_dir():
            raise ValueError(f"Invalid {name}={path!r}, a directory. Name a file in it.")
        # A link's target is replaced, and not the link, since it may be the disk that lasts.
        self._target = Path(os.path.realpath(path))
        self._partial = self._target.with_name(f"{self._target.name}.partial")
        self._due = -math.inf

    def read(self, on_every_rank: bool = False) -> Any:
        """What was saved, or `None`. It never runs code from the file.

        If it is called `on_every_rank`, all get what rank 0 reads. Another rank may be on another
        machine, or may look before rank 0 has finished saving.
        """
        content = from_rank_zero(self._content) if on_every_rank else self._content()
        if content is None:
            return None
        try:
            if isinstance(content, OSError):
                raise content
            return from_bytes(content)
        except Exception as error:
            if is_machine_fault(error):
                error.add_note(
                    f"Cannot read checkpoint={str(self.path)!r} just now. It is left as it is, so "
                    "mend the cause and try again."
                )
                raise
            raise ValueError(
                f"Invalid checkpoint={str(self.path)!r}, which is damaged or is another kind of "
                "file. Name another path, or delete it to start afresh."
            ) from error

    def check_writable(self) -> None:
        """Raise for a wrong path now, while no work is at stake."""
        if not rank():
            self._target.parent.mkdir(parents=True, exist_ok=True)
            self._partial.touch()
            self._partial.unlink()

    def write(self, state: Callable[[], Any], only_if_due: bool = False) -> None:
        start = time.monotonic()
        if rank() or (only_if_due and start < self._due):
            return
        try:
            self.replace(state())
        except OSError as error:
            users_line().warn(
                f"Cannot save {str(self.path)!r}, so the run goes on unsaved: {error}"
            )
        self._due = start + (time.monotonic() - start) / _TIME_SHARE

    def replace(self, state: Any) -> None:
        """Write `state` in place of the file, or raise and leave the file as it was."""
        self._target.parent.mkdir(parents=True, exist_ok=True)
        content = io.BytesIO()  # Torch's own writer hides a full disk in a RuntimeError.
        torch.save(state, content)
        with self._partial.open("wb") as file:
            file.write(content.getbuffer())
            file.flush()
            os.fsync(file.fileno())
        self._partial.replace(self._target)

    def _content(self) -> bytes | OSError | None:
        """An error is returned, so that every rank raises it, and none waits for ever."""
        try:
            return self._target.read_bytes()
        except FileNotFoundError:
            return None
        except OSError as error:
            return error
