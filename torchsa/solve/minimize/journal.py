"""A search's state is the values that it has been told, so it resumes by being told them again."""

import zlib
from typing import Any

import numpy as np

from torchsa.saving.saved_state import Checkpointed, Fields, check_fields, migration
from torchsa.solve.minimize.ledger import Asking, CallBatch, Calls
from torchsa.solve.minimize.older import format_1, format_2, results
from torchsa.solve.minimize.search import Legacy, MinimumOptions, MinimumSearch
from torchsa.solve.minimize.space import Space


class Journal(Checkpointed):
    """If another release or another processor asks for other points, it goes on from `latest`.

    Attributes:
        first: The fields of the `Legacy` from which the search began.
        told: The values since then.
        digests: One for each batch that has been asked for.
        pending: The last of those, or `None` once the search is done.
    """

    checkpointed = ("budget", "seed", "parallel", "is_robust", "first", "told", "digests", "latest")

    def __init__(
        self, space: Space, settings: list[np.ndarray], options: MinimumOptions, legacy: Legacy
    ) -> None:
        self.space, self._settings, self._level = space, settings, options.level
        self.budget, self.seed, self.parallel, self.is_robust = options[:4]
        self._begin(_fields(legacy))

    @property
    def options(self) -> MinimumOptions:
        return MinimumOptions(self.budget, self.seed, self.parallel, self.is_robust, self._level)

    @property
    def told(self) -> np.ndarray:
        return np.concatenate([self.first["past"][1][:0], *self._told])

    @property
    def latest(self) -> Fields:
        """The fields of a `Legacy` with the search so far."""
        search, ledger = self.search, self.search.ledger
        state = ledger.past, ledger.spent, ledger.batches, search.answer, search.value, search.width
        figures = search.figures or (self.first["figures"] if not self._told else None)
        return _fields(Legacy(*state, self.pending, figures))

    def tell(self, values: np.ndarray) -> None:
        try:
            self._send(values)
        except BaseException:  # A generator that has raised cannot go on.
            self._retell(self.told, self.digests)
            raise
        self._told.append(values)

    def reopen(self, budget: int) -> None:
        """Go on, once the saved fields are in place. A larger budget takes up the search again."""
        told, latest = vars(self).pop("told"), vars(self).pop("latest")
        for fields in (latest, self.first or latest):
            check_fields(self, fields, Legacy._fields)
        if budget > self.budget:
            self.budget = budget
            self._begin(latest | {"figures": None})
            if not self.pending:  # The new calls are too few, so the result stands.
                self._begin(latest)
        elif not (self.first and self._retell(told, self.digests)):
            self._begin(latest)

    def __getstate__(self) -> dict[str, Any]:
        """A generator can be neither pickled nor copied."""
        return vars(self) | {
            "_asking": None,
            "search": None,
            "told": self.told,
            "latest": self.latest,
        }

    def __copy__(self) -> "Journal":
        twin = object.__new__(Journal)
        vars(twin).update(vars(self))
        return twin

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.reopen(self.budget)

    @migration(from_format=1)
    def _from_format_1(self, fields: Fields) -> None:
        format_1.add_stages(fields, self.space)

    @migration(from_format=2)
    def _from_format_2(self, fields: Fields) -> None:
        legacy = format_2.legacy_of(fields, self.space, self._level)
        kept = {name: fields[name] for name in MinimumOptions._fields[:4]}
        fields.clear()
        fields.update(kept, first=None, told=None, digests=[], latest=_fields(legacy))

    def _begin(self, first: Fields) -> None:
        parts: Fields = {
            "past": Calls(*first["past"]),
            "pending": first["pending"] and CallBatch(*first["pending"]),
        }
        legacy = Legacy(**first | parts)
        self.search = MinimumSearch(self.space, self._settings, self.options, legacy)
        self.first, self._told, self.digests = first, list[np.ndarray](), list[int]()
        self._asking = self._conclude(legacy) if legacy.figures else self.search.inquire()
        self._send(None)

    def _conclude(self, legacy: Legacy) -> Asking[None]:
        """A search that had its verdict stays ended, however much of its budget is left."""
        figures = legacy.figures
        if figures and legacy.pending:  # Only formats 1 and 2 measured the answer after that.
            last = yield from self.search.ledger.ask(legacy.pending)
            limits = self.space.region.limits
            figures = results.appraised(figures, last, limits, self._level, self.is_robust)
        self.search.figures = figures

    def _retell(self, told: np.ndarray, digests: list[int]) -> bool:
        """Whether the search has asked for the same batches as it did then."""
        self._begin(self.first)
        while len(told) and self.pending and self.digests[-1] == digests[len(self._told)]:
            values, told = np.split(told, [len(self.pending.seeds)])
            self._send(values)
            self._told.append(values)
            if len(self.digests) > len(digests):
                return False
        return not len(told) and self.digests == digests

    @np.errstate(all="ignore")
    def _send(self, values: Any) -> None:
        try:
            self.pending: CallBatch | None = self._asking.send(values)
        except StopIteration:
            self.pending = None
        else:
            self.digests.append(zlib.crc32(b"".join(part.tobytes() for part in self.pending)))


def _fields(legacy: Legacy) -> Fields:
    parts = {"past": tuple(legacy.past), "pending": legacy.pending and tuple(legacy.pending)}
    return legacy._asdict() | parts
