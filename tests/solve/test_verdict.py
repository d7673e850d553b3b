"""The verdict by itself, on NumPy models and on answers that are handed to it."""

import numpy as np
import pytest

from torchsa.solve.verdict.case import Case
from torchsa.solve.verdict.moves import combined, steps
from torchsa.solve.verdict.ruling import Claims, failure
from torchsa.solve.verdict.trial import Trial

CLAIMS = Claims(
    1e-4, np.zeros(0), is_curved=True, is_moving=False, is_walled=False, has_run_away=False
)


def bowl(x, rng, size):
    return [np.square(x - 1 + rng.normal(size=(size, len(x)))).sum(1).mean()]


def case_of(answer, start=(5.0, 5.0), earlier=None, length=0.5, **changes):
    def neighbours(point, *_):
        return [point + move for move in steps(np.full(len(point), length), range(len(point)))]

    points = (np.array(point) for point in (answer, start, earlier or answer))
    case = Case(*points, neighbours, lambda *_: 0, False, np.zeros((0, 2)), np.zeros(0), 20_000, 1)
    return case._replace(**changes)


def tried(model, case, seed=0):
    trial, spent = Trial(case, []), 0
    while requests := trial.requests:
        spent += sum(request.size for request in requests)
        rngs = (np.random.default_rng([seed, request.stream]) for request in requests)
        trial.tell(np.array([model(r.point, rng, r.size) for r, rng in zip(requests, rngs)]))
    assert spent <= case.budget
    return trial


def cause_of(model, case, **claims):
    found = failure(case, tried(model, case).findings, CLAIMS._replace(**claims))
    return found and found.cause


def test_an_optimum_stands_and_its_figures_are_unbiased():
    case, covered = case_of([1.0, 1.0], budget=4000), []
    for seed in range(40):
        found = tried(bowl, case, seed).findings
        assert failure(case, found, CLAIMS) is None and found.point.tolist() == [1, 1]
        for estimate, true in (found.values[0], 2), (found.improvement, 32):
            low, high = estimate.interval(0.8)
            covered.append(low < true < high)
    assert 0.72 < np.mean(covered) < 0.97


def test_a_better_neighbour_is_returned_with_its_own_cost():
    case = case_of([2.0, 1.0], start=(3.0, 1.0))
    found = tried(bowl, case).findings
    assert found.point.tolist() == [1, 1]
    assert found.values[0].mean == pytest.approx(2, abs=0.15)
    assert failure(case, found, CLAIMS).cause == "beaten"
    assert failure(case, found, CLAIMS._replace(is_moving=True)).cause == "falling"


def flat(x, rng, size):
    return [rng.normal()]


def sometimes_failing(x, rng, size):
    return [np.nan] if rng.random() < 0.2 else bowl(x, rng, size)


@pytest.mark.parametrize(
    ("model", "case", "claims", "cause"),
    [
        (bowl, case_of([4.0, 4.0], start=(1.0, 1.0)), {}, "worse"),
        (bowl, case_of([1.0, 1.0], earlier=[3.0, 1.0]), {}, "falling"),
        (bowl, case_of([1.0, 1.0]), {"excess": 3.0}, "noisy"),
        (bowl, case_of([1.0, 1.0], start=(1.0, 1.0)), {"excess": 0.03}, None),
        (bowl, case_of([1.0, 1.0], start=(1.0, 1.0)), {"excess": 3.0}, "noisy"),
        (bowl, case_of([1.0, 1.0]), {"is_walled": True}, "wall"),
        (flat, case_of([5.0, 5.0]), {"is_curved": False, "excess": 0}, "flat"),
        (sometimes_failing, case_of([1.0, 1.0]), {}, "failed"),
    ],
)
def test_each_failure_has_its_cause(model, case, claims, cause):
    assert cause_of(model, case, **claims) == cause


def stock(x, rng, size):
    return [x[0], np.mean(rng.normal(size=size) > x[0])]


@pytest.mark.parametrize(
    ("answer", "usual", "cause"),
    [(1.2816, 0.1, None), (0.9, 0.1, "outside"), (0.9, 0.18, "infeasible"), (1.9, 0.1, "noisy")],
)
def test_a_limit_must_be_met_and_not_overpaid(answer, usual, cause):
    limits = {"limits": np.array([[-np.inf, 0.1]]), "multipliers": np.array([5.7])}
    case = case_of([answer], start=(4.0,), neighbours=lambda *_: [], **limits)
    assert cause_of(stock, case, outputs=np.array([usual])) == cause


def test_runs_that_miss_a_rare_cost_cannot_unseat_the_answer():
    def rare(x, rng, size):  # Its mean is least at 1, and its usual part at 0.
        return [x[0] ** 2 + (x[0] - 2) ** 2 * 1e5 * np.mean(rng.random(size) < 1e-5)]

    case = case_of([1.0], start=(0.0,), budget=2000)
    assert tried(rare, case).findings.point.tolist() != [1]
    wary = case._replace(noise=lambda move, _: 2 * 1e5**0.5 * abs(move[0]))
    assert tried(rare, wary).findings.point.tolist() == [1]


def test_a_discrete_contest_walks_to_the_optimum_and_resumes_from_its_log():
    case = case_of([3.0, -1.0], length=1.0, is_discrete=True)
    trial = tried(bowl, case)
    assert trial.champion.tolist() == [1, 1] and failure(case, trial.findings, CLAIMS) is None
    assert Trial(case, trial.log).findings.values == trial.findings.values


def test_moves_are_combined_to_mend_a_breach_cheaply():
    centre = np.zeros(3)
    points = steps(np.ones(3), range(3))
    changes = np.array([[1, 1], [-1, -1], [5, 1], [-5, -1], [2, 1], [-2, -1]], dtype=float)
    room, prices = np.array([[1, np.inf]]), np.array([-1.5])
    bold, _ = combined(centre, points, changes, room, prices)
    assert bold.tolist() == [1, -1, -1]  # Those pay at this price, and leave nothing to mend with.
    bold, _ = combined(centre, points[::2], changes[::2], room + 1, np.array([-0.5]))
    assert bold.tolist() == [1, 0, 1]
