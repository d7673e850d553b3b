"""Every estimator and optimizer setting. A new one adds a row here, and the shared tests run it."""

from collections.abc import Callable
from dataclasses import dataclass

import torch

import torchsa as sa
from torchsa import rl


@dataclass(frozen=True)
class EstimatorRow:
    build: Callable  # (params, **options) -> estimator
    refuses: frozenset = frozenset()  # Traits for which it raises.
    random_directions: bool = False
    memory: int = 1  # Calls so many apart are independent.
    bias: float = 0.0  # The stated bias, as a share of the gradient. Differences need none here.


def _autograd(cls, *args, refuses=(), memory=1):
    return EstimatorRow(
        lambda params, **options: cls(*args, **options), frozenset(refuses), memory=memory
    )


def _perturbing(cls, perturbation=0.02, random_directions=False, **fixed):
    def build(params, **options):
        return cls(params, perturbation, **fixed, **options)

    return EstimatorRow(build, random_directions=random_directions)


def _orthogonal(params, **options):
    params = list(params)
    count = min(2, sum(param.numel() for param in params if param.requires_grad))
    return sa.SPSA(params, 0.02, directions=count, distribution="orthogonal", **options)


ESTIMATORS = {
    "Pathwise": _autograd(sa.Pathwise, refuses=["discrete", "jump"]),
    "ScoreFunction": _autograd(sa.ScoreFunction, refuses=["moving support"]),
    "ScoreFunction-running": _autograd(sa.ScoreFunction, "running", refuses=["moving support"]),
    "ScoreFunction-none": _autograd(sa.ScoreFunction, None, refuses=["moving support"]),
    "Hybrid": _autograd(sa.Hybrid, refuses=["jump"]),
    "MeasureValued": _autograd(sa.MeasureValued, 20, refuses=["gamma shape"]),
    "SmoothedPathwise": _autograd(sa.SmoothedPathwise, refuses=["discrete", "jump"]),
    "Auto": EstimatorRow(lambda params, **options: sa.Auto(max_replays=20, **options), bias=0.02),
    "ImportanceReuse": _autograd(sa.ImportanceReuse, 3, refuses=["moving support"], memory=3),
    "FiniteDifference": _perturbing(sa.FiniteDifference),
    "FiniteDifference-forward": _perturbing(sa.FiniteDifference, 0.001, scheme="forward"),
    "SPSA": _perturbing(sa.SPSA, random_directions=True),
    "SPSA-gaussian": _perturbing(sa.SPSA, 0.02, True, distribution="gaussian"),
    "SPSA-sphere": _perturbing(sa.SPSA, 0.02, True, distribution="sphere"),
    "SPSA-orthogonal": EstimatorRow(_orthogonal),
}

# Options of RobbinsMonro, with a gain that suits a problem of unit curvature and noise.
OPTIONS = {
    "default": {"lr": 0.3},
    "constant": {"lr": 0.05, "power": 0},
    "harmonic": {"lr": 1.0, "power": 1, "offset": 0},
    "momentum": {"lr": 0.05, "momentum": 0.9},
    "nesterov": {"lr": 0.05, "momentum": 0.9, "nesterov": True},
    "uniform": {"lr": 0.3, "average": "uniform"},
    "recent": {"lr": 0.3, "average_power": 2.5, "average_start": 2},
    "late": {"lr": 0.3, "average": "uniform", "average_start": 3},
    "ema": {"lr": 0.3, "average": "ema", "average_decay": 0.998},
    "bather": {"lr": 0.3, "average": "bather"},
    "bather-momentum": {"lr": 0.1, "average": "bather", "momentum": 0.5},
    "no-average": {"lr": 0.3, "power": 1, "offset": 3, "average": None},
    "kesten": {"lr": 0.5, "scaling": "kesten", "offset": 10},
    "rms": {"lr": 0.3, "scaling": "rms"},
    "rms-momentum": {"lr": 0.03, "scaling": "rms", "momentum": 0.9},
    "distance": {"lr": 1.0, "scaling": "distance"},
    "distance-momentum": {"lr": 1.0, "scaling": "distance", "momentum": 0.9},
    "scale_shift": {"lr": 0.01, "scaling": "scale_shift", "constraint": sa.Box(-5, 5)},
}


def _robbins_monro(name):
    return lambda params, **options: sa.RobbinsMonro(
        params, **(OPTIONS[name] | {"lr": 0.02} | options)
    )


def _zeroth_order(**fixed):
    defaults = {"lr": 0.02, "perturbation": 0.02, "average": "weighted", "seed": 0}
    return lambda params, **options: sa.ZerothOrder(params, **(defaults | fixed | options))


def _two_timescale(params, **options):
    bystander = torch.zeros(2, requires_grad=True)
    return sa.TwoTimescale(params, [bystander], **({"lr": 0.02} | options))


def _asynchronous(params, **options):
    defaults = {"lr": 0.02, "momentum": 0.5, "average": "weighted"}
    return sa.AsynchronousSA(params, **(defaults | options))


def _averaged_adamw(**fixed):
    def build(params, average=None, **options):
        uniform = {"average_power": 0} if average == "uniform" else {}
        return sa.AveragedAdamW(params, **({"lr": 0.02} | fixed | uniform | options))

    return build


def _newton(params, weight_decay=None, check_finite=None, **options):
    return sa.Newton(params, **({"seed": 0} | options))


# (params, **options) -> optimizer. The contract suite holds each to all that it can be asked.
OPTIMIZERS = {
    "RobbinsMonro": _robbins_monro("momentum"),
    **{
        f"RobbinsMonro-{name}": _robbins_monro(name)
        for name in ("bather", "ema", "kesten", "rms-momentum", "distance", "scale_shift")
    },
    "AveragedAdamW": _averaged_adamw(),
    "AveragedAdamW-unfused": _averaged_adamw(amsgrad=True, fused=False, constraint=sa.Box(-5, 5)),
    "TwoTimescale": _two_timescale,
    "AsynchronousSA": _asynchronous,
    "Newton": _newton,
    "ZerothOrder": _zeroth_order(),  # Rank one, but "rademacher" once it loads format 1.
    "ZerothOrder-rademacher": _zeroth_order(distribution="rademacher"),
    "ZerothOrder-full": _zeroth_order(
        perturbation=sa.Decay(0.02, 0.1),
        directions=2,
        distribution="sphere",
        momentum=0.5,
        scaling="rms",
        constraint=sa.Box(-5, 5),
    ),
}
# Those that follow a gain, and can step on gradients that they are given. `Newton` needs a closure.
WITH_GAIN = [name for name in OPTIMIZERS if name != "Newton"]


def _wrapping(inner, wrap):
    def build(params, **options):
        params = list(params)
        return wrap(ESTIMATORS[inner].build(params, **options), params)

    return EstimatorRow(build)


# Every estimator that the contract suite runs: those above, and those with no row of known means.
ALL_ESTIMATORS = ESTIMATORS | {
    "Distortion": _wrapping("Hybrid", lambda inner, _: sa.Distortion(inner, lambda u: u**2)),
    "Distortion-SPSA": _wrapping("SPSA", lambda inner, _: sa.Distortion(inner, sa.CVaR(0.6))),
    "Quantile": _wrapping("Pathwise", lambda inner, params: sa.Quantile(inner, params, 0.6)),
    "Quantile-SPSA": _wrapping("SPSA", lambda inner, params: sa.Quantile(inner, params, 0.6)),
    "QuantileBoosted": _wrapping(
        "ScoreFunction", lambda inner, _: sa.QuantileBoosted(inner, sa.Growth(2, 0.7))
    ),
}

# (policy, critic, seed) -> an estimator that takes rollouts.
POLICY_ESTIMATORS = {
    cls.__name__: lambda *networks, seed, cls=cls: cls(*networks, reuse=2, seed=seed)
    for cls in (rl.PolicyGradient, rl.NaturalPolicyGradient)
}
ESTIMATOR_NAMES = [*ALL_ESTIMATORS, *POLICY_ESTIMATORS]
