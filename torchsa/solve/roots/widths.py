"""The size of the approach's cloud, which is also how each variable's unit is found."""

import numpy as np

from torchsa.solve.domain import Domain

# The longest step, in widths, and the widest cloud, in first widths.
_REACH, _WIDEST = 3.0, 1e12


class Widths:
    """The cloud's standard deviation in each variable."""

    def __init__(self, domain: Domain) -> None:
        self.first = domain.scale() / 4
        self._widest = np.minimum(_WIDEST * self.first, (domain.high - domain.low) / 2)
        self.now = np.minimum(self.first, self._widest)
        self._silent_rounds, self._last_step = np.zeros((2, len(self.now)))
        self._last_factor, self._least_factor = 1.0, 0.4

    def scale(self, factors: float | np.ndarray) -> None:
        self.now = np.clip(self.now * factors, 1e-100, self._widest)

    def limit(self, step: np.ndarray) -> np.ndarray:
        """`step`, shortened to where the cloud has seen."""
        return step / max(1.0, float((np.abs(step) / self.now).max()) / _REACH)

    def follow(self, step: np.ndarray, heard: np.ndarray) -> None:
        """Scale all the widths alike, to the step's length, but never into silence."""
        least = 0.5 if heard.mean() >= 0.25 else 0.8
        self.scale(np.clip(np.sqrt(np.mean((step / self.now) ** 2)), least, 1.5))

    def adapt(
        self, step: np.ndarray, heard: np.ndarray, loud: np.ndarray, response: np.ndarray
    ) -> None:
        """Follow the step's length, widen what had no effect, and even out the effects."""
        self._silent_rounds = np.where(heard, 0, self._silent_rounds + 1)
        lengths = np.abs(step) / self.now
        # A step that turns back has bracketed the root, so it does not widen the cloud.
        most = np.where(step * self._last_step >= 0, 4, 0.8)
        self._last_step = step
        factors = np.ones_like(step)
        if loud.any():
            strength = np.maximum(response[loud], 1e-30)
            balance = np.clip((np.median(strength) / strength) ** 0.25, 0.5, 1.5)
            wanted = np.maximum(lengths[loud], np.median(lengths[loud])) / 1.5
            factors[loud] = np.clip(wanted * balance, 1 / 3, most[loud])
        if (faint := ~loud).any():
            factors[faint] = self._faint_factors(lengths[faint], most[faint], faint)
        self.scale(factors)

    def _faint_factors(
        self, lengths: np.ndarray, most: np.ndarray, faint: np.ndarray
    ) -> np.ndarray:
        """Faint variables move as one, or chance would scatter their widths over many decades."""
        silence = self._silent_rounds[faint]
        if (silence > 0).mean() <= 0.4:
            length = np.sqrt(np.mean(lengths**2))
            shared = np.clip(1.2 * length, self._least_factor, min(2, np.median(most)))
        elif self._last_factor < 1:
            # The cloud narrowed faster than its root moved. Go back, and narrow more slowly.
            shared = 1 / self._last_factor
            self._least_factor = min(self._least_factor**0.5, 0.8)
        else:
            shared = 4.0 if (silence > 1).all() else 2.0
        self._last_factor = float(shared)
        # Only a long silence is no chance.
        return np.where(silence >= 3, 4.0, shared)
