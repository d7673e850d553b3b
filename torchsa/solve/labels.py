"""Pairing the entries of two inputs by their labels."""

import reprlib
from collections import Counter
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np


class Labels(NamedTuple):
    """The labels along one axis. A dict's are keys, which never stand for positions."""

    names: list[Hashable]
    are_keys: bool = False

    @property
    def are_default(self) -> bool:
        """Whether they are 0, 1, 2 and so on, which pandas gives to what has no labels."""
        return not self.are_keys and all(name == place for place, name in enumerate(self.names))

    def __str__(self) -> str:
        return reprlib.repr(self.names)


class Match(NamedTuple):
    """The `order` to take the given entries in, if not their own, or why that is a guess."""

    order: np.ndarray | None = None
    doubt: str = ""


def match(name: str, given: Labels | None, owner: str, wanted: Labels | None, count: int) -> Match:
    """Pair the entries of the argument `name` with the `count` entries of `owner`.

    Labels decide wherever both sides have the same ones, and positions decide where one side has
    none. Any other pairing is a guess, which is refused at once if a label contradicts it. A doubt,
    and lengths that differ without labels, are the caller's to refuse.
    """
    if given is None or (wanted is not None and given.names == wanted.names):
        return Match()
    theirs = wanted or Labels(list(range(count)))
    places = {label: place for place, label in enumerate(given.names)}
    known = set(theirs.names)
    have_same = len(given.names) == len(places) == count and places.keys() == known
    order = np.array([places[label] for label in theirs.names]) if have_same else None
    one_is_default = given.are_default or theirs.are_default

    if have_same and (given.are_keys or not one_is_default):
        return Match(order)
    if have_same and given.names != theirs.names:
        # Shuffled row numbers may be labels, or only be left over from a sort.
        return Match(
            doubt=f"The labels of {name}, {given}, are those of {owner}, {theirs}, in another "
            "order, but 0, 1, 2 and so on may be mere positions. Give both the same labels in the "
            "same order, or pass arrays to pair them by position."
        )
    if given.are_default or (wanted is None and not given.are_keys):
        return Match()

    is_contradicted = not one_is_default and any(
        ours != other and (ours in known or other in places)
        for ours, other in zip(given.names, theirs.names)
    )
    if given.are_keys or is_contradicted or len(given.names) != count:
        raise ValueError(
            f"Invalid {name} with the labels {given}, beside {theirs} of {owner}: "
            f"{_difference(given, theirs)}. Give both the same labels, each once, or pass an array "
            f"in the order of {owner}."
        )
    return by_position(name, given, owner, theirs)


def by_position(name: str, given: Labels, owner: str, wanted: Labels) -> Match:
    """The doubt about labels that are not the same."""
    return Match(
        doubt=f"The labels of {name}, {given}, are not those of {owner}, {wanted}, so their "
        "pairing is a guess. Give both the same labels, or pass an array if that order is right."
    )


def _difference(given: Labels, wanted: Labels) -> str:
    ours, theirs = Counter(given.names), Counter(wanted.names)
    kinds = {
        "missing": [label for label in theirs if label not in ours],
        "unknown": [label for label in ours if label not in theirs],
        "repeated": [label for label, times in (ours | theirs).items() if times > 1],
    }
    return ", ".join(f"{Labels(found)} {kind}" for kind, found in kinds.items() if found)
