import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import distributions as td

from torchsa.simulation.draws import quantiles
from torchsa.simulation.draws.inversion import invert

EXTREME_LEVELS = [np.finfo(float).tiny, 1e-100, 2**-53, 1e-12, 0.5, 1 - 1e-12, 1 - 2**-53]
# Small draws, large ones, and those of several blocks each take their own way.
SIZES = [64, 1000, 9000]


def some_levels(rng, size):
    """Uniform levels, a quarter of them far in the tails, and the most extreme."""
    tails = special.expit(rng.uniform(-16, 16, size // 4))
    uniform = rng.random(size - len(tails) - len(EXTREME_LEVELS))
    return np.concatenate([uniform, tails, EXTREME_LEVELS])


def draw(law, levels):
    shape = torch.Size(levels.shape[: levels.ndim - len(law.batch_shape)])
    return invert(law, shape, lambda size: torch.from_numpy(levels))


def assert_least_counts(levels, rate):
    counts = quantiles.poisson(levels, np.asarray(rate))
    assert (special.pdtr(counts, rate) >= levels).all()
    assert ((counts == 0) | (special.pdtr(counts - 1, rate) < levels)).all()


def assert_same_float32(levels, concentration):
    ours = quantiles.gamma_to_float32(levels, np.asarray(concentration))
    scipys = stats.gamma.ppf(levels, concentration)
    np.testing.assert_array_equal(ours.astype(np.float32), scipys.astype(np.float32))


def test_poisson_quantiles_are_scipys():
    rng = np.random.default_rng(0)
    levels = np.concatenate([rng.random(2000), [1e-12, 1 - 1e-12]])
    rates = 10 ** rng.uniform(-4, 6, len(levels))
    assert (quantiles.poisson(levels, rates) == stats.poisson.ppf(levels, rates)).all()


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("rate", [0.0, 1e-30, 0.02, 0.7, 4.0, 25.0, 33.0, 1e4])
def test_poisson_quantiles_are_the_least_counts_that_reach_their_levels(rate, size):
    rng = np.random.default_rng(0)
    levels = some_levels(rng, size)
    assert_least_counts(levels, rate)
    assert_least_counts(levels, rate * rng.uniform(0.75, 1.25, size))


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("most", [1, 30, 1e5])
@pytest.mark.parametrize("shift", [-1e-9, -3e-16, 0, 3e-16, 1e-9])
def test_poisson_quantiles_are_right_at_the_steps_of_the_cdf(shift, most, size):
    rng = np.random.default_rng(0)
    for rate in (most / 1.5, np.exp(rng.uniform(np.log(0.01), np.log(most), size))):
        counts = np.abs(np.rint(rate + np.sqrt(rate) * rng.uniform(-5, 5, size)))
        assert_least_counts((special.pdtr(counts, rate) * (1 + shift)).clip(0, 1 - 1e-12), rate)


def test_a_poisson_rate_that_is_huge_or_nan_spoils_no_other_entry():
    counts = quantiles.poisson(np.full(4, 0.5), np.array([3, np.nan, 2.0**51, 1e30]))
    np.testing.assert_array_equal(counts, [3, np.nan, 2**51, 2**52])


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("concentration", [1e-30, 0.003, 0.011, 0.2, 1.0, 3.0, 50.0, 9e4, 1e9])
def test_gamma_quantiles_round_to_scipys_float32(concentration, size):
    rng = np.random.default_rng(0)
    levels = some_levels(rng, size)
    assert_same_float32(levels, concentration)
    assert_same_float32(levels, concentration * rng.uniform(0.75, 1.25, size))


@pytest.mark.parametrize("concentration", [0.02, 0.3, 2.0, 400.0])
def test_gamma_quantiles_round_alike_near_the_middle_of_two_floats(concentration):
    rng = np.random.default_rng(0)
    for power in (concentration, concentration * rng.uniform(0.75, 1.25, 4000)):
        floats = special.gammaincinv(power, rng.uniform(0.3, 1, 4000)).astype(np.float32)
        offsets = rng.choice([-1, 1], 4000) * 10 ** rng.uniform(-9, -1, 4000)
        assert_same_float32(
            special.gammainc(power, floats + np.spacing(floats) * (0.5 + offsets)), power
        )


@pytest.mark.parametrize("spread", [0, 0.25])
@pytest.mark.parametrize(
    ("method", "slow", "parameter"),
    [
        (quantiles.poisson, "pdtr", 4.0),
        (quantiles.poisson, "pdtr", 400.0),
        (quantiles.gamma_to_float32, "gammaincinv", 0.3),
        (quantiles.gamma_to_float32, "gammaincinv", 3.0),
    ],
)
def test_few_entries_are_left_to_scipy(method, slow, parameter, spread, monkeypatch):
    rng, sizes, original = np.random.default_rng(0), [], getattr(special, slow)

    def counted(*arrays):
        sizes.append(np.broadcast(*arrays).size)
        return original(*arrays)

    monkeypatch.setattr(special, slow, counted)
    method(rng.random(20_000), parameter * (1 + spread * rng.random(20_000)))
    assert sum(sizes) < (4000 if slow == "pdtr" else 1000)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(), (0,), (0, 3), (5, 3), (1000, 3)])
def test_draws_are_scipys_in_every_dtype_and_shape(shape, dtype):
    levels = np.asarray(np.random.default_rng(0).random(shape))
    parameter = torch.tensor([0.5, 2.0, 0.5] if len(shape) == 2 else 2.0, dtype=dtype)
    for law, peer in [
        (td.Poisson(parameter.clone().requires_grad_()), stats.poisson),
        (td.Gamma(parameter, 1.0), stats.gamma),
        (td.StudentT(parameter), stats.t),
    ]:
        expected = torch.as_tensor(peer.ppf(levels, parameter.double().numpy())).to(dtype)
        if peer is stats.gamma:
            expected = expected.clamp(min=torch.finfo(dtype).tiny)
        values = draw(law, levels)
        assert values.dtype == dtype and torch.equal(values, expected)
