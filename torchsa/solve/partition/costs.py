"""What it costs to serve a point from a site."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchsa.core.arrays import as_array

EARTH_RADIUS_KM = 6371.0088


class Cost:
    """Works on points in its own coordinates, which `embed` gives."""

    def check(self, name: str, points: np.ndarray) -> None:
        """Refuse points that have no meaning for this cost."""

    def embed(self, points: np.ndarray) -> np.ndarray:
        return points

    def matrix(self, points: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """A new array with a row for each point, and a column for each site."""
        raise NotImplementedError


class Squared(Cost):
    """The squared distance. Its `matrix` also takes stacks of points and sites."""

    def __init__(self, origin: np.ndarray) -> None:
        self._origin = origin  # Near the points, or their squares would cancel most digits.

    def embed(self, points: np.ndarray) -> np.ndarray:
        return points - self._origin

    def matrix(self, points: np.ndarray, sites: np.ndarray) -> np.ndarray:
        # |x|² - 2x·s + |s|² as one product.
        left = np.concatenate([points, square_norms(points), np.ones_like(points[..., :1])], -1)
        right = np.concatenate([-2 * sites, np.ones_like(sites[..., :1]), square_norms(sites)], -1)
        return self._from_square(left @ right.swapaxes(-1, -2))

    def centres(self, groups: np.ndarray) -> np.ndarray:
        return groups.mean(1)

    def slack(self, radii: np.ndarray, leaders: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """The most that each site can gain on a cell's leader, within the cell's radius."""
        apart = Squared(self._origin).matrix(leaders, sites)
        return 2 * radii[:, None] * np.sqrt(np.abs(apart))

    def _from_square(self, squares: np.ndarray) -> np.ndarray:
        return squares


class Euclidean(Squared):
    def slack(self, radii: np.ndarray, leaders: np.ndarray, sites: np.ndarray) -> np.ndarray:
        return 2 * self._from_square(radii**2)[:, None]  # The triangle inequality.

    def _from_square(self, squares: np.ndarray) -> np.ndarray:
        return np.sqrt(np.abs(squares, out=squares), out=squares)


class GreatCircle(Euclidean):
    """Kilometres between (latitude, longitude) in degrees, through chords of the unit sphere."""

    def check(self, name: str, points: np.ndarray) -> None:
        if points.shape[1] != 2:
            raise ValueError(
                f"Invalid {name} of shape {points.shape} for cost='great_circle'. Use two columns: "
                "latitude and longitude, in degrees."
            )
        if (beyond := np.abs(points[:, 0]) > 90).any():
            row = int(beyond.argmax())
            # In full, since a rounded 90.0000001 would look right.
            raise ValueError(
                f"Invalid {name}[{row}, 0]={points[row, 0]}. A latitude lies within ±90. Put it "
                "first and the longitude second, or name the columns 'lat' and 'lon'."
            )

    def embed(self, points: np.ndarray) -> np.ndarray:
        latitude, longitude = np.radians(points.T)
        ring = np.cos(latitude)
        return np.column_stack(
            [ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)]
        )

    def centres(self, groups: np.ndarray) -> np.ndarray:
        """On the sphere, where alone the triangle inequality holds."""
        means = groups.mean(1) + 1e-12
        return means / np.sqrt(square_norms(means))

    def _from_square(self, squares: np.ndarray) -> np.ndarray:
        return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(super()._from_square(squares) / 2, 1))


class UserCost(Cost):
    def __init__(self, function: Callable[..., Any], wants_tensors: bool) -> None:
        self._function, self._wants_tensors = function, wants_tensors

    def matrix(self, points: np.ndarray, sites: np.ndarray) -> np.ndarray:
        arguments = (
            torch.from_numpy(a) if self._wants_tensors else a for a in (points.copy(), sites.copy())
        )
        costs = as_array("cost(points, sites)", self._function(*arguments))
        if costs.shape != (len(points), len(sites)):
            raise ValueError(
                f"Invalid cost, which returned shape {costs.shape}. Return a row for each point "
                f"and a column for each site: {(len(points), len(sites))}."
            )
        return costs.copy()


BUILT_IN = {"euclidean": Euclidean, "squared": Squared, "great_circle": GreatCircle}


def square_norms(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", vectors, vectors)[..., None]
