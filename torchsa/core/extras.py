"""Optional dependencies, imported when they are first used."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import `module`, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise ImportError(
            f'This needs {package}. Run `pip install {package}`, or `pip install ".[{extra}]"` '
            "in a clone of torchsa."
        ) from error
