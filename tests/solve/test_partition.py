import pickle
import re
import sys
import tracemalloc

import numpy as np
import ot
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

import torchsa as sa
from torchsa.solve.partition.contest import SiteContest
from torchsa.solve.partition.costs import BUILT_IN

METRICS = {"euclidean": "euclidean", "squared": "sqeuclidean"}


def solve(sites, demand, **options):
    return sa.partition(sites, demand, **({"seed": 0, "progress": False} | options))


def square(n, rng):
    return rng.random((n, 2))


def points(count, seed=0):
    return square(count, np.random.default_rng(seed))


def worst_error(result, demand, shares, count=200_000):
    owners = result.assign(demand(count, np.random.default_rng(1)))
    return np.abs(np.bincount(owners, minlength=len(shares)) / count / shares - 1).max()


@pytest.mark.parametrize("cost", METRICS)
def test_the_border_on_a_line_is_exact_within_sampling_error(cost):
    result = solve([0.2, 0.6], lambda n: torch.rand(n), shares=[0.7, 0.3], cost=cost)
    error = (0.7 * 0.3 / 375_000) ** 0.5  # Half a million draws, with unequal weights.
    assert result.potentials[0] - result.potentials[1] == pytest.approx(0.24, abs=4 * 0.8 * error)
    assert result.assign([0.7 - 4 * error, 0.7 + 4 * error]).tolist() == [0, 1]
    assert (np.abs(result.shares - [0.7, 0.3]) < 4 * np.hypot(result.shares_stderr, error)).all()
    assert result.shares_stderr == pytest.approx((0.21 / 125_000) ** 0.5, rel=0.01)
    exact = {"squared": (0.008 + 0.125 + 0.064 - 0.001) / 3, "euclidean": 0.02 + 0.125 + 0.075}
    assert result.mean_cost == pytest.approx(exact[cost], rel=0.01)
    assert result.success


@pytest.mark.slow
@pytest.mark.parametrize("cost", METRICS)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("weighted", [False, True])
def test_a_discrete_problem_costs_what_the_exact_solver_says(cost, seed, weighted):
    sites, demand = points(5, seed), points(600, seed + 9)
    weights = 1 + weighted * np.random.default_rng(seed).random(600)
    shares = np.array([0.1, 0.15, 0.2, 0.25, 0.3])
    result = solve(sites, demand, weights=weights, shares=shares, cost=cost)
    exact = ot.emd2(weights / weights.sum(), shares, cdist(demand, sites, METRICS[cost]))
    assert result.mean_cost == pytest.approx(exact, rel=0.005)
    assert result.shares == pytest.approx(
        np.bincount(result.assign(demand), weights) / weights.sum()
    )
    assert not result.shares_stderr.any()


def towns(n, rng):
    town = rng.choice(3, n, p=[0.5, 0.4, 0.1])
    centres, sizes = np.array([[0, 0], [5, 5], [30, 0]]), np.array([[0.05], [1], [2]])
    return centres[town] + sizes[town] * rng.normal(size=(n, 2))


LAYOUTS = {
    "uniform, in thousands": (1e3 * points(20), lambda n, rng: 1e3 * square(n, rng)),
    "far from the origin": (1e7 + points(8), lambda n, rng: 1e7 + square(n, rng)),
    "sites in a corner": (0.1 * points(10), square),
    "a far site": (np.vstack([points(6), [100, 100]]), square),
    "separate towns": (30 * points(9), towns),
    "ten dimensions": (points(40).reshape(8, 10), lambda n, rng: rng.normal(size=(n, 10))),
}


@pytest.mark.slow
@pytest.mark.parametrize("cost", METRICS)
@pytest.mark.parametrize("name", LAYOUTS)
def test_it_reaches_unequal_shares_without_tuning(name, cost):
    sites, demand = LAYOUTS[name]
    shares = np.linspace(1, 2, len(sites)) / (1.5 * len(sites))
    result = solve(sites, demand, shares=shares, cost=cost)
    assert result.success
    assert worst_error(result, demand, shares) < 0.05


@pytest.mark.slow
def test_hundreds_of_sites_go_through_the_pruned_search():
    result = solve(points(300), square, cost="squared", tolerance=0.1)
    assert worst_error(result, square, np.full(300, 1 / 300), 10**6) < 0.12


@pytest.mark.slow
@given(
    cost=st.sampled_from(list(BUILT_IN)),
    count=st.integers(60, 20_000),
    tilt=st.sampled_from([0, 0.05, 1]),
    seed=st.integers(0, 99),
)
def test_pruning_never_loses_a_winner(cost, count, tilt, seed):
    sites, demand = (160 * points(n, seed + n) - 80 for n in (200, count))
    measure = BUILT_IN[cost](np.zeros(2))
    costs = measure.matrix(measure.embed(demand), measure.embed(sites))
    potentials = tilt * (costs[0] + 0.1 * costs.std() * points(200)[:, 0])
    winners = SiteContest(measure, measure.embed(sites)).winners(demand, potentials)
    assert (winners == (costs - potentials).argmin(1)).all()


def test_great_circles_are_in_kilometres_and_cross_the_date_line():
    london_to_new_york = solve([[51.507, -0.128]], [[40.713, -74.006]], cost="great_circle")
    assert london_to_new_york.mean_cost == pytest.approx(5570, abs=2)
    result = solve([[0, 179], [0, -170]], [[0, -179], [0, -160]], cost="great_circle")
    assert result.assign([[0, -179], [0, -160]]).tolist() == [0, 1]


def test_a_users_cost_gets_arrays_or_tensors():
    sites, demand = points(4), points(400, 1)
    exact = ot.emd2([], [], cdist(demand, sites, "cityblock") ** 2)
    by_arrays = solve(sites, demand, cost=lambda x, s: cdist(x, s, "cityblock") ** 2)
    by_tensors = solve(torch.tensor(sites), demand, cost=lambda x, s: torch.cdist(x, s, p=1) ** 2)
    assert [by_arrays.mean_cost, by_tensors.mean_cost] == pytest.approx([exact] * 2, rel=0.005)


@pytest.mark.slow
def test_every_container_gives_the_same_result():
    sites, demand = (1000 * points(3)).astype(int), (1000 * points(90, 1)).astype(int)
    weights = np.arange(90) % 3 + 1
    results = [
        solve(wrap(sites), wrap(demand), weights=wrap(weights)).potentials.tolist()
        for wrap in (np.ndarray.tolist, np.asarray, torch.tensor, pd.DataFrame)
    ]
    assert results[1:] == results[:-1]


def test_a_zero_share_and_a_single_site_work():
    result = solve([[0, 0], [0.5, 0.5], [1, 1]], points(100), shares=[0.3, 0, 0.7])
    assert result.shares.tolist() == pytest.approx([0.3, 0, 0.7])
    assert result.potentials[1] == -np.inf
    assert result.assign([0.5, 0.5]).tolist() != [1]
    alone = solve([[0.5, 0.5]], square, cost="squared")
    assert (alone.success, alone.mean_cost) == (True, pytest.approx(1 / 6, rel=0.01))


def test_it_says_when_a_point_outweighs_a_district():
    result = solve(points(4), points(50, 1), weights=np.where(np.arange(50) == 7, 49, 1))
    assert not result.success
    assert "point 7 alone has 50.00%" in result.message


@pytest.mark.slow
def test_memory_does_not_grow_with_points_times_sites():
    result, many = solve(points(100), points(1000, 1), tolerance=0.5), points(600_000)
    tracemalloc.start()
    result.assign(many)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < many.shape[0] * 100 * 8 / 10


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_plot_colours_each_point_by_its_district(dimension):
    demand = np.random.default_rng(0).random((60, dimension))
    result, axes = solve(demand[:3], demand), Figure().subplots()
    assert result.plot(axes) is axes.figure
    _, counts = np.unique(axes.collections[0].get_facecolors(), axis=0, return_counts=True)
    assert counts.tolist() == [20, 20, 20]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shares": [0.5, 0.4]}, "shares, which sum to 0.9"),
        ({"shares": [1.5, -0.5]}, r"shares\[1\]=-0.5"),
        ({"shares": [1]}, "each of the 2 sites"),
        ({"weights": [1, -1, 1]}, r"weights\[1\]=-1"),
        ({"weights": [0, 0, 0]}, "positive weight"),
        ({"demand": [[0, 0], [np.nan, 0]]}, r"demand\[1, 0\]=nan"),
        ({"demand": np.ones((3, 3))}, r"demand of shape \(3, 3\).*2 columns"),
        ({"demand": lambda n: np.ones((5, 2))}, "gave 5 points"),
        ({"demand": square, "weights": [1]}, "weights beside a sampler"),
        ({"sites": [[0, 0], [1, 1], [0, 0]]}, "0 and 2 are both"),
        ({"sites": [[0, 0], [-122, 47]], "cost": "great_circle"}, r"sites\[1, 0\]=-122.*latitude"),
        ({"sites": np.zeros((50_001, 2))}, "Use 1 to 50,000"),
        ({"cost": "manhattan"}, "cost='manhattan'"),
        ({"cost": lambda x, s: np.ones(3)}, "cost, which returned shape"),
        ({"tolerance": 1e-6}, "tolerance=1e-06"),
    ],
)
def test_bad_input_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        solve(**({"sites": [[0, 0], [1, 1]], "demand": points(3)} | options))


@pytest.mark.slow
def test_many_points_are_counted_until_they_meet_the_tolerance(monkeypatch):
    # So few draws that their noise alone is several times the tolerance.
    monkeypatch.setattr(sys.modules[sa.partition.__module__], "_draws_for", lambda *_: 20_000)
    demand = points(50_000, 1)
    result = solve(points(30), demand, tolerance=0.005)
    assert result.success
    assert np.abs(30 * np.bincount(result.assign(demand)) / len(demand) - 1).max() <= 0.005


@pytest.mark.parametrize(
    ("shares", "tolerance"), [([1e-5, 1 - 1e-5], 0.02), ([0.50002, 0.49998], 3.9999e-5)]
)
def test_a_miss_is_told_in_figures_that_differ(shares, tolerance):
    result = solve([0, 1], np.linspace(0, 1, 10), shares=shares, tolerance=tolerance)
    figures = re.findall(r"([\d.e+-]+)%", result.message)
    assert not result.success
    assert len(set(map(float, figures[:4]))) == 4


def test_a_tolerance_just_out_of_reach_is_refused_with_one_that_works():
    least = (4 * np.log(4) / 1e10) ** 0.5
    with pytest.raises(ValueError, match=r"needs 1.0002e\+10 draws; the most is 1e\+10") as error:
        solve([0, 1], [0, 1], tolerance=0.9999 * least)
    result = solve([0, 1], [0, 1], tolerance=float(str(error.value).split()[-1][:-1]))
    assert "within 0.00238%" in result.message


SITES = pd.DataFrame([[40, 0], [42, 9], [48, 3]], list("abc"), ["lat", "lon"])
HOMES = pd.DataFrame(10 * points(40) + [40, 0], range(100, 140), ["lat", "lon"])
SHARES = pd.Series([0.2, 0.3, 0.5], SITES.index)
PEOPLE = pd.Series(np.arange(1.0, 41), HOMES.index)
PLAIN = {"sites": SITES, "demand": HOMES, "shares": SHARES, "weights": PEOPLE}
SWAPPED = ["lon", "lat"]


def named(table, *columns):
    return table.set_axis(list(columns), axis=1)


def numbered(table):
    return table.reset_index(drop=True)


def labelled(**options):
    return solve(**(PLAIN | {"cost": "great_circle"} | options))


@pytest.fixture(scope="module")
def by_arrays():
    arrays = {name: table.to_numpy() for name, table in PLAIN.items()}
    return {cost: labelled(**arrays, cost=cost) for cost in ("great_circle", "squared")}


SAME_PROBLEM = {
    "reordered": {"demand": HOMES[SWAPPED], "shares": SHARES[::-1], "weights": PEOPLE[::-1]},
    "longitude first": {"sites": SITES[SWAPPED], "demand": HOMES[SWAPPED]},
    "spellings": {"demand": named(HOMES[SWAPPED], "homeLng", "Latitude (deg)")},
    "any names": {
        "sites": named(SITES, "u", "v"),
        "demand": named(HOMES[SWAPPED], "V", "U"),
        "cost": "squared",
    },
    "dicts": {
        "sites": SITES[SWAPPED].to_dict("index"),
        "demand": HOMES[SWAPPED].to_dict("list"),
        "shares": SHARES[::-1].to_dict(),
        "weights": PEOPLE.tolist(),
    },
    "records": {
        "sites": {name: tuple(row) for name, row in SITES.iterrows()},
        "demand": [row[:: (-1) ** label] for label, row in HOMES.iterrows()],
        "shares": SHARES[::-1].to_frame().T,
    },
    "named tuples": {"demand": list(HOMES[SWAPPED].itertuples(index=False))},
    "keys for rows of an array": {"sites": SITES.to_numpy(), "shares": {2: 0.5, 0: 0.2, 1: 0.3}},
    "default indexes": {"shares": numbered(SHARES), "weights": numbered(PEOPLE)},
    "the same repeats and gaps": {
        "demand": HOMES.set_axis([1, np.nan] * 20),
        "weights": PEOPLE.set_axis([1, np.nan] * 20),
    },
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", SAME_PROBLEM.values(), ids=SAME_PROBLEM)
def test_labels_are_aligned_without_a_word(options, by_arrays):
    expected = by_arrays[options.get("cost", "great_circle")]
    assert labelled(**options).potentials == pytest.approx(expected.potentials)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sites": numbered(SITES), "shares": numbered(SHARES)[::-1]}, "mere positions"),
        ({"sites": SITES.set_axis([2, 0, 1]), "shares": numbered(SHARES)}, "mere positions"),
        ({"sites": SITES.to_numpy(), "shares": SHARES.set_axis([2, 0, 1])}, "mere positions"),
        ({"sites": numbered(SITES)}, "not those of sites"),
        ({"shares": SHARES.set_axis(list("abz"))}, "not those of sites"),
        ({"demand": named(HOMES, "u", "v")}, "not those of sites"),
        ({"sites": SITES[SWAPPED], "demand": HOMES.to_numpy()}, "demand have no names"),
        ({"sites": SITES.to_numpy(), "demand": HOMES[SWAPPED]}, "sites have no names"),
        ({"sites": named(SITES, "x", "y"), "demand": named(HOMES, "x", "y")}, "x is usually"),
        ({"demand": HOMES[SWAPPED], "cost": cdist}, "Your cost may expect either"),
        ({"shares": SHARES.set_axis(list("bcd"))}, r"\['a'\] missing, \['d'\] unknown"),
        ({"shares": {"a": 0.5, "b": 0.5}}, r"\['c'\] missing"),
        ({"sites": SITES.to_numpy(), "shares": SHARES.to_dict()}, "Invalid shares.*unknown"),
        ({"sites": SITES.set_axis(list("aab")), "shares": SHARES.set_axis(list("aba"))}, "repeat"),
        ({"weights": PEOPLE[1:]}, r"Invalid weights.*\[100\] missing"),
        ({"demand": named(HOMES, "lon", "height"), "cost": "squared"}, "Invalid demand.*height"),
        ({"sites": {"a": [0, 1], "b": [2, 3]}}, "may name points or coordinates"),
        ({"sites": SITES.iloc[[0, 1, 0]].set_axis(SITES.index)}, "'a' and 'c' are both"),
        ({"demand": [[90.0000001, 0]]}, "=90.0000001"),
    ],
)
def test_labels_that_leave_a_guess_or_contradict_each_other_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        labelled(**options)


def test_assign_follows_the_names_of_the_demand_where_the_sites_have_none():
    result = pickle.loads(pickle.dumps(labelled(sites=SITES.to_numpy(), cost="squared")))
    owners = result.assign(HOMES.to_numpy()).tolist()
    assert result.assign(HOMES[SWAPPED]).tolist() == owners
    for wrap in (pd.Series.copy, dict):
        assert [result.assign(wrap(row[::-1])).item() for _, row in HOMES.iterrows()] == owners


def test_a_samplers_columns_are_aligned_in_every_batch():
    def homes(n, rng):
        table = pd.DataFrame(square(n, rng) * [1, 100], columns=["x", "y"])
        return table[list(rng.permutation(table.columns))]

    result = solve(pd.DataFrame({"x": [0.25, 0.75], "y": [50, 50]}), homes, cost="squared")
    assert result.mean_cost == pytest.approx(100**2 / 12, rel=0.02)
