"""The pairs of probes that were made about the iterates, which are pooled to measure slopes."""

import numpy as np

from torchsa.saving.saved_state import Checkpointed
from torchsa.solve.find_root import blocks
from torchsa.solve.find_root import constants as c
from torchsa.solve.find_root.cloud import Cloud
from torchsa.solve.find_root.jacobian import fewest_pairs
from torchsa.solve.find_root.sample import CallSample, half_differences


class RootProbes(Checkpointed):
    """`points` and `values` have the shape (2, pairs, d). `widths` are each pair's cloud's."""

    checkpointed = ("points", "values", "widths")

    def __init__(self, dimension: int) -> None:
        self.points, self.values = np.zeros((2, 2, 0, dimension))
        self.widths = np.zeros((0, dimension))

    def add(self, sample: CallSample, widths: np.ndarray) -> None:
        dimension, pairs = len(widths), sample.probes.shape[1]
        most = max(c.KEPT_NUMBERS // dimension, c.KEPT_PAIRS_EACH * blocks.block_size(dimension))
        self.points = np.concatenate([self.points, sample.probes], axis=1)[:, -most:]
        self.values = np.concatenate([self.values, sample.values], axis=1)[:, -most:]
        self.widths = np.vstack([self.widths, np.tile(widths, (pairs, 1))])[-most:]

    def within(self, widths: np.ndarray) -> np.ndarray:
        """Which pairs come from a cloud of about these widths, or a narrower one."""
        return (self.widths <= c.SIMILAR * widths).all(axis=1)

    def near(self, centre: np.ndarray, cloud: Cloud) -> np.ndarray:
        """The pairs that this cloud might have made, and enough of the newest for a fit."""
        offsets = cloud.in_widths(self.points.mean(axis=0) - centre)
        is_near = self.within(cloud.widths) & ((offsets**2).mean(axis=1) <= 1)
        if (lacking := 2 * fewest_pairs(len(centre)) - is_near.sum()) > 0:
            is_near[np.flatnonzero(~is_near)[-lacking:]] = True
        return is_near

    def differences(self, is_kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Half of each pair's move, and of its change."""
        return half_differences(self.points[:, is_kept]), half_differences(self.values[:, is_kept])
