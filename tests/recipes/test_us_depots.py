import pytest

from tests.scripts import run_recipe

pytestmark = pytest.mark.slow


def test_the_depots_get_equal_shares_for_a_longer_trip(tmp_path):
    path = tmp_path / "map.png"
    nearest, balanced = run_recipe("us_depots", "--least-population", 15000, "--map", path)
    assert balanced.shares == pytest.approx(1 / 12, rel=0.02)
    assert nearest.shares.max() > 3 * nearest.shares.min()
    assert 200 < nearest.mean_cost < balanced.mean_cost < 700
    assert path.stat().st_size > 50_000
