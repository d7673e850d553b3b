"""A warning for operations at which autograd silently loses a jump."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsa.core.simulation import Simulation

_COMPARISONS = "lt le gt ge eq ne less less_equal greater greater_equal not_equal heaviside"
_SELECTIONS = "argmax argmin argsort bucketize searchsorted sign sgn signbit bernoulli poisson"
_ROUNDINGS = "round floor ceil trunc fix frac floor_divide floordiv remainder fmod mod"
_EXITS = "item tolist float int long bool"
_SUSPECTS = frozenset(f"{_COMPARISONS} {_SELECTIONS} {_ROUNDINGS} {_EXITS}".split())


class _JumpFinder(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.found: dict[tuple[str, int], str] = {}

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if not torch.compiler.is_compiling() and _loses_gradient(func, args, result):
            caller = sys._getframe(1)
            if caller.f_code.co_name in ("wrapped", "handle_torch_function"):
                while caller.f_back and caller.f_globals["__name__"] in _OPERATOR_MODULES:
                    caller = caller.f_back
            if caller.f_code is Simulation.threshold.__code__ and caller.f_back:
                caller = caller.f_back
            # Distributions compare their arguments too, but only to validate them.
            if caller.f_globals.get("__name__", "").split(".")[0] not in ("torch", "torchsa"):
                self.found[caller.f_code.co_filename, caller.f_lineno] = func.__name__
        return result


_OPERATOR_MODULES = ("torch.overrides", "torch._tensor")


def _loses_gradient(func: Callable[..., Any], args: Any, result: Any) -> bool:
    name = getattr(func, "__name__", "")
    if name in ("to", "type"):
        suspect = isinstance(result, Tensor) and not (
            result.is_floating_point() or result.is_complex()
        )
    else:
        suspect = name != "float" and name.strip("_") in _SUSPECTS
    return (
        suspect
        and torch.is_grad_enabled()
        and any(isinstance(arg, Tensor) and arg.requires_grad for arg in args)
    )


@contextmanager
def warn_of_jumps(estimator: str) -> Iterator[None]:
    """Warn, at the user's own line, of each comparison or rounding of a differentiated tensor."""
    with _JumpFinder() as finder:
        yield
    for (filename, line), operation in finder.found.items():
        warnings.warn_explicit(
            f"{estimator} cannot see a jump at '{operation.strip('_')}' of a tensor that needs a "
            "gradient. If the cost jumps there, the gradient is biased: use SmoothedPathwise with "
            "sim.threshold, SPSA, or ScoreFunction with the parameter inside a distribution. If it "
            "does not, pass check=False.",
            UserWarning,
            filename,
            line,
        )
