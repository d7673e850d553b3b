"""Finding, building and running the program for a step's transcript."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Size, Tensor, nn

from torchsa.core.lines import Line, definition_line
from torchsa.core.torch_internals import is_transformed
from torchsa.simulation.draws import inversion, laws
from torchsa.simulation.run import Run
from torchsa.simulation.scan.chain import Chain, Packing
from torchsa.simulation.scan.program import LoopInputs, LoopProgram, Setting
from torchsa.simulation.scan.replay import GivenNoise, StepReplay
from torchsa.simulation.scan.transcript import Transcript
from torchsa.simulation.scan.variates import LoopNoise
from torchsa.simulation.tape import draws
from torchsa.simulation.tape.graph import CannotCompile
from torchsa.simulation.tape.program import Pass
from torchsa.simulation.tape.recorder import LARGE, largest
from torchsa.simulation.watch.crossings import JumpFlipper, JumpRecorder

# A step with more transcripts than this changes at every call, and would never repay its checks.
_MOST_TRANSCRIPTS = 16
# Each keeps the programs of so many lengths.
_KEPT_LENGTHS = 2
# Results must agree with torch's to this share of their size, but for this share and two rows.
_SAME, _STRAY = 1e-3, 0.02
# By a transcript that has been checked: its programs by length, or why there can be none.
_PROGRAMS: dict[Any, dict[int, LoopProgram] | str] = {}
_BUILT = Counter[Line]()


class Unsuited(Exception):
    """The loop runs uncompiled. The message says why, as a clause."""


def check_setting(run: Run) -> None:
    if run.compiling is None:
        raise Unsuited("this estimator must see every step")
    if is_transformed(own_modes=run.watch is not None):
        raise Unsuited("autocast, a transform or ZerothOrder must see every operation")


class LoopJob:
    """The steps after the first.

    Attributes:
        is_on_cpu: Whether all its tensors are, as the tape needs.
        is_known: Whether a step with this transcript has passed its checks.
    """

    def __init__(
        self,
        run: Run,
        step: Callable[..., Any],
        transcript: Transcript,
        state: list[Tensor],
        steps: int,
    ) -> None:
        assert run.compiling is not None and isinstance(run.noise, LoopNoise)
        self.transcript, self._steps, self._line = transcript, steps, definition_line(step)
        self._run, self._compiling, self._noise = run, run.compiling, run.noise.outer
        self._interceptor = run.watch.interceptor if run.watch else None
        if any(source.site.name in run.compiling.named for source in transcript.sources):
            raise Unsuited("methods= names one of the step's draws")
        self._inputs = inputs = LoopInputs(state, transcript.constants, self._sequences())
        self.is_on_cpu = all(tensor.is_cpu for tensor in inputs.flat())
        self._axes = LoopInputs(
            [self._axis(t, t.shape) for t in inputs.state],
            [self._axis(t, t.shape) for t in inputs.constants],
            [self._axis(t, t.shape[1:]) for t in inputs.sequences],
        )
        shapes = [t.shape for t in (*state, *inputs.constants)] + [
            t.shape[1:] for t in inputs.sequences
        ]
        kinds = [
            (
                shape if axis is None else (shape[:axis], shape[axis + 1 :]),
                t.dtype,
                self.is_on_cpu and _is_large(t),
            )
            for t, shape, axis in zip(inputs.flat(), shapes, self._axes.flat())
        ]
        setting = run.cells[0] == 1, run.cells[1:], torch.get_default_dtype()
        self._form = setting, tuple(transcript.entries), transcript.outputs, tuple(kinds)
        graphs = torch.is_grad_enabled(), *(t.requires_grad for t in inputs.flat())
        self._key = self._line, run.compiling[:2], self._form, graphs
        self.is_replay = run.compiling.is_replay
        if self.is_replay:
            form, self._first = self._compiling.loops.get(run.scans, (None, None))
            self.is_known = form == (self._form, steps)
            return
        if isinstance(known := _PROGRAMS.get(self._key), str):
            raise Unsuited(known)
        self.is_known = known is not None

    def prepare(self, fault: str, state: list[Tensor], costs: Tensor | None) -> None:
        """Check the program against the last state and the costs' sum from torch, and remember."""
        if self.is_known and not fault:
            return
        _BUILT[self._line] += 1
        try:
            if fault:
                raise CannotCompile(fault)
            if _BUILT[self._line] > _MOST_TRANSCRIPTS:
                raise CannotCompile(
                    f"has changed {_MOST_TRANSCRIPTS} times. Keep its shapes fixed, and hold a "
                    "number that changes in a tensor"
                )
            self._compare(program := self._built(), state, costs)
            _PROGRAMS[self._key] = {self._steps: program}
        except Exception as error:
            is_clause = isinstance(error, CannotCompile | Unsuited)
            clause = error if is_clause else f"raises {type(error).__name__} on two rows, {_AS_ONE}"
            _PROGRAMS[self._key] = reason = f"the step {str(clause).removeprefix('the step ')}"
            raise Unsuited(reason) from error

    def program(self) -> LoopProgram:
        if self.is_replay:
            return self._first
        programs = _PROGRAMS[self._key]
        assert not isinstance(programs, str)
        if self._steps not in programs:
            kept = [*programs.items(), (self._steps, self._built())][-_KEPT_LENGTHS:]
            programs = _PROGRAMS[self._key] = dict(kept)
        return programs[self._steps]

    def results(self) -> list[Tensor] | None:
        """The state and the events, or `None` for a replay that must be made in torch."""
        program, interceptor = self.program(), self._interceptor
        if isinstance(interceptor, JumpFlipper) and interceptor.has_ties_at(program.visits):
            return None
        packing, run, (*tables, margins, sizes, ties, faults) = self._tables(program)
        events = zip(program.events, tables[len(self._inputs.state) :])
        if faults.numpy().any() or not all(
            v.isfinite().all() for (kind, _), v in events if kind == "score"
        ):
            raise Unsuited("a Python branch or a check in the step went another way")
        exact = 2 ** np.finfo(run.program.dtype).nmant
        wholes = (t for t, dtype in zip(tables, program.dtypes) if not dtype.is_floating_point)
        if any(largest(table) > exact for table in wholes):
            raise Unsuited("a whole number in its state has grown too large for the tape")
        examples = Size(self._run.cells[1:]).numel()
        if isinstance(interceptor, JumpRecorder):
            self._compiling.loops[self._run.scans] = (self._form, self._steps), program
            margins, sizes, ties = (
                t.view(run.rows * examples, t.shape[1] // examples) for t in (margins, sizes, ties)
            )
            sites = program.columns.sites(margins, sizes, ties) if len(program.columns) else []
            interceptor.add_loop(sites, program.visits, self._steps)
        elif isinstance(interceptor, JumpFlipper):
            cells, entries, targets = interceptor.flips_in_loop(
                program.columns.places, program.visits, self._steps
            )
            rows, sites = cells // examples, cells % examples * len(program.columns) + entries
            found = torch.from_numpy(run.flipped(rows, sites, targets)[0])
            for table, part in zip(tables, found.split([table.shape[1] for table in tables], 1)):
                # A row may have a flip in each example, which changes that one's entries alone.
                items, columns = np.nonzero(part.numpy() != table.numpy()[rows])
                table.numpy()[rows[items], columns] = part.numpy()[items, columns]
        return packing.results(tables)

    def _built(self) -> LoopProgram:
        parts = self.transcript, self._inputs, self._axes, self._compiling, self._run.cells
        try:
            return LoopProgram(Setting(*parts))
        except CannotCompile as error:
            raise Unsuited(f"the step {error}") from error

    def _tables(self, program: LoopProgram) -> tuple[Packing, Pass, tuple[Tensor, ...]]:
        packing, steps = Packing(program, self._inputs, self._axes, self._run.cells), self._steps
        streams = [s.variates for s in self.transcript.sources if s.fixed_law is None]
        ahead = [
            _ahead(s.fixed_law, s.site.shape, s.variates.levels_after(1, steps))
            for s in self.transcript.sources
            if s.fixed_law
        ]
        inputs, table = packing.packed(self.transcript.numbers, self._inputs, ahead)
        seeds, levels, outer = np.zeros(0, np.uint64), None, self._noise
        if streams and outer.is_independent:
            seeds = np.hstack([stream.seeds(1, steps) for stream in streams]).ravel()
        elif streams:
            parts = [
                stream.levels_after(1, steps).movedim(1, 0).reshape(len(table), steps, -1)
                for stream in streams
            ]
            levels = torch.cat(parts, 2).flatten(1).numpy()
        run = Pass(program.program, inputs, table, seeds, levels, outer.row_numbers(len(table)))
        return (
            packing,
            run,
            Chain.apply(program, run, packing, self._in_torch, *self._inputs.flat()),
        )

    def _in_torch(self, inputs: LoopInputs) -> list[Tensor]:
        """The state and the events, from the transcript."""
        transcript, state, events = self.transcript, inputs.state, []
        numbers = torch.tensor(transcript.numbers, dtype=torch.float64, device="cpu")
        levels = [source.variates.levels_after(1, self._steps) for source in transcript.sources]
        for t in range(self._steps):
            row = [sequence[t] for sequence in inputs.sequences]
            replay = StepReplay(self._compiling, self._run.cells, inputs.constants, numbers, row)
            state, each = replay.run(
                transcript, state, GivenNoise(part[t] for part in levels), None
            )
            events.append([event.values for event in each])
        if self.program().has_scores:
            return state + [torch.stack(values) for values in zip(*events)]
        return state + (
            [torch.stack([part for each in events for part in each]).sum(0)] if events[0] else []
        )

    @torch.no_grad()
    def _compare(self, program: LoopProgram, state: list[Tensor], costs: Tensor | None) -> None:
        packing, run, tables = self._tables(program)
        results = packing.results(tables)
        pairs = list(zip(results, state))
        if costs is not None:
            parts = [
                v for (kind, _), v in zip(program.events, results[len(state) :]) if kind == "cost"
            ]
            pairs.append((torch.cat(parts).sum(0) if program.has_scores else parts[0], costs))
        for ours, theirs in ((a.double(), b.double()) for a, b in pairs):
            size = theirs.abs().nan_to_num(0, 0)
            is_far = (ours - theirs).abs() > _SAME * (size + size.mean())
            if is_far.double().mean() > (_STRAY + 2 / max(run.rows, 8)) * program.program.has_jumps:
                raise CannotCompile(f"gives other results on the tape than in torch, {_AS_ONE}")

    def _sequences(self) -> list[Tensor]:
        found = [torch.arange(1, self._steps + 1, device="cpu")]
        for table, dim in self.transcript.tables:
            if table.shape[dim] <= self._steps:
                raise Unsuited("the step indexes a tensor that is shorter than the loop")
            found.append(table.movedim(dim, 0)[1 : self._steps + 1])
        return found

    def _axis(self, tensor: Tensor, shape: Size) -> int | None:
        """Its dimension for the rows. With a single row, every tensor is that row's."""
        rows = self._run.cells[0]
        return (
            shape.index(rows)
            if rows > 1 and rows in shape and not isinstance(tensor, nn.Parameter)
            else None
        )


_AS_ONE = "as one does that has another dimension as long as sim.n"


def _is_large(tensor: Tensor) -> bool:
    return tensor.dtype in (torch.int64, torch.int32) and largest(tensor) >= LARGE


@torch.no_grad()
def _ahead(law: Any, shape: Size, levels: Tensor) -> Tensor:
    standard = draws.standard_law(laws.family(law), list(draws.fixed_tensors(law)))
    return inversion.invert(standard, Size([len(levels), *shape]), lambda _: levels)
