import pytest
import torch

import torchsa as sa
from tests.problems import leaf


def distance_from_the_saddle(build):
    x, y = leaf(2.0), leaf(0.0)
    optimizer = build(x, y)
    for _ in range(1500):
        optimizer.zero_grad()
        # Concave in x for a fixed y, but its maximum over y is least at (1, -1).
        (
            3 * (x - 1) * (y + 1)
            - (x - 1) ** 2
            - (y + 1) ** 2
            + 0.1 * torch.randn(2) @ torch.stack([x, y])
        ).backward()
        optimizer.step()
    return torch.hypot(x - 1, y + 1)


@pytest.mark.slow
def test_descent_ascent_finds_the_saddle_that_equal_gains_circle():
    def separated(x, y):
        return sa.TwoTimescale([x], [y], lr=0.1, offset=10, maximize=(False, True))

    def equal(x, y):
        return sa.RobbinsMonro([{"params": [x]}, {"params": [y], "maximize": True}], 0.1, offset=10)

    assert distance_from_the_saddle(separated) < 0.05
    assert distance_from_the_saddle(equal) > 0.5


def test_groups_keep_their_own_options_and_a_later_one_joins_its_side():
    optimizer = sa.TwoTimescale({"params": [leaf(0.0)], "momentum": 0.5}, [leaf(0.0)], lr=(1, 2))
    optimizer.add_param_group({"params": [leaf(0.0)], "timescale": "fast"})
    found = [(group["lr"], group["power"], group["momentum"]) for group in optimizer.param_groups]
    assert found == [(1, 0.9, 0.5), (2, 0.6, 0), (2, 0.6, 0)]
    with pytest.raises(ValueError, match="do not separate"):
        optimizer.add_param_group({"params": [leaf(0.0)], "power": 0.5})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"power": (0.6, 0.6)}, r"power=\(0.6, 0.6\).*do not separate"),
        ({"power": (0.6, 0.9)}, "do not separate"),
        ({"momentum": (0, 0, 0)}, "pair"),
        ({"scaling": "distance"}, "ignores the powers"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        sa.TwoTimescale([leaf(0.0)], [leaf(0.0)], lr=0.1, **options)
