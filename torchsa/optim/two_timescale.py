"""Two coupled iterations, one of which settles before the other moves."""

from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchsa.core.checks import check_choice
from torchsa.feasible.constraints import Constraint
from torchsa.optim.robbins_monro import RobbinsMonro
from torchsa.optim.scaling import Group

_TIMESCALES = ("slow", "fast")


class TwoTimescale(RobbinsMonro):
    """`RobbinsMonro` on two sets of parameters whose gains decay at different rates.

        x ← x - aₖ · ∇ₓ,   y ← y - bₖ · ∇ᵧ,   aₖ / bₖ → 0

    The fast set y then tracks its optimum for the slow set x: a critic for an actor, or the inner
    player of a descent–ascent. See Borkar, "Stochastic approximation with two time scales".

    Args:
        slow: Tensors, or one or more group dicts with their own options.
        fast: The same. A group added later says `"timescale": "fast"` to join these.
        lr: The first gains, as a `(slow, fast)` pair. Any option is a pair, or one for both.
        power: The rates of decay. The slow one must be the larger.
        maximize: Which sets climb.
        offset, momentum, nesterov, weight_decay: As for `RobbinsMonro`.
        scaling, average, average_start, average_power: As for `RobbinsMonro`.
        average_decay, constraint, check_finite: As for `RobbinsMonro`.

    Examples:
        >>> x, y = torch.ones((), requires_grad=True), torch.ones((), requires_grad=True)
        >>> optimizer = sa.TwoTimescale([x], [y], lr=(0.05, 0.3), maximize=(False, True))
        >>> for _ in range(300):
        ...     optimizer.zero_grad()
        ...     (3 * x * y - x**2 - y**2).backward()
        ...     optimizer.step()
        >>> abs(x.item()) < 1e-3
        True
    """

    _kind = "TwoTimescale"

    def __init__(
        self,
        slow: ParamsT | dict[str, Any],
        fast: ParamsT | dict[str, Any],
        lr: float | tuple[float, float],
        *,
        power: tuple[float, float] = (0.9, 0.6),
        maximize: bool | tuple[bool, bool] = (False, False),
        offset: float | tuple[float, float] = 100,
        momentum: float | tuple[float, float] = 0.0,
        nesterov: bool | tuple[bool, bool] = False,
        weight_decay: float | tuple[float, float] = 0.0,
        scaling: str | tuple[str | None, str | None] | None = None,
        average: str | tuple[str | None, str | None] | None = "weighted",
        average_start: int | tuple[int, int] = 0,
        average_power: float | tuple[float, float] = 1,
        average_decay: float | tuple[float, float] = 0.999,
        constraint: Constraint | tuple[Constraint | None, Constraint | None] | None = None,
        check_finite: bool | tuple[bool, bool] = False,
    ) -> None:
        given = {
            "lr": lr,
            "power": power,
            "maximize": maximize,
            "offset": offset,
            "momentum": momentum,
            "nesterov": nesterov,
            "weight_decay": weight_decay,
            "scaling": scaling,
            "average": average,
            "average_start": average_start,
            "average_power": average_power,
            "average_decay": average_decay,
            "constraint": constraint,
            "check_finite": check_finite,
        }
        pairs = {name: _as_pair(name, value) for name, value in given.items()}
        groups = [
            {name: pair[side] for name, pair in pairs.items()} | group | {"timescale": timescale}
            for side, (timescale, params) in enumerate(zip(_TIMESCALES, (slow, fast)))
            for group in _as_groups(timescale, params)
        ]
        self._extra_defaults = {"timescale": "slow"}
        super().__init__(groups, **{name: pair[0] for name, pair in pairs.items()})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group. A fast one takes the options that it lacks from the first fast group."""
        fast = [group for group in self.param_groups if group["timescale"] == "fast"]
        if fast and param_group.get("timescale") == "fast":
            param_group = {name: fast[0][name] for name in self.defaults} | param_group
        super().add_param_group(param_group)

    def _checked_options(self, group: Group) -> dict[str, Any]:
        options = super()._checked_options(group)
        side = check_choice("timescale", group["timescale"], _TIMESCALES)
        if group["scaling"] == "distance":
            raise ValueError(
                "Invalid scaling='distance', which ignores the powers that separate the "
                "timescales. Use 'rms' or None."
            )
        # A group that is being loaded replaces the others, so they say nothing about it.
        others = [] if "step" in group else self.param_groups
        for other in others:
            powers = {side: options["power"], other["timescale"]: other["power"]}
            if len(powers) == 2 and powers["slow"] <= powers["fast"]:
                raise ValueError(
                    f"Invalid power=({powers['slow']}, {powers['fast']}): the timescales do not "
                    "separate. Make the slow one the larger, as in (0.9, 0.6)."
                )
        return options


def _as_pair(name: str, value: Any) -> tuple[Any, Any]:
    if not isinstance(value, tuple | list):
        return value, value
    if len(value) != 2:
        raise ValueError(f"Invalid {name}={value!r}. Use a (slow, fast) pair, or one value.")
    return value[0], value[1]


def _as_groups(name: str, params: Any) -> list[Group]:
    items: list[Any] = [params] if isinstance(params, dict | Tensor) else list(params)
    if not items:
        raise ValueError(f"Invalid {name}: it is empty. Pass at least one parameter.")
    return items if isinstance(items[0], dict) else [{"params": items}]
