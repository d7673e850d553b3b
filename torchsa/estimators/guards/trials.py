"""Replays on one set of random numbers, in which a suspect is tampered with or the parameters move.

They need no graph, and leave the parameters, the buffers and every generator as they were.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from torchsa.core.lines import users_line
from torchsa.core.streams import derive_seed, seeded_globals
from torchsa.core.torch_internals import outside_vmap
from torchsa.simulation.draws import laws
from torchsa.simulation.draws.noise import Method, Noise
from torchsa.simulation.draws.supports import is_discrete
from torchsa.simulation.trace import Drawn, Site, Trace
from torchsa.simulation.watch import jumps
from torchsa.simulation.watch.inspection import Finding, Inspection
from torchsa.simulation.watch.mode import Interceptor, Operation, tensors_in

Distortion = Callable[[Tensor], Tensor]

# A replay has so many rows, or that share of a larger call's, so that a trial costs about a call.
_ROWS, _SHARE = 256, 32
# A replay that makes so many times the operations of the plain one is in a loop that may not end.
_RUNAWAY, _SPARE_OPERATIONS = 4, 200
# A shift that cancels, as that of a stable softmax does, leaves up to so many roundings.
_ROUNDINGS = 100


class Rerun(Protocol):
    def __call__(
        self,
        method: Method,
        rows: Tensor | None,
        interceptor: Interceptor | None = None,
        is_fresh: bool = False,
    ) -> Trace:
        """Run the objective again, on those rows of the state, and leave no trace."""


class Replay:
    """The method and the interceptor of one replay, and then what it showed.

    Attributes:
        readings: The costs, the state, and the laws of the draws that were held.
        values: The same in one vector, laid out as in the plain replay, and NaN where it lacks one.
        drawn: The draws that later replays hold.
        inputs, results, sides: For each visit to a suspect: its real arguments, its results that
            jump, and what tells the side of the jump.
    """

    values: Tensor

    def __init__(
        self,
        trial: "GuardTrial",
        plain: "Replay | None",
        frozen: dict[Finding, list[Tensor]],
        distorted: tuple[Finding, Distortion] | None,
    ) -> None:
        self._trial, self._plain, self._frozen, self._distorted = trial, plain, frozen, distorted
        self.readings: dict[Any, Tensor] = {}
        self.inputs, self.results, self.sides = (
            defaultdict[Finding, list[Tensor]](list) for _ in range(3)
        )
        self.drawn: dict[Any, Tensor] = {}
        self._visits = Counter[Any]()
        self._operations = 0

    def draw(self, site: Site, noise: Noise) -> Drawn:
        """Only a pathwise draw moves. Another's jumps are its method's to account for."""
        value, trial = noise.sample(site.law, site.shape), self._trial
        if site.line not in trial.pathwise or is_discrete(site.law):
            value = self._held(site.line, value)
            for place, tensor in enumerate(laws.defining_tensors(site.law)):
                self.readings[site.line, self._visits[site.line], place] = tensor.clone()
        if distort := self._distortion(Finding("hidden", laws.name_of(site.law), site.line)):
            value = distort(value)
        if site.level is None or site.line not in trial.marked:
            return Drawn(value)
        below = self._held((site.line, "below"), value < site.level.to(value.device))
        return Drawn(value, below=below.to(torch.result_type(value, 1.0)))

    def call(self, operation: Operation) -> tuple[Any, bool]:
        self._operations += 1
        plain, name, args = self._plain, operation.name, operation.args
        if plain and self._operations > _RUNAWAY * plain._operations + _SPARE_OPERATIONS:  # noqa: SLF001
            raise RuntimeError("The replay does not end.")
        suspects = [s for s in self._trial.by_name.get(name, ()) if s.line == operation.line]
        reals = [t for t in operation.inputs() if jumps.is_real(t)] if suspects else []
        suspect, side = suspects[0] if reals else None, None
        if suspect:
            self.inputs[suspect] += [outside_vmap(tensor).clone() for tensor in reals]
            side = _side(operation)
            if suspect.kind == "exit" and (distort := self._distortion(suspect)):
                args = distort(args[0]), *args[1:]
        result = operation.function(*args, **operation.kwargs)
        if operation.facts.draws and name != "gumbel_softmax":
            result.copy_(self._held(name, result))
        if self._distorted and (found := self._distorted[0]).kind in ("draw", "underflow"):
            is_its = operation.facts.draws if found.kind == "draw" else name == found.operation
            if is_its and found.line == users_line():
                result.copy_(self._distorted[1](result))
        if suspect and suspect.kind == "jump":
            for output in jumps.jumping_results(operation, result):
                self._settle(suspect, outside_vmap(output), side)
        return result, False

    def _settle(self, suspect: Finding, output: Tensor, side: Tensor | None) -> None:
        visit = len(self.results[suspect])
        earlier = self._frozen.get(suspect, [])[visit : visit + 1]
        if earlier and earlier[0].shape == output.shape:
            output.copy_(earlier[0])
        elif earlier and not jumps.is_real(output):  # Such as the indices from `nonzero`.
            output.set_(earlier[0].clone())  # type: ignore[call-overload]
        if distort := self._distortion(suspect):
            output.copy_(distort(output))
        self.results[suspect].append(output.clone())
        self.sides[suspect].append(
            self.results[suspect][-1] if side is None else outside_vmap(side)
        )

    def _distortion(self, finding: Finding) -> Distortion | None:
        return self._distorted[1] if self._distorted and self._distorted[0] == finding else None

    def _held(self, place: Any, value: Tensor) -> Tensor:
        """What the plain replay drew at this visit."""
        self._visits[place] += 1
        key = place, self._visits[place]
        if self._plain is None:
            self.drawn[key] = value.clone()
        held = self._plain.drawn.get(key) if self._plain else None
        return held.clone() if held is not None and held.shape == value.shape else value


class GuardTrial:
    """The replays by which the suspects of one inspection are tried.

    Attributes:
        plain: The replay in which nothing is changed, or `None` if it does not repeat itself.
        rounding: For each of its values, about one rounding.
        sources: The tensors that a step moves.
    """

    def __init__(
        self, key: int, trace: Trace, seen: Inspection, suspects: list[Finding], rerun: Rerun
    ) -> None:
        self.key, self._rerun = key, rerun
        self.pathwise = {step.site.line for step in trace.steps if step.drawn.value.requires_grad}
        self.marked = {step.site.line for step in trace.steps if step.drawn.below is not None}
        self.by_name = defaultdict[str, list[Finding]](list)
        for suspect in suspects:
            self.by_name[suspect.operation] += [suspect] * (suspect.kind in ("jump", "exit"))
        self.sources = list(filter(_is_movable, seen.sources.values()))
        self.plain: Replay | None = None
        fewer = max(_ROWS, seen.cells[0] // _SHARE)
        self._rows = torch.arange(fewer, device="cpu") if fewer < seen.cells[0] else None
        plain = self.replay()
        if plain is None and self._rows is not None:  # It may take only the rows that it was given.
            self._rows = None
            plain = self.replay()
        if plain is not None:
            self.plain = plain
            self.rounding = torch.cat([_rounding(part) for part in plain.readings.values()])
            if (again := self.replay()) is None or self._differs(again):
                self.plain = None

    def replay(
        self,
        step: list[Tensor] | None = None,
        frozen: dict[Finding, list[Tensor]] | None = None,
        distorted: tuple[Finding, Distortion] | None = None,
        is_fresh: bool = False,
    ) -> Replay | None:
        """With the sources moved by `step`, and some results `frozen`. `None` if it fails."""
        replay = Replay(self, None if is_fresh else self.plain, frozen or {}, distorted)
        try:
            with _moved(self.sources, step or []), seeded_globals(derive_seed(self.key, is_fresh)):
                trace = self._rerun(replay.draw, self._rows, replay, is_fresh)
        except Exception:  # The model need not be defined there.
            return None
        ends = [trace.costs, *(part.log_prob for part in trace.declared)]
        replay.readings |= enumerate(ends + tensors_in(list(trace.state.values())))
        parts = []
        for key, wanted in (self.plain or replay).readings.items():
            part = replay.readings.get(key)
            is_alike = part is not None and part.shape == wanted.shape
            parts.append(_flat(replay.readings[key]) if is_alike else _flat(wanted) * torch.nan)
        replay.values = torch.cat(parts)
        return replay

    def matters(self, suspect: Finding, is_strict: bool) -> bool:
        """Whether the costs change with what it gives, as they do not if that is only logged.

        If `is_strict`, so does a number that is only multiplied by 0, as it may not be tomorrow.
        """
        replays = []
        for distort in _DISTORTIONS:
            replays.append(replay := self.replay(distorted=(suspect, distort)))
            if replay and self._differs(replay):
                return True
        if is_strict and suspect.kind == "exit":
            replay = self.replay(distorted=(suspect, lambda value: value * torch.nan))
            if replay and replay.readings[0].isnan().any():
                return True
        return not any(replays)

    def is_random(self, suspect: Finding) -> bool:
        """Whether other random numbers give it other arguments."""
        assert self.plain is not None
        other = self.replay(is_fresh=True)
        return other is None or count_changes(self.plain.inputs[suspect], other.inputs[suspect]) > 0

    def _differs(self, replay: Replay) -> bool:
        assert self.plain is not None
        return bool((gap(replay, self.plain) > _ROUNDINGS * self.rounding).any())


def gap(one: Replay, other: Replay) -> Tensor:
    """How far apart their values are, where both are finite."""
    return (one.values - other.values).abs().nan_to_num(0, 0)


def count_changes(before: list[Tensor], after: list[Tensor]) -> int:
    """The entries that differ, over the visits that both made."""
    return sum(
        int(((old != new) & (old == old)).sum()) if old.shape == new.shape else 1
        for old, new in zip(before, after)
    )


def _shifted(by: int) -> Distortion:
    def distort(value: Tensor) -> Tensor:
        if value.dtype is torch.bool:
            return torch.full_like(value, by > 0) if by else ~value
        if not jumps.is_real(value):
            return value + by if by else torch.zeros_like(value)
        return value + (4 * by or -1 / 8) * (value.abs() + abs(by))

    return distort


# A little, which the model is sure to take, and then far up and far down, past any test in Python.
_DISTORTIONS = _shifted(0), _shifted(1), _shifted(-1)


def _side(operation: Operation) -> Tensor | None:
    """Which side of its jumps each entry is on, if the result has a slope and so does not tell."""
    if operation.facts.slope != "own":
        return None
    jump = jumps.describe(operation) if operation.name in jumps.KINDS else None
    if jump is None:
        return operation.function(*operation.args, **operation.kwargs).sign()
    if jump.spacing == torch.inf:
        return jump.margin > 0
    return jump.position.trunc() if operation.name in ("frac", "fmod") else jump.position.floor()


def _flat(tensor: Tensor) -> Tensor:
    tensor = torch.view_as_real(tensor) if tensor.is_complex() else tensor
    return tensor.detach().cpu().double().reshape(-1)


def _rounding(tensor: Tensor) -> Tensor:
    """One that is near 0 may be the difference of numbers as large as the others."""
    size = _flat(tensor).abs().nan_to_num(0, 0)
    return (size + size.mean()) * (torch.finfo(tensor.dtype).eps if jumps.is_real(tensor) else 0)


def _is_movable(tensor: Tensor) -> bool:
    # A sharded parameter may have no memory outside its forward pass.
    is_plain = type(tensor) in (Tensor, nn.Parameter) and tensor.layout is torch.strided
    return is_plain and not tensor.is_meta and tensor.untyped_storage().nbytes() > 0


@contextmanager
def _moved(sources: list[Tensor], step: list[Tensor]) -> Iterator[None]:
    """Rebinding `.data` never writes to the values, so the first run's graph stays valid."""
    originals = [source.data for source in sources[: len(step)]]
    try:
        for source, change in zip(sources, step):
            source.data = source.data + change
        torch.clear_autocast_cache()
        yield
    finally:
        for source, original in zip(sources, originals):
            source.data = original
        torch.clear_autocast_cache()
