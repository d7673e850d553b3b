"""A watch on the run in torch that checks a tape, for what its values alone may not show."""

from typing import Any

from torch import Tensor

from torchsa.simulation.tape.graph import CannotCompile
from torchsa.simulation.tape.recorder import COUNTING
from torchsa.simulation.watch import jumps, operations
from torchsa.simulation.watch.mode import Operation

_INDEXING = operations.names("getitem setitem index_put")


class RowWitness:
    """Refuses a use of the rows' own numbers but as an index, since every row gets the first's.

    It also keeps autograd from the operations whose slope of 0 torch refuses to take.
    """

    def __init__(self, rows: int) -> None:
        self._rows = rows
        self._numbers: dict[int, Tensor] = {}

    def call(self, operation: Operation) -> tuple[Any, bool]:
        name, result = operation.name, operation.function(*operation.args, **operation.kwargs)
        is_numbered = [id(tensor) in self._numbers for tensor in operation.inputs()]
        if name in COUNTING:
            self._numbers |= {id(result): result} if len(result) == self._rows else {}
        elif name in operations.VIEWS and is_numbered[0]:
            self._numbers[id(result)] = result
        elif any(is_numbered) and name not in _INDEXING and isinstance(result, Tensor):
            raise CannotCompile("treats its replications by their numbers", operation.line)
        return result.detach() if name in jumps.WITHOUT_SLOPE else result, False
