"""Undoing the optimism of costs that have helped to choose their own atoms.

Near the edge of an atom, the ranked costs choose the side that flatters them. So each fold of the
costs is judged again, by the atoms that the other folds choose. Elsewhere that changes nothing.
"""

import numpy as np

from torchsa.risk.atoms import Ranking, quantiles_of

# More folds leave more costs to choose each threshold, but make the estimate noisier.
_FOLDS = 4


def cross_fit(
    costs: np.ndarray, ranking: Ranking, levels: np.ndarray, kinks: np.ndarray
) -> tuple[float, np.ndarray]:
    """The change in the sum of kink · ((1 - α)q + (Y - q)⁺), and its derivative by each cost."""
    levels, kinks = levels[ranking.found], kinks[ranking.found]
    chosen = quantiles_of(ranking.ordered(costs), levels)
    change, slopes = 0.0, np.zeros_like(costs)
    for fold in np.array_split(np.arange(len(costs)), min(_FOLDS, len(costs))):
        others = quantiles_of(ranking.ordered(np.delete(costs, fold)), levels)
        for index in np.flatnonzero(others != chosen):
            for threshold, kink in ((others[index], kinks[index]), (chosen[index], -kinks[index])):
                above = fold[costs[fold] > threshold]
                shortfall = (1 - levels[index]) * len(fold) - len(above)
                change += kink * (shortfall * threshold + costs[above].sum())
                # A threshold moves as the costs that are nearest to it do.
                distances = np.abs(costs - threshold)
                nearest = distances == distances.min()
                slopes[nearest] += kink * shortfall / nearest.sum()
                slopes[above] += kink
    return change, slopes
