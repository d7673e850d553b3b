"""The quadratic model of the pooled rounds: its minimum, its noise, and how far it holds."""

import numpy as np

from torchsa.core.statistics import ratio
from torchsa.optim.newton import constants as c
from torchsa.optim.newton.evidence import Round, pooled
from torchsa.optim.newton.quadratic import minimum, whitened
from torchsa.optim.newton.region import Region


class Model:
    """With limits, its gradient is that of an augmented Lagrangian, which is curved across them.

    Attributes:
        pool: The rounds as one.
        plan: The minimum.
        weights: The Lagrangian's factor for the cost and each output.
        units: For each output, a change that is small.
        penalty: The augmented Lagrangian's extra Hessian.
        is_probed: The coordinates that no bound holds for certain.
        frame: Columns that span their moves, in which the metric is the identity.
        noise: One replication's standard deviation of the slope along each column.
        widths: The length of a probe along each.
    """

    def __init__(
        self, rounds: list[Round], metric: np.ndarray, region: Region, sizes: np.ndarray
    ) -> None:
        self.pool = pool = pooled(rounds)
        self.metric, self.region = metric, region
        self.plan = minimum(pool.point, pool.table, metric, region)
        self.weights = np.append(1, self.plan.multipliers)
        jacobian = pool.table[1:, 1:]
        sizes = sizes + np.abs(pool.point)
        # An output without noise is measured against the change that a small move makes in it.
        self.units = np.maximum(self.value_noise()[1:], c.SMALL_MOVE * np.abs(jacobian) @ sizes)
        self._pulls = jacobian.T * ratio(c.PENALTY * np.abs(self.plan.multipliers), self.units)
        self.penalty = self._pulls @ jacobian
        self.slope = self.weights @ pool.table[:, 1:]
        self.is_probed = ~self._firmly_held(rounds[-1].point)
        self.frame = whitened(metric, region.tangent(self.is_probed))
        self.noise = pool.noise(self.functionals(self.frame.T))
        self._to_frame = self.frame.T @ metric
        way = np.abs(self.in_frame(self.plan.point - rounds[-1].point))
        # A step along a column must show in some coordinate, and may dwarf none.
        reach = np.abs(self.frame) / sizes[:, None]
        self.rounding = 1 / (reach / region.precision[:, None]).max(0, initial=0)
        shortest = 1 / (reach / np.sqrt(region.precision)[:, None]).max(0, initial=0)
        longest = c.LONGEST_PROBE / reach.max(0, initial=0)
        self._near = (c.PROBE * self.noise).clip(shortest, longest)
        # How far the noisiest of so many columns strays by chance.
        self._chance = self.noise * np.sqrt(2 * np.log(2 * len(way) + 1) / pool.rows)
        self.widths = np.maximum(self._near, np.minimum(c.LOOKAHEAD * way, longest))
        # A probe that the region has to fold back measures the curvature at some far corner.
        crossed = (np.abs(self.frame) / region.spans(pool.point)[:, None]).max(0, initial=0)
        self.widths = np.minimum(self.widths, c.PROBE_SPAN / crossed)

    def in_frame(self, move: np.ndarray) -> np.ndarray:
        return self._to_frame @ move

    def functionals(self, directions: np.ndarray, is_augmented: bool = True) -> np.ndarray:
        """For each row of `directions`, what turns a flattened table into the slope along it."""
        weights = np.zeros((len(directions), *self.pool.table.shape))
        weights[:, :, 1:] = self.weights[:, None] * directions[:, None]
        if is_augmented:
            weights[:, 1:, 0] = directions @ self._pulls
        return weights.reshape(len(directions), self.pool.table.size)

    def value_noise(self) -> np.ndarray:
        """One replication's standard deviation of the cost and of each output."""
        variances = self.pool.scatter.diagonal().reshape(self.pool.table.shape)[:, 0]
        return np.sqrt(variances / max(self.pool.freedom, 1))

    def is_far(self, point: np.ndarray, other: np.ndarray, probes: float = 1) -> bool:
        """Whether two points are so many probes apart, of the length that the noise asks for."""
        return bool(
            (np.abs(self.in_frame(other - point)) > probes * self._near + self._chance).any()
        )

    def is_long(self, move: np.ndarray) -> bool:
        """Whether a move should be checked. Its errors add up over the columns."""
        return bool(np.linalg.norm(self.in_frame(move) / self._near) > c.UNCHECKED)

    def is_biased_by(self, part: Round) -> bool:
        """Whether carrying a round's gradient over to the minimum may cost more than it adds."""
        distance = np.abs(self.in_frame(part.point - self.plan.point))
        error = distance * np.minimum(
            c.TRANSPORT_ERROR + c.BENDING_ERROR * distance / self._near, 1
        )
        tolerated = c.TOLERATED_BIAS * self._chance
        # A coordinate that is now held has no column, so its move counts against each of them.
        held = (part.point - self.plan.point) * ~self.is_probed
        if not len(error):
            return bool(held.any())
        error = error + c.TRANSPORT_ERROR * np.sqrt(held @ self.metric @ held / len(error))
        bias = error * part.rows / self.pool.rows
        return bool((bias > np.maximum(tolerated, c.CERTAIN * self.rounding)).any())

    def is_noisier_for(self, part: Round) -> bool:
        """Whether the mean gradient would have less noise without a round.

        Noise often grows with the distance from the minimum. This is White's truncation rule,
        for the oldest round alone, so that it cannot pick out rare events.
        """
        pool = self.pool
        if not part.freedom or pool.freedom <= part.freedom:
            return False
        own = np.square(part.noise(self.functionals(self.frame.T))).sum()
        rest = np.square(self.noise).sum() * pool.freedom - own * part.freedom
        worthless = 2 + part.rows / (pool.rows - part.rows)
        return bool(own > c.NOISY * worthless * max(rest, 0) / (pool.freedom - part.freedom))

    def pressure(self) -> tuple[np.ndarray, np.ndarray]:
        """How hard the minimum presses each coordinate on its bound, and the standard error."""
        side = self.region.on_bound(self.plan.point)
        directions = self.region.along_sums(np.eye(len(side)), side == 0).T
        slope = self.slope + self.metric @ (self.plan.point - self.pool.point)
        noise = self.pool.noise(self.functionals(directions))
        return -side * (directions @ slope), noise / self.pool.rows**0.5

    def _firmly_held(self, point: np.ndarray) -> np.ndarray:
        side = self.region.on_bound(self.plan.point)
        if not side.any():
            return side != 0
        pressure, error = self.pressure()
        return (side != 0) & (side == self.region.on_bound(point)) & (pressure > c.CERTAIN * error)
