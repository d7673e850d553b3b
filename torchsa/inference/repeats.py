"""An objective that seeds its own generator repeats its noise, and no error can be measured."""

from collections.abc import Sequence

import numpy as np

from torchsa.core.statistics import ratio
from torchsa.estimators.guards.refusal import WrongGradient
from torchsa.inference.gauge import Gauge, Measurement

# In standard errors, which chance passes less than once in a billion.
_CERTAIN = 6.0


def refuse_repeats(gauge: Gauge, calls: Sequence[Measurement]) -> None:
    """In calls at one point, on different streams, a row must not keep its side of the mean."""
    sides = np.array([call.costs > call.costs.mean(0) for call in calls])
    centred = sides - sides.mean(1, keepdims=True)
    products = (centred[1:] * centred[:-1]).sum(2)
    likeness = ratio(products.sum((0, 1)), np.sqrt((products**2).sum((0, 1))))
    if gauge.sampling != "independent":  # Such rows have an order of their own.
        likeness *= all(np.array_equal(call.costs, calls[0].costs) for call in calls)
    if gauge.over_ranks(likeness).max() > _CERTAIN:
        raise WrongGradient(
            "Invalid objective, whose replications get the same noise in every call, so that no "
            "error can be measured. Seed no generator with a fixed number inside it. Draw with "
            "sim.sample or sim.rng, or seed outside code with sim.seed."
        )
