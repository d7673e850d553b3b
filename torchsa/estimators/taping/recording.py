"""The one run of an objective from which its tape is made."""

import numpy as np
import torch
from torch import Tensor
from torch import distributions as td

from torchsa.core.tensors import as_tensor
from torchsa.estimators.auto.explanation import ExplanationRow
from torchsa.estimators.methods import pathwise
from torchsa.estimators.methods.weak_derivatives import RULES
from torchsa.simulation.draws import laws
from torchsa.simulation.draws.noise import Noise
from torchsa.simulation.tape import table as ops
from torchsa.simulation.tape.draws import RecordingNoise
from torchsa.simulation.tape.graph import CannotCompile
from torchsa.simulation.tape.recorder import Recorder
from torchsa.simulation.trace import Drawn, Site, Trace

_SUSPECT = ops.HOLD, ops.AT_LEAST, ops.AT_MOST, ops.ROW, ops.CONSTANT_AT, ops.POISSON, ops.BINOMIAL
_UNMOVED = "no parameter moves its law"


class Recording:
    """One run of the objective on two rows, with its draws answered by nodes."""

    def __init__(self, params: list[Tensor], batch: int | None, follows_jumps: bool) -> None:
        self.recorder, self._examples = Recorder(follows_jumps), batch or 1
        self.noise = RecordingNoise(self.recorder)
        self.noise.on_count = self._contrasted if follows_jumps else self._noted
        self.rows: list[ExplanationRow] = []
        self.has_counts = False
        # For each contrast: the nodes of the draw, of its weight and of its other value.
        self.contrasts = [np.zeros((3, self._examples, 0), np.int32)]
        for param in params:
            self.recorder.add_input(param)

    def draw(self, site: Site, noise: Noise) -> Drawn:
        if not site.is_stock:
            raise self.recorder.refuse(f"draws from a {laws.name_of(site.law)} of its own")
        value = noise.rsample(site.law, site.shape)
        if value.requires_grad:
            with self.recorder.paused():  # No guard may ever see this draw in torch.
                pathwise.check_extremes(site)
        how = ("measure_valued", "it is discrete") if site.moves else ("none", _UNMOVED)
        how = ("pathwise", "the draw moves smoothly") if value.requires_grad else how
        self.rows.append(ExplanationRow(site.name or laws.name_of(site.law), site.line, *how))
        return Drawn(value)

    def _noted(self, _: td.Distribution, value: Tensor) -> Tensor:
        self.has_counts = True
        return value

    def _contrasted(self, law: td.Distribution, value: Tensor) -> Tensor:
        recorder = self.recorder
        own = recorder.sites.settable(recorder.read(value).apply(ops.COPY))
        with recorder.taking_noise():
            terms = list(RULES[laws.family(law)](law, value))
        for parameter, factor, plus, minus in terms:
            weight = parameter * as_tensor(factor).detach().to(parameter.dtype)
            weight, other = (weight, plus) if minus is None else (-weight, minus)
            assert other is not None
            parts = own, recorder.read(weight.expand(value.shape)), recorder.read(other)
            self.contrasts.append(np.array([p.ids[0].reshape(self._examples, -1) for p in parts]))
        return recorder.bind(torch.empty_like(value).copy_(value), own)

    def is_transparent(self, is_needed: np.ndarray) -> bool:
        """Whether the needed nodes hold nothing that the guards look for.

        That is no jump but on a margin, no detaching, no extreme, and nothing that has atoms.
        """
        nodes = self.recorder.graph.nodes[: len(is_needed)]
        kinds = nodes[:, 0] % ops.SINGLE
        is_hidden = np.isin(kinds, [op.code for op in ops.TABLE if op.jumps])
        is_hidden[is_hidden] = kinds[nodes[is_hidden, 1]] != ops.MARGIN.code
        return not ((is_hidden | np.isin(kinds, [op.code for op in _SUSPECT])) & is_needed).any()


def refuse_outside(trace: Trace) -> None:
    if trace.has_outside_streams:
        raise CannotCompile("draws from sim.rng, sim.stream or sim.seed")
    if trace.declared or trace.state:
        raise CannotCompile(f"uses {'sim.score' if trace.declared else 'sim.state'}")
