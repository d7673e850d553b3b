"""Reusing past replications through likelihood ratios."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsa.core.checks import check_count
from torchsa.core.costs import check_finite
from torchsa.core.distributions import depends_on_parameters
from torchsa.core.modules import repeated_runs
from torchsa.core.statistics import effective_sample_size
from torchsa.estimators.sample import Sample
from torchsa.estimators.score_function import ScoreFunction
from torchsa.estimators.scores import Scores, refuse_moving_support, reweighted
from torchsa.estimators.simulation import Objective

# A larger ratio could overflow, and means that the window is far too long in any case.
_MAX_LOG_RATIO = 30.0


class ImportanceReuse(ScoreFunction):
    """The score function on the replications of the last `window` calls.

        g = mean over i of ∇[p(ωᵢ; θ) / p(ωᵢ; θᵢ) · (Y(θ, ωᵢ) - b)]

    The objective is replayed on the stored draws, so any chain of dependent draws gets its right
    ratio. Put the costly part in `sim.once`, whose results are stored too. See Liu and Zhou,
    "Simulation optimization by reusing past replications: don't be afraid of dependence".

    Args:
        window: How many calls, the current one included, to use. `None` keeps all, so that time
            and memory grow with the run. A change of `sim.horizon` or `batch` empties it.
        baseline: As for `ScoreFunction`.
        **options: The other options of `ScoreFunction`.

    Examples:
        >>> theta = torch.tensor(1.0, requires_grad=True)
        >>> def cost(sim):
        ...     draw = sim.sample(torch.distributions.Normal(theta, 1.0), (sim.n,))
        ...     return sim.once(torch.square, draw)
        >>> estimator = sa.ImportanceReuse(window=10, replications=3)
        >>> for _ in range(20):
        ...     loss = estimator(cost)
        >>> estimator.evaluations, round(estimator.stats["effective_sample_size"])
        (60, 30)
    """

    checkpointed: tuple[str, ...] = ("_stored",)

    def __init__(self, window: int | None, baseline: str | None = "auto", **options: Any) -> None:
        self.window = None if window is None else check_count("window", window)
        super().__init__(baseline, **options)
        self._stored: dict[str, Any] | None = None

    def simulate(self, objective: Objective) -> Sample:
        call = self._call
        baseline = self._baseline(call.replications)
        fresh = _Recorder(call.batch)
        sim = self._simulation(fresh.draw)
        sim._on_once = fresh.once
        costs = self._watched_run(objective, sim)
        likelihood = fresh.scores.log_likelihood
        self._require_graph(costs, likelihood)
        if likelihood is None:  # Nothing was drawn, so nothing can be reused.
            return Sample(costs)
        if not fresh.ran_once and self.calls == 0 and self.window != 1:
            warnings.warn(
                "ImportanceReuse saves nothing without sim.once: the whole objective runs again "
                "for each stored replication. Put its costly part in sim.once(fn, *draws).",
                UserWarning,
                stacklevel=2,
            )

        columns, sizes = [*fresh.columns, likelihood.detach()], [call.replications]
        log_ratio, replays = likelihood - likelihood.detach(), []
        if earlier := self._earlier(columns):
            old_costs, old_log_ratio = self._replay(objective, earlier["columns"])
            log_ratio, replays = torch.cat([log_ratio, old_log_ratio]), [old_costs]
            columns = [torch.cat(pair) for pair in zip(earlier["columns"], columns)]
            sizes = earlier["sizes"] + sizes
            call.evaluations += 0 if fresh.ran_once else len(old_costs)
        ratio = log_ratio.clamp(max=_MAX_LOG_RATIO).exp()
        call.stats["effective_sample_size"] = effective_sample_size(ratio) / (call.batch or 1)
        layout = [call.horizon, call.batch]
        call.attributes["_stored"] = {"columns": columns, "sizes": sizes, "layout": layout}

        def surrogate(*parts: Tensor) -> Tensor:
            values = torch.cat(parts)
            return reweighted(values, ratio, baseline(values.detach()))

        return Sample(costs, surrogate, replays=replays)

    def _earlier(self, fresh: list[Tensor]) -> dict[str, Any] | None:
        """The stored calls that are still in the window."""
        stored = self._stored
        if (
            not stored
            or self.window == 1
            or stored["layout"] != [self._call.horizon, self._call.batch]
        ):
            return None
        if [c.shape[1:] for c in stored["columns"]] != [c.shape[1:] for c in fresh]:
            raise _changing_draws()
        sizes = stored["sizes"] if self.window is None else stored["sizes"][1 - self.window :]
        columns = [old[-sum(sizes) :].to(new.device) for old, new in zip(stored["columns"], fresh)]
        return {"sizes": sizes, "columns": columns}

    def _replay(self, objective: Objective, columns: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The stored replications' costs and log-ratios under today's parameters."""
        *pending, old_likelihood = columns
        scores = Scores(self._call.batch)

        def next_column(*_: Any) -> Tensor:
            if not pending:
                raise _changing_draws()
            return pending.pop(0).clone()

        def draw(dist: Distribution, shape: torch.Size) -> Tensor:
            value = next_column()
            if value.shape != shape + dist.batch_shape + dist.event_shape:
                raise _changing_draws()
            scores.add(dist, value)
            return value

        sim = self._simulation(draw, stream=1, rows=len(old_likelihood))
        sim._on_once = next_column
        with repeated_runs([]) as buffers:
            costs = self._evaluate(objective, sim)
            buffers.restore()
        check_finite(costs, " in a replay")
        if pending or scores.log_likelihood is None:
            raise _changing_draws()
        return costs, scores.log_likelihood - old_likelihood


class _Recorder:
    """Keeps a run's draws and `sim.once` results, in the order in which it asks for them."""

    def __init__(self, batch: int | None) -> None:
        self.scores = Scores(batch)
        self.columns: list[Tensor] = []
        self.ran_once = False

    def draw(self, dist: Distribution, shape: torch.Size) -> Tensor:
        if depends_on_parameters(dist):
            refuse_moving_support(dist)
        value = dist.sample(shape)
        # Every draw counts: its law may change through the state or the data, with no gradient.
        self.scores.add(dist, value)
        self.columns.append(value.clone())
        return value

    def once(self, compute: Callable[[], Tensor]) -> Tensor:
        result = compute()
        if result.requires_grad:
            raise ValueError(
                "The result of sim.once depends on a parameter, so a stored one would be stale. "
                "Let its function use the draws alone, and add the parameter's part outside it."
            )
        self.columns.append(result.clone())
        self.ran_once = True
        return result


def _changing_draws() -> ValueError:
    return ValueError(
        "ImportanceReuse needs the same count and shapes of draws in every run, but they changed. "
        "Draw a fixed number and mask the rest, or use ScoreFunction."
    )
