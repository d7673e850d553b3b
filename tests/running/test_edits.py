"""Which calls a checkpoint keeps, and how they are compared, for models with noise of their own."""

import numpy as np
import pytest

from tests.jobs import through_a_file
from torchsa.running.edits import find_edit
from torchsa.running.jobs import ModelCall
from torchsa.running.witnesses import Witnesses

NOISES = {
    "normal": lambda own, count: own.standard_normal(count),
    "heavy": lambda own, count: own.standard_cauchy(count),
    "coin": lambda own, count: 1.0 * (own.random(count) < 0.3),
    "failing": lambda own, count: np.where(own.random(count) < 0.4, np.nan, own.random(count)),
    "timeouts": lambda own, count: 1e9 * (own.random(count) < 0.01),
    "rare": lambda own, count: 0.1 * (own.random(count) < 0.01),
}


class Model:
    """`x`, plus noise that pays no heed to the seed."""

    def __init__(self, noise, seed):
        self.noise, self.own = noise, np.random.default_rng(seed)
        self.edit, self.calls = lambda x: x, 0

    def rerun(self, calls):
        self.calls += len(calls)
        x = np.array([call.point for call in calls])
        return self.edit(x) + self.noise(self.own, len(calls))[:, None]

    def record(self, steps=10):
        record = Witnesses()
        for step in range(steps):
            calls = [ModelCall(self.own.random(1), 20 * step + place) for place in range(20)]
            record.add(calls, self.rerun(calls), 20 * step + 20)
        self.calls = 0
        return record

    def is_refused(self, record):
        first = self.rerun([each.call for each in record.all])
        return find_edit(self, record, first, is_same_platform=True) is not None


@pytest.mark.parametrize("noise", NOISES)
def test_noise_of_its_own_is_no_edit_and_takes_few_reruns(noise):
    models = [Model(NOISES[noise], seed) for seed in range(60 if noise == "rare" else 15)]
    assert not any(model.is_refused(model.record(4)) for model in models)
    assert np.mean([model.calls for model in models]) < 50


@pytest.mark.parametrize("edit", [lambda x: x + 4, lambda x: x + np.sign(x - 0.5) * 9])
@pytest.mark.parametrize("noise", ["normal", "coin", "timeouts"])
def test_an_edit_shows_through_that_noise(noise, edit):
    for seed in range(3):
        model = Model(NOISES[noise], seed)
        record, model.edit = model.record(), edit
        assert model.is_refused(record)


def test_a_huge_penalty_hides_no_edit():
    model = Model(lambda own, count: np.zeros(count), 0)
    model.edit = lambda x: np.where(x > 0.8, 1e12, x)
    record, model.edit = model.record(), lambda x: np.where(x > 0.8, 1e12, x + 0.01)
    assert model.is_refused(record)


def test_a_large_model_keeps_its_first_and_last_points_once_each():
    record, loaded = Witnesses(), Witnesses()
    for step in range(8):
        point = np.full(10**6, float(step))
        record.add([ModelCall(point, seed) for seed in range(4)], np.ones((4, 1)), 10**5)
    loaded.load_state_dict(through_a_file(record.state_dict()))
    assert [point[0] for point in loaded.points] == [0, 5, 6, 7] and len(loaded.all) == 16
