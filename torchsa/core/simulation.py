"""The handle through which an objective gets its randomness."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsa.core.streams import derive_seed, seed_torch, torch_state
from torchsa.core.tensors import as_tensor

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
        # An estimator that treats these calls specially puts its own functions here.
        self._on_threshold: Callable[..., tuple[Tensor, Tensor]] | None = None
        self._on_once: Callable[[Callable[[], Tensor]], Tensor] | None = None
        # Randomness that `sample` did not make is shared only by runs of one size, so replays
        # cannot be stacked. Torch's is noticed only while its state is watched.
        self._is_stackable = True
        self._watched_state: list[Tensor] | None = None
        self._streams: dict[str, np.random.Generator] = {}

    @property
    def seed(self) -> int:
        """A 32-bit seed for outside code, equal across runs that share random numbers."""
        self._is_stackable = False
        return derive_seed(self._key, "seed") % 2**32

    @property
    def rng(self) -> "np.random.Generator":
        """A NumPy generator, equal across runs that share random numbers."""
        return self.stream("")

    def stream(self, name: str) -> "np.random.Generator":
        """A NumPy generator for one source of randomness, independent of the other names.

        With a stream for each source, an extra draw from one leaves the others in step.
        """
        name, self._is_stackable = str(name), False
        if name not in self._streams:
            self._streams[name] = np.random.default_rng(derive_seed(self._key, "stream", name))
        return self._streams[name]

    def sample(self, dist: Distribution, shape: int | Sequence[int] = ()) -> Tensor:
        """Draw like `dist.sample(shape)`, and let the estimator differentiate the draw.

        The result's first dimension must be `sim.n`, and under `batch=B` its second must be B.
        """
        size = torch.Size(shape if isinstance(shape, Sequence) else [shape])
        self._check_draw(dist, size)
        self._draws += 1
        self._notice_torch_draws()
        # A rejection sampler uses a varying count of numbers. Seeding before and after it keeps
        # later draws, and dropout masks, in step between runs.
        seed_torch(derive_seed(self._key, "draw", self._draws))
        value = self._draw(dist, size)
        seed_torch(derive_seed(self._key, "after", self._draws))
        if self._watched_state:
            self._watched_state = torch_state()
        return value

    def threshold(self, dist: Distribution, level: Tensor | float) -> tuple[Tensor, Tensor]:
        """A draw, and the 0/1 tensor `draw < level`. It marks a jump or a kink in the cost.

        `SmoothedPathwise` differentiates across it. `dist` and `level` broadcast together, and a
        first dimension of `sim.n` is added if they lack one.
        """
        self._check_distribution(dist)
        level = as_tensor(level)
        size = torch.broadcast_shapes(dist.batch_shape, level.shape)
        law = dist.expand(size if size[:1] == (self.n,) else torch.Size([self.n, *size]))
        draw = self.sample(law)
        if self._on_threshold:
            return self._on_threshold(law, level.to(draw.device).expand(draw.shape), draw)
        return draw, (draw < level).to(torch.result_type(draw, 1.0))

    def once(self, function: Callable[..., Any], *draws: Tensor) -> Tensor:
        """`function(*draws)`: the costly part of a model, which depends on the draws alone.

        It returns a tensor or an array with `sim.n` rows. `ImportanceReuse` stores the result, and
        never runs the function again for those draws.
        """

        def compute() -> Tensor:
            result = as_tensor(function(*draws))
            if result.shape[:1] != (self.n,):
                raise ValueError(
                    f"The function given to sim.once returned shape {tuple(result.shape)}. Return "
                    f"one row for each of the sim.n={self.n} replications."
                )
            return result

        return self._on_once(compute) if self._on_once else compute()

    def _notice_torch_draws(self) -> None:
        if self._watched_state and not all(map(torch.equal, self._watched_state, torch_state())):
            self._is_stackable = False

    def _check_distribution(self, dist: Distribution) -> None:
        if not isinstance(dist, Distribution):
            raise TypeError(
                f"Invalid dist of type {type(dist).__name__}. Pass a torch.distributions object, "
                "or draw with sim.rng."
            )

    def _check_draw(self, dist: Distribution, size: torch.Size) -> None:
        self._check_distribution(dist)
        independent = tuple(size + dist.batch_shape)
        if independent[: len(self._leading)] != self._leading:
            wanted = "(sim.n, ...)" if len(self._leading) == 1 else "(sim.n, batch, ...)"
            raise ValueError(
                f"sim.sample({type(dist).__name__}, shape={tuple(size)}) gives draws of shape "
                f"{independent}, which must start with {self._leading}. Choose shape so that "
                f"shape + dist.batch_shape is {wanted}."
            )
