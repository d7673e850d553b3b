"""Order stock before demand is known. The model is NumPy code, so it goes to `minimize`."""

import math

import numpy as np

import torchsa as sa

PRICE, COST, MEAN_DEMAND = 5.0, 2.0, 100.0


def loss(order, rng):
    """The mean over many days, since one call for each would spend its time in Python."""
    demand = rng.exponential(MEAN_DEMAND, 1000)
    return COST * order[0] - PRICE * np.minimum(order[0], demand).mean()


result = sa.minimize(loss, [20.0], budget=500, bounds=(0, None), seed=0)
print(result)
[answer] = result.x
print(f"Order {answer:.1f}; the optimum is {MEAN_DEMAND * math.log(PRICE / COST):.1f}")
