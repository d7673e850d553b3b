"""Whether a model still gives the values that its checkpoint kept."""

import functools
import hashlib
import platform

import numpy as np
import torch

from torchsa.core.streams import ACCELERATORS
from torchsa.running.jobs import Repeatable
from torchsa.running.witnesses import FIRST_CALLS, Witness, Witnesses

# Sums in float32 that are taken in another order differ by up to this share of a value.
_ROUNDING = 1e-5
# Another device may multiply with fewer digits.
_ROUNDING_ELSEWHERE = 1e-3
# A value near zero, as at a root, keeps the rounding of terms as large as the first values.
_CANCELLATION = 1e-6
# Noise is taken for an edit with at most this chance.
_FALSE_ALARM = 1e-6
# Noise that is no stranger than this is accepted at once, since reruns may be dear.
_UNREMARKABLE = 0.1
# A model that repeats every call so often is taken to have no noise of its own.
_ROUNDS = 8
# A wild value whose rerun has lost this share of its distance from the usual was a passing fault.
_GONE = 0.75
# Chernoff's bound holds at any slope. These span the best ones for scores of unit size.
_SLOPES = 2.0 ** np.arange(-3, 6, 0.5)


def platform_name() -> str:
    """What may change a model's rounding, or the numbers that it draws from a seed."""
    devices = [module.get_device_name() for module in ACCELERATORS if module.is_initialized()]
    processor = platform.machine(), torch.backends.cpu.get_cpu_capability(), _arithmetic()
    return str((*processor, torch.get_num_threads(), torch.__version__, np.__version__, *devices))


@functools.cache
def _arithmetic() -> str:
    """Libraries pick their kernels by more than a processor's name, so see how they round."""
    matrix = np.sin(np.arange(64 * 64, dtype=np.float32)).reshape(64, 64)
    product = torch.from_numpy(matrix).double().matrix_power(2).numpy()
    return hashlib.blake2b(
        (matrix @ matrix).tobytes() + product.tobytes(), digest_size=8
    ).hexdigest()


def find_edit(
    job: Repeatable, record: Witnesses, first: np.ndarray, is_same_platform: bool
) -> tuple[Witness, np.ndarray] | None:
    """A kept call and its present values, if they show that the model has changed.

    Args:
        job: Makes further reruns, if they are needed.
        record: The kept calls.
        first: Their values in one rerun.
        is_same_platform: If not, a threshold may flip and a seed may give other draws.
    """
    witnesses, count = record.all, len(record.sampled)
    saved = np.array([each.values for each in witnesses])
    slack = _slack(saved, _ROUNDING if is_same_platform else _ROUNDING_ELSEWHERE)

    def rounded(values: np.ndarray) -> np.ndarray:
        values = np.where(np.isfinite(values), values, np.nan)
        return np.where(np.abs(values - saved) <= slack, saved, values)

    def agree(values: np.ndarray, others: np.ndarray) -> bool:
        return np.allclose(values, others, rtol=0, atol=slack, equal_nan=True)

    rounds = [saved, rounded(first)]
    if not (differs := (rounds[1] != saved).any(1)).any():
        return None
    if not is_same_platform:  # Further reruns would resemble each other more than the saved ones.
        is_edited = _chance(np.stack(rounds)[:, :count]) < _FALSE_ALARM
        return _largest_change(witnesses, first, differs) if is_edited else None
    lasting = differs & ~_passing_faults(witnesses, first)
    is_suspect, calls = bool(lasting.any()), [each.call for each in witnesses]
    for _ in range(_ROUNDS - 1):
        rounds.append(rounded(job.rerun(calls)))
        is_suspect &= agree(rounds[-1], rounds[1])
        if (chance := _chance(np.stack(rounds)[:, :count])) < _FALSE_ALARM / _ROUNDS:
            return _largest_change(witnesses, first, differs)
        if not is_suspect and chance > _UNREMARKABLE:
            return None
    if not is_suspect:
        return None
    # A few lasting changes prove an edit only if the seed is where the model gets its noise. If it
    # is not, they may be rare events that no rerun has met.
    reseeded = [call._replace(seed=call.seed ^ 1) for call in calls]
    once, again = (rounded(job.rerun(reseeded)) for _ in range(2))
    is_seeded = agree(once, again) and not agree(once, rounds[1])
    return _largest_change(witnesses, first, lasting) if is_seeded else None


def _slack(saved: np.ndarray, rounding: float) -> np.ndarray:
    """By medians, so that one huge penalty does not hide every edit."""
    sizes = np.abs(saved)
    typical, at_first = np.median(sizes, axis=0), np.median(sizes[:FIRST_CALLS], axis=0)
    return rounding * (sizes + typical) + _CANCELLATION * at_first


def _passing_faults(witnesses: list[Witness], values: np.ndarray) -> np.ndarray:
    """The calls that were wild and are now ordinary, as after a timeout."""
    return np.array(
        [
            each.is_wild
            and np.abs(row - each.usual).max()
            < (1 - _GONE) * np.abs(each.values - each.usual).max()
            for each, row in zip(witnesses, values)
        ]
    )


def _chance(rounds: np.ndarray) -> float:
    """A bound on the chance that noise sets the saved round, the first, so far from the others.

    Under one model any round of a call is as likely as another to be the saved one, whatever the
    law of the noise. So Chernoff's bound applies to the sum of the saved values' scores.
    """
    with np.errstate(all="ignore"):
        changes = rounds - rounds[0]
        changes /= np.nanmax(np.abs(changes), axis=0)
        is_known = np.isfinite(changes)
        is_known[0] = True
        changes = np.where(is_known, np.nan_to_num(changes), np.nan)
        standard = (changes - np.nanmean(changes, axis=0)) / np.nanstd(changes, axis=0)
    standard = np.where(is_known, np.nan_to_num(standard), np.nan)
    bounds = [
        np.log(np.nanmean(np.exp(slope * (scores - scores[0])), axis=0)).sum(0)
        for scores in (standard, -standard, np.abs(standard))  # Higher, lower, or further out.
        for slope in _SLOPES
    ]
    return float(3 * rounds.shape[-1] * np.exp(np.min(bounds)))


def _largest_change(
    witnesses: list[Witness], values: np.ndarray, among: np.ndarray
) -> tuple[Witness, np.ndarray]:
    changes = np.abs(values - [each.values for each in witnesses]).max(1)
    place = int(np.where(among, changes, -1).argmax())
    return witnesses[place], values[place]
