"""Which method each draw gets."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import distributions as td

from torchsa.core.checks import check_choice
from torchsa.core.streams import derive_seed, seeded_torch
from torchsa.estimators.auto.explanation import ExplanationRow
from torchsa.estimators.methods import edges, enumeration, measure_valued, pathwise, score
from torchsa.estimators.methods.weak_derivatives import RULES
from torchsa.simulation.draws import laws
from torchsa.simulation.draws.noise import Noise
from torchsa.simulation.draws.supports import is_discrete
from torchsa.simulation.trace import Drawn, Site, Trace

METHODS = {
    "pathwise": pathwise.draw,
    "score": score.draw,
    "measure_valued": measure_valued.draw,
    "enumerate": enumeration.draw,
}


def checked_methods(methods: Any) -> dict[str, str]:
    if not isinstance(methods, Mapping | None) or not all(
        isinstance(n, str) for n in methods or ()
    ):
        raise TypeError(
            f"Invalid methods={methods!r}. Use a dict from the names given to sim.sample to "
            "methods, such as {'demand': 'score'}."
        )
    return {
        name: check_choice(f"methods[{name!r}]", method, tuple(METHODS))
        for name, method in (methods or {}).items()
    }


class Choice:
    """The method of one run.

    A draw with a path is pathwise. Replays leave a discrete draw far less variance than its score
    does, but only if all the run's discrete draws get them. So each is also scored, and `settle`
    keeps the replays if they all fit the allowance, and else the scores. A score is blind at the
    edge of a parameter's range, so entries there are replayed in any case.

    Attributes:
        rows: What was done at each draw.
        names: The names of the draws.
        has_edges: Whether `settle` added replays, which may exceed the allowance.
    """

    def __init__(self, methods: dict[str, str], allowance: int) -> None:
        self.rows: list[ExplanationRow] = []
        self.names: set[str] = set()
        self._methods, self._allowance = methods, allowance
        self._wanted, self.has_edges = 0, False
        # By their order, the draws with entries at an edge, and their rows.
        self._edges: dict[int, tuple[edges.Edge, int]] = {}
        # By their order, the rows of the draws that have both replays and a score.
        self._undecided: dict[int, int] = {}

    def __call__(self, site: Site, noise: Noise) -> Drawn:
        method, why = self._pick(site)
        edge = None if method == "pathwise" or site.name in self._methods else edges.find(site)
        drawn = METHODS[method](site, noise)
        if edge:
            self._edges[site.order] = edge(drawn.value), len(self.rows)
        if site.name is not None:
            self.names.add(site.name)
        if drawn.contrasts and site.name not in self._methods:
            self._undecided[site.order] = len(self.rows)
            law = laws.ungrouped(site.law)
            drawn = drawn._replace(log_prob=score.log_likelihood(site, law, drawn.value.clone()))
        if not (drawn.has_terms or drawn.value.requires_grad):
            method, why = "none", "no parameter moves its law"
        replays = sum(contrast.replays for contrast in drawn.contrasts)
        self.rows.append(
            ExplanationRow(site.name or laws.name_of(site.law), site.line, method, why, 1, replays)
        )
        return drawn

    def settle(self, trace: Trace, key: int) -> None:
        """Leave each discrete draw with its replays or with its score."""
        fits = self._wanted <= self._allowance
        for place, step in enumerate(trace.steps):
            if step.site.order in self._undecided:
                drawn = step.drawn._replace(**{"log_prob": None} if fits else {"contrasts": ()})
                trace.steps[place] = step._replace(drawn=drawn)
                if not fits:
                    at = self._undecided[step.site.order]
                    self.rows[at] = ExplanationRow(
                        self.rows[at].site, self.rows[at].line, *_TOO_MANY
                    )
        if self._edges and not fits and edges.any_moves([e for e, _ in self._edges.values()]):
            self.has_edges = True
            with seeded_torch(derive_seed(key, "edges")):
                self._replay_edges(trace)
        edges.rule_out(trace)

    def _replay_edges(self, trace: Trace) -> None:
        for place, step in enumerate(trace.steps):
            if step.site.order in self._edges:
                edge, at = self._edges[step.site.order]
                trace.steps[place] = step._replace(drawn=edge.drawn(step.drawn))
                self.rows[at] = self.rows[at]._replace(
                    why="but replayed where a value has no chance"
                )

    def _pick(self, site: Site) -> tuple[str, str]:
        law = laws.ungrouped(site.law)
        if site.name in self._methods:
            return self._methods[site.name], "named in methods"
        if laws.has_pathwise_derivative(law):
            return "pathwise", "the draw moves smoothly"
        if (site.is_stock and not site.moves) or not is_discrete(law):
            return "score", "its law has no pathwise derivative"
        is_choice = isinstance(law, td.Categorical | td.OneHotCategorical)
        has_rule = laws.family(law) in RULES and not is_choice
        values = 2 if has_rule else enumeration.count_values(law)
        if values is None:
            return "score", "its law has no weak derivative"
        entries = torch.Size((site.shape + law.batch_shape)[len(site.cells) :]).numel()
        self._wanted += entries * (values - 1)
        if self._wanted > self._allowance:
            return _TOO_MANY
        return "measure_valued" if has_rule else "enumerate", "it is discrete, with few entries"


_TOO_MANY = "score", "too many discrete entries to replay"
