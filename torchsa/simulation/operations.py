"""What torch's operations do to a gradient, by the names that a `Watch` gives them."""

from typing import Any

import torch
from torch import Tensor

from torchsa.simulation.watch import Operation, tensors_in


def names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Their results take only a shape, a dtype or a device from the tensors that they are given.
SHAPE_ONLY = names(
    "empty_like zeros_like ones_like full_like new new_empty new_empty_strided new_zeros new_ones"
    " rand_like randn_like randint_like grad grad_fn base is_leaf"
)
# The same, for all their arguments but the first.
FIRST_ONLY = names("to type_as expand_as view_as reshape_as")
# They show the same entries, in another shape, dtype or place.
VIEWS = FIRST_ONLY | names(
    "getitem view reshape flatten squeeze unsqueeze expand repeat contiguous clone cpu long"
)
DETACHING = names("detach data")
# They turn a tensor into Python's or NumPy's values. `float` and `int` are so only as builtins.
EXITS = names("item tolist numpy array float int bool index complex allclose equal is_nonzero")
ARRAY_EXITS = names("tolist numpy array")
# They draw from a law that their arguments give.
SAMPLERS = names(
    "normal bernoulli poisson multinomial binomial standard_gamma sample_dirichlet gumbel_softmax"
)
RANDOM = SAMPLERS | names(
    "rand randn randint randperm rand_like randn_like randint_like uniform exponential cauchy"
    " geometric log_normal random"
)
# Each gives values that are continuous, and indices that jump.
WITH_INDICES = names(
    "max min sort topk median nanmedian kthvalue mode cummax cummin unique unique_consecutive frexp"
)
INDICES = WITH_INDICES | names("argmax argmin argsort")
PICKS = names("gather take_along_dim take getitem index_select")
KINKS = WITH_INDICES | names(
    "relu relu6 selu leaky_relu prelu rrelu threshold hardtanh hardsigmoid hardswish softshrink abs"
    " absolute clamp clamp_min clamp_max clip maximum minimum fmax fmin amax amin aminmax msort"
    " quantile nanquantile l1_loss hinge_embedding_loss margin_ranking_loss multi_margin_loss"
    " triplet_margin_loss scatter_reduce index_reduce"
)
# They tell apart numbers that are very close to 0.
SINGULAR = names("log log2 log10 log1p xlogy logit pow ipow reciprocal rsqrt rtruediv rdiv")
_FLOAT_JUMPS = names(
    "sign sgn heaviside angle atan2 arctan2 hardshrink round special_round floor ceil trunc fix"
    " frac floor_divide floordiv rfloordiv ifloordiv remainder fmod mod rmod imod histc histogram"
    " fake_quantize_per_tensor_affine fake_quantize_per_channel_affine"
)
COMPARISONS = names("lt le gt ge eq ne less less_equal greater greater_equal not_equal")
# A cost with a density is finite, so these never change.
_HEALTH_CHECKS = names("isfinite isnan isinf isposinf isneginf isreal")


def is_kink(operation: Operation) -> bool:
    """Whether its slope jumps."""
    name = operation.name
    order = None
    if "norm" in name or "dist" in name:
        order = operation.argument(1 if "norm" in name else 2, "p", operation.kwargs.get("ord"))
    is_norm = isinstance(order, int | float) and order in (1, torch.inf)
    return name in KINKS or is_norm or "max_pool" in name


def jumping_results(operation: Operation, result: Any) -> list[Tensor]:
    """Those of its results that jump as its arguments move."""
    name, outputs = operation.name, tensors_in(result)
    if name in ("setitem", "copy"):
        return [target for target in operation.inputs()[:1] if not is_real(target)]
    if name in WITH_INDICES or "max_pool" in name or name in ("nonzero", "where"):
        return [output for output in outputs if not is_real(output)]
    if name in ("div", "divide"):
        jumps = operation.kwargs.get("rounding_mode") is not None
    elif name == "threshold":
        jumps = operation.argument(1, "threshold") != operation.argument(2, "value")
    elif name == "copysign":
        jumps = getattr(operation.argument(1, "other"), "requires_grad", False)
    elif name in _FLOAT_JUMPS or name in COMPARISONS:
        jumps = not (name == "sgn" and outputs[0].is_complex())
    else:  # Whatever turns real numbers into whole ones or truths has no other way.
        jumps = isinstance(result, Tensor) and not is_real(result) and name not in _HEALTH_CHECKS
    return outputs if jumps else []


def is_real(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()
