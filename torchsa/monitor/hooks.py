"""`Monitor`, which gathers and writes its figures through the optimizer's step hooks."""

import functools
import itertools
import numbers
import os
import statistics
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchsa.core.checks import check_count, required_arguments
from torchsa.core.shards import is_sharded
from torchsa.core.torch_internals import disable_dynamo
from torchsa.core.wrappers import unwrap_optimizer
from torchsa.monitor.course import Course
from torchsa.monitor.diagnosis import Diagnosis, diagnose
from torchsa.monitor.figures import (
    band,
    coordinates,
    copied_gradients,
    gradient_figures,
    group_figures,
    parameters,
)
from torchsa.monitor.sums import whole
from torchsa.monitor.validation import Validation
from torchsa.running.reporting import as_tag

# Optimizers save and load a group's extra entries, as they do a scheduler's "initial_lr".
_COUNT = "monitor_step"
# The diagnosis is written when its case changes, and when the run has grown by this factor.
_PAGE_GROWTH = 1.5


class Monitor:
    """Log a run to TensorBoard, with no call in the loop. It works with any optimizer.

    Use it as a context manager, or call `close()`. It only observes: the run is the same without.

    A resumed run's curves go on from the step of the optimizer's checkpoint. An optimizer that does
    not count its steps, such as SGD, gets a count in its first group, as `"monitor_step"`.

    With `validate`, or with sharded parameters, every rank must have a monitor.

    Args:
        log_dir_or_writer: A directory, which only rank 0 writes to, or a `SummaryWriter`, which is
            flushed but left open.
        optimizer: The optimizer, or a wrapper that has it as `.optimizer`.
        estimator: An estimator, whose `stats` and `evaluations` are logged too, and for a policy
            gradient the episodes' returns.
        every: The steps between records. The first step is always recorded.
        confidence: A `Confidence` on the same optimizer, whose band is plotted too.
        validate: A function of no arguments that returns a held-out score. It is called now and
            then, without gradients, for the iterate and for the average if there is one. What it
            does to modes, buffers, gradients and the global generators is undone.
        validate_every: The steps between validations. By default they take about 5% of the time.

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
        validate: Callable[[], Any] | None = None,
        validate_every: int | None = None,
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
        if validate is not None and required_arguments("validate", validate):
            raise TypeError(f"Invalid validate={validate!r}. Pass a function of no arguments.")
        if validate_every is not None:
            validate_every = check_count("validate_every", validate_every)
            if validate is None:
                raise ValueError(f"Invalid validate_every={validate_every}. Pass validate= too.")
        self._validation = (
            None if validate is None else Validation(validate, validate_every, self._every)
        )
        self._estimator, self._confidence = estimator, confidence
        from torchsa.running.run_log import RunLog, open_log  # Slow to import.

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
        self._course, self._page_case, self._page_step = Course(), "", 0
        # Without a log, a rank measures only if it holds shards that the writing rank needs.
        self._measures, self._is_writing_rank = True, self._log is not None
        # Every rank counts, so that their checkpoints agree.
        self._hooks = [
            self._optimizer.register_step_pre_hook(self._before_step),
            self._optimizer.register_step_post_hook(self._after_step),
            self._optimizer.register_load_state_dict_post_hook(self._after_load),
        ]

    @property
    def diagnosis(self) -> Diagnosis | None:
        """Whether the rate or the batch looks wrong so far. It is `None` where `writer` is.

        Its `case` names the fault, and its `text` gives the evidence and what to change.
        """
        scores = self._validation.scores if self._validation else {}
        return diagnose(self._course, scores) if self._is_writing_rank else None

    @disable_dynamo
    def log_loss(self, loss: Tensor | float) -> None:
        """Give the loss of the coming step, to be plotted as `objective`.

        Call it before `optimizer.step()`. Several calls for one step give their mean. The value is
        read only if that step is recorded or diagnosed, so others do not wait for the device.
        """
        if not _is_number(loss):
            given = f" of shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else f"={loss!r}"
            raise ValueError(f"Invalid loss{given}. Pass one number, such as the batch's mean.")
        is_read = self._is_starting or self._course.is_due or self._is_recorded(self._step + 1)
        if self._hooks and self._measures and is_read:
            # A copy, since a loop may go on to scale its loss in place.
            self._given_losses.append(loss.detach().clone() if isinstance(loss, Tensor) else loss)

    def close(self) -> None:
        """Stop watching, and write out what is pending."""
        while self._hooks:
            self._hooks.pop().remove()
        log, self._log, self._previous = self._log, None, {}
        if log:
            if self._course.steps and self._page_step != self._step:
                log.text("diagnosis", str(self.diagnosis), self._step)
            log.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @disable_dynamo
    def _before_step(self, _: Optimizer, args: Any, kwargs: Any) -> Any:
        if self._is_starting:
            self._step, self._page_case, self._page_step = _steps_taken(self._optimizer), "", 0
            self._measures = bool(self._log) or any(map(is_sharded, parameters(self._optimizer)))
            self._course.restart()
            if self._validation:
                self._validation.restart(self._step)
        self._closure_loss = None
        if not self._measures:
            return None
        self._course.see_weights(self._optimizer)
        # A hook does not see what `step` returns, so catch the loss as the closure gives it.
        if len(args) > 1 and callable(args[1]):
            return (args[0], self._catching_loss(args[1]), *args[2:]), kwargs
        if callable(kwargs.get("closure")):
            return args, {**kwargs, "closure": self._catching_loss(kwargs["closure"])}
        self._course.see_gradient(self._optimizer)
        return None

    def _catching_loss(self, closure: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(closure, updated=())
        def catch(*args: Any) -> Any:
            loss = closure(*args)
            self._after_closure(loss)
            return loss

        return catch

    @disable_dynamo
    def _after_closure(self, loss: Any) -> None:
        self._closure_loss = loss.detach() if isinstance(loss, Tensor) else loss
        self._course.see_gradient(self._optimizer)

    @disable_dynamo
    @torch.no_grad()
    def _after_step(self, *_: Any) -> None:
        if self._is_starting:
            self._is_starting, self._stores_count = False, not _own_counts(self._optimizer)
        self._step += 1
        if self._stores_count:
            # A compiled step would be compiled again for each new value of a plain number.
            self._optimizer.param_groups[0][_COUNT] = torch.tensor(self._step, device="cpu")
        figures, is_read = {}, self._measures and self._course.is_due
        if self._measures:
            figures = self._figures() if self._is_recorded(self._step) else {}
            loss: Any = self._objective() if is_read else None
            self._course.count_step(self._optimizer, float(loss) if _is_number(loss) else None)
            is_needed = self._is_recorded(self._step + 1)
            self._previous = copied_gradients(self._optimizer) if is_needed else {}
        self._given_losses = []
        if self._validation and self._validation.is_due(self._step):
            figures |= self._validation.figures(self._optimizer, self._step)
        if self._log:
            if figures:
                self._log.write(figures, self._step)
            for step, episode in self._new_episodes():
                self._log.write(episode, step)
            if is_read and (page := self.diagnosis):
                is_stale = page.case != "too early" and self._step >= _PAGE_GROWTH * self._page_step
                if is_stale or page.case != self._page_case:
                    self._page_case, self._page_step = page.case, self._step
                    self._log.text("diagnosis", page.text, self._step)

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

    def _reporters(self) -> list[Any]:
        """An optimizer that makes its own estimates keeps an estimator's figures."""
        return [each for each in (self._optimizer, self._estimator) if getattr(each, "stats", None)]

    def _objective(self) -> Any:
        if losses := self._given_losses:
            return sum(float(whole(loss)) for loss in losses) / len(losses)
        loss = self._closure_loss
        for source in self._reporters():
            loss = source.stats.get("objective", loss)
        return whole(loss)

    def _figures(self) -> dict[str, Any]:
        figures = {"objective": self._objective()}
        for source in self._reporters():
            for name, value in {**source.stats, "evaluations": source.evaluations}.items():
                if name != "objective":
                    figures[f"estimator/{as_tag(name)}"] = value
        figures |= gradient_figures(self._optimizer, self._previous)
        figures |= group_figures(self._optimizer) | coordinates(self._optimizer)
        return figures if self._confidence is None else figures | band(self._confidence)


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
