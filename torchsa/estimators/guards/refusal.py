"""The error by which a guard refuses a gradient."""

from typing import NoReturn

from torchsa.core.lines import Line


class WrongGradient(ValueError):
    """The gradient would be wrong. With `check=False` the estimator gives it all the same."""


def refuse(line: Line, message: str) -> NoReturn:
    raise WrongGradient(f"At {line}: {message}")
