"""Every family in `torch.distributions`, with the true derivatives of some expected costs.

A row moves one parameter of one law, and reads one number from the draw. That number's CDF is
written here with SciPy, so no truth rests on torch's samplers, densities or gradients.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import optimize, special, stats
from torch import distributions as td

# Functions of a score in [-1, 1], for tensors and arrays alike. The kink and the jump are at zero.
COSTS = {
    "smooth": lambda score: score,
    "kinked": lambda score: score.clip(0, None),
    "jumping": lambda score: score + (score > 0),
}

# Cells of the score's range for quadrature. Zero is an edge, so none straddles the jump.
_EDGES = np.linspace(-1, 1, 2049)


@dataclass(frozen=True, eq=False)
class Law:
    build: Callable  # (**parameters) -> distribution
    cdf: Callable  # (x, *parameters) -> P(statistic <= x)
    parameters: dict
    by: str  # The parameter that is `parameters[by] + unit * theta`, at theta = 0.
    unit: float
    traits: frozenset  # As in `Problem`. "discrete" is any law with no unbiased `rsample`.
    statistic: Callable | None = None  # None is the draw itself.
    atoms: Callable | None = None  # (k, *parameters) -> the statistic, if `cdf` is of a count k.
    window: tuple | None = None  # The level of the kink and the jump, and the score's width.
    extreme: bool = False
    edge: bool = False  # Only theta >= 0 is legal.

    def parameter(self, theta):
        return self.parameters[self.by] + self.unit * theta

    def distribution(self, theta):
        """The law in float32, the dtype that users have."""
        fixed = {name: torch.tensor(value) for name, value in self.parameters.items()}
        return self.build(**fixed | {self.by: self.parameter(theta)})

    def score(self, draw):
        """The statistic, bounded so that even a Cauchy's costs have standard errors."""
        level, width = self.level_and_width
        return torch.tanh(((self.statistic(draw) if self.statistic else draw) - level) / width)

    @functools.cached_property
    def level_and_width(self):
        # Off the centre, a parameter of scale moves the costs as clearly as one of location.
        if self.window:
            return self.window
        low, high = self._quantile(0.3), self._quantile(0.8)
        if self.atoms:
            return max(round(high) - 0.5, 0.5), max((high - low) / 2, 1.0)
        return high, (high - low) / 2

    @functools.cached_property
    def gradient(self):
        """The derivative of each expected cost by theta."""
        lower, upper = (0.0, 1e-7) if self.edge else (-1e-6, 1e-6)
        before, after = (self.expected_costs(self.parameter(theta)) for theta in (lower, upper))
        return {name: (after[name] - before[name]) / (upper - lower) for name in COSTS}

    @functools.cache  # noqa: B019 (the rows live as long as the process)
    def expected_costs(self, parameter):
        values = (self.parameters | {self.by: parameter}).values()
        level, width = self.level_and_width
        if self.atoms:
            counts = np.arange(max(int(level - 8 * width), 0), int(level + 8 * width) + 2)
            edges, scores = counts[:-1], np.tanh((self.atoms(counts, *values) - level) / width)
        else:
            edges, scores = level + width * np.arctanh(_EDGES[1:-1]), (_EDGES[1:] + _EDGES[:-1]) / 2
        with np.errstate(all="ignore"):
            masses = np.diff(self.cdf(edges, *values), prepend=0, append=1)
        return {name: cost(scores) @ masses for name, cost in COSTS.items()}

    def _quantile(self, chance):
        def excess(t):
            with np.errstate(all="ignore"):
                return self.cdf(np.sinh(t), *self.parameters.values()) - chance

        return math.sinh(optimize.brentq(excess, -30, 30, xtol=1e-7))


LAWS = {}


def _add(name, cdf, parameters, build=None, *, by=None, moving=(), scored=False, **fields):
    """A row for each parameter in `by`. The first word of `name` is torch's class."""
    family = name.split()[0]
    if not hasattr(td, family):  # An older torch.
        return
    for key in by or parameters:
        traits = {
            "discrete": scored or "atoms" in fields,
            "moving support": key in moving,
            "gamma shape": (family, key) == ("Gamma", "concentration"),
        }
        label = f"{name} by {key}".replace(" ", "-")
        assert label not in LAWS, label
        LAWS[label] = Law(
            build or getattr(td, family),
            cdf,
            parameters,
            key,
            traits=frozenset(trait for trait, holds in traits.items() if holds),
            # Long steps make differences precise, and 0.16 of this unit is still legal.
            **{"unit": 6 * abs(parameters[key])} | fields,
        )


def _count(name, cdf, parameters, build=None, **fields):
    _add(name, cdf, parameters, build, **{"atoms": lambda k, *_: k} | fields)


def _choice(name, cdf, build=None, **fields):
    """A law that takes `probs` or `logits`, with `cdf(x, chance)`."""
    _count(name, cdf, {"probs": 0.3}, build, **fields)
    _count(name, lambda x, logit: cdf(x, special.expit(logit)), {"logits": -0.8}, build, **fields)


def _vector(*entries):
    return torch.stack([torch.as_tensor(entry) for entry in entries])


def _matrix(a, b, c, d):
    return _vector(a, b, c, d).view(2, 2)


def _first(draw):
    return draw[..., 0]


def _total(draw):
    return draw.sum(-1)


def _three_way(family, *args):
    """A law of three classes. The first has the chance `probs`, or the log-odds `logits`."""

    def build(probs=None, logits=None):
        if logits is None:
            return family(*args, probs=_vector(probs, 0.25 * (1 - probs), 0.75 * (1 - probs)))
        return family(*args, logits=_vector(logits, math.log(0.25), math.log(0.75)))

    return build


def _binomial(**chance):
    return td.Binomial(6, **chance)


def _binomial_cdf(x, chance):
    return stats.binom.cdf(x, 6, chance)


def _categorical_cdf(x, chance):
    return np.select([x < 0, x < 1, x < 2], [0, chance, chance + 0.25 * (1 - chance)], 1)


def _geometric_cdf(x, chance):
    return stats.geom.cdf(x + 1, chance)


def _negative_binomial_cdf(x, count, chance):
    return stats.nbinom.cdf(x, count, 1 - chance)


def _gamma_cdf(x, concentration, rate):
    return stats.gamma.cdf(x * rate, concentration)


def _exponential_cdf(x, rate):
    return stats.expon.cdf(x * rate)


def _lognormal_cdf(x, loc, scale):
    return stats.lognorm.cdf(x, scale, scale=math.exp(loc))


def _logit_normal_cdf(x, loc, scale):
    return stats.norm.cdf(special.logit(np.clip(x, 0, 1)), loc, scale)


def _uniform_cdf(x, low, high):
    return stats.uniform.cdf(x, low, high - low)


def _weibull_cdf(x, scale, concentration):
    return stats.weibull_min.cdf(x, concentration, scale=scale)


def _pareto_cdf(x, scale, alpha):
    return stats.pareto.cdf(x, alpha, scale=scale)


def _generalized_pareto_cdf(x, loc, scale, concentration):
    return stats.genpareto.cdf(x, concentration, loc, scale)


def _kumaraswamy_cdf(x, a, b):
    return stats.beta.cdf(np.clip(x, 0, 1) ** a, 1, b)


def _continuous_bernoulli_cdf(x, logit):
    x = np.clip(x, 0, 1)
    return x * special.exprel(logit * x) / special.exprel(logit)


def _continuous_bernoulli_cdf_by_chance(x, chance):
    return _continuous_bernoulli_cdf(x, special.logit(chance))


def _relaxed_cdf(x, temperature, logit):
    return stats.logistic.cdf(temperature * special.logit(np.clip(x, 0, 1)) - logit)


def _relaxed_cdf_by_chance(x, temperature, chance):
    return _relaxed_cdf(x, temperature, special.logit(chance))


def _relaxed_pair(temperature, probs=None, logits=None):
    if logits is None:
        return td.RelaxedOneHotCategorical(temperature, probs=_vector(probs, 1 - probs))
    return td.RelaxedOneHotCategorical(temperature, logits=_vector(logits, 0.0))


def _von_mises_cdf(x, loc, concentration):
    """Torch wraps its draws into [-π, π), wherever `loc` is."""
    cdf = functools.partial(stats.vonmises.cdf, kappa=concentration, loc=loc)
    return cdf(np.clip(x, -math.pi, math.pi)) - cdf(-math.pi)


def _correlation_cdf(dimension):
    """Under LKJ every correlation has the same law, a stretched Beta."""

    def cdf(x, concentration):
        shape = concentration - 1 + dimension / 2
        return stats.beta.cdf((x + 1) / 2, shape, shape)

    return cdf


def _wishart_cdf(x, df, variance):
    return stats.chi2.cdf(x / variance, df)


def _last_variance(draw):
    return draw[..., 1, 1]


def _transformed(base, *transforms):
    return td.TransformedDistribution(base, list(transforms))


# Counts and choices.

_choice("Bernoulli", stats.bernoulli.cdf)
_choice("Binomial", _binomial_cdf, _binomial)
_choice("Categorical", _categorical_cdf, _three_way(td.Categorical))
_choice("Geometric", _geometric_cdf)
_choice("Multinomial", _binomial_cdf, _three_way(td.Multinomial, 6), statistic=_first)
for _family in (td.OneHotCategorical, td.OneHotCategoricalStraightThrough):
    _choice(_family.__name__, stats.bernoulli.cdf, _three_way(_family), statistic=_first)
_count("NegativeBinomial", _negative_binomial_cdf, {"total_count": 3.5, "probs": 0.4})
_count(
    "NegativeBinomial",
    lambda x, count, logit: _negative_binomial_cdf(x, count, special.expit(logit)),
    {"total_count": 3.5, "logits": -0.5},
    by=["logits"],
)
_count("Poisson", stats.poisson.cdf, {"rate": 3.0})

# Continuous numbers.

_PLACED = {"loc": 0.8, "scale": 1.3}
_add("Beta", stats.beta.cdf, {"concentration1": 2.0, "concentration0": 3.0})
_add("Cauchy", stats.cauchy.cdf, _PLACED)
_add("Chi2", stats.chi2.cdf, {"df": 3.0})
_add("ContinuousBernoulli", _continuous_bernoulli_cdf_by_chance, {"probs": 0.3})
_add("ContinuousBernoulli", _continuous_bernoulli_cdf, {"logits": 1.5})
_add("Exponential", _exponential_cdf, {"rate": 1.5})
_add("FisherSnedecor", stats.f.cdf, {"df1": 1.5, "df2": 3.0})
_add("Gamma", _gamma_cdf, {"concentration": 2.5, "rate": 1.5})
_add("GeneralizedPareto", _generalized_pareto_cdf, _PLACED | {"concentration": 0.4}, moving=["loc"])
_add(
    "GeneralizedPareto bounded",
    _generalized_pareto_cdf,
    _PLACED | {"concentration": -0.8},
    by=["scale", "concentration"],
    moving=["scale", "concentration"],
)
_add("Gumbel", stats.gumbel_r.cdf, _PLACED)
_add("HalfCauchy", lambda x, scale: stats.halfcauchy.cdf(x / scale), {"scale": 1.3})
_add("HalfNormal", lambda x, scale: stats.halfnorm.cdf(x / scale), {"scale": 1.3})
_add(
    "InverseGamma",
    lambda x, concentration, rate: stats.invgamma.cdf(x / rate, concentration),
    {"concentration": 2.5, "rate": 1.5},
)
_add("Kumaraswamy", _kumaraswamy_cdf, {"concentration1": 2.0, "concentration0": 3.0})
_add("Laplace", stats.laplace.cdf, _PLACED)
_add("LogNormal", _lognormal_cdf, {"loc": 0.5, "scale": 0.7})
_add("Normal", stats.norm.cdf, _PLACED)
_add("Pareto", _pareto_cdf, {"scale": 1.3, "alpha": 2.5}, moving=["scale"])
_add("RelaxedBernoulli", _relaxed_cdf, {"temperature": 1.2, "logits": -0.8})
_add("RelaxedBernoulli", _relaxed_cdf_by_chance, {"temperature": 1.2, "probs": 0.3}, by=["probs"])
_add("StudentT", stats.t.cdf, {"df": 1.5} | _PLACED)
_add("Uniform", _uniform_cdf, {"low": -0.5, "high": 1.5}, moving=["low", "high"])
_add("VonMises", _von_mises_cdf, {"loc": 0.8, "concentration": 2.0}, scored=True)
_add("Weibull", _weibull_cdf, {"scale": 1.3, "concentration": 1.5})

# Vectors and matrices.

_add(
    "Dirichlet",
    lambda x, own, other: stats.beta.cdf(x, own, other + 1),
    {"own": 2.0, "other": 3.0},
    lambda own, other: td.Dirichlet(_vector(own, other, 1.0)),
    statistic=_first,
)
for _dimension in (2, 3):
    _add(
        f"LKJCholesky of {_dimension}",
        _correlation_cdf(_dimension),
        {"concentration": 1.5},
        functools.partial(td.LKJCholesky, _dimension),
        statistic=lambda draw: draw[..., -1, 0],
        scored=True,
    )
_add(
    "LogisticNormal",
    _logit_normal_cdf,
    _PLACED,
    lambda loc, scale: td.LogisticNormal(loc[None], scale[None]),
    statistic=_first,
)
_add(
    "LowRankMultivariateNormal",
    lambda x, loc, factor, diagonal: stats.norm.cdf(
        x, loc, ((factor + 0.2) ** 2 + diagonal + 0.3) ** 0.5
    ),
    {"loc": 0.8, "factor": 0.9, "diagonal": 1.2},
    lambda loc, factor, diagonal: td.LowRankMultivariateNormal(
        _vector(loc, 0.0), _vector(factor, 0.2)[:, None], _vector(diagonal, 0.3)
    ),
    statistic=_total,
)
_add(
    "MultivariateNormal",
    lambda x, loc, covariance: stats.norm.cdf(x, loc, (2 + 2 * covariance) ** 0.5),
    {"loc": 0.8, "covariance": -0.4},
    lambda loc, covariance: td.MultivariateNormal(
        _vector(loc, 0.0), _matrix(1.0, covariance, covariance, 1.0)
    ),
    statistic=_total,
)
_add(
    "MultivariateNormal",
    lambda x, precision: stats.norm.cdf(x, 0, (2 / (1 + precision)) ** 0.5),
    {"precision": -0.4},
    lambda precision: td.MultivariateNormal(
        torch.zeros(2), precision_matrix=_matrix(1.0, precision, precision, 1.0)
    ),
    statistic=_total,
)
_add(
    "MultivariateNormal",
    lambda x, tril: stats.norm.cdf(x, 0, math.hypot(1 + tril, 0.5)),
    {"tril": 0.6},
    lambda tril: td.MultivariateNormal(torch.zeros(2), scale_tril=_matrix(1.0, 0.0, tril, 0.5)),
    statistic=_total,
)
_add(
    "RelaxedOneHotCategorical",
    _relaxed_cdf,
    {"temperature": 1.2, "logits": -0.8},
    _relaxed_pair,
    statistic=_first,
)
_add(
    "RelaxedOneHotCategorical",
    _relaxed_cdf_by_chance,
    {"temperature": 1.2, "probs": 0.3},
    _relaxed_pair,
    by=["probs"],
    statistic=_first,
)
_add(
    "Wishart",
    _wishart_cdf,
    {"df": 8.0, "covariance": 1.5},
    lambda df, covariance: td.Wishart(df, _matrix(1.0, 0.2, 0.2, covariance)),
    statistic=_last_variance,
)
_add(
    "Wishart",
    lambda x, precision: _wishart_cdf(x, 8, 1 / (precision - 0.2**2)),
    {"precision": 1.5},
    lambda precision: td.Wishart(8.0, precision_matrix=_matrix(1.0, 0.2, 0.2, precision)),
    statistic=_last_variance,
)
_add(
    "Wishart",
    lambda x, tril: _wishart_cdf(x, 8, tril**2 + 0.5**2),
    {"tril": 0.9},
    lambda tril: td.Wishart(8.0, scale_tril=_matrix(1.0, 0.0, tril, 0.5)),
    statistic=_last_variance,
)

# Wrappers.

_add(
    "Independent Normal",
    lambda x, loc: stats.norm.cdf(x, 2 * loc, 2**0.5),
    {"loc": 0.8},
    lambda loc: td.Independent(td.Normal(loc.expand(2), 1.0), 1),
    statistic=_total,
)
_count(
    "Independent Bernoulli",
    lambda x, probs: stats.binom.cdf(x, 2, probs),
    {"probs": 0.3},
    lambda probs: td.Independent(td.Bernoulli(probs.expand(2)), 1),
    statistic=_total,
)
_add(
    "Independent Uniform",
    lambda x, high: _uniform_cdf(x, 0, high),
    {"high": 1.5},
    # The two ends move by opposite amounts, which cancel in a sum.
    lambda high: td.Independent(td.Uniform(0.0, _vector(high, 4 - high)), 1),
    statistic=_first,
    moving=["high"],
)
_add(
    "MixtureSameFamily Normal",
    lambda x, weight, loc: weight * stats.norm.cdf(x, loc) + (1 - weight) * stats.norm.cdf(x, -1),
    {"weight": 0.4, "loc": 1.0},
    lambda weight, loc: td.MixtureSameFamily(
        td.Categorical(_vector(weight, 1 - weight)), td.Normal(_vector(loc, -1.0), 1.0)
    ),
    scored=True,
)
_add(
    "MixtureSameFamily Uniform",
    lambda x, high: (_uniform_cdf(x, 0, high) + _uniform_cdf(x, 0, 1)) / 2,
    {"high": 1.5},
    # Torch validates a mixture's draw against the support of every component.
    lambda high: td.MixtureSameFamily(
        td.Categorical(torch.ones(2)), td.Uniform(0.0, _vector(high, 1.0), validate_args=False)
    ),
    scored=True,
    moving=["high"],
)
_add(
    "TransformedDistribution affine Exponential",
    lambda x, shift, scale, rate: _exponential_cdf((x - shift) / scale, rate),
    {"shift": 0.8, "scale": 1.3, "rate": 1.5},
    lambda shift, scale, rate: _transformed(td.Exponential(rate), td.AffineTransform(shift, scale)),
    moving=["shift"],
)
_add(
    "TransformedDistribution shifted past the level",
    lambda x, shift: _exponential_cdf(x - shift, 1),
    {"shift": 0.8},
    lambda shift: _transformed(td.Exponential(1.0), td.AffineTransform(shift, 1.0)),
    moving=["shift"],
    window=(0.3, 1.0),
)
_add(
    "TransformedDistribution reflected Uniform",
    lambda x, scale: _uniform_cdf(x, scale, 0),
    {"scale": -1.3},
    lambda scale: _transformed(td.Uniform(0.0, 1.0), td.AffineTransform(0.0, scale)),
    moving=["scale"],
)
_count(
    "TransformedDistribution scaled Bernoulli",
    lambda k, scale, probs: stats.bernoulli.cdf(k, probs),
    {"scale": 1.3, "probs": 0.3},
    lambda scale, probs: _transformed(td.Bernoulli(probs), td.AffineTransform(0.0, scale)),
    atoms=lambda k, scale, probs: scale * k,
    moving=["scale"],
    window=(0.3, 1.0),
)
_count(
    "TransformedDistribution scaled Poisson",
    lambda k, rate: stats.poisson.cdf(k, rate),
    {"rate": 3.0},
    # Undoing this scale in float32 does not always give a whole number.
    lambda rate: _transformed(td.Poisson(rate), td.AffineTransform(0.3, 1.1)),
    atoms=lambda k, rate: 0.3 + 1.1 * k,
    window=(4.0, 2.0),
)
_add(
    "TransformedDistribution exp",
    lambda x, loc: _lognormal_cdf(x, loc, 0.7),
    {"loc": 0.5},
    lambda loc: _transformed(td.Normal(loc, 0.7), td.ExpTransform()),
)
_add(
    "TransformedDistribution sigmoid",
    lambda x, loc: _logit_normal_cdf(x, loc, 1.3),
    {"loc": 0.8},
    lambda loc: _transformed(td.Normal(loc, 1.3), td.SigmoidTransform()),
)

# Legal parameters at which float32, or a clamp inside torch, is near its limit.

_extreme = functools.partial(_add, extreme=True)
_extreme_count = functools.partial(_count, extreme=True)
_NEAR_ZERO, _HALFWAY = (0.01, 0.01), (0.5, 0.25)

for _chance, _inwards in ((0.0, 4.0), (1.0, -4.0)):
    for _name, _cdf, _build, _level in (
        ("Bernoulli", stats.bernoulli.cdf, None, 0.5),
        ("Binomial", _binomial_cdf, _binomial, 0.5 + 5 * _chance),
        ("Categorical", _categorical_cdf, _three_way(td.Categorical), 0.5),
    ):
        _extreme_count(
            f"{_name} at {_chance:g}",
            _cdf,
            {"probs": _chance},
            _build,
            unit=_inwards,
            edge=True,
            window=(_level, 1.0),
        )
_extreme_count(
    "Geometric at 1", _geometric_cdf, {"probs": 1.0}, unit=-4.0, edge=True, window=_HALFWAY
)
_extreme_count(
    "Poisson at 0", stats.poisson.cdf, {"rate": 0.0}, unit=6.0, edge=True, window=_HALFWAY
)
_extreme_count("Poisson at 1e6", stats.poisson.cdf, {"rate": 1e6}, unit=8e3)
_extreme_count(
    "NegativeBinomial at 0",
    _negative_binomial_cdf,
    {"total_count": 3.5, "probs": 0.0},
    by=["probs"],
    unit=2.0,
    edge=True,
    window=_HALFWAY,
)
# Its draws spread over hundreds of decades, so only a logarithm of the scale moves them visibly.
_extreme(
    "Gamma at 0.01",
    lambda x, log_rate: _gamma_cdf(x, 0.01, math.exp(log_rate)),
    {"log_rate": 0.0},
    lambda log_rate: td.Gamma(0.01, log_rate.exp()),
    unit=200.0,
    window=_NEAR_ZERO,
)
_extreme(
    "Gamma at 0.01",
    _gamma_cdf,
    {"concentration": 0.01, "rate": 1.5},
    by=["concentration"],
    window=_NEAR_ZERO,
)
_extreme(
    "Gamma at 1e6", _gamma_cdf, {"concentration": 1e6, "rate": 1.0}, by=["concentration"], unit=8e3
)
_extreme("Chi2 at 0.01", stats.chi2.cdf, {"df": 0.01}, window=_NEAR_ZERO)
_extreme(
    "Beta at 0.01",
    stats.beta.cdf,
    {"concentration1": 0.01, "concentration0": 0.01},
    by=["concentration1"],
    window=_HALFWAY,
)
_extreme(
    "Dirichlet at 0.01",
    lambda x, own: stats.beta.cdf(x, own, 0.02),
    {"own": 0.01},
    lambda own: td.Dirichlet(_vector(own, 0.01, 0.01)),
    statistic=_first,
    window=_HALFWAY,
)
_extreme(
    "InverseGamma at 0.01",
    stats.invgamma.cdf,
    {"concentration": 0.01},
    lambda concentration: td.InverseGamma(concentration, 1.0),
    window=(100.0, 100.0),
)
_extreme("StudentT at 0.05", stats.t.cdf, {"df": 0.05}, window=(10.0, 10.0))
_COLD = {"temperature": 0.05, "logits": 0.5}
_extreme("RelaxedBernoulli cold", _relaxed_cdf, _COLD, by=["logits"], window=_HALFWAY)
_extreme(
    "RelaxedOneHotCategorical cold",
    _relaxed_cdf,
    _COLD,
    _relaxed_pair,
    by=["logits"],
    statistic=_first,
    window=_HALFWAY,
)
# Torch switches to a series within 0.001 of a half, and its closed form cancels just outside.
for _chance in (0.5, 0.5005, 0.502):
    _extreme(
        f"ContinuousBernoulli at {_chance}", _continuous_bernoulli_cdf_by_chance, {"probs": _chance}
    )
_extreme(
    "GeneralizedPareto at 0",
    _generalized_pareto_cdf,
    _PLACED | {"concentration": 0.0},
    by=["concentration"],
    unit=4.0,
)
# Draws fall on a lattice of 2⁻¹⁰, as coarse as the scale. The level is far off and between two of
# its points, so the rounded law and the exact one have the same expected costs.
_extreme(
    "Normal far and narrow",
    lambda x, loc, scale: stats.norm.cdf(x, loc - 1e4, scale),
    {"loc": 1e4, "scale": 1e-3},
    by=["loc"],
    statistic=lambda draw: draw - 1e4,
    unit=1.0,
    window=(-10.5 * 2**-10, 0.04),
)
_extreme(
    "Weibull at 0.02",
    lambda x, log_scale: _weibull_cdf(x, math.exp(log_scale), 0.02),
    {"log_scale": 0.0},
    lambda log_scale: td.Weibull(log_scale.exp(), 0.02),
    unit=200.0,
    window=(1.0, 1.0),
)
_extreme(
    "Weibull at 0.02",
    _weibull_cdf,
    {"scale": 1.0, "concentration": 0.02},
    by=["concentration"],
    window=(1e12, 1e12),
)
_extreme(
    "Kumaraswamy at 0.02",
    _kumaraswamy_cdf,
    {"concentration1": 0.02, "concentration0": 1.0},
    by=["concentration1"],
    window=_NEAR_ZERO,
)
_extreme(
    "Kumaraswamy at 0.05",
    _kumaraswamy_cdf,
    {"concentration1": 1.0, "concentration0": 0.05},
    by=["concentration0"],
    window=(0.9, 0.1),
)
_extreme(
    "Pareto at 0.05",
    _pareto_cdf,
    {"scale": 1.0, "alpha": 0.05},
    by=["alpha"],
    window=(100.0, 100.0),
)
_extreme(
    "LogNormal at 40", _lognormal_cdf, {"loc": 10.0, "scale": 40.0}, by=["loc"], window=(1.0, 1.0)
)
_extreme(
    "VonMises at 1e4",
    _von_mises_cdf,
    {"loc": 0.8, "concentration": 1e4},
    by=["concentration"],
    scored=True,
)
_extreme(
    "TransformedDistribution saturated tanh",
    lambda x, loc: stats.norm.cdf(np.arctanh(np.clip(x, -1, 1)), loc, 5),
    {"loc": 3.0},
    lambda loc: _transformed(td.Normal(loc, 5.0), td.TanhTransform()),
    window=_HALFWAY,
)
_extreme(
    "TransformedDistribution saturated sigmoid",
    lambda x, loc: _logit_normal_cdf(x, loc, 15),
    {"loc": 8.0},
    lambda loc: _transformed(td.Normal(loc, 15.0), td.SigmoidTransform()),
    window=_HALFWAY,
)
