import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsa as sa
from tests.jobs import take_step, through_a_file

SETS = [sa.Box(-0.5, [1.0, 2.0, 0.0]), sa.Box(low=0), sa.Ball(0.7, [1.0, 0, 0]), sa.Simplex(2.0)]
SETS += [sa.Simplex(high=0.5), sa.Simplex(low=[-1.0, 0.1, 0.2], high=[0.3, 2.0, 0.2])]
points = st.lists(st.floats(-1e3, 1e3), min_size=3, max_size=3).map(
    lambda values: torch.tensor(values, dtype=torch.float64)
)


@pytest.mark.slow
@pytest.mark.parametrize("constraint", SETS, ids=repr)
@given(point=points, other=points)
def test_projection_finds_the_nearest_point(constraint, point, other):
    nearest, feasible = constraint.project(point), constraint.project(other)
    torch.testing.assert_close(constraint.project(nearest), nearest)
    # In a convex set, no feasible point lies at an acute angle from the nearest one.
    assert (point - nearest) @ (feasible - nearest) <= 1e-8


def test_the_simplex_is_taken_along_the_last_dimension():
    rows = sa.Simplex().project(torch.tensor([[1e9, 0.0, 0.0], [0.5, 0.5, 0.5], [0.9, 0.5, -3]]))
    torch.testing.assert_close(rows, torch.tensor([[1, 0, 0], [1 / 3] * 3, [0.7, 0.3, 0]]))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32])
def test_a_box_rounds_its_bounds_inwards(dtype):
    low, high = sa.Box(0.1, 0.9999).project(torch.tensor([-1, 2], dtype=dtype)).tolist()
    assert 0.1 <= low < 0.101
    assert 0.99 < high <= 0.9999


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sa.Box(1, 0), "low=1.0 and high=0.0.*low <= high"),
        (lambda: sa.Box([0, 3], [1, 2]), "low=3.0 and high=2.0"),
        (lambda: sa.Box([0, 0], [1, 1, 1]), "broadcast"),
        (lambda: sa.Box(float("nan"), 1), "low=nan"),
        (lambda: sa.Box("a", 1), "low='a'"),
        (lambda: sa.Ball(-1), "radius=-1"),
        (lambda: sa.Simplex(0), "total=0"),
        (lambda: sa.Simplex(low=0.5, high=0.2), "low <= high"),
        (lambda: sa.RobbinsMonro([torch.ones(3)], 1, constraint=sa.Simplex(high=0.3)), "Widen"),
        (lambda: sa.ExpandingBox(growth=1), "growth=1"),
        (lambda: sa.ExpandingBox(1, 1), "low < high"),
    ],
)
def test_bad_sets_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_a_box_first_used_in_inference_mode_still_differentiates():
    box, point = sa.Box(0, 2), torch.ones((), requires_grad=True)
    with torch.inference_mode():
        box.project(torch.ones(()))
    assert torch.autograd.grad(box.project(point), point) == (1,)


@pytest.mark.slow
@pytest.mark.parametrize("cls", [sa.RobbinsMonro, sa.ZerothOrder])
def test_a_capped_simplex_holds_every_call_and_is_saved(cls):
    weights, target = torch.full((4,), 0.25, requires_grad=True), torch.tensor([1.0, 0.3, 0.1, -1])
    optimizer = cls([weights], 0.05, constraint=sa.Simplex(low=0.05, high=0.5), average="weighted")

    def loss():
        assert abs(weights.sum() - 1) < 1e-5
        assert ((weights >= 0.05) & (weights <= 0.5)).all()
        return (weights - target).square().sum()

    torch.manual_seed(0)
    for _ in range(300):
        take_step(optimizer, loss)
    saved, optimizer = optimizer.state_dict(), cls([weights], 1.0)
    optimizer.load_state_dict(through_a_file(saved))
    for _ in range(700):
        take_step(optimizer, loss)
    with optimizer.averaged():
        assert weights.tolist() == pytest.approx([0.5, 0.325, 0.125, 0.05], abs=0.04)
