"""The handle through which an objective gets its randomness."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsa.core.costs import as_baseline, as_early_cost, summed_by_cell
from torchsa.core.lines import users_line
from torchsa.core.streams import derive_seed
from torchsa.core.tensors import as_tensor
from torchsa.simulation import laws
from torchsa.simulation.noise import Noise
from torchsa.simulation.trace import Declared, Drawn, Site, Step, Trace

# A way to differentiate a draw.
Method = Callable[[Site, Noise], Drawn]
# What stands in for `sim.once`: it gets the function that computes the result.
Once = Callable[[Callable[[], Tensor]], Tensor]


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
        cells: tuple[int, ...],
        horizon: int | None,
        state: dict[Any, Any],
        method: Method,
        noise: Noise,
        trace: Trace,
        once: Once | None = None,
        checked_call: int = 0,
    ) -> None:
        self.n = cells[0]
        self.horizon = horizon
        self.state = state
        self._cells, self._checked_call = cells, checked_call
        self._method, self._noise, self._trace, self._once = method, noise, trace, once
        self._draws = 0
        self._streams: dict[str, np.random.Generator] = {}

    @property
    def seed(self) -> int:
        """A 32-bit seed for outside code, equal across runs that share random numbers."""
        return self._outside_seed("seed") % 2**32

    @property
    def rng(self) -> "np.random.Generator":
        """A NumPy generator, equal across runs that share random numbers."""
        return self.stream("")

    def stream(self, name: str) -> "np.random.Generator":
        """A NumPy generator for one source of randomness, independent of the other names.

        With a stream for each source, an extra draw from one leaves the others in step.
        """
        name = str(name)
        if name not in self._streams:
            self._streams[name] = np.random.default_rng(self._outside_seed("stream", name))
        return self._streams[name]

    def sample(
        self,
        dist: Distribution,
        shape: int | Sequence[int] = (),
        *,
        name: str | None = None,
        baseline: Tensor | float | None = None,
    ) -> Tensor:
        """Draw like `dist.sample(shape)`, and let the estimator differentiate the draw.

        Args:
            dist: The distribution.
            shape: The sample shape. The result's first dimension must be `sim.n`, and under
                `batch=B` its second must be B.
            name: A label for the draw, which errors and warnings use.
            baseline: A forecast of the cost still to come, such as a critic's output, that does
                not depend on this draw or later ones. If the draw is differentiated by its score,
                this is subtracted in place of the estimator's own baseline. It gets no gradient.
        """
        site = self._site(dist, shape)
        if not isinstance(name, str | None):
            raise TypeError(f"Invalid name={name!r} in sim.sample. Use a string.")
        site.name = name
        if baseline is not None:
            site.baseline = as_baseline(baseline, self._cells)
        return self._draw(site).value

    def threshold(self, dist: Distribution, level: Tensor | float) -> tuple[Tensor, Tensor]:
        """A draw, and the 0/1 tensor `draw < level`. It marks a jump or a kink in the cost.

        `SmoothedPathwise` differentiates across it. `dist` and `level` broadcast together, and a
        first dimension of `sim.n` is added if they lack one.
        """
        level = as_tensor(level)
        _prepared(dist)  # So that `expand` copies no stale cache.
        size = torch.broadcast_shapes(dist.batch_shape, level.shape)
        has_rows = size[:1] == (self.n,)
        site = self._site(dist.expand(size if has_rows else torch.Size([self.n, *size])), ())
        site.level, site.is_level_by_row = level, has_rows
        draw, _, _, below, _ = self._draw(site)
        if below is None:
            below = (draw < level.to(draw.device)).to(torch.result_type(draw, 1.0))
        return draw, below

    def cost(self, values: Tensor) -> None:
        """Add a cost now, so that later draws get no credit for it. That cuts a score's variance.

        The run's cost is the sum of these and of what the objective returns, which may then be
        `None`. With several outputs, they add to the first.

        Args:
            values: A cost for each replication, and under `batch=` for each example.
        """
        self._trace.is_stackable &= bool(getattr(values, "ndim", 0))  # A scalar is one row.
        self._trace.early_costs.append(as_early_cost(values, self._cells))

    def score(self, log_prob: Tensor) -> None:
        """Declare draws that were made elsewhere in this run, as by a language model's `generate`.

        They are differentiated by their score. Since the time of the draws is unknown, they get
        credit for the whole cost.

        Args:
            log_prob: Their log-probabilities, with a graph, under the law that was really sampled:
                after any temperature or top-k. Dimensions after `sim.n` (and `batch`) are summed.
        """
        self._trace.is_stackable = False
        self._trace.declared.append(Declared(users_line(), summed_by_cell(log_prob, self._cells)))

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

        self._trace.ran_once = True
        return self._once(compute) if self._once else compute()

    def _outside_seed(self, *labels: int | str) -> int:
        self._trace.is_stackable = False
        self._trace.has_outside_streams = True
        return derive_seed(self._noise.key, *labels)

    def _site(self, dist: Distribution, shape: int | Sequence[int]) -> Site:
        law = _prepared(dist)
        size = torch.Size(shape if isinstance(shape, Sequence) else [shape])
        independent = tuple(size + law.batch_shape)
        if independent[: len(self._cells)] != self._cells:
            wanted = "(sim.n, ...)" if len(self._cells) == 1 else "(sim.n, batch, ...)"
            raise ValueError(
                f"sim.sample({type(dist).__name__}, shape={tuple(size)}) gives draws of "
                f"shape {independent}, which must start with {self._cells}. Choose shape so that "
                f"shape + dist.batch_shape is {wanted}."
            )
        place = self._draws + 1, users_line(), self._cells
        return Site(*place, dist, law, size, *laws.survey(law), self._checked_call)

    def _draw(self, site: Site) -> Drawn:
        self._draws = site.order
        self._noise.begin(site)
        drawn = self._method(site, self._noise)
        self._noise.end()
        if drawn.has_terms or (self._checked_call and drawn.value.requires_grad):
            self._trace.steps.append(Step(site, drawn, len(self._trace.early_costs)))
        return drawn


def replication_seeds(sim: Simulation) -> list[int]:
    """A seed for each replication, for a simulator that makes one in a call."""
    return [sim._outside_seed("replication", number) for number in range(sim.n)]


def _prepared(dist: Distribution) -> Distribution:
    if not isinstance(dist, Distribution):
        raise TypeError(
            f"Invalid dist of type {type(dist).__name__}. Pass a torch.distributions object, "
            "or draw with sim.rng."
        )
    return laws.prepared(dist)
