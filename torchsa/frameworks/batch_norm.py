"""BatchNorm's statistics for the present weights, from the last few training batches."""

import copy
import math
import warnings
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsa.core.modules import leaving_no_trace
from torchsa.core.ranks import gather_over_ranks, mean_over_ranks
from torchsa.core.shards import is_sharded

# BatchNorm's own running mean, at its default momentum, is worth 19 batches.
BATCHES = 20
# Batches that outgrow this hold so many values that fewer of them do as well.
MOST_BYTES = 2**29

_TORCHS = vars(nn.Module()).keys()

# Applies a function to each tensor of a batch. Each framework has its own.
MapTensors = Callable[[Any, Callable[[Tensor], Tensor]], Any]


class _AllLayersRan(BaseException):
    """Ends a replayed step before it logs or learns. No `except Exception` of a user stops it."""


class RecentBatches:
    """Keeps copies of the last training batches, and runs them again to refit the statistics.

    Reading the loader once more would disturb its workers and its order, and so the training.

    Args:
        model: The module whose layers are refitted.
        run: Runs the training step on a batch.
        map_tensors: See `MapTensors`.

    Attributes:
        per_epoch: An epoch's batches, if that is known. Older ones would only repeat them.
    """

    def __init__(
        self, model: nn.Module, run: Callable[[Any], Any], map_tensors: MapTensors
    ) -> None:
        self._model, self._run, self._map_tensors = model, run, map_tensors
        layers = (m for m in model.modules() if getattr(m, "num_batches_tracked", None) is not None)
        self._first_counts: dict[Any, int] = {m: int(m.num_batches_tracked) for m in layers}  # type: ignore[arg-type]
        self._batches: deque[tuple[Any, int]] = deque(maxlen=BATCHES)
        self._modes: list[tuple[nn.Module, bool]] = []
        self._is_stale, self.per_epoch = False, math.inf

    def add(self, batch: Any) -> None:
        if not self._first_counts:
            return
        self._batches.append(self._copy(batch))
        while len(self._batches) > 1 and sum(size for _, size in self._batches) > MOST_BYTES:
            self._batches.popleft()
        self._modes = [(module, module.training) for module in self._model.modules()]
        self._is_stale = True

    def refit(self) -> None:
        """Every rank must call this together. Frozen layers, and all else, stay as they are."""
        if not self._is_stale:
            return
        self._is_stale = False
        count = int(gather_over_ranks(np.array([min(len(self._batches), self.per_epoch)])).min())
        layers = [m for m, is_training in self._modes if is_training and m in self._first_counts]
        statistics: list[Any] = [
            buffer for m in layers for buffer in (m.running_mean, m.running_var)
        ]
        try:
            with leaving_no_trace(self._model), torch.compiler.set_stance("force_eager"):
                self._replay(layers, count)
                fitted = [buffer.clone() for buffer in statistics]
        except Exception as error:
            fitted = statistics
            warnings.warn(
                "BatchNorm keeps the statistics of the iterates, since the training step could "
                f"not be run again without gradients: {error!r}. Call "
                "torch.optim.swa_utils.update_bn at the start of validation.",
                stacklevel=2,
            )
        for buffer, values in zip(statistics, fitted):
            buffer.data.copy_(mean_over_ranks(values))

    @torch.no_grad()
    def _replay(self, layers: list[Any], count: int) -> None:
        used = {m for m in layers if m.num_batches_tracked != self._first_counts[m]}
        entries, waiting = dict.fromkeys(used, 0), set[Any]()
        # A sharded module has to finish its forward pass.
        may_stop = not any(map(is_sharded, self._model.parameters()))

        def weigh(layer: Any, args: Any, kwargs: Any) -> None:
            new = next(iter(args or kwargs.values())).numel()
            entries[layer] += new
            layer.momentum = new / max(entries[layer], 1)

        def stop(layer: Any, *_: Any) -> None:
            waiting.discard(layer)
            if may_stop and not waiting:
                raise _AllLayersRan

        for module, is_training in self._modes:
            module.training = is_training
        with ExitStack() as stack:
            for module, _ in self._modes:
                stack.callback(_set_attributes, module, dict(vars(module)))
                vars(module).update(
                    {k: _scratch(v) for k, v in vars(module).items() if k not in _TORCHS}
                )
            for layer in used:
                stack.enter_context(layer.register_forward_pre_hook(weigh, with_kwargs=True))
                stack.enter_context(layer.register_forward_hook(stop))
            for batch, _ in list(self._batches)[-count:] if used else ():
                waiting.update(used)
                with suppress(_AllLayersRan):
                    self._run(self._copy(batch)[0])

    def _copy(self, batch: Any) -> tuple[Any, int]:
        """A copy, since a step may change its batch, and its size in bytes."""
        sizes = []

        def cloned(tensor: Tensor) -> Tensor:
            sizes.append(tensor.numel() * tensor.element_size())
            return tensor.detach().clone()

        return self._map_tensors(batch, cloned), sum(sizes)


def _scratch(value: Any) -> Any:
    """A stand-in for a module's attribute, such as a counter or a list, that a step may change."""
    if isinstance(value, dict | list | deque):
        twin = copy.copy(value)
        for key in value if isinstance(value, dict) else range(len(value)):
            if (item := _scratch(value[key])) is not value[key]:
                twin[key] = item
        return twin
    if type(value) is Tensor:
        return value.clone()
    is_state = isinstance(value, np.ndarray | np.random.Generator | torch.Generator)
    return copy.deepcopy(value) if is_state else value


def _set_attributes(module: nn.Module, attributes: dict[str, Any]) -> None:
    vars(module).clear()
    vars(module).update(attributes)
