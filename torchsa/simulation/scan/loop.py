"""Running a loop: step by step, or its first step so and the others on the tape."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsa.core.costs import as_early_cost
from torchsa.core.lines import definition_line
from torchsa.simulation.run import Run
from torchsa.simulation.scan import compiled, purity
from torchsa.simulation.scan.carry import flattened, rebuilt, refuse_change
from torchsa.simulation.scan.compiled import Unsuited
from torchsa.simulation.scan.transcript import Transcriber, Transcript
from torchsa.simulation.scan.variates import LoopNoise
from torchsa.simulation.trace import Drawn
from torchsa.simulation.watch.mode import Watch


class Loop:
    """One call of `sim.scan`."""

    def __init__(
        self, sim: Any, run: Run, step: Callable[..., Any], state: Any, length: int
    ) -> None:
        self._sim, self._run, self._step, self._length = sim, run, step, length
        self._state, self._done = state, 0
        self._tensors: list[Tensor] = []
        self._layout = flattened(state, self._tensors)

    def finish(self, compile: bool) -> Any:
        """The last state."""
        run = self._run
        if run.is_taped:
            for t in torch.arange(self._length, device="cpu").unbind():
                self._advance(t)
            return self._state
        if run.recorder:
            run.recorder.refuse("calls sim.scan")
        outer, joins, run.scans = run.noise, run.joins_costs, run.scans + 1
        seeds = run.compiling is None or run.compiling.follows_jumps
        run.noise = self._noise = LoopNoise(outer, run.scans, seeds)
        run.joins_costs = False
        try:
            if compile and self._length > 1 and not run.recorder:
                self._try_compiled()
            if self._done < self._length:
                for t in torch.arange(self._done, self._length, device="cpu").unbind():
                    self._advance(t)
            self._noise.close()
        finally:
            run.noise, run.joins_costs = outer, None if joins is None else False
        return self._state

    def _advance(self, t: Tensor) -> None:
        if not self._run.is_taped:
            self._noise.begin_step(self._length - self._done)
        self._state, self._tensors = self._step(self._sim, self._state, t), []
        if (layout := flattened(self._state, self._tensors)) != self._layout:
            refuse_change(self._layout, layout, self._done)
        self._done += 1

    def _try_compiled(self) -> None:
        """Go as far as compiled code can. What is left runs step by step."""
        run = self._run
        if not all(tensor.is_cpu for tensor in self._tensors):
            return
        try:
            compiled.check_setting(run)
            transcript = self._recorded_step()
            if transcript.fault:
                raise Unsuited(f"the step {transcript.fault}")
            with self._unwatched():
                job = compiled.LoopJob(run, self._step, transcript, self._tensors, self._length - 1)
                if not job.is_on_cpu:
                    return
                # The guards must see every operation of a checked call.
                is_trusted = job.is_known and not run.checked_call
                if is_trusted and (results := job.results()) is not None:
                    return self._take(job, results)
            if not (is_trusted or job.is_replay):
                self._check(job)
        except Unsuited as error:
            message = f"sim.scan runs uncompiled, since {error}. Pass compile=False to accept that."
            run.trace.notices.append((definition_line(self._step), message))

    def _unwatched(self) -> AbstractContextManager[None]:
        return self._run.watch.lifted() if self._run.watch else nullcontext()

    def _recorded_step(self) -> Transcript:
        run, trace, t = self._run, self._run.trace, torch.tensor(self._done, device="cpu")
        # Slots go by identity, so a tensor that fills two parts of the state must become two.
        self._tensors = [tensor.clone() for tensor in self._tensors]
        self._state = rebuilt(self._state, iter(self._tensors))
        declared, watch = len(trace.declared), run.watch or Watch(None, None)
        recorder = run.recorder = watch.recorder = Transcriber(t, self._tensors, run.cells[0])
        try:
            with nullcontext() if run.watch else watch.watching():
                self._advance(t)
        finally:
            run.recorder = watch.recorder = None
        if len(trace.declared) > declared:
            recorder.refuse("calls sim.score")
        return recorder.finish(self._tensors)

    def _check(self, job: compiled.LoopJob) -> None:
        """Run the other steps, and have the job judged by how they go."""
        before, fault, costs = purity.surroundings(self._step, self._sim.state), "", None
        while self._done < self._length and not fault:
            transcript = self._recorded_step()
            with self._unwatched(), torch.no_grad():
                if transcript.fault or purity.differs(job.transcript, transcript):
                    fault = transcript.fault or (
                        f"does something else at t={self._done - 1} than at t=0, as with a Python "
                        "branch, counter or random number"
                    )
                for values in transcript.costs:
                    costs = as_early_cost(values, self._run.cells) + (0 if costs is None else costs)
        if changed := purity.changes(before, purity.surroundings(self._step, self._sim.state)):
            fault = fault or f"changes {changed[0]!r}, which is outside its state"
        with self._unwatched():
            job.prepare(fault, self._tensors, costs)

    def _take(self, job: compiled.LoopJob, outputs: list[Tensor]) -> None:
        """Put the compiled steps' state, costs and scores where the steps would have."""
        run, count, steps = self._run, len(self._tensors), self._length - 1
        program = job.program()
        self._state, self._done = rebuilt(self._state, iter(outputs[:count])), self._length
        sites = [source.site for source in job.transcript.sources]
        run.draws += steps * len(sites)
        rows = [values.unbind() if program.has_scores else [values] for values in outputs[count:]]
        for row in zip(*rows):
            baseline = None
            for (kind, place), values in zip(program.events, row):
                if kind == "cost":
                    run.add_cost(values, is_own=True)
                elif kind == "baseline":
                    baseline = values
                else:
                    site = sites[place]
                    if site.baseline is not None:
                        site = replace(site, baseline=baseline)
                    run.add_step(site, Drawn(values, log_prob=values))
