"""Refusing a jump in a minibatch whose examples `Auto` was not told of, and so cannot flip.

A margin without noise has a true slope of zero, unless it is drawn anew for each call. That shows
at the second call, where it has changed though another stream leaves it as it is. Replays then tell
a jump from a kink or a logged metric: its effect does not fade as the margin nears zero.
"""

from collections.abc import Callable
from statistics import fmean

from torch import Tensor

from torchsa.core.graphs import shares_parameters
from torchsa.estimators.guards.refusal import WrongGradient
from torchsa.estimators.methods.flips import LEAST_ROWS
from torchsa.simulation.watch.crossings import Flips, JumpFlipper, JumpKey

# So many of a margin's entries are compared from call to call.
_KEPT = 4096
# New data change a margin by about its own size, and a step of the parameters by far less.
_RENEWED = 0.25
# So many replays flip the entries nearest the jump, one each, and so many flip typical ones.
_NEAR, _TYPICAL = 4, 32
# The nearest must be this much nearer, or the data do not reach the jump.
_NEARER = 0.15


def kept(margins: dict[JumpKey, Tensor]) -> dict[JumpKey, Tensor]:
    return {key: m.detach().flatten()[:_KEPT].float().cpu() for key, m in margins.items()}


def check(
    margins: dict[JumpKey, Tensor],
    before: dict[JumpKey, Tensor],
    rerun: Callable[[], dict[JumpKey, Tensor]],
    change: Callable[[JumpFlipper], float],
) -> None:
    """Refuse the first such jump.

    Args:
        margins: Those of this call's jumps that have no term.
        before: What was `kept` of the last call's.
        rerun: Gives the margins on another stream.
        change: Replays the run, and gives the size of its change of cost.
    """
    now = kept(margins)
    renewed = [key for key in now if key in before and _is_renewed(now[key], before[key])]
    other = kept(rerun()) if renewed else {}
    # Tests of one margin, as `x > 0` and `x <= 0` are, are flipped together by the first.
    firsts = {now[key].abs().numpy().tobytes(): key for key in reversed(renewed)}
    tied = {key[:2] for key in renewed}
    for key in reversed(firsts.values()):
        is_data = key in other and other[key].equal(now[key]) and shares_parameters(margins[key])

        def flipped(flips: Flips, key: JumpKey = key) -> float:
            return change(JumpFlipper((1,), {}, {key: flips}, {}, tied))

        if is_data and _jumps(margins[key].detach().flatten().cpu(), flipped):
            raise WrongGradient(
                f"At {key.line}: the cost jumps at '{key.operation}', on data that change from "
                "call to call, and Auto cannot tell their examples apart, so the gradient misses "
                "the jump. Pass batch=B, keep a dimension for the B examples there, and return "
                "costs of shape (sim.n, B), not their mean."
            )


def _is_renewed(now: Tensor, before: Tensor) -> bool:
    if now.shape != before.shape or len(now.unique()) < LEAST_ROWS:
        return False
    moves = now - before
    return bool((moves - moves.median()).abs().median() > _RENEWED * now.abs().median())


def _jumps(margin: Tensor, flipped: Callable[[Flips], float]) -> bool:
    order = margin.argsort()
    order = order[(margin[order] != 0) & margin[order].isfinite()]
    near = order[margin[order].abs().argsort()[:_NEAR]]
    typical = order[:: max(len(order) // _TYPICAL, 1)]
    nearness = float(margin[near].abs().mean() / margin[typical].abs().mean())

    def effect(entries: Tensor) -> float:
        return fmean(flipped(Flips(0 * at, at, margin[at])) for at in entries.split(1))

    # A jump's effect stays. A kink's goes as the distance, and a signed root's as its root.
    return nearness < _NEARER and effect(near) > nearness**0.25 * effect(typical)
