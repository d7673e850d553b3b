"""The tape beside torch, on the same draws."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from torch import distributions as td

from tests.simulation.tape_programs import JUMPING, LAWS, PIECES, SMOOTH, program
from torchsa.estimators.call import Call
from torchsa.estimators.taping.objective import TapedObjective
from torchsa.simulation.draws import levels
from torchsa.simulation.tape import scalars
from torchsa.simulation.tape import table as ops
from torchsa.simulation.tape.supply import SuppliedNoise
from torchsa.simulation.trace import Drawn
from torchsa.simulation.watch.crossings import Flips, JumpFlipper, JumpRecorder

pytestmark = pytest.mark.slow
ROWS = 70


class Both:
    """One objective, on the tape and in torch."""

    def __init__(self, objective, params, rows=ROWS, sampling="independent"):
        self.objective, self.params = objective, params
        self.call = Call(1, 0, 0, rows, None, None, sampling, False, {})
        self.tape = TapedObjective(objective, params, self.call, follows_jumps=True)
        self.tables, self.run = self.tape.run(self.call, 7, rows, is_whole=True)

    def in_torch(self, interceptor=None, change=lambda site, value: value):
        supply = self.tape.supply
        noise = SuppliedNoise(supply, supply.numbers(7, self.run.rows, self.call.sampling))

        def method(site, noise):
            return Drawn(change(site, noise.rsample(site.law, site.shape)))

        return self.call.run(self.objective, method, noise, interceptor=interceptor).costs

    def assert_alike(self):
        ours, theirs = self.tables.costs, self.in_torch()
        tolerance = 1e-9 if self.params[0].dtype is torch.float64 else 3e-4
        torch.testing.assert_close(ours, theirs, rtol=tolerance, atol=tolerance)
        weights = torch.randn_like(theirs)
        found = (torch.autograd.grad(costs, self.params, weights) for costs in (ours, theirs))
        torch.testing.assert_close(*found, rtol=10 * tolerance, atol=10 * tolerance)

    def assert_flips_alike(self):
        """Each row crosses the nearest jump of one site, for a few sites."""
        margins, recorder = self.tables.margins.detach(), JumpRecorder((ROWS,))
        self.in_torch(recorder)
        theirs, places = {site.key: site for site in recorder.sites}, self.tape.columns.places
        ends, changed = [*places.values(), margins.shape[1]], 0
        for number in np.unique(np.linspace(0, len(places) - 1, 5).astype(int)) if places else ():
            key, own = list(places)[number], margins[:, ends[number] : ends[number + 1]]
            sizes, entries = own.abs().where(own != 0, math.inf).min(1)
            rows = (sizes < 0.3).nonzero()[:, 0]
            if not len(rows):
                continue
            near, columns = own[rows, entries[rows]], (entries[rows] + ends[number]).numpy()
            ours = self.run.flipped(rows.numpy(), columns, -near.numpy())[0]
            site = theirs[key]  # An order's gaps may be listed the other way round.
            at = (site.margin[rows] - near[:, None]).abs()
            at = torch.where(
                at.gather(1, entries[rows, None])[:, 0] < 1e-9, entries[rows], at.argmin(1)
            )
            flipper = JumpFlipper((ROWS,), {key: site.axis}, {key: Flips(rows, at, near)}, {}, ())
            with torch.no_grad():
                replayed = self.in_torch(flipper)[rows]
            assert flipper.missed == 0
            torch.testing.assert_close(torch.from_numpy(ours), replayed, rtol=1e-8, atol=1e-8)
            changed += int((replayed != self.tables.costs[rows]).sum())
        return changed


def built(pieces, laws, dtype=torch.float64, **options):
    torch.default_generator.manual_seed(0)
    params = [(start + torch.rand(4, dtype=dtype) / 2).requires_grad_() for start in (0.6, 0)]
    return Both(program(pieces, laws, params), params, **options)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("piece", PIECES)
def test_each_piece_has_torchs_values_and_slopes(piece, dtype):
    built([piece], ["Normal"], dtype).assert_alike()


@pytest.mark.parametrize("piece", JUMPING)
def test_each_flip_changes_what_a_whole_replay_does(piece):
    assert built([piece, "long sum"], ["Normal", None]).assert_flips_alike() > 0


@pytest.mark.parametrize("sampling", ["independent", "antithetic", "sobol"])
@pytest.mark.parametrize("law", LAWS)
def test_a_law_that_depends_on_the_state_gives_torchs_draws(law, sampling):
    built(["arithmetic"], [law], sampling=sampling).assert_alike()


@settings(max_examples=40)
@given(
    st.lists(
        st.tuples(st.sampled_from([*SMOOTH, *JUMPING]), st.sampled_from([None, *LAWS])),
        min_size=2,
        max_size=6,
    )
)
def test_random_programs(steps):
    both = built(*zip(*steps))
    both.assert_flips_alike()
    both.assert_alike()


def test_the_pieces_use_the_whole_table():
    used = {ops.INPUT_AT.code}  # Only a loop's tables need it.
    for pieces, laws in ((PIECES, [None] * len(PIECES)), (["kinks"] * len(LAWS), LAWS)):
        used |= set(built(pieces, laws).tape.program.code.nodes[:, 0] % ops.SINGLE)
    assert [name for name, op in vars(ops).items() if op in ops.TABLE and op.code not in used] == []


def test_a_wrong_slope_would_be_noticed():
    both = built(["waves"], ["Normal"])
    nodes, sloped = both.tape.program.code.nodes, both.tape.program.code.sloped
    sloped[nodes[sloped[:, 0], 0] == ops.ATAN.code, 1] = 0
    with pytest.raises(AssertionError):
        both.assert_alike()


def test_a_discrete_draws_flip_changes_what_a_whole_replay_does():
    both = built(["arithmetic", "long sum", "where"], ["Poisson", None, "Binomial"])
    rows, entry = np.arange(ROWS), np.full(ROWS, 2)
    others = both.tables.others[:, 2]
    ours = both.run.flipped(rows, both.tape.contrast_sites[0, entry], others.numpy())[0]

    def change(site, value):
        return value + torch.eye(4)[2] if site.order == 2 else value

    torch.testing.assert_close(torch.from_numpy(ours), both.in_torch(change=change).detach())


ENDS = [0.0, -0.0, 1.0, -1.0, math.inf, -math.inf, math.nan, 1e-40, 1e-320, 88.5, 709.5, -100, -740]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize(
    "name", ["exp", "expm1", "log", "log1p", "tanh", "sigmoid", "erfinv", "sqrt", "round"]
)
def test_elementary_functions_are_right_to_rounding_at_any_size(name, dtype):
    sizes = torch.logspace(-12, 3, 400, dtype=dtype)
    x = torch.cat([sizes, -sizes, 1 - sizes, torch.tensor(ENDS, dtype=dtype)]).requires_grad_()
    found = Both(lambda sim: getattr(x, name)().expand(sim.n, -1), [x], rows=1).tables.costs[0]
    limits = torch.finfo(dtype)
    options = {"rtol": 100 * limits.eps, "atol": limits.tiny, "equal_nan": True}
    torch.testing.assert_close(found, getattr(x, name)(), **options)


def test_levels_are_splitmix64s_and_independent():
    first = levels.random_words(np.uint64(1234567) + levels.offsets(np.arange(1, 3)))
    assert first.tolist() == [6457827717110365317, 3203168211198807973]
    table = levels.levels_of(levels.stream_seeds(0, 0, 50), np.arange(20_000)[:, None])
    assert stats.kstest(table.ravel(), "uniform").pvalue > 0.01
    assert np.abs(np.corrcoef(np.hstack([table[1:], table[:-1]]).T) - np.eye(100)).max() < 0.035


@pytest.mark.parametrize(
    "law",
    [stats.poisson(rate) for rate in (1e-3, 4, 90, 399, 400, 1e6)]
    + [
        stats.binom(n, p) for n, p in ((1, 0.5), (30, 0.999), (1500, 0.4), (2000, 0.7), (1e7, 1e-4))
    ],
    ids=lambda law: str(law.args),
)
def test_counts_are_scipys_quantiles(law):
    at = np.random.default_rng(0).random(2000)
    quantile = scalars.poisson_quantile if len(law.args) == 1 else scalars.binomial_quantile
    found = [quantile(level, special.ndtri(level), *law.args) for level in at]
    assert (found != law.ppf(at)).sum() <= 1


@pytest.mark.parametrize(
    "law",
    [
        td.Normal(2.0, 3.0),
        td.Exponential(0.5),
        td.Poisson(torch.tensor([3.0, 50.0])),
        td.Binomial(9, torch.tensor(0.2)),
        td.NegativeBinomial(3.0, torch.tensor(0.6)),
        td.Gamma(2.0, 3.0),
        td.Chi2(3.0),
        td.Beta(2.0, 5.0),
        td.Dirichlet(torch.tensor([1.0, 2.0, 3.0])),
        td.OneHotCategorical(torch.tensor([0.1, 0.3, 0.6])),
    ],
    ids=lambda law: type(law).__name__,
)
def test_fixed_laws_are_followed_and_their_visits_independent(law):
    def objective(sim):
        return torch.stack([sim.sample(law, (sim.n,)) for _ in range(2)], 1).flatten(1)

    draws = Both(objective, [torch.ones(1, requires_grad=True)], rows=20_000).tables.costs
    mean, deviation = (part.reshape(-1).repeat(2) for part in (law.mean, law.stddev))
    assert ((draws.mean(0) - mean).abs() < 4 * deviation / math.sqrt(20_000)).all()
    torch.testing.assert_close(draws.std(0), deviation, rtol=0.05, atol=0)
    assert draws.T.corrcoef()[0, len(mean) // 2].abs() < 0.03
