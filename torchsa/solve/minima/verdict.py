"""Choosing among the last candidates on shared seeds, and saying whether a minimum was found."""

import numpy as np

from torchsa.core.statistics import student_quantile
from torchsa.solve.domain import Domain

# The rows of a contest.
AVERAGE, RECENT, LOWEST, START, ONWARD = range(CANDIDATES := 5)
# A variable that has gone so many times its scale, with no bound ahead, may be running away.
# A minimum can be shallow, so calling it level takes a longer way.
_FAR, _VERY_FAR = 3.0, 10.0


def candidates(domain: Domain, averages: np.ndarray, lowest: np.ndarray) -> np.ndarray:
    """The points to compare. The last goes as far again, and is worse if a minimum was reached."""
    travel = averages[RECENT] - domain.start
    is_open = np.isinf(np.where(travel > 0, domain.high, domain.low))
    onward = averages[RECENT] + travel * (is_open & (np.abs(travel) > _FAR * domain.scale()))
    return domain.project(np.vstack([averages, lowest, domain.start, onward]))


def judge(domain: Domain, points: np.ndarray, values: np.ndarray) -> tuple[int, str]:
    """The winner, from a row of values for each seed, and why it is no minimum if it is none."""
    chance = student_quantile(0.98, len(values) - 1)
    failures = np.isnan(values).sum(0)
    # The long average has the least noise, so another must beat it clearly. The lowest point is
    # mostly a lucky one.
    strict = min(chance + 1, 6)
    winner = AVERAGE
    for rival in (RECENT, LOWEST, START):
        gain, error = mean_and_error(values[:, winner] - values[:, rival])
        if failures[rival] < failures[winner] or (
            failures[rival] == failures[winner]
            and gain > (2 if rival == RECENT else strict) * error
        ):
            winner = rival
    if (points[ONWARD] != points[RECENT]).any() and winner != START:
        rise, error = mean_and_error(values[:, ONWARD] - values[:, RECENT])
        fall, _ = mean_and_error(values[:, START] - values[:, RECENT])
        margin = chance * error
        if rise < -margin:
            return (
                winner,
                "The function still falls beyond x. Raise budget, or bound it on that side.",
            )
        is_far = (np.abs(points[ONWARD] - points[RECENT]) > _VERY_FAR * domain.scale()).any()
        if is_far and rise <= margin and rise + margin < 0.01 * fall:
            return winner, (
                "The function levels off, and does not rise beyond x: it may have no minimum. "
                "Bound it on that side."
            )
    return winner, ""


def mean_and_error(values: np.ndarray) -> tuple[float, float]:
    """The mean of the values that are not NaN, and its standard error."""
    values = values[~np.isnan(values)]
    if len(values) < 2:
        return float(values[0]) if len(values) else np.nan, np.nan
    offsets = values - values[0]  # Equal values then give exactly that value, and no error.
    return float(values[0] + offsets.mean()), float(offsets.std(ddof=1) / len(values) ** 0.5)
