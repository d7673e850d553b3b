"""One round's calls: repeats at the iterate, and pairs of probes about it."""

from typing import NamedTuple

import numpy as np

# The squares of larger values overflow, so they count as NaN.
_LARGEST = 1e140


class SampleRequest(NamedTuple):
    """The two ends of each pair lie opposite each other, and share a seed.

    Attributes:
        probes: Of shape (2, pairs, d).
        streams: A number for each repeat's seed, and then for each pair's.
    """

    centre: np.ndarray
    probes: np.ndarray
    streams: list[int]

    @property
    def repeats(self) -> int:
        return len(self.streams) - self.probes.shape[1]

    def calls(self) -> tuple[np.ndarray, list[int]]:
        points = np.vstack([np.tile(self.centre, (self.repeats, 1)), *self.probes])
        return points, self.streams + self.streams[self.repeats :]


class CallSample(NamedTuple):
    """The values of a request, less the calls and the pairs that failed in any output.

    Attributes:
        here: The values at `centre`.
        lone: The points of all the probes that did not fail.
        failed, failed_here: The count of failed calls, in all and at `centre`.
    """

    centre: np.ndarray
    here: np.ndarray
    probes: np.ndarray
    values: np.ndarray
    lone: np.ndarray
    failed: int
    failed_here: int

    @classmethod
    def of(cls, request: SampleRequest, values: np.ndarray) -> "CallSample":
        is_finite = (np.abs(values) < _LARGEST).all(axis=1)
        repeats, probes = request.repeats, request.probes
        ends, good = values[repeats:].reshape(probes.shape), is_finite[repeats:].reshape(2, -1)
        whole = good.all(axis=0)
        here = values[:repeats][is_finite[:repeats]]
        failed = int((~is_finite).sum()), repeats - len(here)
        return cls(request.centre, here, probes[:, whole], ends[:, whole], probes[good], *failed)


def half_differences(ends: np.ndarray) -> np.ndarray:
    return (ends[0] - ends[1]) / 2


def deviations(values: np.ndarray) -> np.ndarray:
    """Each value less its column's mean, which is exactly 0 for equal values."""
    shifted = values - values[0]
    return shifted - shifted.mean(axis=0)


def spread(values: np.ndarray) -> np.ndarray:
    return np.sqrt((deviations(values) ** 2).sum(axis=0) / (len(values) - 1))
