import pytest
import torch

from torchsa.feasible.directions import BLOCK, DISTRIBUTIONS, Directions


@pytest.mark.slow
@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_directions_have_mean_zero_and_unit_covariance(distribution):
    params = [torch.zeros(2), torch.zeros(())]
    rows = []
    for seed in range(2000):
        source = Directions(params, seed, 2, distribution)
        rows.append(torch.cat([source.whole(1, 0), source.whole(1, 1)[None]]))
    rows = torch.stack(rows)
    error = 2000**-0.5
    assert rows.mean(0).abs().max() < 4 * error
    assert (rows.T @ rows / 2000 - torch.eye(3)).abs().max() < 4 * 2**0.5 * error
    if distribution != "gaussian":
        torch.testing.assert_close(rows.square().sum(1), torch.full((2000,), 3.0))


@pytest.mark.slow
def test_the_entries_of_a_rank_one_direction_are_uncorrelated_signs():
    params = [torch.zeros(2, 2), torch.zeros(2, 1, 2), torch.zeros(2)]
    sources = [Directions(params, seed, 1, "rank_one") for seed in range(4000)]
    rows = torch.stack([torch.cat([s.whole(0, i).flatten() for i in range(3)]) for s in sources])
    assert (rows.abs() == 1).all()
    assert (rows[:, :4].prod(1) == 1).all()  # The determinant of uvᵀ is zero.
    assert rows.mean(0).abs().max() < 4 * 4000**-0.5
    assert (rows.T @ rows / 4000 - torch.eye(10)).abs().max() < 4 * 4000**-0.5


def test_blocks_are_independent_and_repeatable():
    source = Directions([torch.zeros(2, BLOCK)], 0, 1, "rademacher")
    first, second = source.whole(0, 0)
    assert (first * second).mean().abs() < 4 * BLOCK**-0.5
    assert torch.equal(source.whole(0, 0)[1], second)
