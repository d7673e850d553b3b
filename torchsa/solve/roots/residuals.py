"""The running mean of the function's values, which says whether the search is at a root."""

import numpy as np

from torchsa.optim.averaging import weighted_share
from torchsa.solve.roots.approach import Site, why_no_root
from torchsa.solve.roots.trial import Trial

# In standard errors. The iterates' own errors add to the noise, so the test is a lax one.
_FAR = 6.0


class Residuals:
    """Call k weighs about k, so that the way to the root is forgotten."""

    def __init__(self, trial: Trial, site: Site) -> None:
        self._trial, self._noise = trial, site.noise
        self._count = 0
        self._mean, self._square = np.zeros((2, trial.dimension))

    def add(self, values: np.ndarray) -> None:
        first, self._count = self._count + 1, self._count + len(values)
        share = 1 - np.prod(1 - weighted_share(np.arange(first, self._count + 1)))
        self._mean = self._mean + share * (values.mean(axis=0) - self._mean)
        self._square = self._square + share * ((values**2).mean(axis=0) - self._square)
        self._trial.residual = self._mean

    @property
    def near_zero(self) -> bool:
        variance = np.maximum(self._square - self._mean**2, self._noise**2 / 2)
        return bool((self._count * self._mean**2 <= _FAR**2 * variance).all())

    def conclude(self) -> None:
        """Fail the trial if the mean is not zero."""
        if not self.near_zero:
            self._trial.failure = why_no_root(self._trial)
