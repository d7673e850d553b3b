"""The surrogate of a trace: its costs, plus the score terms, plus the contrast terms.

Every term is zero in value, so the surrogate's mean estimates the objective.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsa.core.costs import as_first_output, stacked_costs
from torchsa.core.devices import moved_like
from torchsa.core.tensors import with_trailing_dims
from torchsa.estimators.baselines import Baseline
from torchsa.estimators.sample import Reading
from torchsa.simulation.trace import Trace


class Score(NamedTuple):
    """Consecutive scored draws that get credit for the same costs, less the same baseline."""

    log_prob: Tensor
    stage: int
    baseline: Tensor | None


class Scores(NamedTuple):
    """A run's scored draws, and the sum of its early costs before each stage but the first."""

    groups: list[Score]
    spent: Tensor | None

    @classmethod
    def of(cls, trace: Trace) -> "Scores":
        # Declared draws may have been made before any of the costs.
        found = [Score(part.log_prob, 0, None) for part in trace.declared]
        for site, drawn, stage in trace.steps:
            if drawn.log_prob is not None:
                found.append(Score(drawn.log_prob, stage, site.baseline))
        groups: list[Score] = []
        for score in (score for score in found if score.log_prob.requires_grad):
            last = groups[-1] if groups else None
            if last and last.stage == score.stage and last.baseline is score.baseline is None:
                score = score._replace(log_prob=groups.pop().log_prob + score.log_prob)
            groups.append(score)
        early = trace.early_costs[: groups[-1].stage] if groups else []
        return cls(groups, stacked_costs(early).cumsum(0) if early else None)

    def ahead(self, costs: Tensor) -> Tensor:
        """The costs still to come at each stage, as `(stages, n, ...)`."""
        if self.spent is None:
            return costs[None]
        return torch.cat([costs[None], costs - as_first_output(self.spent, costs, ndim=1)])


class ContrastTerms(NamedTuple):
    """For each term: its weight, its cell, and where its two costs are.

    `plus` and `minus` index the first run's cells followed by the replays'. The first run has
    `cell_count` cells.
    """

    cell_count: int
    weights: Tensor
    cells: Tensor
    plus: Tensor
    minus: Tensor

    def sides(self, costs: Tensor, replayed: Tensor) -> tuple[Tensor, Tensor]:
        """L⁺ and L⁻, with a row for each term and a column for each output."""
        width = costs.numel() // self.cell_count
        both = torch.cat([costs.detach().reshape(-1, width), replayed.reshape(-1, width)])
        return both.index_select(0, self.plus), both.index_select(0, self.minus)


def with_scores(values: Tensor, scores: Scores, baseline: Baseline, reading: Reading) -> Tensor:
    """`values` plus Σᵢ (Rᵢ - Rᵢ₋₁) · (Gᵢ - bᵢ), which is right to every order of derivative.

    Rᵢ is the likelihood ratio of the draws up to i, which is 1, and Gᵢ the cost that follows draw
    i. A transform of the total does not split by stages, so under one Gᵢ is the whole of it.
    """
    if not scores.groups:
        return values
    is_staged = reading.transform is None
    ahead = scores.ahead(values) if is_staged else values[None]
    usual = baseline(ahead.detach(), reading)
    centred = (ahead if usual is None else ahead - usual).unbind()
    credits = [centred[score.stage if is_staged else 0] for score in scores.groups]
    for at, score in enumerate(scores.groups):
        if score.baseline is not None:
            credits[at] = _less_own_baseline(credits[at], values, score, scores, reading)
    log_probs = torch.stack([score.log_prob.to(values.device) for score in scores.groups])
    ratios = (log_probs - log_probs.detach()).cumsum(0).exp()
    changes = ratios.diff(dim=0, prepend=torch.ones_like(ratios[:1]))
    return values + (with_trailing_dims(changes, values.ndim + 1) * torch.stack(credits)).sum(0)


def _less_own_baseline(
    usual: Tensor, values: Tensor, score: Score, scores: Scores, reading: Reading
) -> Tensor:
    """The credit of a draw with a baseline of its own, which forecasts the first output alone."""
    assert score.baseline is not None
    forecast = moved_like(score.baseline, values)
    if score.stage and scores.spent is not None:
        spent = moved_like(scores.spent[score.stage - 1], values)
        forecast = forecast + (spent if reading.transform is None else spent.detach())
    if reading.transform is not None:
        if reading.shape != forecast.shape[1:]:  # The transform needs the other outputs too.
            return usual
        return values - reading.transform(forecast).detach().to(values).nan_to_num(0, 0, 0)
    if values.ndim == forecast.ndim:
        return values - forecast
    return torch.cat([values[..., :1] - forecast[..., None], usual[..., 1:]], dim=-1)


def with_contrasts(total: Tensor, values: Tensor, replayed: Tensor, terms: ContrastTerms) -> Tensor:
    """`total` plus, in each term's cell, (weight - weight.detach()) · (L⁺ - L⁻)."""
    plus, minus = terms.sides(values, replayed)
    products = moved_like(terms.weights - terms.weights.detach(), plus)[:, None] * (plus - minus)
    return total.reshape(terms.cell_count, -1).index_add(0, terms.cells, products).view_as(values)
