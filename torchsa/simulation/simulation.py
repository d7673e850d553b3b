"""The handle through which an objective gets its randomness."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsa.core.checks import check_count, check_flag
from torchsa.core.costs import as_baseline, as_early_cost, summed_by_cell
from torchsa.core.lines import users_line
from torchsa.core.streams import derive_seed
from torchsa.core.tensors import as_tensor
from torchsa.simulation.draws import laws
from torchsa.simulation.run import Run
from torchsa.simulation.trace import Declared, Drawn, Site


class Simulation:
    """What an objective receives as `sim`. Estimators build it; users only read it.

    Attributes:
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

    def __init__(self, run: Run, horizon: int | None, state: dict[Any, Any]) -> None:
        self.horizon = horizon
        self.state = state
        self._run, self._cells, self._trace = run, run.cells, run.trace
        self._streams: dict[str, np.random.Generator] = {}

    @property
    def n(self) -> int:
        """The replications wanted in this call."""
        self._run.has_read_rows = True
        return self._cells[0]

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
        if name is not None and not isinstance(name, str):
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
        if recorder := self._run.recorder:
            with recorder.muted(is_alone=self._run.watch is None):
                recorder.cost(values)
                self._run.add_cost(as_early_cost(values, self._cells))
        else:
            self._run.add_cost(as_early_cost(values, self._cells))

    def scan(
        self, step: Callable[..., Any], state: Any, length: int, *, compile: bool = False
    ) -> Any:
        """Run `state = step(sim, state, t)` for t = 0, 1, ..., `length` - 1, and return the state.

        The loop's draws have a stream of their own, which is the same compiled or not.

        Args:
            step: It may call `sim.sample` and `sim.cost`. Its `t` is a 0-d tensor.
            state: A tensor, or tensors in tuples and dicts. No step may change their shapes.
            length: The number of steps.
            compile: Whether to run the loop on the tape, forward and backward. If that cannot
                be done, a warning says why, and it runs uncompiled.
        """
        from torchsa.simulation.scan.loop import Loop  # It imports this module.

        if not callable(step):
            raise TypeError(
                f"Invalid step={step!r} in sim.scan. Pass a function of (sim, state, t)."
            )
        length = check_count("length", length, at_least=0)
        return Loop(self, self._run, step, state, length).finish(check_flag("compile", compile))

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
        return self._run.once(compute) if self._run.once else compute()

    def _outside_seed(self, *labels: int | str) -> int:
        self._trace.is_stackable = False
        self._trace.has_outside_streams = True
        return derive_seed(self._run.noise.key, *labels)

    def _site(self, dist: Distribution, shape: int | Sequence[int]) -> Site:
        law = _prepared(dist)
        size = torch.Size(shape if isinstance(shape, (tuple, Sequence)) else [shape])
        independent = (*size, *law.batch_shape)
        if independent[: len(self._cells)] != self._cells:
            wanted = "(sim.n, ...)" if len(self._cells) == 1 else "(sim.n, batch, ...)"
            raise ValueError(
                f"sim.sample({type(dist).__name__}, shape={tuple(size)}) gives draws of "
                f"shape {independent}, which must start with {self._cells}. Choose shape so that "
                f"shape + dist.batch_shape is {wanted}."
            )
        place = self._run.draws + 1, users_line(), self._cells
        return Site(*place, dist, law, size, *laws.survey(law), self._run.checked_call)

    def _draw(self, site: Site) -> Drawn:
        run = self._run
        if recorder := run.recorder:
            with recorder.muted(is_alone=run.watch is None and site.is_stock):
                drawn = run.draw(site)
                recorder.draw(site, drawn, getattr(run.noise, "last", None))
        else:
            drawn = run.draw(site)
        if drawn.has_terms or (run.checked_call and drawn.value.requires_grad):
            run.add_step(site, drawn)
        return drawn


def replication_seeds(sim: Simulation) -> list[int]:
    """A seed for each replication, for a simulator that makes one in a call."""
    return [sim._outside_seed("replication", number) for number in range(sim.n)]  # noqa: SLF001


def _prepared(dist: Distribution) -> Distribution:
    if not isinstance(dist, Distribution):
        raise TypeError(
            f"Invalid dist of type {type(dist).__name__}. Pass a torch.distributions object, "
            "or draw with sim.rng."
        )
    return laws.prepared(dist)
