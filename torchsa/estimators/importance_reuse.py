"""Reusing past replications through likelihood ratios."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsa.core.checks import check_count
from torchsa.core.costs import check_finite
from torchsa.core.lines import definition_line
from torchsa.core.modules import repeated_runs
from torchsa.core.statistics import effective_sample_size
from torchsa.core.tensors import with_trailing_dims
from torchsa.estimators.call import Objective
from torchsa.estimators.methods import score
from torchsa.estimators.sample import Reading, Sample, TracedSample
from torchsa.estimators.score_function import ScoreFunction
from torchsa.estimators.simulation import CountSchedule
from torchsa.estimators.traced import refuse_declared
from torchsa.simulation.draws import laws
from torchsa.simulation.draws.noise import Noise
from torchsa.simulation.draws.sampling import independent_groups
from torchsa.simulation.draws.supports import is_discrete
from torchsa.simulation.trace import Drawn, Site, Trace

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
        replications, horizon, seed, sampling, check: As for `SimulationEstimator`.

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

    def __init__(
        self,
        window: int | None,
        baseline: str | None = "auto",
        *,
        replications: CountSchedule = 1,
        horizon: CountSchedule | None = None,
        seed: int | None = None,
        sampling: str = "independent",
        check: bool = True,
    ) -> None:
        self.window = None if window is None else check_count("window", window)
        super().__init__(
            baseline,
            replications=replications,
            horizon=horizon,
            seed=seed,
            sampling=sampling,
            check=check,
        )
        self._stored: dict[str, Any] | None = None

    def simulate(self, objective: Objective) -> Sample:
        call, fresh = self._call, _Recorder()
        if call.is_paired:
            raise ValueError(
                "ImportanceReuse mixes each call with earlier ones, so its calls cannot be "
                "compared or averaged here. Use Auto or ScoreFunction."
            )
        trace = self._run(objective, fresh.draw, self._noise(), once=fresh.once)
        check_finite(trace.costs)
        refuse_declared(self, trace)  # Their values could not be replayed.
        self._require_graph(trace)
        if (likelihood := _log_likelihood(trace)) is None:  # Nothing was drawn, to be reused.
            return Sample(trace.costs)
        if not trace.ran_once and self.calls == 0 and self.window != 1:
            self._review.warn(
                definition_line(objective),
                "ImportanceReuse saves nothing without sim.once: the whole objective runs again "
                "for each stored replication. Put its costly part in sim.once(fn, *draws).",
            )

        columns, sizes = [*fresh.columns, likelihood.detach()], [call.replications]
        log_ratio, replays = likelihood - likelihood.detach(), []
        if earlier := self._earlier(columns):
            old_costs, old_log_ratio = self._replay(objective, earlier["columns"])
            log_ratio, replays = torch.cat([log_ratio, old_log_ratio]), [old_costs]
            columns = [torch.cat(pair) for pair in zip(earlier["columns"], columns)]
            sizes = earlier["sizes"] + sizes
            call.evaluations += 0 if trace.ran_once else len(old_costs)
        ratio = log_ratio.clamp(max=_MAX_LOG_RATIO).exp()
        call.stats["effective_sample_size"] = effective_sample_size(ratio) / (call.batch or 1)
        layout = [call.horizon, call.batch]
        call.attributes["_stored"] = {"columns": columns, "sizes": sizes, "layout": layout}
        baseline = self._baseline(torch.cat([trace.costs, *replays]).detach()[None])

        def surrogate(reading: Reading, *parts: Tensor) -> Tensor:
            # The ratios' mean is 1 at any θ, so the baseline adds no bias.
            values = torch.cat(parts)
            usual = baseline(values.detach()[None], reading)
            excess = with_trailing_dims(ratio.to(values.device), values.ndim) - 1
            return values + excess * (values if usual is None else values - usual[0])

        return TracedSample(trace.costs, surrogate, replays=replays)

    def _groups(self) -> Tensor | None:
        *earlier, newest = self._call.attributes["_stored"]["sizes"]
        groups: list[Tensor] = []
        for size in (newest, *earlier):
            if (own := independent_groups(self.sampling, size, self._blocks())) is None:
                return None
            groups.append(own + (groups[-1][-1] + 1 if groups else 0))
        return torch.cat(groups)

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
        call = self._call

        def next_column(*_: Any) -> Tensor:
            if not pending:
                raise _changing_draws()
            return pending.pop(0).clone()

        def draw(site: Site, noise: Noise) -> Drawn:
            value, law = next_column(), site.law
            if value.shape != site.shape + law.batch_shape + law.event_shape:
                raise _changing_draws()
            return Drawn(value.clone(), score.log_likelihood(site, *_scored(site, value)))

        rows = torch.arange(len(old_likelihood), device="cpu") % call.replications
        with repeated_runs([]) as buffers:
            trace = call.run(
                objective, draw, Noise(call.stream_key(1)), rows=rows, once=next_column
            )
            buffers.restore()
        check_finite(trace.costs, " in a replay")
        if pending or (likelihood := _log_likelihood(trace)) is None:
            raise _changing_draws()
        return trace.costs, likelihood - old_likelihood


class _Recorder:
    """Keeps a run's draws and `sim.once` results, in the order in which it asks for them."""

    def __init__(self) -> None:
        self.columns: list[Tensor] = []

    def draw(self, site: Site, noise: Noise) -> Drawn:
        law = site.law
        if site.baseline is not None:
            raise site.refusal(
                "ImportanceReuse cannot honour baseline= in sim.sample, since it keeps one "
                "likelihood for a whole replication. Use ScoreFunction."
            )
        value = noise.sample(law, site.shape)
        drawn = score.scored(site, *_scored(site, value), moves=site.moves)
        if drawn.log_prob is None:
            # Every draw counts: its law may change through the state or the data, with no gradient.
            drawn = Drawn(value, score.log_likelihood(site, *_scored(site, value)))
        if drawn.log_prob is None:
            raise site.refusal(
                f"ImportanceReuse needs the log_prob of every draw, and {laws.name_of(law)} has "
                "none. Write one, or use ScoreFunction."
            )
        self.columns.append(value)
        return drawn._replace(value=value.clone())

    def once(self, compute: Callable[[], Tensor]) -> Tensor:
        result = compute()
        if result.requires_grad:
            raise ValueError(
                "The result of sim.once depends on a parameter, so a stored one would be stale. "
                "Let its function use the draws alone, and add the parameter's part outside it."
            )
        self.columns.append(result.clone())
        return result


def _scored(site: Site, value: Tensor) -> tuple[Distribution, Tensor]:
    """The law and the draw that give a stored value's likelihood. A count has no density."""
    law = site.law
    if not is_discrete(law):
        return law, value
    is_rounded = False
    while (base := laws.base_of(law)) is not None:
        transforms = getattr(law, "transforms", [])
        if laws.survey(transforms)[0]:
            raise site.refusal(
                "ImportanceReuse cannot reuse a discrete draw whose support moves with a "
                f"parameter. Draw from {laws.name_of(law)} itself, and transform the draw."
            )
        for transform in reversed(transforms):
            value, is_rounded = transform.inv(value), True
        law = base
    return law, value.round() if is_rounded else value


def _log_likelihood(trace: Trace) -> Tensor | None:
    found = [step.drawn.log_prob for step in trace.steps if step.drawn.log_prob is not None]
    return sum(found[1:], found[0]) if found else None


def _changing_draws() -> ValueError:
    return ValueError(
        "ImportanceReuse needs the same count and shapes of draws in every run, but they changed. "
        "Draw a fixed number and mask the rest, or use ScoreFunction."
    )
