"""Showing a run: progress bars, and TensorBoard's tags."""

import numbers
import re
import sys
from collections.abc import Iterator
from typing import Any

from torch import Tensor

# Parameters, and the entries of a vector figure, are plotted only up to this count.
MAX_CURVES = 16
# A file keeps every drawing of a bar.
_LOGGED_BAR_SECONDS = 60


def progress_bar(total: int, unit: str, shown: bool, done: int = 0) -> Any:
    """A bar that appears only once a run has taken a second, and seldom draws in a file."""
    from tqdm.auto import tqdm  # Slow to import.

    is_live = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    pace = {} if is_live else dict.fromkeys(("mininterval", "maxinterval"), _LOGGED_BAR_SECONDS)
    return tqdm(total=total, initial=done, unit=unit, disable=not shown, delay=1, **pace)


def as_tag(name: Any) -> str:
    """A user's name as plain text: a slash would nest it, and other marks could be markup."""
    return re.sub(r"[^\w.-]", "_", str(name))[:100]


def curves(tag: str, value: Any) -> Iterator[tuple[str, float]]:
    """A number as one curve, and a short vector as one for each entry."""
    if isinstance(value, Tensor):
        value = value.flatten()[: MAX_CURVES + 1].tolist() if value.ndim else value.item()
    if isinstance(value, numbers.Real):
        yield tag, float(value)
    elif isinstance(value, list | tuple) and len(value) <= MAX_CURVES:
        for place, entry in enumerate(value):
            yield from curves(f"{tag}/{place}", entry)
