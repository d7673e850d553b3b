"""A search as nested dicts, and back."""

from typing import Any

import numpy as np

from torchsa.solve.domain import Domain
from torchsa.solve.minima.polish import Polish
from torchsa.solve.minima.search import MinimumSearch


def as_dicts(part: Any) -> Any:
    if isinstance(part, Domain):
        return np.array(part)
    if not hasattr(part, "__dict__"):
        return part
    return {name: as_dicts(value) for name, value in vars(part).items()}


def restored(domain: Domain, budget: int, saved: dict[str, Any]) -> MinimumSearch:
    search = MinimumSearch(domain, budget, seed=0)
    if saved.get("polish"):
        search.polish = Polish(domain.start, 0.0, domain.scale())
    _fill(search, saved)
    return search


def _fill(part: Any, saved: dict[str, Any]) -> None:
    if mismatched := vars(part).keys() ^ saved.keys():
        raise ValueError(
            f"The checkpoint lacks or adds {sorted(mismatched)}. Load it whole, as it was saved."
        )
    for name, value in saved.items():
        if isinstance(value, dict):
            _fill(getattr(part, name), value)
        elif not isinstance(getattr(part, name), Domain):
            setattr(part, name, value)
