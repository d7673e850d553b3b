"""Whether a continuous law's `log_prob` is the likelihood of the draws that it really makes."""

from contextlib import suppress

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsa.core.graphs import slopes
from torchsa.simulation.draws import laws
from torchsa.simulation.draws.supports import declared_support, is_discrete
from torchsa.simulation.trace import Site

# The mean square by which one rounding of a draw may change its log-density. It is about the share
# by which the score is then off.
_COARSE = 0.01
# A score's mean is tested on so many blocks of at least so many rows. With 15 degrees of freedom,
# chance gives 8 standard errors once in a million.
_BLOCKS, _BLOCK_ROWS, _STANDARD_ERRORS = 16, 4, 8.0


def doubt_of(site: Site, law: Distribution, value: Tensor) -> str | None:
    """A warning, if the score of `value` is likely to be biased."""
    undeclared = [
        part
        for part in laws.parts(law)
        if isinstance(part, Distribution) and not laws.base_of(part) and not declared_support(part)
    ]
    if is_discrete(law) or not value.is_floating_point() or (undeclared and _is_whole(value)):
        return None
    subject = f"The score of a draw from {laws.name_of(site.law)}"
    if undeclared:
        return (
            f"{subject} is biased if its support moves with a parameter, and its class declares "
            "none. Give the class a `support`, or use Pathwise or SPSA."
        )
    if _is_coarse(law, value):
        return (
            f"{subject} is biased, as {value.dtype} is too coarse for its draws: they round to the "
            "edge of their range, or to a few values. Use float64, milder parameters, or Pathwise."
        )
    if not site.is_stock and _has_mean(site, law, value):
        return (
            f"{subject} is biased, as its mean is not zero. Its support moves with a parameter, or "
            "its log_prob is not the normalised density of its draws. Mend that, or use SPSA."
        )
    return None


def _is_whole(value: Tensor) -> bool:
    return torch.equal(value, value.round())


@torch.no_grad()
def _is_coarse(law: Distribution, value: Tensor) -> bool:
    # A draw at the very end of its range may be refused after a step in one direction.
    for towards in (0.0, torch.inf):
        with suppress(ValueError):
            neighbour = value.nextafter(value.new_tensor(towards)).where(value != 0, 0)
            change = (law.log_prob(neighbour) - law.log_prob(value)).nan_to_num(1.0)
            return bool(change.square().clamp(max=1).mean() > _COARSE)
    return False


def _has_mean(site: Site, law: Distribution, value: Tensor) -> bool:
    """A right likelihood integrates to 1 whatever its parameters, so its score has mean zero."""
    rows = _BLOCKS * _BLOCK_ROWS
    if len(value) >= rows:
        log_prob = law.log_prob(value)
    elif site.checked_call == 1:  # A single call does not pay for a sample of the test's own.
        return False
    else:
        try:
            log_prob = law.log_prob(law.sample(torch.Size([rows, *site.shape])).detach())
        except (RuntimeError, ValueError, IndexError):  # It takes only the shapes that it needs.
            return False
    # One figure for each parameter, so that many coordinates give no more chances of an alarm.
    means = torch.stack(
        [
            torch.stack([slope.real.sum().cpu() for slope in slopes(block.mean())])
            for block in log_prob.tensor_split(_BLOCKS)
        ]
    )
    return bool((means.mean(0).abs() > _STANDARD_ERRORS * means.std(0) / _BLOCKS**0.5).any())
