"""The coordinates in which `Newton` moves, which random probes keep whitening."""

import math

import numpy as np
import torch

from torchsa.optim.newton import constants as c
from torchsa.saving.saved_state import Checkpointed


class Metric(Checkpointed):
    """A matrix Q for which QᵀQ follows the inverse Hessian, at a cost that is linear in a network.

    A move is s = Qᵀb. A *probe* is a random b, and its *echo* is a = Q · (the change of gradient
    that s makes, on shared numbers). If QᵀQ is the inverse Hessian, the echo is the probe. So Q
    stretches along each probe and shrinks along each echo, after Li's "Preconditioned stochastic
    gradient descent". It replaces its arrays, and never edits them.

    Attributes:
        scale: Q's diagonal part, in the coordinates' own units.
        shapes: The blocks of coordinates, as matrices. Up to `DENSE` coordinates are one column.
        factors: For each block, Q's factor on its rows and on its columns. That of an axis longer
            than `DENSE` is diagonal, and is kept as a column.
        powers: For each factor's rows, the moving mean of a² + b², as a multiple of b².
        trends: And that of (b² - a²) / power, which is far from 0 while a scale is wrong.
        moments: The moving means of a·b, a·a and b·b, as shares of a·a + b·b.
        lessons: The probes so far.
    """

    checkpointed = ("scale", "shapes", "factors", "powers", "trends", "moments", "lessons")

    def __init__(self, scale: np.ndarray, shapes: list[tuple[int, ...]]) -> None:
        shapes = shapes if len(scale) > c.DENSE else [scale.shape]
        self.scale = scale
        self.shapes = [(math.prod(shape[:1]), math.prod(shape[1:])) for shape in shapes]
        sizes = [size for shape in self.shapes for size in shape]
        self.factors = [
            np.eye(size, dtype="f") if size <= c.DENSE else np.ones((size, 1), "f")
            for size in sizes
        ]
        self.powers = [np.zeros(size) for size in sizes]
        self.trends = [np.zeros(size) for size in sizes]
        self.moments, self.lessons = np.zeros(3), 0

    def whitened(self, gradient: np.ndarray) -> np.ndarray:
        return self._times(gradient * self.scale, is_transposed=False)

    def move(self, whitened: np.ndarray) -> np.ndarray:
        return self._times(whitened, is_transposed=True) * self.scale

    def length_of(self, move: np.ndarray) -> float:
        """That of the whitened vector which gives this move."""

        def solved(q: np.ndarray, block: np.ndarray) -> np.ndarray:
            return block / q if q.shape[1] == 1 else np.linalg.solve(q.T, block)

        parts = zip(self.factors[::2], self.factors[1::2], self._blocks(move / self.scale))
        return math.hypot(*(norm(solved(r, solved(q, block).T).ravel()) for q, r, block in parts))

    def diagonal(self) -> np.ndarray:
        """That of QᵀQ."""
        squares = [np.einsum("ij,ij->" + "ji"[q.shape[1] == 1], q, q) for q in self.factors]
        parts = [np.outer(*pair).ravel() for pair in zip(squares[::2], squares[1::2])]
        return np.concatenate(parts, dtype=float) * self.scale**2

    @property
    def fits(self) -> bool:
        """Whether no scale is still being corrected the same way at every probe."""
        return all(np.abs(trend).max() <= c.MISFIT for trend in self.trends)

    @property
    def likeness(self) -> float:
        """The correlation of echoes with their probes. Noise in the curvature lowers it."""
        ab, aa, bb = self.moments
        return max(ab / math.sqrt(aa * bb), c.LEAST_LIKENESS) if aa * bb else 1.0

    @property
    def safe_gain(self) -> float:
        """Half the share of a Newton step that shrinks one call's gradient most."""
        _, aa, bb = self.moments
        return self.likeness * math.sqrt(bb / aa) / 2 if aa else math.inf

    @property
    def shortfall(self) -> float:
        """About how many times too short the steps are, since the echoes' noise shrinks Q."""
        return min(max(c.CLEAN / self.likeness, 1) ** 2, c.MOST_SHORTFALL)

    @property
    def stretch(self) -> float:
        """How many times longer a probe must be, if its echo's noise does not grow with it."""
        return min(self.likeness**-c.STRETCH_POWER, c.MOST_SHORTFALL)

    @property
    def most_pull(self) -> float:
        """A bound on the share of the distance to the minimum that a whole step undoes, up to 1."""
        ab, _, bb = self.moments
        doubt = 2 * math.sqrt(c.MEMORY / 2 / len(self.scale))  # Two standard errors.
        return min(max(ab / bb, c.LEAST_LIKENESS) + doubt, 1) if bb else 1.0

    @property
    def is_growing(self) -> bool:
        """Whether echoes are still far shorter than their probes."""
        return bool(self.moments[1] <= self.moments[2] / 4)

    def learn(self, echo: np.ndarray, probe: np.ndarray, stretch: float = 1) -> None:
        """Q ← (1 + rate · (bbᵀ - aaᵀ)) · Q.

        As far as echoes are unlike their probes, bbᵀ is only noise, and gives way to its mean.
        That noise also swells aaᵀ, and so shrinks Q. Drawing the echo `stretch` times nearer to its
        probe slows the learning by as much, but weakens the noise by the square.
        """
        unit = max(np.abs(echo).max(), np.abs(probe).max())
        echo, probe = echo / unit, probe / unit
        products = np.array([dot(echo, probe), dot(echo, echo), dot(probe, probe)])
        self.moments = self.moments + c.MEMORY * (products / products[1:].sum() - self.moments)
        likeness = max(0, 2 * self.moments[0] / self.moments[1:].sum())
        echo = echo if stretch == 1 else probe + (echo - probe) / stretch
        self.factors, self.powers, self.trends = [*self.factors], [*self.powers], [*self.trends]
        scales = []
        for at, (a, b) in enumerate(zip(self._blocks(echo), self._blocks(probe))):
            self._learn_factor(2 * at, a, b, likeness)
            if a.shape[1] > 1:
                self._learn_factor(2 * at + 1, a.T, b.T, likeness)
            scales.append(self._rebalance(2 * at) * self._rebalance(2 * at + 1))
        if any(scale != 1 for scale in scales):
            self.scale = self.scale * np.repeat(scales, [math.prod(s) for s in self.shapes])
        self.lessons += 1

    def _learn_factor(self, at: int, a: np.ndarray, b: np.ndarray, likeness: float) -> None:
        q, aa, bb = self.factors[at], np.einsum("ij,ij->i", a, a), np.einsum("ij,ij->i", b, b)
        total = aa + bb + np.finfo(float).tiny
        # In probes, whose length changes, and capped, so that one wild echo is soon forgotten.
        own = bb.mean() + np.finfo(float).tiny
        power = self.powers[at] * own
        power = np.maximum(power + c.MEMORY * (total - power), total / 2)
        error = (bb - aa) / power
        trend = self.trends[at] + c.MEMORY * (error - self.trends[at])
        self.powers[at], self.trends[at] = np.minimum(power / own, c.LOUDEST), trend
        rate = np.where(np.abs(trend) > c.MISFIT, 1, 1 / (1 + self.lessons / c.SCALE_SETTLES))
        growth = c.SCALE / min(*a.shape, 2) * rate * error  # A matrix's two factors share it.
        if q.shape[1] > 1:
            both = (np.hstack([b, a]) / np.sqrt(total.max())).astype("f")
            # The rate is bounded by the largest eigenvalue, from a step of the power iteration.
            top = both @ (both.T @ (both @ both[total.argmax()]))
            settling = c.TURN_SETTLES + c.TURN_SETTLES_EACH * len(q)
            turn = c.TURN / math.sqrt(1 + self.lessons / settling)
            turn *= float(top @ top / np.square(top @ both).sum())
            left = both * np.repeat([likeness * turn, -turn], a.shape[1]).astype("f")
            is_thin = both.shape[1] < len(q)
            q = q + (
                _product(left, _product(both.T, q))
                if is_thin
                else _product(_product(left, both.T), q)
            )
            growth += turn * (1 - likeness) * bb.mean() / total.max()
        q = q * np.exp(growth).astype("f")[:, None]
        if 1 < q.shape[1] <= c.ALIGNED:
            q = np.asarray(np.linalg.qr(q, mode="r"))
            q *= np.copysign(1, q.diagonal())[:, None]
        self.factors[at] = q

    def _rebalance(self, at: int) -> float:
        """Move a factor's size into `scale` before it can leave the range of float32."""
        size = float(np.abs(self.factors[at].diagonal()).max())
        if 1 / c.WIDEST_FACTOR < size < c.WIDEST_FACTOR:
            return 1
        self.factors[at] = self.factors[at] / np.float32(size)
        return size

    def _blocks(self, vector: np.ndarray) -> list[np.ndarray]:
        blocks, start = [], 0
        for rows, columns in self.shapes:
            blocks.append(vector[start : (start := start + rows * columns)].reshape(rows, columns))
        return blocks

    def _times(self, vector: np.ndarray, is_transposed: bool) -> np.ndarray:
        def times(q: np.ndarray, block: np.ndarray) -> np.ndarray:
            return q * block if q.shape[1] == 1 else _product(q.T if is_transposed else q, block)

        unit = np.abs(vector).max() or 1.0
        blocks = self._blocks((vector / unit).astype("f"))
        parts = zip(self.factors[::2], self.factors[1::2], blocks)
        products = [times(right, times(left, block).T).T.ravel() for left, right, block in parts]
        return np.concatenate(products, dtype=float) * unit


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """A large one is left to torch, since NumPy's threads would fight the objective's."""
    if max(left.size, right.size) < c.SMALL_PRODUCT:
        return left @ right
    product = np.empty((len(left), right.shape[1]), "f")
    # Autocast leaves a call with `out=` alone.
    torch.mm(torch.from_numpy(left), torch.from_numpy(right), out=torch.from_numpy(product))
    return product


def dot(one: np.ndarray, other: np.ndarray) -> float:
    """Without BLAS, for the same reason, and so that no sum depends on the count of threads."""
    return float(np.einsum("i,i", one, other))


def norm(vector: np.ndarray) -> float:
    return math.sqrt(dot(vector, vector))
