import numpy as np
import pytest

from recipes import emergency_department as department
from tests.scripts import run_recipe

pytestmark = pytest.mark.slow


def test_nobody_waits_among_ample_staff():
    plan = {role: [30] * 3 for role in department.ROLES} | {"rule": "quickest"}
    assert department.waiting(plan, np.random.default_rng(0)) == pytest.approx(0, abs=1e-9)


def test_150_days_find_a_far_better_rota_within_the_wages():
    result, before, after = run_recipe("emergency_department", "--check", 20)
    staff = np.array([result.x[role] for role in department.ROLES])
    assert result.nfev <= 150
    assert (staff == staff.round()).all() and staff.min() >= 1
    assert department.wages(result.x) <= department.MOST_WAGES
    assert result.x["rule"] != "quickest"
    _, evening, night = staff.sum(0)
    assert evening > night
    assert after.mean() < 0.6 * before.mean()
