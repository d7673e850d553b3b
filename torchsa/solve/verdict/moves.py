"""Moves of one or two coordinates, and putting the good ones together."""

import itertools

import numpy as np

from torchsa.core.statistics import ratio


def steps(lengths: np.ndarray, order: np.ndarray) -> list[np.ndarray]:
    """Each of the coordinates `order` up and down by its length."""
    return [_move(len(lengths), {at: sign * lengths[at]}) for at in order for sign in (1, -1)]


def swaps(lengths: np.ndarray, ups: np.ndarray, downs: np.ndarray, count: int) -> list[np.ndarray]:
    """At most so many moves of one coordinate up and another down, from the fronts of the lists."""
    ranks = itertools.product(range(min(len(ups), count)), range(min(len(downs), count)))
    pairs = [(ups[i], downs[j]) for i, j in sorted(ranks, key=sum) if ups[i] != downs[j]]
    return [_move(len(lengths), {i: lengths[i], j: -lengths[j]}) for i, j in pairs[:count]]


def _move(size: int, changes: dict[int, float]) -> np.ndarray:
    move = np.zeros(size)
    move[list(changes)] = list(changes.values())
    return move


def combined(
    centre: np.ndarray,
    points: list[np.ndarray],
    changes: np.ndarray,
    room: np.ndarray,
    multipliers: np.ndarray,
) -> list[np.ndarray]:
    """Cheap sums of moves within the limits, if their effects add: a bold one and a wary one.

    No two moves of a sum touch one coordinate, so it is as feasible as they are.

    Args:
        centre: Where the moves start.
        points: Where each ends.
        changes: What each does to the cost and the outputs.
        room: The change that would bring each output to its lower and its upper limit.
        multipliers: What a change of each output is worth.
    """
    is_known = np.isfinite(changes).all(1)
    if is_known.sum() < 2 or np.isnan(room).any():
        return []
    ends, changes = np.array(points)[is_known], changes[is_known]
    is_moved, found = ends != centre, []
    priced = changes[:, 0] + changes[:, 1:] @ multipliers
    # The wary sum charges for each move, so that it leaves out those that gain only by noise.
    for charge in 0, np.median(np.abs(priced)):
        is_taken = is_moved & _chosen(is_moved, changes, priced + charge, room)[:, None]
        found.append(np.where(is_taken.any(0), (ends * is_taken).sum(0), centre))
    return found


def _chosen(
    is_moved: np.ndarray, changes: np.ndarray, priced: np.ndarray, room: np.ndarray
) -> np.ndarray:
    """Greedily: moves that pay at these prices, then those that mend a breach or use up slack."""
    is_open, is_chosen = np.ones(len(changes), dtype=bool), np.zeros(len(changes), dtype=bool)
    sizes = np.abs(changes[:, 1:]).max(0)

    def breach(outputs: np.ndarray) -> np.ndarray:
        return ratio(np.abs(outputs - outputs.clip(*room.T)), sizes).sum(-1)

    while is_open.any():
        outputs = changes[is_chosen, 1:].sum(0)
        now, after = breach(outputs), breach(outputs + changes[:, 1:])
        kinds = [
            (priced < 0, priced),
            (after < now, ratio(changes[:, 0], now - after)),
            ((after == 0) & (changes[:, 0] < 0) & bool(len(room)), priced),
        ]
        wanted = [(is_open & fits, score) for fits, score in kinds if (is_open & fits).any()]
        if not wanted:
            break
        scores = np.where(*wanted[0], np.inf)
        is_chosen[scores.argmin()] = True
        is_open &= ~(is_moved & is_moved[scores.argmin()]).any(1) & ~is_chosen
    return is_chosen
