"""The calls of a search: their seeds, their batches, and the protocol of its stages."""

from collections import deque
from collections.abc import Generator, Iterable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from torchsa.core.streams import derive_seed
from torchsa.solve.minimize import constants as c


class CallBatch(NamedTuple):
    plans: np.ndarray
    seeds: np.ndarray


class Calls(NamedTuple):
    """Plans that were run, each with a row of its cost and its outputs, and its seed."""

    plans: np.ndarray
    values: np.ndarray
    seeds: np.ndarray

    @property
    def costs(self) -> np.ndarray:
        """NaN for a call with any value that is not finite."""
        return np.where(np.isfinite(self.values).all(1), self.values[:, 0], np.nan)

    @classmethod
    def joined(cls, parts: Iterable["Calls"]) -> "Calls":
        return cls(*map(np.concatenate, zip(*parts)))

    def only(self, rows: np.ndarray | slice) -> "Calls":
        return Calls(*(part[rows] for part in self))


Outcome = TypeVar("Outcome")
# Yields batches, and is sent the values of each.
Asking = Generator[CallBatch, np.ndarray, Outcome]


class Stage(Protocol):
    """A part of the search. It wants a batch of `size` calls, and can use one of `least`."""

    @property
    def size(self) -> int:
        """0 once it has finished."""

    @property
    def least(self) -> int: ...

    @property
    def answer(self) -> np.ndarray:
        """The best plan so far."""

    @property
    def value(self) -> float:
        """Its cost, as far as the stage knows."""

    @property
    def width(self) -> np.ndarray:
        """How far it probes along each coordinate."""

    def propose(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """At most so many plans, and the number of each one's seed."""

    def learn(self, calls: Calls) -> None:
        """Those plans, and then any repeats on other seeds that kept the workers busy."""


class Ledger:
    """Every batch but the last is a multiple of `parallel`.

    Attributes:
        has_noise: Whether one plan has had two values.
        is_flaky: Whether one has both failed and not.
        failures: The calls with a value that was not finite.
    """

    def __init__(self, budget: int, parallel: int, seed: int, past: Calls) -> None:
        self.budget, self.parallel, self.seed = budget, parallel, seed
        self.spent = self.batches = self.failures = 0
        self.has_noise = self.is_flaky = False
        self._kept, self._count = deque([past]), len(past.seeds)

    @property
    def left(self) -> int:
        return self.budget - self.spent

    @property
    def past(self) -> Calls:
        """The latest calls."""
        return Calls.joined(self._kept)

    def filled(self, calls: float) -> int:
        """The least multiple of `parallel` that holds so many calls."""
        return -(-int(calls) // self.parallel) * self.parallel

    def rng(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng(derive_seed(self.seed, self.batches, purpose))

    def run(self, plans: np.ndarray, numbers: np.ndarray) -> Asking[Calls]:
        """Equal numbers get equal seeds. Workers that would be idle repeat it on others."""
        copies, rows = np.divmod(np.arange(min(self.filled(len(plans)), self.left)), len(plans))
        numbers, places = np.unique(numbers[rows] + copies * (numbers.max() + 1), False, True)
        seeds = np.array([derive_seed(self.seed, self.batches, n) for n in numbers.tolist()])
        return (yield from self.ask(CallBatch(plans[rows], seeds[places])))

    def ask(self, batch: CallBatch) -> Asking[Calls]:
        calls = Calls(batch.plans, (yield batch), batch.seeds)
        self.spent, self.batches = self.spent + len(batch.seeds), self.batches + 1
        self.failures += int(np.isnan(costs := calls.costs).sum())
        is_repeat = (calls.plans == calls.plans[0]).all(1)
        repeats = calls.values[is_repeat & ~np.isnan(costs)]
        self.has_noise |= bool((repeats != repeats[:1]).any())
        self.is_flaky |= bool(0 < len(repeats) < is_repeat.sum())
        if batch.plans.shape[1] <= c.MOST_MODELLED:
            self._kept.append(calls)
            self._count += len(costs)
            while self._count - len(self._kept[0].seeds) >= c.KEPT_CALLS:
                self._count -= len(self._kept.popleft().seeds)
        return calls
