"""The user's own line of code, for errors and warnings."""

import os
import sys
import warnings
from collections.abc import Iterator
from types import FrameType
from typing import Any, NamedTuple

import torch

from torchsa.core.torch_internals import COMPILED_CALLER

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_TORCH = os.path.dirname(torch.__file__) + os.sep
_DISTRIBUTIONS = os.path.join(_TORCH, "distributions", "")


class Line(NamedTuple):
    file: str
    number: int

    def __str__(self) -> str:
        return f"{os.path.basename(self.file)}:{self.number}"

    def warn(self, message: str) -> None:
        warnings.warn_explicit(message, UserWarning, self.file, self.number)


def callers() -> Iterator[FrameType]:
    """The frames of the calls in progress, from the innermost outwards."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        yield frame
        frame = frame.f_back


def users_line() -> Line:
    """The innermost line in progress that is neither torch's nor ours."""
    frame = sys._getframe(1)
    while frame.f_back and frame.f_code.co_filename.startswith((_PACKAGE, _TORCH)):
        frame = frame.f_back
    return Line(frame.f_code.co_filename, frame.f_lineno)


def line_behind(frame: FrameType, transparent: Any = None) -> Line | None:
    """The user's line that `frame` works for, or `None` if it does a library's own work.

    A layer of `torch.nn` works for its caller. A distribution that validates its arguments does
    not, and nor does this package, except in the code object `transparent`.
    """
    while frame.f_back:
        file = frame.f_code.co_filename
        if frame.f_code is not transparent:
            if file.startswith((_PACKAGE, _DISTRIBUTIONS)):
                return None
            if not file.startswith(_TORCH):
                break
        frame = frame.f_back
    return Line(frame.f_code.co_filename, frame.f_lineno)


def is_compiled(frame: FrameType | None) -> bool:
    """Whether `frame` runs in a function that the user has given to `torch.compile`."""
    while frame and not frame.f_code.co_filename.startswith(_PACKAGE):
        if frame.f_globals.get("__name__") == COMPILED_CALLER:
            return True
        frame = frame.f_back
    return False


def is_in_custom_function() -> bool:
    """Whether an `autograd.Function` is running, whose author has written its derivative."""
    return any(frame.f_globals.get("__name__") == "torch.autograd.function" for frame in callers())


def definition_line(function: Any) -> Line:
    """Where `function` is defined, or else the line that is calling us."""
    code = getattr(function, "__code__", None)
    return users_line() if code is None else Line(code.co_filename, code.co_firstlineno)
