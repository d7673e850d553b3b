"""Seeing each torch operation of a run."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsa.core.lines import Line, line_behind, users_frame
from torchsa.core.torch_internals import is_dynamo_loaded
from torchsa.simulation.draws.noise import Method, Noise
from torchsa.simulation.trace import Drawn, Site
from torchsa.simulation.watch.operations import TABLE, UNKNOWN, Facts

# What a run did where: a name, a file, a line's number, and whether a gradient was at stake.
Place = tuple[str, str, int, bool]


class Operation(NamedTuple):
    """One call of a torch function, in one spelling.

    Its `name` has no underscores around it, and no overload's name after it. The leading arguments
    that the table names are in `args`. It `is_followed` if the estimator sees to its jump.
    """

    name: str
    function: Callable[..., Any]
    args: Sequence[Any]
    kwargs: dict[str, Any]
    frame: Any
    is_followed: bool = False

    @property
    def line(self) -> Line | None:
        """The user's line that made it, or `None` if it is a check or a library's own work."""
        return line_behind(self.frame, self.name, transparent="Simulation.threshold")

    @property
    def facts(self) -> Facts:
        return TABLE.get(self.name, UNKNOWN)

    @property
    def is_in_place(self) -> bool:
        spelling = self.function.__name__.partition(".")[0]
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
    """Has a run's operations made by an interceptor, and shown to an observer, if it has them.

    It adds their places to `places`, which reads no tensor's values.
    """

    def __init__(
        self,
        interceptor: Interceptor | None,
        observer: Observer | None,
        places: set[Place] | None = None,
    ) -> None:
        super().__init__()
        self.interceptor, self._observer, self._places = interceptor, observer, places
        self._is_paused = False
        # A loop's recorder, which is told of draws by the loop itself.
        self.recorder: Any = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self._is_paused:
            return func(*args, **kwargs)
        name = getattr(func, "__name__", "")
        name = getattr(func.__self__, "__name__", "") if name == "__get__" else name
        name, frame = name.partition(".")[0].strip("_"), sys._getframe(1)
        if kwargs:
            args, kwargs = _by_place(name, args, kwargs)
        operation = Operation(name, func, args, kwargs, frame)
        if self._places is not None and (user := users_frame(frame)):
            is_tracked = bool(args) and isinstance(args[0], Tensor) and args[0].requires_grad
            self._places.add((name, user.f_code.co_filename, user.f_lineno, is_tracked))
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
            if self._places is not None:
                self._places.add(("sample", *site.line, site.moves and torch.is_grad_enabled()))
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


def _by_place(name: str, args: Any, kwargs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The same arguments, with the leading keywords in their places."""
    for keyword in TABLE.get(name, UNKNOWN).keywords[len(args) :]:
        keyword = "self" if keyword == "input" and "self" in kwargs else keyword  # As aten has it.
        if keyword not in kwargs:
            break
        kwargs = dict(kwargs)
        args = *args, kwargs.pop(keyword)
    return args, kwargs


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
