"""Seeing each torch operation of a run."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsa.core.lines import Line, line_behind
from torchsa.core.torch_internals import is_dynamo_loaded
from torchsa.simulation.noise import Noise
from torchsa.simulation.run import Method
from torchsa.simulation.simulation import Simulation
from torchsa.simulation.trace import Drawn, Site


class Operation(NamedTuple):
    """One call of a torch function.

    Its `name` has no underscores around it. It `is_followed` if the estimator sees to its jump.
    """

    name: str
    function: Callable[..., Any]
    args: Sequence[Any]
    kwargs: dict[str, Any]
    frame: Any
    is_followed: bool = False

    @property
    def line(self) -> Line | None:
        """The user's line that made it, or `None` if it is a library's own work."""
        return line_behind(self.frame, transparent=Simulation.threshold.__code__)

    @property
    def is_in_place(self) -> bool:
        spelling = self.function.__name__
        is_assignment = spelling == "__setitem__" or spelling[3:-2] in _AUGMENTED
        is_method = spelling.endswith("_") and not spelling.endswith("__")
        return is_assignment or is_method or bool(self.kwargs.get("inplace"))

    def inputs(self) -> list[Tensor]:
        return tensors_in([*self.args, *self.kwargs.values()] if self.kwargs else self.args)

    def argument(self, place: int, name: str, default: Any = None) -> Any:
        return self.args[place] if place < len(self.args) else self.kwargs.get(name, default)


_AUGMENTED = frozenset({"add", "sub", "mul", "truediv", "floordiv", "mod", "and", "or", "xor"})


class Observer(Protocol):
    def operation(self, operation: Operation, result: Any) -> None:
        """See an operation and its result."""

    def draw(self, site: Site, drawn: Drawn) -> None:
        """See a draw, whose own operations are not shown."""


class Interceptor(Protocol):
    def call(self, operation: Operation) -> tuple[Any, bool]:
        """Run an operation. Return its result, and whether a jump in it is accounted for."""


class Watch(TorchFunctionMode):
    """Has a run's operations made by an interceptor, and shown to an observer, if it has them."""

    def __init__(self, interceptor: Interceptor | None, observer: Observer | None) -> None:
        super().__init__()
        self.interceptor, self._observer = interceptor, observer
        self._is_paused = False
        # A loop's recorder, which is told of draws by the loop itself.
        self.recorder: Any = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self._is_paused:
            return func(*args, **kwargs)
        name = getattr(func, "__name__", "")
        name = getattr(func.__self__, "__name__", "") if name == "__get__" else name
        operation = Operation(name.strip("_"), func, args, kwargs, sys._getframe(1))
        if self.interceptor:
            result, is_followed = self.interceptor.call(operation)
        else:
            result, is_followed = func(*args, **kwargs), False
        if self._observer:
            self._observer.operation(operation._replace(is_followed=is_followed), result)
        if self.recorder:
            self.recorder.operation(operation, result)
        return result

    @contextmanager
    def watching(self) -> Iterator[None]:
        with ExitStack() as stack:
            if is_dynamo_loaded():
                # A compiled kernel would hide its operations, and recompile for the watch.
                stack.enter_context(torch.compiler.set_stance("force_eager"))
            stack.enter_context(self)
            yield

    @contextmanager
    def lifted(self) -> Iterator[None]:
        """Stop watching for the block. It must be the innermost mode."""
        self.__exit__(None, None, None)
        try:
            yield
        finally:
            self.__enter__()

    def showing(self, method: Method) -> Method:
        """`method`, with its draws shown whole. The code of a user's own class stays in view."""

        def shown(site: Site, noise: Noise) -> Drawn:
            try:
                self._is_paused = site.is_stock
                drawn = method(site, noise)
                self._is_paused = True
                if self._observer:
                    self._observer.draw(site, drawn)
            finally:
                self._is_paused = False
            return drawn

        return shown


def tensors_in(value: Any) -> list[Tensor]:
    """`value` if it is a tensor, or those in its lists and tuples."""
    if isinstance(value, Tensor):
        return [value]
    found: list[Tensor] = []
    for item in value if isinstance(value, (list, tuple)) else ():
        if isinstance(item, Tensor):
            found.append(item)
        elif isinstance(item, (list, tuple)):
            found += tensors_in(item)
    return found
