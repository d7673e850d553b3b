"""Running averages of the iterates, which are the answer that an optimizer gives."""

from typing import Any

AVERAGES = ("uniform", "weighted", "ema", "bather", None)


def averaged_steps(group: dict[str, Any]) -> int:
    """How many iterates the group's average holds."""
    return 0 if group["average"] is None else max(group["step"] - group["average_start"], 0)


def weighted_share(count: Any, power: Any = 1) -> Any:
    """The share of the newest of `count` iterates, when iterate k weighs about k ** power."""
    return (power + 1) / (count + power)


def newest_share(average: str, count: int, decay: float = 0.0) -> float:
    """The share of the newest of `count` iterates in their average."""
    if average == "weighted":
        return weighted_share(count)
    if average == "ema":
        return (1 - decay) / (1 - decay**count)
    return 1 / count


def next_share(group: dict[str, Any]) -> float:
    """The share of the iterate that the group has just counted, from that of the one before."""
    count, last = averaged_steps(group), group["share"]
    if not count:
        return 0.0
    if group["average"] != "weighted":
        return newest_share(group["average"], count, group["average_decay"])
    # The share is kᵖ / Σ jᵖ, without the powers themselves, which overflow.
    return last / (last + (1 - 1 / count) ** group["average_power"]) if last else 1.0
