"""Scoring the iterate and the average with a user's function, in a way that leaves no trace."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from torchsa.core.lines import users_line
from torchsa.core.modules import leaving_no_trace, repeated_runs
from torchsa.core.ranks import from_rank_zero
from torchsa.core.shards import gathering_anew, is_sharded
from torchsa.core.streams import derive_seed, seeded_torch
from torchsa.monitor.figures import parameters
from torchsa.monitor.sums import whole
from torchsa.optim.base import current_average, pinned

# The time spent validating, over that spent training, unless the user sets the steps between.
_TIME_SHARE = 0.05


class Validation:
    """Calls `validate` when it is due. All ranks are due at the same steps.

    Attributes:
        scores: The latest, by "iterate" and "average".
    """

    def __init__(self, validate: Callable[[], Any], every: int | None, least_gap: int) -> None:
        self._validate, self._every, self._least_gap = validate, every, least_gap
        self._has_warned = False
        self.restart(0)

    def restart(self, step: int) -> None:
        self.scores: dict[str, float] = {}
        self._last, self._gap, self._since = step, self._least_gap, time.perf_counter()

    def is_due(self, step: int) -> bool:
        return step % self._every == 0 if self._every else step >= self._last + self._gap

    def figures(self, optimizer: Any, step: int) -> dict[str, float]:
        start = time.perf_counter()
        views = {"iterate": nullcontext}
        groups = optimizer.param_groups
        if any(current_average(optimizer, g, p) is not None for g in groups for p in g["params"]):
            views["average"] = optimizer.averaged
        self.scores = {}
        for name, view in views.items():
            # A rank that failed with the iterate still joins the others for the average.
            try:
                with _without_trace(optimizer), view(), pinned(optimizer):
                    self.scores[name] = float(whole(self._validate()))
            except Exception as error:
                if not self._has_warned:
                    self._has_warned = True
                    users_line().warn(
                        f"validate() failed for the {name} at step {step}, and training goes on "
                        f"without that point. It must return one number. The error was {error!r}."
                    )
        if not self._every:
            pace = (start - self._since) / (step - self._last)
            gap = math.ceil((time.perf_counter() - start) / (_TIME_SHARE * pace))
            self._gap = from_rank_zero(lambda: max(gap, self._least_gap))
        self._last, self._since = step, time.perf_counter()
        return {f"validation/{name}": score for name, score in self.scores.items()}


@contextmanager
def _without_trace(optimizer: Optimizer) -> Iterator[None]:
    """Undo what scoring a model does besides: to generators, gradients, buffers and modes."""
    params = parameters(optimizer)
    with ExitStack() as undo:
        # The same draws each time, so that two scores differ only by the weights.
        undo.enter_context(seeded_torch(derive_seed("validation")))
        undo.enter_context(torch.no_grad())
        undo.callback(torch.clear_autocast_cache)  # Its casts would have no graph.
        for param in params:
            undo.callback(setattr, param, "grad", param.grad)
            param.grad = None
        if any(map(is_sharded, params)):
            undo.enter_context(gathering_anew())
        undo.enter_context(_keeping_modules())
        yield


@contextmanager
def _keeping_modules() -> Iterator[None]:
    """`leaving_no_trace` for every module that the block calls, walks or changes the mode of.

    Parameters do not lead to their modules, so each is noted when it is first used. Torch has a
    hook only for calls, and `update_bn` resets the statistics on a walk before any call.
    """
    thread, seen = threading.get_ident(), set()
    with ExitStack() as undo:
        undo.enter_context(leaving_no_trace(nn.Module()))  # For the generators.
        # Compiled code would hide its modules, and would be compiled again for the hook.
        undo.enter_context(torch.compiler.set_stance("force_eager"))
        buffers = undo.enter_context(repeated_runs((), is_synced=True))
        undo.callback(buffers.restore)

        def noting(method: Callable[..., Any]) -> Callable[..., Any]:
            def note(module: nn.Module, *args: Any, **kwargs: Any) -> Any:
                if threading.get_ident() == thread and id(module) not in seen:
                    seen.add(id(module))
                    buffers.add(module)
                    undo.callback(setattr, module, "training", module.training)
                    if isinstance(module, DistributedDataParallel):
                        # A pass without gradients stops DDP from sending buffers before the next.
                        name = "require_forward_param_sync"
                        undo.callback(setattr, module, name, getattr(module, name, True))
                return method(module, *args, **kwargs)

            return note

        for name in ("train", "named_modules"):  # `buffers` walks each module that is called.
            undo.callback(setattr, nn.Module, name, method := getattr(nn.Module, name))
            setattr(nn.Module, name, noting(method))
        yield
