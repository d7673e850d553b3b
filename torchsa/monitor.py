"""TensorBoard figures, gathered through the optimizer's step hooks."""

import functools
import itertools
import math
import numbers
import os
import statistics
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchsa.core.charts import BAND
from torchsa.core.checks import check_count
from torchsa.core.reporting import MAX_CURVES, as_tag
from torchsa.core.tensors import widened
from torchsa.core.torch_internals import disable_dynamo
from torchsa.core.wrappers import unwrap_optimizer
from torchsa.optim.base import current_average

# Optimizers save and load a group's extra entries, as they do a scheduler's "initial_lr".
_COUNT = "monitor_step"


class Monitor:
    """Log a run to TensorBoard, with no call in the loop. It works with any optimizer.

    Use it as a context manager, or call `close()`. It only observes: the run is the same without.

    A resumed run's curves go on from the step of the optimizer's checkpoint. An optimizer that does
    not count its steps, such as SGD, gets a count in its first group, as `"monitor_step"`.

    Args:
        log_dir_or_writer: A directory, which only rank 0 writes to, or a `SummaryWriter`, which is
            flushed but left open.
        optimizer: The optimizer, or a wrapper that has it as `.optimizer`.
        estimator: An estimator, whose `stats` and `evaluations` are logged too, and for a policy
            gradient the episodes' returns.
        every: The steps between records. The first step is always recorded.
        confidence: A `Confidence` on the same optimizer, whose band is plotted too.

    Attributes:
        writer: The `SummaryWriter`, for figures of your own. It is `None` on other ranks.

    Examples:
        >>> import tempfile
        >>> theta = torch.tensor(1.0, requires_grad=True)
        >>> optimizer = sa.RobbinsMonro([theta], lr=0.1)
        >>> with tempfile.TemporaryDirectory() as logs, sa.Monitor(logs, optimizer):
        ...     theta.square().backward()
        ...     optimizer.step()
    """

    def __init__(
        self,
        log_dir_or_writer: Any,
        optimizer: Any,
        estimator: Any = None,
        *,
        every: int = 10,
        confidence: Any = None,
    ) -> None:
        self._optimizer = unwrap_optimizer(optimizer)
        self._every = check_count("every", every)
        if estimator is not None and not hasattr(estimator, "stats"):
            raise TypeError(
                f"Invalid estimator of type {type(estimator).__name__}. Pass a GradientEstimator."
            )
        if confidence is not None and getattr(confidence, "optimizer", None) is not self._optimizer:
            raise ValueError(
                f"Invalid confidence={confidence!r}. Pass a Confidence that watches this optimizer."
            )
        self._estimator, self._confidence = estimator, confidence
        from torchsa.core.run_log import RunLog, open_log  # Slow to import.

        if isinstance(log_dir_or_writer, str | os.PathLike):
            self._log = open_log(log_dir_or_writer)
        elif hasattr(log_dir_or_writer, "add_scalar"):
            self._log = RunLog(log_dir_or_writer, is_owned=False)
        else:
            raise TypeError(
                f"Invalid log_dir_or_writer={log_dir_or_writer!r}. Pass a path or a SummaryWriter."
            )
        self.writer: Any = self._log and self._log.writer
        # The count is read at the next step, since a checkpoint may be loaded until then.
        self._step, self._is_starting, self._stores_count = 0, True, False
        self._closure_loss: Any = None
        self._given_losses: list[Any] = []
        self._episodes: Any = ()
        self._previous: dict[Tensor, Tensor] = {}
        # Every rank counts, so that their checkpoints agree.
        self._hooks = [
            self._optimizer.register_step_pre_hook(self._before_step),
            self._optimizer.register_step_post_hook(self._after_step),
            self._optimizer.register_load_state_dict_post_hook(self._after_load),
        ]

    @disable_dynamo
    def log_loss(self, loss: Tensor | float) -> None:
        """Give the loss of the coming step, to be plotted as `objective`.

        Call it before `optimizer.step()`. Several calls for one step give their mean. The value is
        read only if that step is recorded, so other steps do not wait for the device.
        """
        if not _is_number(loss):
            given = f" of shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else f"={loss!r}"
            raise ValueError(f"Invalid loss{given}. Pass one number, such as the batch's mean.")
        if self._log and (self._is_starting or self._is_recorded(self._step + 1)):
            # A copy, since a loop may go on to scale its loss in place.
            self._given_losses.append(loss.detach().clone() if isinstance(loss, Tensor) else loss)

    def close(self) -> None:
        """Stop watching, and write out what is pending."""
        while self._hooks:
            self._hooks.pop().remove()
        log, self._log, self._previous = self._log, None, {}
        if log:
            log.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @disable_dynamo
    def _before_step(self, _: Optimizer, args: Any, kwargs: Any) -> Any:
        if self._is_starting:
            self._step = _steps_taken(self._optimizer)
        # A hook does not see what `step` returns, so catch the loss as the closure gives it.
        self._closure_loss = None
        if len(args) > 1 and callable(args[1]):
            return (args[0], self._catching_loss(args[1]), *args[2:]), kwargs
        if callable(kwargs.get("closure")):
            return args, {**kwargs, "closure": self._catching_loss(kwargs["closure"])}
        return None

    def _catching_loss(self, closure: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(closure, updated=())
        def catch(*args: Any) -> Any:
            loss = closure(*args)
            self._closure_loss = loss.detach() if isinstance(loss, Tensor) else loss
            return loss

        return catch

    @disable_dynamo
    @torch.no_grad()
    def _after_step(self, *_: Any) -> None:
        if self._is_starting:
            self._is_starting, self._stores_count = False, not _own_counts(self._optimizer)
        self._step += 1
        if self._stores_count:
            # A compiled step would be compiled again for each new value of a plain number.
            self._optimizer.param_groups[0][_COUNT] = torch.tensor(self._step, device="cpu")
        if self._log is None:
            return
        if self._is_recorded(self._step):
            self._log.write(self._figures(), self._step)
        for step, figures in self._new_episodes():
            self._log.write(figures, step)
        self._given_losses = []
        is_needed = self._is_recorded(self._step + 1)
        self._previous = {p: grad.clone() for p, grad in self._gradients()} if is_needed else {}

    def _after_load(self, _: Optimizer) -> None:
        self._is_starting, self._given_losses, self._previous = True, [], {}

    def _is_recorded(self, step: int) -> bool:
        return step == 1 or step % self._every == 0

    def _new_episodes(self) -> Iterator[tuple[int, dict[str, float]]]:
        """Those that a policy gradient's rollout saw end, by environment step.

        A curve has one point a step, so episodes that end together give their mean.
        """
        episodes = getattr(self._estimator, "episodes", ())
        if episodes is not self._episodes:
            self._episodes = episodes
            for step, ended in itertools.groupby(episodes, key=lambda episode: episode[0]):
                _, total_reward, length = map(statistics.mean, zip(*ended))
                yield step, {"episode/return": total_reward, "episode/length": length}

    def _figures(self) -> dict[str, Any]:
        figures = {"objective": self._closure_loss}
        # An optimizer that makes its own estimates keeps an estimator's figures.
        for source in (self._optimizer, self._estimator):
            if stats := getattr(source, "stats", None):
                for name, value in {**stats, "evaluations": source.evaluations}.items():  # type: ignore[union-attr]
                    figures[name if name == "objective" else f"estimator/{as_tag(name)}"] = value
        if self._given_losses:
            figures["objective"] = sum(map(float, self._given_losses)) / len(self._given_losses)
        return (
            figures
            | self._gradient_figures()
            | self._group_figures()
            | self._coordinates()
            | self._band()
        )

    def _gradients(self) -> Iterator[tuple[Tensor, Tensor]]:
        for group in self._optimizer.param_groups:
            for param in group["params"]:
                if param.grad is not None:
                    yield param, widened(param.grad.to_dense())

    def _gradient_figures(self) -> dict[str, float]:
        norms, products = [], []
        for param, grad in self._gradients():
            norms.append(float(grad.norm()))
            if param in self._previous:
                products.append(float((grad * self._previous[param]).sum()))
        figures = {"gradient/norm": math.hypot(*norms)} if norms else {}
        scale = math.hypot(*norms) * math.hypot(*(float(g.norm()) for g in self._previous.values()))
        if products and scale:
            figures["gradient/cosine"] = sum(products) / scale
        return figures

    def _group_figures(self) -> dict[str, Any]:
        groups = self._optimizer.param_groups
        gains = [float(group.get("gain", group.get("lr", math.nan))) for group in groups]
        figures: dict[str, Any] = {"optimizer/gain": gains if len(gains) > 1 else gains[0]}
        distances, held, constrained = [], 0, 0
        for group in groups:
            constraint = group.get("constraint")
            for param in group["params"]:
                if (average := current_average(self._optimizer, group, param)) is not None:
                    distances.append(float((widened(param) - average).norm()))
                if constraint and (at_bound := constraint.at_bound(param)) is not None:
                    held += int(at_bound.sum())
                    constrained += param.numel()
        if distances:
            figures["optimizer/distance_to_average"] = math.hypot(*distances)
        if constrained:
            figures["optimizer/share_at_bound"] = held / constrained
        return figures

    def _labelled(self) -> dict[str, tuple[dict[str, Any], Tensor]]:
        """Each parameter and its group by label, if they are few enough to plot."""
        entries = [
            (group, param, name)
            for group in self._optimizer.param_groups
            for param, name in zip(group["params"], group.get("param_names", itertools.repeat("")))
        ]
        if sum(param.numel() for _, param, _ in entries) > MAX_CURVES:
            return {}
        labelled: dict[str, tuple[dict[str, Any], Tensor]] = {}
        for place, (group, param, name) in enumerate(entries):
            label = as_tag(name) or str(place)
            labelled[f"{label}_{place}" if label in labelled else label] = group, param
        return labelled

    def _coordinates(self) -> dict[str, Tensor]:
        figures = {}
        for label, (group, param) in self._labelled().items():
            figures[f"parameters/{label}"] = widened(param)
            if (average := current_average(self._optimizer, group, param)) is not None:
                figures[f"average/{label}"] = average
        return figures

    def _band(self) -> dict[str, Any]:
        if self._confidence is None:
            return {}
        intervals = self._confidence.interval()
        widths = [(high - low).max().item() / 2 for low, high in intervals if low.numel()]
        if not all(map(math.isfinite, widths)):
            return {}
        figures: dict[str, Any] = {"confidence/widest": max(widths)}
        for label, (low, high) in zip(self._labelled(), intervals):
            for end, values in zip(BAND, ((low + high) / 2, low, high)):
                figures[f"confidence/{end}/{label}"] = values
        return figures


def _steps_taken(optimizer: Optimizer) -> int:
    """By its own count, or by the one that a monitor left. This may wait for the device."""
    return max(_own_counts(optimizer) + _counts(optimizer.param_groups, _COUNT), default=0)


def _own_counts(optimizer: Optimizer) -> list[int]:
    """Ours count steps by group, and Adam by parameter. SGD and LBFGS do not count them."""
    return _counts(optimizer.param_groups, "step") or _counts(optimizer.state.values(), "step")


def _counts(holders: Iterable[Any], name: str) -> list[int]:
    entries = (holder.get(name) for holder in holders if isinstance(holder, dict))
    return [int(entry) for entry in entries if _is_number(entry)]  # type: ignore[arg-type]


def _is_number(value: Any) -> bool:
    return value.numel() == 1 if isinstance(value, Tensor) else isinstance(value, numbers.Real)
