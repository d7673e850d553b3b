import numpy as np
from scipy import stats

from torchsa.simulation.inversion import _poisson_quantiles


def test_poisson_quantiles_are_scipys():
    rng = np.random.default_rng(0)
    levels = np.concatenate([rng.random(2000), [1e-12, 1 - 1e-12]])
    rates = 10 ** rng.uniform(-4, 6, len(levels))
    assert (_poisson_quantiles(levels, rates) == stats.poisson.ppf(levels, rates)).all()
