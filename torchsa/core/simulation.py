"""The handle through which an objective gets its randomness."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsa.core.streams import derive_seed, seed_torch

Draw = Callable[[Distribution, torch.Size], Tensor]


class Simulation:
    """What an objective receives as `sim`. Estimators build it; users only read it.

    Attributes:
        n: The replications wanted in this call.
        horizon: The run length from the estimator's `horizon` schedule, or `None`.
        state: A dict that carries a running system from one call to the next. It is
            checkpointed and detached, and each perturbed arm has its own.

    Examples:
        >>> theta = torch.tensor(2.0, requires_grad=True)
        >>> def objective(sim):
        ...     noise = sim.sample(torch.distributions.Normal(0.0, 1.0), (sim.n,))
        ...     return (theta - noise) ** 2
        >>> sa.Pathwise(replications=8)(objective).shape
        torch.Size([])
    """

    def __init__(
        self,
        *,
        n: int,
        key: int,
        draw: Draw,
        horizon: int | None,
        batch: int | None,
        state: dict[Any, Any],
    ) -> None:
        self.n = n
        self.horizon = horizon
        self.state = state
        self._key = key
        self._draw = draw
        self._leading = (n,) if batch is None else (n, batch)
        self._draws = 0
        self._streams: dict[str, np.random.Generator] = {}

    @property
    def seed(self) -> int:
        """A 32-bit seed for outside code, equal across runs that share random numbers."""
        return derive_seed(self._key, "seed") % 2**32

    @property
    def rng(self) -> np.random.Generator:
        """A NumPy generator, equal across runs that share random numbers."""
        return self.stream("")

    def stream(self, name: str) -> np.random.Generator:
        """A NumPy generator for one source of randomness, independent of the other names.

        With a stream for each source, an extra draw from one leaves the others in step.
        """
        name = str(name)
        if name not in self._streams:
            self._streams[name] = np.random.default_rng(derive_seed(self._key, "stream", name))
        return self._streams[name]

    def sample(self, dist: Distribution, shape: int | Sequence[int] = ()) -> Tensor:
        """Draw like `dist.sample(shape)`, and let the estimator differentiate the draw.

        The result's first dimension must be `sim.n`, and under `batch=B` its second must be B.
        """
        size = torch.Size([shape] if isinstance(shape, int) else shape)
        self._check_draw(dist, size)
        self._draws += 1
        # A rejection sampler uses a varying count of numbers. Seeding before and after it keeps
        # later draws, and dropout masks, in step between runs.
        seed_torch(derive_seed(self._key, "draw", self._draws))
        value = self._draw(dist, size)
        seed_torch(derive_seed(self._key, "after", self._draws))
        return value

    def _check_draw(self, dist: Distribution, size: torch.Size) -> None:
        if not isinstance(dist, Distribution):
            raise TypeError(
                f"Invalid dist of type {type(dist).__name__}. Pass a torch.distributions object, "
                "or draw with sim.rng."
            )
        independent = tuple(size + dist.batch_shape)
        if independent[: len(self._leading)] != self._leading:
            wanted = "(sim.n, ...)" if len(self._leading) == 1 else "(sim.n, batch, ...)"
            raise ValueError(
                f"sim.sample({type(dist).__name__}, shape={tuple(size)}) gives draws of shape "
                f"{independent}, which must start with {self._leading}. Choose shape so that "
                f"shape + dist.batch_shape is {wanted}."
            )
