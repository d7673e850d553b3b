"""A risk measure scores every column of the objective, so each must be bad at the same end."""

import numpy as np

from torchsa.estimators.base import GradientEstimator
from torchsa.risk.distortion import weighted_tail


def refuse_wrong_tail(estimator: GradientEstimator, maximize: bool, limits: np.ndarray) -> None:
    """Refuse to look only at the best days of a profit or of a service level."""
    if not (tail := weighted_tail(estimator)):
        return
    weighs = f"the risk measure weighs the {'highest' if tail > 0 else 'lowest'} values"
    if maximize and tail > 0:
        raise ValueError(
            f"Invalid maximize=True, since {weighs}, and so would raise the best days alone. "
            "Return the negative of the profit, and minimise that."
        )
    if (is_wrong := np.isfinite(limits[:, 0 if tail > 0 else 1])).any():
        at = int(is_wrong.argmax())
        raise ValueError(
            f"Invalid limits[{at}]=({limits[at, 0]:g}, {limits[at, 1]:g}), since {weighs} of each "
            "output too, and so would hold its best days alone to that limit. Return the "
            "output's negative and limit that from the other side, which holds for its bad days."
        )
