"""`calibrate`: its coverage, its test, its errors beside maximum likelihood's, and two peers."""

import time
import warnings

import numpy as np
import statsmodels.api as sm
import torch
from scipy import optimize, signal, special

import torchsa as sa
from benchmarks.fitted_models import CASES, HELD_OUT, series_statistics
from benchmarks.measure import in_parallel, print_table

DATA_SETS, FALSE_SETS, PEER_SETS, PEER_BUDGET = 300, 40, 20, 3000


def judged(name, seed, is_false):
    case = (CASES | HELD_OUT)[name]
    fit = case.fit(case.data(np.random.default_rng(seed), is_false), seed=seed)
    (low, high), is_valid = fit.interval, np.isfinite(fit.stderr)
    return np.mean(is_valid & (low <= case.truth) & (case.truth <= high)), fit.p_value < 0.05


def print_coverage():
    rows = []
    for name, case in (CASES | HELD_OUT).items():
        true, false = (
            np.mean(in_parallel(judged, [(name, seed, is_false) for seed in range(count)]), 0)
            for is_false, count in ((False, DATA_SETS), (True, FALSE_SETS))
        )
        label = name + " (held out)" * (name in HELD_OUT), "torch" if case.in_torch else "NumPy"
        rows.append([*label, f"{case.budget:,}", *(f"{x:.1%}" for x in (*true, false[1]))])
    header = ["", "", "Budget", "Covered", "True model rejected", "False model rejected"]
    print_table("95% intervals, and the test at 5%", header, rows)


def logit(data, in_torch):
    """Xᵀy is sufficient, and the model is a bare comparison."""
    inputs, choices = sm.add_constant(data.exog).to_numpy(), data.endog.to_numpy()
    table, size = torch.tensor(inputs), inputs.shape[1]
    weights = torch.zeros(size, dtype=torch.float64, requires_grad=True)

    def torch_model(sim):
        luck = sim.sample(torch.distributions.Uniform(table.new_zeros(()), 1), (sim.n, len(table)))
        return (table @ weights > luck.logit()).double() @ table

    def numpy_model(x, rng):
        return (inputs @ x > rng.logistic(size=len(inputs))) @ inputs

    model = (torch_model, [weights]) if in_torch else (numpy_model, np.zeros(size))
    fit = sa.calibrate(*model, choices @ inputs, budget=30_000, seed=0, progress=False)
    theirs = sm.Logit(choices, inputs).fit(disp=0)
    return fit, theirs.params, theirs.bse


def gamma():
    values = np.random.default_rng(0).gamma(2.5, 400, 200)
    gap = np.log(values.mean()) - np.log(values).mean()
    shape = optimize.brentq(lambda k: np.log(k) - special.digamma(k) - gap, 0.1, 100)
    scale = values.mean() / shape
    information = [[special.polygamma(1, shape), 1 / scale], [1 / scale, shape / scale**2]]

    def summary(values):
        return values.mean(), np.log(values).mean()

    options = {"budget": 3000, "seed": 0, "progress": False}
    fit = sa.calibrate(
        lambda x, rng: summary(rng.gamma(*x, 200)), [1, 1], summary(values), **options
    )
    return fit, [shape, scale], np.sqrt(np.diag(np.linalg.inv(information)) / 200)


def print_efficiency():
    spector, election = sm.datasets.spector.load(), sm.datasets.anes96.load().data
    votes = sm.datasets.utils.Dataset(
        endog=election.vote,
        exog=election[["logpopul", "selfLR", "age", "educ", "income"]],
        data=election,
    )
    found = {
        "Gamma, 200 values": gamma(),
        "Logit on Spector and Mazzeo's 32 pupils, in torch": logit(spector, True),
        "The same in NumPy": logit(spector, False),
        "Logit on 944 voters of the 1996 American National Election Studies, in torch": logit(
            votes, True
        ),
        "The same in NumPy ": logit(votes, False),
    }
    rows = []
    for name, (fit, best, errors) in found.items():
        ratios, gap = fit.stderr / errors, np.abs((fit.x - best) / errors).max()
        rows.append([name, f"{gap:.2f}", f"{ratios.min():.2f} to {ratios.max():.2f}"])
    header = ["", "Largest gap, in standard errors", "Ratio of standard errors"]
    print_table("Beside maximum likelihood", header, rows)


def smooth(x, rng):
    path = x[0] + signal.lfilter([x[2]], [1, -x[1]], rng.normal(size=120))
    return np.array(series_statistics(path))


def jumping(x, rng):
    price, income = rng.normal(size=(2, 200))
    buys = x[0] + x[1] * price + x[2] * income > rng.logistic(size=200)
    return np.array([np.ones(200), price, income, price**2, price * income]) @ buys


PEER_MODELS = {
    "Smooth: an autoregression": (
        smooth,
        [10, 0.6, 2],
        [5.0, 0.1, 1],
        [(0, 20), (-0.9, 0.95), (0.1, 9)],
    ),
    "Jumps: a discrete choice": (jumping, [0.3, -1, 0.6], [0.1, 0.1, 0.1], [(-5, 5)] * 3),
}
# A name, the fixed seeds that its mean takes, and its own setting.
PEERS = [
    ("calibrate", 0, None),
    *(("least_squares", n, step) for n in (20, 60) for step in (None, 0.1, 0.5)),
    *(("estimate_msm", n, how) for n in (20, 60) for how in ("scipy_lbfgsb", "scipy_neldermead")),
]


def estimated(name, peer, seed):
    """Its estimate, calls and seconds. A peer is given the true covariance of the statistics."""
    from estimagic import estimate_msm
    from optimagic import Bounds

    (model, truth, start, bounds), (method, count, setting) = PEER_MODELS[name], peer
    observed, rng = model(truth, np.random.default_rng(seed)), np.random.default_rng(0)
    cov, calls = np.cov([model(truth, rng) for _ in range(1000)], rowvar=False), []

    def mean(x):
        calls.append(count)
        return np.mean([model(x, np.random.default_rng([seed, k, 1])) for k in range(count)], 0)

    warnings.simplefilter("ignore")
    ends, began = np.array(bounds, dtype=float).T, time.process_time()
    if method == "calibrate":
        fit = sa.calibrate(model, start, observed, budget=PEER_BUDGET, bounds=bounds, seed=seed)
        x, calls = fit.x, [fit.nfev]
    elif method == "least_squares":
        weights = np.linalg.inv(np.linalg.cholesky(cov))
        options = {"bounds": ends, "diff_step": setting}
        x = optimize.least_squares(lambda x: weights @ (mean(x) - observed), start, **options).x
    else:
        options = {"bounds": Bounds(*ends), "weights": "optimal"}
        try:
            x = estimate_msm(mean, observed, cov, np.array(start), setting, **options).params
        except np.linalg.LinAlgError:
            x = np.array(start)
    return *(x - truth), sum(calls), time.process_time() - began


def print_peers():
    for name, (model, truth, _, _) in PEER_MODELS.items():
        observed = np.mean([model(truth, np.random.default_rng(k)) for k in range(2000)], 0)
        errors, rows = sa.calibrate(model, truth, observed, budget=20_000, seed=0).stderr, []
        jobs = [(name, peer, seed) for peer in PEERS for seed in range(1, 1 + PEER_SETS)]
        for peer, found in zip(PEERS, np.split(np.array(in_parallel(estimated, jobs)), len(PEERS))):
            error = np.sqrt(np.mean((found[:, :-2] / errors) ** 2))
            calls, seconds = np.median(found[:, -2:], 0)
            rows.append(
                [*(part or "" for part in peer), f"{error:.2f}", f"{calls:,.0f}", f"{seconds:.2f}"]
            )
        print_table(name, ["", "Seeds", "Setting", "Error", "Calls", "CPU seconds"], rows)


if __name__ == "__main__":
    print_coverage()
    print_efficiency()
    print_peers()
