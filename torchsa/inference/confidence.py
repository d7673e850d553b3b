"""Confidence intervals for an optimizer's answer, while it runs."""

from types import MappingProxyType
from typing import Any, Self

import torch
from torch import Tensor

from torchsa.core.checks import check_count, check_number
from torchsa.core.lines import users_line
from torchsa.core.torch_internals import disable_dynamo
from torchsa.core.wrappers import unwrap_optimizer
from torchsa.inference import bound_bias, gradients, memory, random_scaling
from torchsa.inference.efficient import Efficient, efficient_interval
from torchsa.inference.gradients import Watched
from torchsa.inference.random_scaling import Sums
from torchsa.inference.verdict import SLOW_TO_STOP, Verdict, judge, usual_width
from torchsa.optim.newton import Newton
from torchsa.saving.checkpoints import stamp
from torchsa.saving.interrupts import uninterrupted
from torchsa.saving.saved_state import (
    Checkpointed,
    Fields,
    check_fields,
    migration,
    saved_fields,
    state_dict_attributes,
)

# A coordinate that the constraint holds back more often than this has no normal limit.
_BOUND_SHARE = 0.02
# While the tolerance is far off, `within` looks for faults only when the run has grown by this
# factor, since a look costs several steps of a small model.
_REVIEW_GROWTH = 1.02
# A sound run passes through a time when it has intervals but is too few memories long to stop.
# Under a gain of 1/k it may stay there, so `within` warns after so many times `min_steps`.
_PATIENCE = 10
_ON_BOUND = "on a bound, where the error is not normal"
# The saved fields that are lists of running sums.
_SUMS = ("sums", "gradients", "blocks")


class Confidence(Checkpointed):
    """An interval for each coordinate of the optimum, around the mean of the iterates.

        θ̄ ± c · √(V / n),   V = n⁻² Σₛ (Σₜ≤ₛ (θₜ - θ̄))²

    V is raised by what the iterates' memory takes from it in a finite run. A coordinate has no
    interval until it has settled: its mean gradient must be zero within the noise, and the run many
    times as long as its memory. Where iterates touch a bound, the interval is widened by the most
    that this can have shifted their mean.

    It watches any optimizer through its step hook, in memory linear in the parameters. The gain
    should decay with a power between 0.5 and 1. The interval covers the noise, and not any bias of
    the gradient estimator. See Lee, Liao, Seo and Shin, "Fast and robust online inference with
    stochastic gradient descent via random scaling".

    Its sums and results are in float64: beside each parameter, or on the CPU if that device has no
    float64.

    Under `Newton` it gives that optimizer's own answer and its efficient interval, which is
    narrower. `burn_in` and `min_steps` then only say when `within` starts to warn.

    Args:
        optimizer: The optimizer, or a wrapper that has it as `.optimizer`.
        level: The chance that a coordinate's interval covers it.
        burn_in: The first steps, which are left out. They should cover the way to the optimum.
        min_steps: The steps after those until there is an interval.

    Attributes:
        optimizer: The optimizer that it watches, without any wrapper.

    Examples:
        >>> theta = torch.zeros((), requires_grad=True)
        >>> optimizer = sa.RobbinsMonro([theta], lr=0.5)
        >>> confidence = sa.Confidence(optimizer)
        >>> while not confidence.within(0.1):
        ...     theta.grad = theta.detach() - 3 + torch.randn(())
        ...     optimizer.step()
        >>> [(low, high)] = confidence.interval()
        >>> bool(low < 3 < high)
        True
    """

    checkpointed = MappingProxyType(
        {"steps": "_steps", "burn_in": "burn_in"} | {name: f"_{name}" for name in _SUMS}
    )

    def __init__(
        self, optimizer: Any, level: float = 0.95, *, burn_in: int = 100, min_steps: int = 500
    ) -> None:
        self.optimizer = unwrap_optimizer(optimizer)
        self.level = check_number("level", level, at_least=0.01, at_most=0.9999)
        self.burn_in = check_count("burn_in", burn_in, at_least=0)
        self.min_steps = check_count("min_steps", min_steps, at_least=10)
        # Places, not tensors or groups: loading the optimizer replaces its groups.
        groups = self.optimizer.param_groups
        self._places = [
            (g, p) for g, group in enumerate(groups) for p in range(len(group["params"]))
        ]
        self._steps = 0
        self._sums: list[Sums] = []
        self._gradients: list[Sums] = []
        self._blocks: list[Sums] = []
        self._warned: set[str] = set()
        self._next_review = 0.0
        self._hook = self.optimizer.register_step_post_hook(self._after_step)

    def estimate(self) -> list[Tensor]:
        """For each parameter, the mean of its iterates; during the burn-in, the iterate."""
        if efficient := self._efficient():
            return efficient.estimates
        if not self._sums:
            return [point.clone() for point in self._points()]
        return [random_scaling.mean(sums, self._count) for sums in self._sums]

    def interval(self) -> list[tuple[Tensor, Tensor]]:
        """For each parameter, `(low, high)`. It is infinite where none is valid: see `status`."""
        widths = [verdict.half_widths for verdict in self._verdicts()]
        return [(mean - width, mean + width) for mean, width in zip(self.estimate(), widths)]

    def within(self, tolerance: float) -> bool:
        """Whether every interval reaches at most `tolerance` from its estimate: the time to stop.

        V is often small by chance, and stopping at the first narrow interval would pick those
        moments. So this also waits until an estimate of the variance says that most intervals of
        a run this long would be narrow enough. That estimate is at least the one from the run's
        first half, since a current one dips when V does.

        It is false while a coordinate drifts or stalls, and a bound can delay it for long. It warns
        once of each, since a loop on it shows nothing else.
        """
        tolerance = check_number("tolerance", tolerance, above=0)
        if 0 < self._count < self._next_review and self._is_far_from(tolerance):
            return False
        if self._count >= self.min_steps and not isinstance(self.optimizer, Newton):
            self._next_review = _REVIEW_GROWTH * self._count
        verdicts = self._verdicts()
        is_within = all(bool((each.stopping_widths <= tolerance).all()) for each in verdicts)
        if not is_within and (reason := self._obstacle(verdicts)):
            self._warn_once("fault", f"within({tolerance:g}) is false, since {reason}.")
        is_judged = is_within or self._count >= self.min_steps
        if is_judged and (held := _in_words(self.at_bound(), _ON_BOUND)):
            self._warn_once(
                "bound",
                f"within({tolerance:g}) may need a smaller gain, since {held}. See at_bound(), "
                "and widen the constraint if it should not bind.",
            )
        return is_within

    def at_bound(self) -> list[Tensor]:
        """For each parameter, where its constraint binds. The error is not normal there."""
        if efficient := self._efficient():
            return efficient.at_bound
        if not self._sums:
            return [torch.zeros_like(point, dtype=torch.bool) for point in self._points()]
        return [sums["held"] > _BOUND_SHARE * self._count for sums in self._sums]

    @property
    def status(self) -> str:
        """`"valid"`, or in words why some interval is not."""
        if efficient := self._efficient():
            fault = efficient.fault
        elif self._count < self.min_steps:
            fault = f"too early: {self.min_steps - self._count} more steps are needed"
        else:
            fault = _first_fault(self._verdicts())
        return fault or _in_words(self.at_bound(), _ON_BOUND) or "valid"

    def state_dict(self) -> dict[str, Any]:
        """The step count and running sums."""
        fields = saved_fields(self)
        sums = {name: [_copied(entry) for entry in fields[name]] for name in _SUMS}
        return stamp("Confidence") | fields | sums

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from `state_dict`, with its `burn_in`, or raise and stay unchanged."""
        attributes = state_dict_attributes(self, state_dict, "Confidence")
        for name, likes in self._layout().items():
            attributes[name] = list(map(_copied, attributes[name], likes))
        vars(self).update(attributes, _next_review=0.0)

    @migration(from_format=1)
    def _add_gradients_and_blocks(self, fields: Fields) -> None:
        fields["gradients"], fields["blocks"] = [], []  # They start with the next step.

    def _check_loaded(self, attributes: Fields) -> None:
        steps = check_count("steps", attributes["_steps"], at_least=0)
        burn_in = check_count("burn_in", attributes["burn_in"], at_least=0)
        layout = self._layout()
        for name, fields, is_due in (
            ("_sums", (*random_scaling.NAMES, "held"), steps > burn_in),
            ("_gradients", gradients.NAMES, bool(attributes["_gradients"])),
            ("_blocks", memory.MOMENTS, bool(attributes["_blocks"])),
        ):
            for entry in attributes[name]:
                check_fields(self, entry, fields)
            shapes = [{values.shape for values in entry.values()} for entry in attributes[name]]
            if shapes != [{like.shape} for like in layout[name] if is_due]:
                own = [tuple(point.shape) for point in self._points()]
                raise ValueError(
                    f"The checkpoint's sums do not fit parameters of shapes {own}. "
                    "Watch the same parameters."
                )

    def _layout(self) -> dict[str, list[Tensor]]:
        """For each list of sums, tensors with the shapes, dtype and devices of its entries."""
        points = self._points()
        matrices = [
            block.rows([points[place] for place in block.places]).diag_embed()
            for block in memory.blocks(points)
        ]
        return {"_sums": points, "_gradients": points, "_blocks": matrices}

    def close(self) -> None:
        """Stop watching. The intervals stay as they are."""
        self._hook.remove()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def _count(self) -> int:
        return self._steps - self.burn_in

    def _efficient(self) -> Efficient | None:
        if not isinstance(self.optimizer, Newton):
            return None
        params = [self.optimizer.param_groups[g]["params"][p] for g, p in self._places]
        return efficient_interval(self.optimizer, params, self.level)

    def _watched(self) -> list[Watched]:
        groups = self.optimizer.param_groups
        return [Watched(groups[g]["params"][p], groups[g], self.optimizer) for g, p in self._places]

    def _points(self) -> list[Tensor]:
        return [watched.point for watched in self._watched()]

    @disable_dynamo
    def _after_step(self, *_: Any) -> None:
        with uninterrupted():
            self._steps += 1
            watched, points = self._watched(), self._points()
            if not self._gradients:
                self._gradients = list(map(gradients.start, points))
            elif self._count <= 1:  # A framework may move the model during the burn-in.
                self._gradients = [
                    {name: values.to(point) for name, values in sums.items()}
                    for sums, point in zip(self._gradients, points)
                ]
            for sums, each in zip(self._gradients, watched):
                gradients.add(sums, each, self._count)
            if self._count >= 1:
                self._add_iterates(watched, points)

    def _add_iterates(self, watched: list[Watched], points: list[Tensor]) -> None:
        if self._count == 1:
            self._sums = [
                random_scaling.start(point) | {"held": torch.zeros_like(point)} for point in points
            ]
        blocks = memory.blocks(points)
        if not self._blocks:
            self._blocks = [memory.start(block, self._sums) for block in blocks]
        moves = {}
        for place, (sums, point, each) in enumerate(zip(self._sums, points, watched)):
            move = random_scaling.add(sums, point, self._count)
            if any(place in block.places for block in blocks):
                moves[place] = move
            if (held := each.held()) is not None:
                sums["held"].add_(held)
        for block, matrices in zip(blocks, self._blocks):
            memory.add_to_block(block, matrices, moves, self._count)

    def _verdicts(self) -> list[Verdict]:
        if efficient := self._efficient():
            return [Verdict(widths, widths, {}) for widths in efficient.half_widths]
        count, points = self._count, self._points()
        if count < self.min_steps:
            blanks = (torch.full_like(point, torch.inf) for point in points)
            return [Verdict(widths, widths, {}) for widths in blanks]
        seen = self._gradients or map(gradients.start, points)
        evidence = (
            gradients.evidence(*parts, count)
            for parts in zip(seen, self._watched(), self.at_bound())
        )
        memories = memory.longest(self._sums, self._blocks, count)
        constraints = [watched.constraint for watched in self._watched()]
        biases = bound_bias.biases(self._sums, self._blocks, memories, constraints, count)
        parts = zip(self._sums, memories, evidence, biases)
        return [judge(*each, count, self.level) for each in parts]

    def _is_far_from(self, tolerance: float) -> bool:
        """Whether the stored variance of a coordinate already forbids a stop."""
        for sums in self._sums:
            variance = random_scaling.earlier_long_run_variance(sums)
            if (usual_width(variance, self._count, self.level) > tolerance).any():
                return True
        return False

    def _obstacle(self, verdicts: list[Verdict]) -> str | None:
        """Why no tolerance would stop the run, once that is worth a warning."""
        if self._count < self.min_steps:
            return None
        if efficient := self._efficient():
            return efficient.fault
        if (fault := _first_fault(verdicts)) or self._count < _PATIENCE * self.min_steps:
            return fault
        return _in_words([verdict.stopping_widths.isinf() for verdict in verdicts], SLOW_TO_STOP)

    def _warn_once(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            users_line().warn(message)


def _copied(sums: Sums, like: Tensor | None = None) -> Sums:
    """A copy, on the device of `like` if there is one."""
    return {name: v.to(v if like is None else like, copy=True) for name, v in sums.items()}


def _first_fault(verdicts: list[Verdict]) -> str | None:
    for fault in verdicts[0].faults if verdicts else ():
        if words := _in_words([verdict.faults[fault] for verdict in verdicts], fault):
            return words
    return None


def _in_words(masks: list[Tensor], fault: str) -> str | None:
    for place, mask in enumerate(masks):
        if mask.any():
            return f"parameter {place} has {int(mask.sum())} coordinates {fault}"
    return None
