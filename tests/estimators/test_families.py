"""Every estimator on every family and kind of cost: right or refused, and nothing else."""

import functools
import math
import re
import traceback
import warnings
import zlib
from typing import NamedTuple

import numpy as np
import pytest
import torch
from torch import distributions as td

import torchsa as sa
from tests.families import COSTS, LAWS
from tests.matrix import ESTIMATORS
from tests.problems import leaf

pytestmark = pytest.mark.slow

# The rows left out differ in a baseline or in the law of the directions, which no family meets.
NAMES = [name for name in ESTIMATORS if not name.startswith(("ScoreFunction-", "SPSA-"))]
# One worker runs a whole row, so that the test of its power finds the cells cached.
every_estimator = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in NAMES]
)

STANDARD_ERRORS = 4.5
# For the quadrature's cells and float32 arithmetic, as a share of the truth.
TOLERANCE = 2e-3
# A few calls give a poor standard error, and among thousands of cells some would fail by chance.
# So the calls double while a cell is in doubt, which only makes a true bias plainer.
FIRST_CALLS, MOST_CALLS, DOUBTFUL_ERRORS = 5, 160, 2.5
# So far out, more calls would only cost time.
PLAIN_CALLS, PLAIN_ERRORS = 10, 20

CURE = re.compile(
    r"(?:[.:;,]|\bor) (?:add|build|call|choose|declare|draw|give|keep|lower|make|mark|move|pass"
    r"|put|raise|return|set|use|work|wrap|write)\b",
    re.IGNORECASE,
)
WEAK_DERIVATIVES = {
    *(td.Normal, td.Exponential, td.Gamma, td.Uniform, td.Poisson, td.Bernoulli, td.Binomial),
    *(td.Geometric, td.Categorical, td.OneHotCategorical),
}


class Cell(NamedTuple):
    verdict: str  # "right", "refused", "wrong" or "raw error".
    detail: str
    mean: float = math.nan
    truth: float = math.nan
    allowed: float = math.nan


def is_ours(frame):
    return frame.f_globals.get("__name__", "").split(".")[0] == "torchsa"


def judge_error(error):
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    refused = isinstance(error, ValueError) and is_ours(frame) and CURE.search(str(error))
    return Cell("refused" if refused else "raw error", f"{type(error).__name__}: {error}"[:200])


@functools.cache
def example_of(name):
    return ESTIMATORS[name].build([leaf(0.0)], seed=0)


def takes_differences(name):
    return hasattr(example_of(name), "perturbation")


def replications_of(name):
    if not takes_differences(name):
        return 2400 // ESTIMATORS[name].memory
    # Few draws cross a jump within a short step.
    return 1000 if example_of(name).perturbation >= 0.01 else 5000


def written_plainly(sim, law, theta, costs):
    def columns(draw):
        score = law.score(draw)
        return torch.stack([COSTS[cost](score) for cost in costs], dim=1)

    return sim.once(columns, sim.sample(law.distribution(theta), (sim.n,)))


def written_with_threshold(sim, law, theta, costs):
    draw, below = sim.threshold(law.distribution(theta), law.level_and_width[0])
    score = law.score(draw)
    columns = {"smooth": score, "kinked": score * (1 - below), "jumping": score + 1 - below}
    return torch.stack([columns[cost] for cost in costs], dim=1)


def estimates(name, label, costs, written):
    """Independent estimates without end, each as (slopes, their true means, the call's weight)."""
    row, law, theta = ESTIMATORS[name], LAWS[label], leaf(0.0)
    differences, probes = takes_differences(name), []
    estimator = row.build(
        [theta],
        replications=replications_of(name),
        seed=zlib.crc32(f"{name} {label}".encode()),
        **({"constraint": sa.Box(0, 1)} if differences and law.edge else {}),
    )

    def objective(sim):
        if differences:
            probes.append(theta.detach().clone())
        return written(sim, law, theta, costs)

    while True:
        probes.clear()
        for _ in range(row.memory):
            means = estimator(objective)
        slopes = [torch.autograd.grad(mean, theta, retain_graph=True)[0].item() for mean in means]
        if differences:
            yield slopes, *exact_quotients(row, estimator, law, costs, min(probes), max(probes))
        else:
            yield slopes, [law.gradient[cost] for cost in costs], 1.0


def exact_quotients(row, estimator, law, costs, lower, upper):
    """The derivative plus the stated bias of a difference between these two probes."""
    before, after = (law.expected_costs(law.parameter(end).item()) for end in (lower, upper))
    span = (upper - lower).item()
    # A random direction Δ scales the estimate by Δ². Allowing for it saves hundreds of calls.
    steps = 2 if estimator.scheme == "central" else 1
    weight = (span / (steps * estimator.perturbation)) ** 2 if row.random_directions else 1.0
    return [weight * (after[cost] - before[cost]) / span for cost in costs], weight


def measure(name, label, costs, written):
    """The cells of these costs, which are the columns of one objective."""
    calls, source = [], estimates(name, label, costs, written)
    with warnings.catch_warnings(action="ignore"):  # A warning excuses nothing.
        while True:
            try:
                calls.append(next(source))
            except Exception as error:
                return dict.fromkeys(costs, judge_error(error))
            if not np.isfinite(calls[-1][0]).all():
                return dict.fromkeys(costs, Cell("wrong", f"gradients of {calls[-1][0]}"))
            if math.log2(len(calls) / FIRST_CALLS) in range(64):
                found, in_doubt = compare(name, calls)
                if not in_doubt or len(calls) >= MOST_CALLS:
                    return dict(zip(costs, found))


def compare(name, calls):
    """The cells so far, and whether more calls could change a verdict."""
    # Until a draw has crossed the jump, a difference understates its own error.
    trusted = len(calls) >= PLAIN_CALLS and not takes_differences(name)
    plain = PLAIN_ERRORS if trusted else math.inf
    slopes, truths, weights = map(np.array, zip(*calls))
    means, exact = slopes.mean(0) / weights.mean(), truths.mean(0) / weights.mean()
    errors = (slopes - truths).std(0, ddof=1) / math.sqrt(len(calls)) / weights.mean()
    found, in_doubt = [], False
    for mean, truth, error in zip(means, exact, errors):
        slack = (TOLERANCE + ESTIMATORS[name].bias) * abs(truth) + 1e-6
        allowed = STANDARD_ERRORS * error + slack
        in_doubt |= DOUBTFUL_ERRORS < (abs(mean - truth) - slack) / max(error, 1e-12) < plain
        verdict = "right" if abs(mean - truth) <= allowed else "wrong"
        found.append(
            Cell(verdict, f"{mean:.4g} ± {error:.2g} for {truth:.4g}", mean, truth, allowed)
        )
    return found, in_doubt


@functools.cache
def cells(name, label, costs=tuple(COSTS), written=written_plainly):
    """The costs share their runs, unless one of them may be to blame for the fate of the rest."""
    found = measure(name, label, costs, written)
    if len(costs) == 1 or all(math.isfinite(cell.mean) for cell in found.values()):
        return found
    return cells(name, label, costs[:-1], written) | cells(name, label, costs[-1:], written)


def conditions_hold(name, law, cost):
    """Whether the documentation promises an answer."""
    if law.extreme:
        return False
    if takes_differences(name):
        return True
    if {"discrete", "moving support"} <= law.traits:  # Neither a path nor a score.
        return False
    if isinstance(example_of(name), sa.MeasureValued):
        dist = law.distribution(torch.zeros(()))
        if type(dist.base_dist if type(dist) is td.Independent else dist) not in WEAK_DERIVATIVES:
            return False
    jumps = cost == "jumping" and "discrete" not in law.traits
    return not (law.traits | ({"jump"} if jumps else set())) & ESTIMATORS[name].refuses


def assert_sound(found, must_answer):
    faults = [
        f"{cost}: {cell.verdict}: {cell.detail}"
        for cost, cell in found.items()
        if cell.verdict not in (["right"] if must_answer(cost) else ["right", "refused"])
    ]
    if faults:
        pytest.fail("\n".join(faults), pytrace=False)


def test_the_table_has_every_family():
    exported = (getattr(td, name) for name in td.__all__)
    families = {c for c in exported if isinstance(c, type) and issubclass(c, td.Distribution)}
    covered = {type(law.distribution(torch.zeros(()))) for law in LAWS.values() if not law.extreme}
    assert families - covered == {td.Distribution, td.ExponentialFamily}


def test_only_the_package_can_refuse():
    def fate(objective):
        try:
            sa.Pathwise(seed=0)(objective)
        except ValueError as error:
            return judge_error(error).verdict
        return "silent"

    theta = leaf(0.5)
    assert fate(lambda sim: sim.sample(td.Poisson(theta), (1,))) == "refused"
    assert fate(lambda sim: sim.sample(td.Normal(0.0, -theta), (1,))) == "raw error"
    assert fate(lambda: theta + (theta > torch.randn(()))) == "refused"
    assert fate(lambda: theta + (theta > 0)) == "silent"


@pytest.mark.parametrize("label", LAWS)
@every_estimator
def test_a_gradient_is_right_or_refused(name, label):
    assert_sound(cells(name, label), functools.partial(conditions_hold, name, LAWS[label]))


@pytest.mark.parametrize("label", [label for label, law in LAWS.items() if not law.statistic])
def test_a_marked_jump_is_right_or_refused(label):
    law = LAWS[label]
    # Torch has no cdf for the others, or none that it can differentiate.
    no_cdf = re.match("Beta|Chi2|FisherSnedecor|StudentT|(Inverse)?Gamma-by-conc|Relaxed", label)
    promised = not (law.extreme or "discrete" in law.traits or no_cdf)
    found = cells("SmoothedPathwise", label, written=written_with_threshold)
    assert_sound(found, lambda _: promised)


@every_estimator
def test_a_wrong_sign_or_factor_would_fail(name):
    answered = [c for label in LAWS for c in cells(name, label).values() if c.verdict == "right"]
    caught = [
        all(abs(factor * cell.mean - cell.truth) > cell.allowed for factor in (-1, 0.5, 2))
        for cell in answered
    ]
    assert np.mean(caught) > 0.75, f"{sum(caught)} of {len(caught)}"
