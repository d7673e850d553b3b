"""The few calls of a model that a checkpoint keeps, to show later whether it is the same model."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchsa.running.jobs import ModelCall
from torchsa.saving.checkpoints import encode, stamp
from torchsa.saving.saved_state import Checkpointed, saved_fields, state_dict_attributes

# The run's first calls stay for good. They show an edit far from the answer, and set the scale.
FIRST_CALLS = 4
# One step's calls are much alike, so only so many of them are kept.
_CALLS_A_STEP = 8
# A resume reruns this share of the work done, between the least that can show an edit through
# noise and a count that is still quick.
_SHARE, _LEAST_CALLS, _MOST_CALLS = 0.05, 16, 64
# So many wild calls are kept besides, since they are the likeliest to have taken a rare branch.
_WILD_CALLS = 4
# A call is wild if it lies so many median deviations from the median of so many recent values.
_WILD_DEVIATIONS, _RECENT_VALUES = 10, 32
# Saving must stay cheap for a network. This is four points of a million float64 weights.
_MOST_BYTES = 2**25


class Witness(NamedTuple):
    """A call and its values, beside what was `usual` then, and its deviations from that."""

    call: ModelCall
    values: np.ndarray
    usual: np.ndarray
    surprise: float

    @property
    def is_wild(self) -> bool:
        return self.surprise > _WILD_DEVIATIONS


class Witnesses(Checkpointed):
    """Calls from the whole run, and most densely from its end.

    Attributes:
        sampled: Calls that were chosen without a look at their values, oldest first.
        wild: The others, wildest first.
        platform: What, besides the model, decided the values' last digits and random numbers.
        due: The work at which a job should next make calls to keep.
    """

    checkpointed = ("points", "sampled", "wild", "platform", "due")

    def __init__(self) -> None:
        self.sampled: list[Witness] = []
        self.wild: list[Witness] = []
        self.platform, self.due = "", 0
        self._recent: np.ndarray | None = None

    @property
    def all(self) -> list[Witness]:
        return self.sampled + self.wild

    @property
    def points(self) -> list[np.ndarray]:
        return list({id(each.call.point): each.call.point for each in self.all}.values())

    def add(self, calls: Sequence[ModelCall], values: np.ndarray, spent: int) -> None:
        """Keep some of a step's calls. A failure may have been a passing one, and is left out."""
        (rows,) = np.isfinite(values).all(1).nonzero()
        if not len(rows):
            return
        usual, surprises = self._surprises(values[rows])

        def witness(place: int) -> Witness:
            row = rows[place]
            return Witness(calls[row], values[row].copy(), usual, float(surprises[place]))

        # Calls with one seed take the same branches, and their noise may be shared.
        by_seed = list({calls[row].seed: place for place, row in enumerate(rows)}.values())
        self.sampled += map(witness, by_seed[-_CALLS_A_STEP:])
        if (wildest := witness(int(surprises.argmax()))).is_wild:
            self.wild = sorted([wildest, *self.wild], key=lambda each: -each.surprise)[:_WILD_CALLS]
        self._thin(int(min(max(_SHARE * spent, _LEAST_CALLS), _MOST_CALLS)))

    def adopt(self, values: np.ndarray) -> None:
        """Take new values for all the calls, but for those that failed."""
        renewed = [
            each._replace(values=row) if np.isfinite(row).all() else each
            for each, row in zip(self.all, values)
        ]
        self.sampled, self.wild = renewed[: len(self.sampled)], renewed[len(self.sampled) :]

    def state_dict(self) -> dict[str, Any]:
        fields = saved_fields(self)
        places = {id(point): place for place, point in enumerate(fields["points"])}
        for name in ("sampled", "wild"):  # As plain numbers, which save far faster than tensors.
            fields[name] = [
                (places[id(call.point)], *map(int, call[1:]), values.tolist(), usual.tolist(), size)
                for call, values, usual, size in fields[name]
            ]
        return stamp("Witnesses") | encode(fields, "witnesses")

    def load_state_dict(self, state_dict: Any) -> None:
        fields = state_dict_attributes(self, state_dict, "Witnesses")
        points = fields.pop("points")
        for name in ("sampled", "wild"):
            fields[name] = [
                Witness(
                    ModelCall(points[place], seed, count), np.array(values), np.array(usual), size
                )
                for place, seed, count, values, usual, size in fields[name]
            ]
        vars(self).update(fields)

    def _surprises(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        recent = values if self._recent is None else np.vstack([self._recent, values])
        self._recent = recent[-_RECENT_VALUES:]
        with np.errstate(all="ignore"):  # Any change of a constant output is infinitely wild.
            usual = np.median(recent, axis=0)
            deviations = np.abs(values - usual) / np.median(np.abs(recent - usual), axis=0)
        return usual, np.nan_to_num(deviations).max(1)

    def _thin(self, count: int) -> None:
        while len(self.sampled) > count:
            del self.sampled[FIRST_CALLS : len(self.sampled) - count // 2 : 2]
        while sum(point.nbytes for point in self.points) > _MOST_BYTES:
            if self.wild:
                self.wild.pop()
            elif len(self.sampled) > 2 * FIRST_CALLS:
                del self.sampled[FIRST_CALLS]
            else:
                return
