"""What the path of the weights says about the rate and the batch.

A good rate takes the weights as far as the gradient leads, and no further. So the path is judged
at its end. If the gradient still leads on along the way that the weights have come, the steps are
too short. If the steps threw the weights further than their own size and the run has not
recovered, they are too long. Between these, noise is to blame only if one batch says next to
nothing about the next.

The thresholds are from the first table of `benchmarks/diagnosis.py`.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from torchsa.monitor.course import GAP, Course, CourseReading

# The readings that a verdict needs. They are from the run's second half.
_LEAST_READINGS = 10
# A mean counts when it is this many standard errors from zero.
_SURE = 3.0
# A mean over its scatter, at which five batches in six have its sign.
_MOST = 1.0
# The mean cosine of a move with the path before it, above that of any run at its best rate.
_STRAIGHT = 1 / 3
# A move between readings, over the first weights' norm, that leaves nothing of those weights.
_THROWN = 2.5
# A move between readings, over the weights' norm, that is more than a settled run makes.
_CHURN = 0.1
# The share of the entries that still get a gradient, below which a network is taken for dead.
_ALIVE = 0.2
# A rate below this share of its peak is in a warm-up or a decay, and so is low on purpose.
_FULL_RATE = 0.5
# Batches are too small if their gradients' cosine is within the first of these, and their losses
# scatter by the second, as a share of the loss.
_UNRELATED, _SCATTER = 0.1, 0.45


@dataclass(frozen=True)
class Diagnosis:
    """A monitor's advice. Printing it gives the page that TensorBoard shows.

    Attributes:
        case: "rate too high", "rate too low", "batch too small", "no fault found" or "too early".
        text: The evidence, and what to change.
    """

    case: str
    text: str

    def __str__(self) -> str:
        return self.text


def diagnose(course: Course, scores: dict[str, float]) -> Diagnosis:
    case, *lines = _verdict(course)
    if len(scores) == 2:
        iterate, average = scores["iterate"], scores["average"]
        lines.append(
            f"Validation gives {iterate:.4g} for the iterate, {average:.4g} for the average."
        )
    return Diagnosis(case, "\n".join(lines))


def _verdict(course: Course) -> tuple[str, ...]:
    if sign := _too_high(course):
        return (
            "rate too high",
            "The rate looks too high.",
            sign,
            "Divide lr by 10, and start again.",
        )
    if len(course.recent) < _LEAST_READINGS:
        return (
            "too early",
            f"It is too early to say: that takes about {2 * _LEAST_READINGS * GAP} steps.",
        )
    if sign := _too_low(course):
        return "rate too low", "The rate looks too low.", sign, "Multiply lr by 3 to 10."
    if sign := _too_noisy(course):
        cure = "Make it 4 times as large, or accumulate gradients over 4 batches."
        return "batch too small", "The batch looks too small.", sign, cure
    unseen = ["The loss is not seen: pass it to log_loss() for a fuller check."]
    unseen *= course.recent[-1].loss is None
    if not any(reading.alive for reading in course.recent):
        unseen.append("No gradient is seen, so a rate that is too low would go unnoticed.")
    return "no fault found", "Nothing points to a wrong rate or too small a batch.", *unseen


def _too_high(course: Course) -> str | None:
    first, recent = course.first, course.recent
    if first is None:
        return None
    if not math.isfinite(recent[-1].size):
        return "The weights are no longer finite. If a lower rate does the same, check the data."
    if len(recent) < _LEAST_READINGS:
        return None
    losses, is_no_better = _known(reading.loss for reading in recent), False
    if losses and first.loss is not None:
        loss, scatter = _mean(losses), _scatter(losses)
        change = f"from {first.loss:.3g} to {loss:.3g}"
        # The first loss is one batch's, so it is as uncertain as any other.
        if loss > first.loss + _SURE * scatter:
            return f"The loss has risen, {change}."
        is_no_better = loss > first.loss - scatter
    if not 0 < first.size < course.longest_move:
        return None
    reach = course.longest_move / first.size
    thrown = f"In {GAP} steps the weights once moved {reach:.3g} times their first size"
    alive = _mean(reading.alive for reading in recent)
    if alive < _ALIVE * first.alive and 0 not in losses:  # A perfect fit has no gradient either.
        return f"{thrown}, and {1 - alive / first.alive:.0%} of them have lost their gradient."
    if reach <= _THROWN:
        return None
    if is_no_better:
        return f"{thrown}, and the loss has gone {change}."
    if (churn := _churn(recent)) > _CHURN:
        return f"{thrown}, and they still change by {churn:.0%} in that time."
    if _is_mostly_positive(_known(reading.pull for reading in recent)):
        return f"{thrown}, and the gradient still leads back towards the start."
    return None


def _too_low(course: Course) -> str | None:
    slopes = _known(reading.slope for reading in course.recent)
    if not slopes or min(each.rate for each in course.recent) < _FULL_RATE * course.highest_rate:
        return None
    if _is_mostly_positive([-slope for slope in slopes]):
        return (
            f"In {sum(slope < 0 for slope in slopes)} of the last {len(slopes)} readings, the "
            "gradient led further along the way that the weights have come."
        )
    # A move sums several gradients, and so shows a lead that one batch's noise hides.
    headings = _known(reading.heading for reading in course.recent)
    if headings and _mean(slopes) < 0 and (heading := _mean(headings)) > _STRAIGHT:
        return (
            f"The weights keep going the way that they have come, with a cosine of {heading:.2f}."
        )
    return None


def _too_noisy(course: Course) -> str | None:
    losses = _known(reading.loss for reading in course.recent)
    cosines = _known(reading.agreement for reading in course.recent)
    if not losses or not cosines or min(losses) < 0:
        return None
    loss, scatter, cosine = _mean(losses), _scatter(losses), _mean(cosines)
    if abs(cosine) >= _UNRELATED or scatter <= _SCATTER * loss:
        return None
    return (
        f"The loss scatters by {scatter / loss:.0%} between batches, and their gradients are "
        f"nearly unrelated, with a cosine of {cosine:.2f}."
    )


def _is_mostly_positive(values: list[float]) -> bool:
    if not values:
        return False
    return _mean(values) > max(_MOST, _SURE / math.sqrt(len(values))) * _scatter(values)


def _churn(readings: Iterable[CourseReading]) -> float:
    return _mean(each.move / each.size if each.size else 0 for each in readings)


def _known(values: Iterable[float | None]) -> list[float]:
    """The finite ones, if they are enough to judge by."""
    known = [value for value in values if value is not None and math.isfinite(value)]
    return known if 2 * len(known) >= _LEAST_READINGS else []


def _mean(values: Iterable[float]) -> float:
    """`statistics.fmean` would raise an error for the losses of a run that overflows."""
    listed = list(values)
    return sum(value / len(listed) for value in listed)


def _scatter(values: list[float]) -> float:
    """The standard deviation, taken from successive differences so that a trend adds little."""
    return math.dist(values[1:], values[:-1]) / math.sqrt(2 * (len(values) - 1))
