"""Reading every set of points with its columns in one order."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from torchsa.solve.labels import Labels, Match, by_position, match
from torchsa.solve.partition.tables import LabelledTable, as_table

_GLOBE: list[Hashable] = ["latitude", "longitude"]
_SYNONYMS = {
    **dict.fromkeys(["lat", "lats", "latitude", "latitudes"], "latitude"),
    **dict.fromkeys(["lon", "lons", "lng", "long", "longitude", "longitudes"], "longitude"),
}
# The keys by which a dict is known to hold columns, even if the sites' columns have no names.
_AXES = {"x", "y", "z", *_GLOBE}


class SiteColumns:
    """Puts columns in the sites' order, or on the globe with the latitude first.

    Attributes:
        sites: The sites, with their columns in that order.
    """

    def __init__(self, sites: Any, *, on_globe: bool, has_own_cost: bool = False) -> None:
        self._on_globe, self._has_own_cost = on_globe, has_own_cost
        self._dimension: int | None = None
        # The names that each argument gave to the columns, in the order in use.
        self._layouts: dict[str, Labels] = {}
        self._longitude_first = ""  # The first argument that had it so.
        self.sites = self.read("sites", sites, remember=True)
        self._dimension = self.sites.values.shape[1]

    def read(self, name: str, value: Any, *, remember: bool = False) -> LabelledTable:
        """A row for each point. With `remember`, later points may use these names of columns."""
        table = self._shaped(name, value)
        order, doubt = self._order(name, table)
        if doubt:
            raise ValueError(doubt)
        if order is not None and table.columns:
            columns = Labels([table.columns.names[place] for place in order])
            table = LabelledTable(table.values[:, order], table.rows, columns)
        if remember and table.columns:
            self._layouts.setdefault(name, table.columns)
        return table

    def _shaped(self, name: str, value: Any) -> LabelledTable:
        """A flat vector is one point, or many on a line."""
        table, dimension = as_table(name, value), self._dimension
        if isinstance(value, Mapping) and self._holds_columns(name, value, table):
            table = table.transposed() if table.values.ndim > 1 else table
        points = table.values
        if points.ndim < 2 and points.size == dimension != 1:
            table = LabelledTable(points[None], None, table.rows)
        elif points.ndim < 2:
            table = LabelledTable(points.reshape(-1, 1), table.rows)
        shape = table.values.shape
        if len(shape) > 2 or not shape[1] or dimension not in (None, shape[1]):
            wanted = f"{dimension} columns, as the sites have"
            raise ValueError(
                f"Invalid {name} of shape {points.shape}. Use a row for each point, with "
                f"{wanted if dimension else 'a column for each coordinate'}."
            )
        return table

    def _holds_columns(self, name: str, value: Mapping[Any, Any], table: LabelledTable) -> bool:
        known = _AXES.union(*(map(_meaning, names) for names, _ in self._layouts.values()))
        are_axes = all(isinstance(key, str) and _meaning(key) in known for key in value)
        are_points = all(isinstance(item, tuple | Mapping) for item in value.values())
        # Read the wrong way, any but a square table has too many or too few coordinates.
        if len(value) > 1 and table.values.shape == (len(value),) * 2 and are_axes == are_points:
            raise ValueError(
                f"Invalid {name}, a dict whose keys {table.rows} may name points or coordinates. "
                "Give each point as a tuple or each coordinate as a list, or use a data frame."
            )
        return are_axes

    def _order(self, name: str, table: LabelledTable) -> Match:
        columns, count = table.columns, table.values.shape[1]
        if count == 1:
            return Match()
        if self._on_globe and count == 2 and (found := self._order_on_globe(name, columns)):
            return found
        if columns is None or name == "sites":
            return Match()
        found = self._order_by_names(name, columns, count)
        if self._has_own_cost and found.order is not None and name != "points":
            return found._replace(
                doubt=found.doubt
                or f"The columns of {name}, {columns}, are in another order than the sites'. Your "
                "cost may expect either. Give both the same order, or pass arrays to keep theirs."
            )
        return found

    def _order_by_names(self, name: str, columns: Labels, count: int) -> Match:
        for owner, layout in self._layouts.items():
            for ours, theirs in ((columns, layout), (_meanings(columns), _meanings(layout))):
                if set(ours.names) == set(theirs.names):
                    return match(name, ours, owner, theirs, count)
        # Even a dict's keys have an order, which is all there is to go by beside an array.
        columns = _meanings(columns)
        if not (owner := self._first_named()):
            return match(name, columns, "sites", None, count)
        if self._has_own_cost and not columns.are_default:  # It may read other things from each.
            return by_position(name, columns, owner, self._layouts[owner])
        return match(name, columns, owner, _meanings(self._layouts[owner]), count)

    def _first_named(self) -> str:
        """The first argument whose columns had names, if any did."""
        return next((name for name, layout in self._layouts.items() if not layout.are_default), "")

    def _order_on_globe(self, name: str, columns: Labels | None) -> Match | None:
        """What the names of latitude and longitude settle, or else put in doubt."""
        meanings = _meanings(columns).names if columns else [0, 1]
        if meanings[0] == "latitude" or meanings[1] == "longitude":
            return Match()
        if meanings[0] == "longitude" or meanings[1] == "latitude":
            swap = np.array([1, 0])
            if name == "sites":
                self._longitude_first = name
            elif name != "points" and not self._first_named():
                return Match(doubt=_unnamed_beside("sites", name))
            return Match(swap)
        if self._longitude_first and meanings == [0, 1]:
            return Match(doubt=_unnamed_beside(name, self._longitude_first))
        earlier = [set(_meanings(layout).names) for layout in self._layouts.values()]
        if meanings == ["x", "y"] and set(meanings) not in earlier:
            return Match(
                doubt=f"The columns of {name}, {columns}, would be read as latitude and longitude, "
                "but on a map x is usually the longitude. Name them 'lat' and 'lon'."
            )
        return None


def _unnamed_beside(name: str, other: str) -> str:
    return (
        f"The columns of {name} have no names, which puts the latitude first, but those of "
        f"{other} have the longitude first. Name them too, or put the latitude first in both."
    )


def _meaning(label: Hashable) -> Hashable:
    """One spelling for "Lat", "site_lat" and "decimalLatitude", and for "X" and "x"."""
    if not isinstance(label, str):
        return label
    words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", label).lower())
    found = {_SYNONYMS[word] for word in words if word in _SYNONYMS}
    return found.pop() if len(found) == 1 else label.strip().lower()


def _meanings(columns: Labels) -> Labels:
    """The names as they are, if two would otherwise become one."""
    names = [_meaning(label) for label in columns.names]
    return Labels(names if len(set(names)) == len(names) else columns.names)
