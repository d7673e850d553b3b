import pytest
import torch

import torchsa as sa
from tests.problems import leaf


def test_formulas():
    assert sa.Decay(2.0, 0.5, offset=3)(13) == pytest.approx(1.0)
    assert [sa.Growth(1.5, 2)(k) for k in (1, 2, 3)] == [2, 6, 14]


@pytest.mark.parametrize("build", [lambda: sa.Decay(-1, 1), lambda: sa.Growth(0, 1)])
def test_a_bad_start_is_named(build):
    with pytest.raises(ValueError, match="initial="):
        build()


def test_power_lr_gives_sgd_the_gains_of_robbins_monro_across_a_restart():
    ours, theirs = leaf(1.0), leaf(1.0)
    reference = sa.RobbinsMonro([ours], lr=0.1, power=0.7, offset=2)
    sgd = torch.optim.SGD([theirs], lr=0.1)
    scheduler = sa.PowerLR(sgd, 0.7, 2)
    for step in range(10):
        if step == 5:
            scheduler = sa.PowerLR(sgd, 0.7, 2, last_epoch=4)
        ours.grad = theirs.grad = torch.tensor(1.0)
        reference.step(), sgd.step(), scheduler.step()
    assert theirs.item() == pytest.approx(ours.item())
