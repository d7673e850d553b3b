"""What each of torch's operations does to a gradient, by the name that a `Watch` gives it.

An operation that is not listed is not trusted: it jumps if it turns real numbers into whole ones,
and it may mix rows unless torch itself marks it as pointwise.
"""

from collections.abc import Callable
from typing import NamedTuple


class Facts(NamedTuple):
    """One row of the table.

    Attributes:
        reads: Which arguments' values it uses: "all", "none", the "first", the "rest", or the
            first as "picked" by the others.
        is_view: Whether it shows the same entries, in another shape, dtype or place.
        leaves: Whether it takes numbers out of the "graph", or into a "copy" without one, or out
            of torch as a "number", an "array" or a "whole" number or truth.
        draws: Whether it draws from a "fixed" law, or from one that is "given" as its arguments.
        jump: The rule in `jumps` that finds its margin, or "unfollowed", or "never".
        slope: Between its jumps, whether its slope is its "own", or a 0 that torch has "refused".
        indices: Whether it gives indices "alone", or "beside" values that are continuous.
        kink: Whether its slope jumps at "zero", at its "other" arguments, or "elsewhere".
        is_singular: Whether it tells apart numbers that are very close to 0.
        rows: Whether it keeps entries "apart", "reduces" dimensions, works "along" one, always
            works "across" the first, or "indexes".
        dim: For one that works along a dimension, the place of that argument.
        keywords: The names of its leading arguments, which a `Watch` puts in their places.
    """

    reads: str = "all"
    is_view: bool = False
    leaves: str = ""
    draws: str = ""
    jump: str = ""
    slope: str = ""
    indices: str = ""
    kink: str = ""
    is_singular: bool = False
    rows: str = ""
    dim: int = 1
    keywords: tuple[str, ...] = ("input",)


_PAIR = "input", "other"
_ROWS = {
    # Shapes and views.
    "empty_like zeros_like ones_like full_like new new_empty new_empty_strided new_zeros new_ones"
    " grad grad_fn base is_leaf": Facts(reads="none"),
    "to type_as": Facts(reads="first", is_view=True, jump="cast", rows="apart"),
    "expand_as view_as reshape_as": Facts(reads="first", is_view=True, rows="apart"),
    "view reshape flatten squeeze unsqueeze expand repeat contiguous clone cpu": Facts(
        is_view=True, rows="apart"
    ),
    "getitem": Facts(reads="picked", is_view=True, rows="indexes"),
    "setitem": Facts(rows="indexes"),
    "take": Facts(reads="picked"),
    "gather index_select": Facts(reads="picked", rows="along"),
    "take_along_dim": Facts(reads="picked", rows="along", dim=2),
    "stack cat concat unbind split chunk select narrow T mT t transpose permute movedim unflatten"
    " broadcast_tensors broadcast_to pad one_hot embedding dropout masked_fill copy double half"
    " iadd radd isub imul rmul truediv idiv itruediv invert and or xor iand ior ixor": Facts(
        rows="apart"
    ),
    # Leaving autograd. `float`, `int` and `bool` leave torch only as builtins.
    "detach data": Facts(leaves="graph", rows="apart"),
    "tensor as_tensor full arange linspace": Facts(leaves="copy", rows="apart"),
    "new_full new_tensor": Facts(reads="rest", leaves="copy", rows="apart"),
    "item float complex allclose equal local_scalar_dense": Facts(leaves="number", rows="apart"),
    "tolist numpy array": Facts(leaves="array"),
    "index is_nonzero": Facts(leaves="whole"),
    "int bool": Facts(leaves="whole", jump="cast", rows="apart"),
    # Draws.
    "rand_like randn_like randint_like": Facts(reads="none", draws="fixed"),
    "rand randn randint randperm uniform exponential cauchy geometric log_normal random": Facts(
        draws="fixed"
    ),
    "normal bernoulli poisson multinomial binomial standard_gamma sample_dirichlet"
    " gumbel_softmax": Facts(draws="given"),
    # Jumps.
    "lt le gt ge eq ne less less_equal greater greater_equal not_equal": Facts(
        jump="comparison", rows="apart", keywords=_PAIR
    ),
    "sign sgn signbit": Facts(jump="zero", rows="apart"),
    "heaviside": Facts(jump="zero", slope="refused", rows="apart"),
    "copysign": Facts(jump="zero", slope="own", rows="apart", keywords=_PAIR),
    "floor ceil trunc fix": Facts(jump="whole", rows="apart"),
    "frac": Facts(jump="whole", slope="own", rows="apart"),
    "round special_round": Facts(jump="round", rows="apart"),
    "div divide": Facts(jump="division", rows="apart", keywords=_PAIR),
    "floor_divide floordiv ifloordiv rfloordiv": Facts(
        jump="division", slope="refused", rows="apart", keywords=_PAIR
    ),
    "remainder fmod mod imod rmod": Facts(
        jump="division", slope="own", rows="apart", keywords=_PAIR
    ),
    "long": Facts(is_view=True, jump="cast", rows="apart"),
    "short char byte type to_copy": Facts(jump="cast", rows="apart"),
    "bucketize": Facts(jump="bucket", rows="reduces", keywords=("input", "boundaries")),
    "searchsorted": Facts(jump="bucket", rows="reduces", keywords=("sorted_sequence", "input")),
    "threshold": Facts(jump="threshold", slope="own", kink="elsewhere", rows="apart"),
    "hardshrink": Facts(jump="shrink", slope="own", rows="apart"),
    "angle atan2 arctan2": Facts(jump="unfollowed", slope="own", rows="apart"),
    "histc histogram fake_quantize_per_tensor_affine fake_quantize_per_channel_affine": Facts(
        jump="unfollowed"
    ),
    # A cost with a density is finite, so these never change.
    "isfinite isnan isinf isposinf isneginf isreal": Facts(jump="never", rows="apart"),
    # Orders.
    "argmax argmin": Facts(jump="order", indices="alone", rows="reduces"),
    "argsort": Facts(jump="order", indices="alone", rows="along"),
    "max min": Facts(jump="order", indices="beside", kink="other", rows="reduces"),
    "topk median kthvalue": Facts(jump="order", indices="beside", kink="elsewhere", rows="reduces"),
    "sort": Facts(jump="order", indices="beside", kink="elsewhere", rows="along"),
    "cummax cummin": Facts(indices="beside", kink="elsewhere", rows="along"),
    "nanmedian mode": Facts(indices="beside", kink="elsewhere", rows="reduces"),
    "unique unique_consecutive frexp": Facts(indices="beside", kink="elsewhere"),
    " ".join(
        f"{kind}max_pool{dims}d{ending}"
        for kind in ("", "adaptive_", "fractional_")
        for dims in "123"
        for ending in ("", "_with_indices")
    ): Facts(indices="beside", kink="elsewhere"),
    # Kinks.
    "relu abs absolute": Facts(kink="zero", rows="apart"),
    "clamp clip clamp_min clamp_max minimum maximum": Facts(kink="other", rows="apart"),
    "relu6 selu leaky_relu prelu rrelu hardtanh hardsigmoid hardswish softshrink fmax fmin": Facts(
        kink="elsewhere", rows="apart"
    ),
    "amax amin aminmax quantile nanquantile": Facts(kink="elsewhere", rows="reduces"),
    "msort l1_loss hinge_embedding_loss margin_ranking_loss multi_margin_loss triplet_margin_loss"
    " scatter_reduce index_reduce": Facts(kink="elsewhere"),
    # Smooth operations.
    "log log2 log10 log1p xlogy logit pow ipow reciprocal rsqrt rtruediv rdiv": Facts(
        is_singular=True, rows="apart"
    ),
    "sum nansum mean nanmean prod var std var_mean std_mean logsumexp any all count_nonzero norm"
    " linalg_norm linalg_vector_norm dot matmul rmatmul mm mv bmm einsum linear": Facts(
        rows="reduces"
    ),
    "cumsum cumprod logcumsumexp flip softmax log_softmax softmin": Facts(rows="along"),
    "roll normalize": Facts(rows="along", dim=2),
    "batch_norm flipud cov corrcoef outer pdist": Facts(rows="across"),
}
TABLE = {name: facts for listed, facts in _ROWS.items() for name in listed.split()}
UNKNOWN = Facts(keywords=())


def names(text: str) -> frozenset[str]:
    return frozenset(text.split())


def having(test: Callable[[Facts], object]) -> frozenset[str]:
    """The names of the operations whose facts pass the test."""
    return frozenset(name for name, facts in TABLE.items() if test(facts))


SHAPE_ONLY = having(lambda facts: facts.reads == "none")
VIEWS = having(lambda facts: facts.is_view)
ARRAY_EXITS = having(lambda facts: facts.leaves == "array")
RANDOM = having(lambda facts: facts.draws)
COMPARISONS = having(lambda facts: facts.jump == "comparison")
