"""Suspicions about a run's rows, which a run with other draws or other rows settles."""

from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from torchsa.core.lines import Line
from torchsa.core.streams import derive_seed, seed_torch
from torchsa.core.tensors import with_trailing_dims
from torchsa.estimators.call import Call
from torchsa.estimators.guards.trials import Rerun
from torchsa.simulation.draws import laws
from torchsa.simulation.draws.noise import Noise
from torchsa.simulation.trace import Drawn, Site, Trace
from torchsa.simulation.watch.inspection import Finding, Inspection

# A sum that is shifted by its largest term, for safety, changes by some roundings of its spread
# with the other terms. A large constant beside it is rounded only once or twice.
_ROUNDINGS_OF_SPREAD, _ROUNDINGS_OF_SIZE = 100, 4
# Extreme draws make such a shift large, which leaves this share of the digits.
_DIGITS_AT_AN_END = 2 / 3


def mixes(
    call: Call, trace: Trace, seen: Inspection, suspects: list[Finding], rerun: Rerun
) -> bool | None:
    """Whether new draws in most cells change the costs or laws of the rest. `None` if left open."""
    kinds = {suspect.kind for suspect in suspects}
    if trace.declared:  # Such draws cannot be made anew here, so only a plain case counts.
        return "pool" in kinds
    # Where noise is drawn row by row, a change shifts the later rows' numbers, which is no mixing.
    is_plain = kinds != {"blend"}
    may_shift = trace.has_outside_streams or trace.ran_once or seen.has_shifting_noise
    if seen.draws is None or (may_shift and not is_plain):
        return False
    cells = torch.Size(seen.cells)
    generator = torch.Generator().manual_seed(derive_seed(call.key, "redrawn"))
    order = torch.randperm(cells.numel(), generator=generator, device="cpu")
    redrawn = (order < 3 * cells.numel() // 4).view(cells)
    with suppress(Exception):  # An objective that fails on such draws leaves it open.
        # Code that does not even repeat itself cannot clear an operation across its rows, but is
        # no evidence against the rest.
        verdict = _differs(trace, seen, redrawn, rerun)
        if not is_plain:
            return verdict and not _differs(trace, seen, torch.zeros_like(redrawn), rerun)
        # New draws barely move a mean, and so may take no cell across a jump. Extreme ones do.
        pushed = (_differs(trace, seen, redrawn, rerun, end) for end in (torch.amin, torch.amax))
        return verdict or any(pushed) or None
    return None


def _differs(
    trace: Trace,
    seen: Inspection,
    redrawn: Tensor,
    rerun: Rerun,
    end: Callable[..., Tensor] | None = None,
) -> bool | None:
    """`None` if the new draws changed no cost at all, which shows nothing.

    With `end`, they are that end of the cells' draws, and only a jump counts.
    """
    pairs: list[tuple[Tensor, Tensor]] = []
    visits = {line: iter(draws) for line, draws in (seen.draws or {}).items()}

    def draw(site: Site, noise: Noise) -> Drawn:
        if (visit := next(visits.get(site.line, iter(())), None)) is None:  # A loop runs longer.
            return Drawn(site.law.sample(site.shape))
        value, law, is_credited = visit
        pairs.extend(zip(law, laws.defining_tensors(site.law)))
        if is_credited:
            seed_torch(derive_seed(noise.key, "redrawn", site.order))
            where = with_trailing_dims(redrawn.to(value.device), value.ndim)
            new = site.law.sample(site.shape)
            if end and not site.law.event_shape:
                new = end(new, tuple(range(redrawn.ndim)), keepdim=True)
            value = new.where(where, value)
        return Drawn(value.clone())

    pairs.append(costs := (trace.costs.detach(), rerun(draw, None).costs))
    if end and not costs[1].isfinite().all():
        return None
    for old, new in pairs:
        if old.shape[: redrawn.ndim] == redrawn.shape:
            old, new = old[~redrawn], new[~redrawn]
        if old.is_floating_point() and old.numel():
            finite, rounding = old.nan_to_num(0, 0, 0), torch.finfo(old.dtype).eps
            rounding **= _DIGITS_AT_AN_END if end else 1
            spread = float((finite - finite.mean()).abs().max()) or float(finite.abs().max())
            limits = _ROUNDINGS_OF_SIZE * rounding, _ROUNDINGS_OF_SPREAD * rounding * spread
            if not torch.allclose(old, new, *limits, equal_nan=True):
                return True
    return None if torch.equal(*costs) else False


def ambiguous_thresholds(call: Call, seen: Inspection, rerun: Rerun) -> list[Line]:
    """The thresholds whose first dimension matches the replications only by coincidence."""
    if not seen.ambiguous_levels or call.replications == 1:
        return []
    found: dict[Line, None] = {}

    def draw(site: Site, noise: Noise) -> Drawn:
        has_old_rows = site.law.batch_shape[1:2] == (call.replications,)
        if site.line in seen.ambiguous_levels and not site.is_level_by_row and has_old_rows:
            found[site.line] = None
        return Drawn(site.law.sample(site.shape))

    rows = torch.arange(3 if call.replications == 2 else 2, device="cpu") % call.replications
    with suppress(Exception):  # What it met before failing still counts.
        rerun(draw, rows)
    return list(found)
