"""These can fail only on NumPy 1, which `make test-oldest` installs."""

import copy
import pickle
import pickletools

import numpy as np
import pytest

import torchsa as sa
from tests.problems import leaf
from torchsa.core.generators import users_generator


def through_a_pickle(rng):
    return pickle.loads(pickle.dumps(rng))


def draws(rng):
    return [rng.random(), *(child.random() for child in rng.spawn(2))]


@pytest.mark.parametrize("copied", [through_a_pickle, copy.deepcopy])
def test_a_copy_goes_on_as_numpys_own_generator_does(copied):
    ours, numpys = users_generator(2**62), np.random.default_rng(2**62)
    assert draws(ours) == draws(numpys)
    assert draws(copied(ours)) == draws(numpys)


def test_a_spawned_generator_can_be_sent_too():
    (ours,), (numpys,) = users_generator(0).spawn(1), np.random.default_rng(0).spawn(1)
    assert draws(through_a_pickle(ours)) == draws(numpys)


def test_a_worker_needs_only_numpy():
    names = [argument for _, argument, _ in pickletools.genops(pickle.dumps(users_generator(0)))]
    assert not any("torch" in name for name in names if isinstance(name, str))


@pytest.mark.slow
def test_the_generators_of_an_objective_and_of_a_demand_can_be_sent():
    theta, given = leaf(1.0), []

    def objective(sim):
        given.append(sim.rng)
        return theta.expand(sim.n)

    def demand(n, rng):
        given.append(rng)
        return rng.random(n)

    sa.Pathwise(seed=0)(objective)
    sa.partition([0.25, 0.75], demand, tolerance=0.2, seed=0, progress=False)
    for rng in (given[0], given[-1]):
        assert draws(through_a_pickle(rng)) == draws(rng)
