"""Finding, building and calling the program for a recorded step."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchsa.core.inductor import Signature
from torchsa.core.lines import Line, definition_line
from torchsa.core.torch_internals import is_transformed
from torchsa.simulation.run import Run
from torchsa.simulation.scan import rejection
from torchsa.simulation.scan.chain import Chain
from torchsa.simulation.scan.program import Inputs, Program
from torchsa.simulation.scan.replay import CannotCompile
from torchsa.simulation.scan.tape import Tape

# A step that needs more programs than this changes at every call, and would never repay them.
_MOST_PROGRAMS = 16
# By key: the programs, each for some counts of replications, or why there can be none.
_PROGRAMS: dict[Any, list[Program] | str] = {}
_BUILT = Counter[Line]()


def check_setting(run: Run) -> None:
    if run.compiling is None:
        raise CannotCompile("this estimator must see every step")
    if is_transformed(own_modes=run.watch is not None):
        raise CannotCompile("autocast, a transform or ZerothOrder must see every operation")


class Job:
    """The steps after the first.

    Attributes:
        program: The code for them, if it has been built.
    """

    def __init__(
        self, run: Run, step: Callable[..., Any], tape: Tape, state: list[Tensor], steps: int
    ) -> None:
        assert run.compiling is not None
        self.tape, self._steps, self._line = tape, steps, definition_line(step)
        self._compiling, self._cells = run.compiling, run.cells
        if any(source.site.name in run.compiling.named for source in tape.sources):
            raise CannotCompile("methods= names one of the step's draws")
        self._inputs = Inputs(state, tape.constants, self._sequences())
        self._signatures = Inputs(
            [self._signature(tensor) for tensor in state],
            [self._signature(tensor) for tensor in tape.constants],
            [self._signature(tensor, 1) for tensor in self._inputs.sequences],
        )
        setting = *run.compiling[:2], run.cells[0] == 1, run.cells[1:], torch.get_default_dtype()
        record = tuple(tape.entries), tape.outputs, tuple(self._signatures.flat())
        self._key = self._line, setting, record
        known = _PROGRAMS.get(self._key, [])
        if isinstance(known, str):
            raise CannotCompile(known)
        self.program = next((one for one in known if one.allows(run.cells[0])), None)

    def prepare(self, fault: str) -> None:
        """Build the program for later calls, unless the step has a fault. Either is remembered."""
        try:
            if fault:
                raise CannotCompile(f"the step {fault}")
            if self.program is None:
                known = _PROGRAMS.get(self._key, [])
                _PROGRAMS[self._key] = [*known, self._built()]
        except CannotCompile as error:
            _PROGRAMS[self._key] = str(error)
            raise

    def outputs(self) -> list[Tensor]:
        """If a check fails, the uncompiled loop will raise the error that belongs to it."""
        assert self.program is not None
        numbers = torch.tensor(self.tape.numbers, dtype=torch.float64, device="cpu")
        sizes = self._cells[0], self._steps
        try:
            *outputs, holds = Chain.apply(self.program, *sizes, numbers, *self._inputs.flat())
        except (RuntimeError, IndexError, AssertionError) as error:
            raise CannotCompile(f"its code raised {_first_line(error)}") from error
        events = zip(self.program.events, outputs[len(self._inputs.state) :])
        if not holds or not all(v.isfinite().all() for (kind, _), v in events if kind == "score"):
            raise CannotCompile("a Python branch or a check in the step went another way")
        return outputs

    def _built(self) -> Program:
        _BUILT[self._line] += 1
        if _BUILT[self._line] > _MOST_PROGRAMS:
            raise CannotCompile(
                f"the step has been compiled {_MOST_PROGRAMS} times. Keep its shapes fixed, and "
                "hold a number that changes in a tensor"
            )
        try:
            return Program(self.tape, self._signatures, self._compiling, self._cells)
        except CannotCompile:
            raise
        except Exception as error:
            if "C++ compiler" in str(error):
                raise CannotCompile("torch found no C++ compiler") from error
            raise CannotCompile(f"the step cannot be traced: {_first_line(error)}") from error

    def _sequences(self) -> list[Tensor]:
        steps, found = self._steps, []
        for table, dim in self.tape.tables:
            if table.shape[dim] <= steps:
                raise CannotCompile("the step indexes a tensor that is shorter than the loop")
            found.append(table.movedim(dim, 0)[1 : steps + 1])
        for _, variates, law in self.tape.sources:
            values = variates.remaining(steps)
            found.append(values if law is None else rejection.standard_draws(law, values))
        return found

    def _signature(self, tensor: Tensor, skipped: int = 0) -> Signature:
        rows = 0 if isinstance(tensor, nn.Parameter) or self._cells[0] == 1 else self._cells[0]
        shape = tuple([None if size == rows > 0 else size for size in tensor.shape[skipped:]])
        has_graph = tensor.requires_grad and torch.is_grad_enabled()
        return Signature(shape, tensor.dtype, tensor.device, has_graph)


def _first_line(error: Exception) -> str:
    return f"{type(error).__name__}({str(error).strip().partition(chr(10))[0][:200]!r})"
