"""The coordinates that must end as whole numbers."""

from typing import Any

import numpy as np
from torch import Tensor

from torchsa.optim.newton.region import Region


def as_integrality(integrality: Any, region: Region) -> np.ndarray:
    """A flag for each coordinate, from one for all or one for each."""
    size = len(region.low)
    given = integrality.cpu() if isinstance(integrality, Tensor) else integrality
    flags = np.array(False if given is None else given, dtype=object).ravel()
    if len(flags) not in (1, size) or not all(np.ndim(f) == 0 and f in (0, 1) for f in flags):
        raise ValueError(
            f"Invalid integrality={integrality!r:.200} for {size:,} coordinates. Pass one bool, "
            "or one for each coordinate, in the order of params."
        )
    is_whole = np.broadcast_to(flags.astype(bool), size).copy()
    if (is_empty := is_whole & (np.ceil(region.low) > region.high)).any():
        at = int(is_empty.argmax())
        raise ValueError(
            f"Invalid bounds ({region.low[at]:g}, {region.high[at]:g}) for coordinate {at}, which "
            "integrality makes whole. Widen them to hold a whole number."
        )
    for places, total in region.sums:
        least, most = np.ceil(region.low[places]).sum(1), np.floor(region.high[places]).sum(1)
        fits = total % 1 == 0 and least.max() <= total <= most.min()
        if is_whole[places].any() and not (is_whole[places].all() and fits):
            raise ValueError(
                f"Invalid integrality for a Simplex with total={total:g}. Make all its entries "
                "whole or none, and give it a total that whole entries can reach."
            )
    return is_whole


def rounded(point: np.ndarray, is_whole: np.ndarray, region: Region) -> np.ndarray:
    """The nearest point whose flagged coordinates are whole, within the bounds and the sums."""
    if not is_whole.any():
        return point
    low, high = np.ceil(region.low), np.floor(region.high)
    found = np.where(is_whole, point.round().clip(low, high) + 0.0, point)
    for places, total in region.sums:
        for row in places[is_whole[places].all(1)]:
            while owed := np.sign(total - found[row].sum()):  # By the largest remainders.
                has_room = found[row] != (high if owed > 0 else low)[row]
                remainders = np.where(has_room, owed * (point - found)[row], -np.inf)
                found[row[remainders.argmax()]] += owed
    return found
