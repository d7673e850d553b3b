"""A checkpoint on disk that a kill at any moment leaves whole."""

import io
import math
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from torchsa.core.lines import users_line
from torchsa.core.ranks import rank

# Saving takes at most this share of a run's time.
_TIME_SHARE = 0.02


class CheckpointFile:
    """Only rank 0 writes it, and every rank reads it."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"Invalid checkpoint={path!r}. Pass the path of a file, or None.")
        self.path = Path(path)
        if self.path.is_dir():
            raise ValueError(f"Invalid checkpoint={path!r}, a directory. Name a file in it.")
        self._due = -math.inf

    def read(self) -> Any:
        """What was saved, or `None`. It never runs code from the file."""
        if not self.path.exists():
            return None
        try:
            return torch.load(self.path, weights_only=True, map_location="cpu")
        except Exception as error:
            raise ValueError(
                f"Invalid checkpoint={str(self.path)!r}, which is damaged or is another kind of "
                "file. Name another path, or delete it to start afresh."
            ) from error

    def announce(self, work: str, is_complete: bool) -> None:
        """Nothing can show that the model was edited since it was saved, so the user must know."""
        print(f"Resuming from {str(self.path)!r}, after {work}.", file=sys.stderr)
        if is_complete:
            users_line().warn(
                f"The run in {str(self.path)!r} is complete, so this is its saved answer. Raise "
                "the budget to go on, or delete the file if the model has changed."
            )

    def write(self, state: Callable[[], Any], only_if_due: bool = False) -> None:
        start = time.monotonic()
        if rank() or (only_if_due and start < self._due):
            return
        partial = self.path.with_name(f"{self.path.name}.partial")
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            content = io.BytesIO()  # Torch's own writer hides a full disk in a RuntimeError.
            torch.save(state(), content)
            with partial.open("wb") as file:
                file.write(content.getbuffer())
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self.path)
        except OSError as error:
            if self._due == -math.inf:  # Little is lost yet, and the path is most likely wrong.
                raise
            users_line().warn(
                f"Cannot save {str(self.path)!r}, so the run goes on unsaved: {error}"
            )
        self._due = start + (time.monotonic() - start) / _TIME_SHARE
