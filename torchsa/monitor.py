"""TensorBoard figures, gathered through the optimizer's step hooks."""

import functools
import itertools
import math
import os
from collections.abc import Callable, Iterator
from typing import Any, Self

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchsa.core.checks import check_count
from torchsa.core.reporting import MAX_CURVES, as_tag, curves, open_writer, write_figures
from torchsa.core.tensors import widened
from torchsa.core.torch_internals import disable_dynamo
from torchsa.core.wrappers import unwrap_optimizer

_BAND = ("estimate", "low", "high")
_LAYOUT = {
    "Progress": {
        "objective": ["^objective"],
        "parameters and their averages": ["^parameters/", "^average/"],
        "evaluations": ["^estimator/evaluations$"],
    },
    "Step sizes": {"gain": ["^optimizer/gain"], "perturbation": ["^estimator/perturbation$"]},
    "Noise": {
        "gradient norm": ["^gradient/norm$"],
        "cosine of successive gradients": ["^gradient/cosine$"],
        "distance from iterate to average": ["^optimizer/distance_to_average$"],
        "share at a bound": ["^optimizer/share_at_bound$"],
    },
}


class Monitor:
    """Log a run to TensorBoard, with no call in the loop. It works with any optimizer.

    Use it as a context manager, or call `close()`. It only observes: the run is the same without.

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
        if (
            confidence is not None
            and getattr(confidence, "_optimizer", None) is not self._optimizer
        ):
            raise ValueError(
                f"Invalid confidence={confidence!r}. Pass a Confidence that watches this optimizer."
            )
        self._estimator, self._confidence = estimator, confidence
        self._owns_writer = isinstance(log_dir_or_writer, str | os.PathLike)
        self.writer = open_writer(log_dir_or_writer) if self._owns_writer else log_dir_or_writer
        self._step = 0
        self._loss: Any = None
        self._episodes: Any = ()
        self._previous: dict[Tensor, Tensor] = {}
        self._hooks = []
        if self._owns_writer and self.writer is None:
            return
        if not hasattr(self.writer, "add_scalar"):
            raise TypeError(
                f"Invalid log_dir_or_writer={log_dir_or_writer!r}. Pass a path or a SummaryWriter."
            )
        self.writer.add_custom_scalars(self._layout())
        self._hooks = [
            self._optimizer.register_step_pre_hook(self._before_step),
            self._optimizer.register_step_post_hook(self._after_step),
        ]

    def close(self) -> None:
        """Stop watching, and write out what is pending."""
        if self._hooks:
            while self._hooks:
                self._hooks.pop().remove()
            self._previous = {}
            self.writer.flush()
            if self._owns_writer:
                self.writer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @disable_dynamo
    def _before_step(self, _: Optimizer, args: Any, kwargs: Any) -> Any:
        """A hook does not see what `step` returns, so catch the loss as the closure gives it."""
        self._loss = None
        if len(args) > 1 and callable(args[1]):
            return (args[0], self._catching_loss(args[1]), *args[2:]), kwargs
        if callable(kwargs.get("closure")):
            return args, {**kwargs, "closure": self._catching_loss(kwargs["closure"])}
        return None

    def _catching_loss(self, closure: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(closure, updated=())
        def catch(*args: Any) -> Any:
            loss = closure(*args)
            self._loss = loss.detach() if isinstance(loss, Tensor) else loss
            return loss

        return catch

    @disable_dynamo
    @torch.no_grad()
    def _after_step(self, *_: Any) -> None:
        # An optimizer that counts its steps knows where a resumed run stands.
        counted = max(group.get("step", 0) for group in self._optimizer.param_groups)
        self._step = max(self._step + 1, counted)
        if self._step == 1 or self._step % self._every == 0:
            write_figures(self.writer, self._figures(), self._step)
        self._write_episodes()
        is_needed = (self._step + 1) % self._every == 0
        self._previous = {p: grad.clone() for p, grad in self._gradients()} if is_needed else {}

    def _write_episodes(self) -> None:
        """Every episode that a policy gradient's rollout saw end, against environment steps."""
        episodes = getattr(self._estimator, "episodes", ())
        if episodes is not self._episodes:
            for step, total_reward, length in episodes:
                figures = {"episode/return": total_reward, "episode/length": length}
                write_figures(self.writer, figures, step)
            self._episodes = episodes

    def _figures(self) -> dict[str, Any]:
        figures = {"objective": self._loss}
        # An optimizer that makes its own estimates keeps an estimator's figures.
        for source in (self._optimizer, self._estimator):
            if stats := getattr(source, "stats", None):
                for name, value in {**stats, "evaluations": source.evaluations}.items():  # type: ignore[union-attr]
                    figures[name if name == "objective" else f"estimator/{as_tag(name)}"] = value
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
                if (average := self._average(group, param)) is not None:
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
            if (average := self._average(group, param)) is not None:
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
            for end, values in zip(_BAND, ((low + high) / 2, low, high)):
                figures[f"confidence/{end}/{label}"] = values
        return figures

    def _layout(self) -> dict[str, Any]:
        layout = {
            section: {title: ["Multiline", patterns] for title, patterns in charts.items()}
            for section, charts in _LAYOUT.items()
        }
        if self._confidence is not None:
            layout["Confidence"] = {"widest half-width": ["Multiline", ["^confidence/widest$"]]} | {
                f"parameter {name}": ["Margin", [f"confidence/{end}/{name}" for end in _BAND]]
                for label, (_, param) in self._labelled().items()
                for name, _ in curves(label, widened(param.detach()))
            }
        return layout

    def _average(self, group: dict[str, Any], param: Tensor) -> Tensor | None:
        read = getattr(self._optimizer, "_current_average", None)
        return read(group, param) if read else None
