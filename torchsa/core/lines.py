"""The user's own line of code, for errors and warnings."""

import dis
import functools
import inspect
import os
import sys
import warnings
from collections.abc import Iterator
from types import CodeType, FrameType
from typing import Any, NamedTuple

import torch

from torchsa.core.torch_internals import COMPILED_CALLER, validates

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_TORCH = os.path.dirname(torch.__file__) + os.sep
_DISTRIBUTIONS = os.path.join(_TORCH, "distributions", "")
# What a distribution compares in these is a check, a part of a draw, or the edge of an infinity.
_OWN_FILES = ("constraints.py", "kl.py")
_OWN_METHODS = frozenset({"__init__", "expand", "_validate_sample", "sample", "rsample"})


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


def users_frame(frame: FrameType) -> FrameType | None:
    """The user's frame that torch works for in `frame`, or `None` if it works for this package."""
    while frame.f_code.co_filename.startswith(_TORCH) and frame.f_back:
        frame = frame.f_back
    return None if frame.f_code.co_filename.startswith(_PACKAGE) else frame


def line_behind(frame: FrameType, operation: str, transparent: str | None = None) -> Line | None:
    """The user's line that an operation in `frame` works for, if it is a part of the model.

    Torch's layers and distributions work for their caller. This package does not, except in the
    method named `transparent`. And a check is no part of the model, whoever makes it.
    """
    while frame.f_back:
        file = frame.f_code.co_filename
        if frame.f_code.co_qualname != transparent or not file.startswith(_PACKAGE):
            if file.startswith(_PACKAGE):
                return None
            if file.startswith(_DISTRIBUTIONS) and _is_own_work(frame, operation):
                return None
            if not file.startswith(_TORCH):
                break
        frame = frame.f_back
    number = frame.f_lineno
    return None if number in _checks(frame.f_code) else Line(frame.f_code.co_filename, number)


def _is_own_work(frame: FrameType, operation: str) -> bool:
    """For a distribution. Its tests of equality only mend a formula at a special value."""
    code = frame.f_code
    if code.co_name in _OWN_METHODS or code.co_filename.endswith(_OWN_FILES):
        return True
    # A value outside the support has been refused by then, so the support's edge is never crossed.
    is_validated = code.co_name == "log_prob" and validates(frame.f_locals.get("self"))
    return is_validated or operation in ("eq", "ne")


@functools.lru_cache(maxsize=1024)
def _checks(code: CodeType) -> frozenset[int]:
    """The lines of each test that leads straight to a `raise`, as that of an `assert` does."""
    lines: set[int] = set()
    test = None
    for step in dis.get_instructions(code):
        if step.is_jump_target or step.opname.startswith(("RETURN", "JUMP")):
            test = None
        if step.opname.startswith("POP_JUMP"):
            test = step.positions
        elif step.opname == "RAISE_VARARGS" and test and test.lineno:
            lines.update(range(test.lineno, (test.end_lineno or test.lineno) + 1))
        elif step.opname == "RAISE_VARARGS" and step.positions and step.positions.lineno:
            lines.add(step.positions.lineno)
    return frozenset(lines)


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
    code = getattr(inspect.unwrap(function), "__code__", None)
    return users_line() if code is None else Line(code.co_filename, code.co_firstlineno)
