"""Suspicions that only another run of the objective can settle."""

from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from torchsa.core.lines import Line
from torchsa.core.streams import derive_seed, seed_torch
from torchsa.core.tensors import with_trailing_dims
from torchsa.estimators.call import Call
from torchsa.simulation import laws
from torchsa.simulation.inspection import Finding, Inspection
from torchsa.simulation.noise import Noise
from torchsa.simulation.operations import EXITS
from torchsa.simulation.simulation import Method
from torchsa.simulation.trace import Drawn, Site, Trace

# Runs the objective again, with that method and those rows of the state, and leaves no trace.
Rerun = Callable[[Method, Tensor | None], Trace]

# A sum that is shifted by its largest term, for safety, changes by some roundings with the others.
_ROUNDINGS = 100


def mixes_cells(trace: Trace, seen: Inspection, suspects: list[Finding], rerun: Rerun) -> bool:
    """Whether new draws in most of the cells change the costs, or the laws, of the rest."""
    is_outside = all(suspect.operation in EXITS for suspect in suspects)
    # Outside code that draws row by row shifts the later rows' numbers, which is no mixing.
    if seen.draws is None or (is_outside and (trace.has_outside_streams or trace.ran_once)):
        return False
    cells = torch.Size(seen.cells)
    order = torch.randperm(cells.numel(), generator=torch.Generator().manual_seed(0), device="cpu")
    redrawn = (order < 3 * cells.numel() // 4).view(cells)
    # An objective that does not repeat itself, or that fails on such draws, leaves it open.
    with suppress(Exception):
        return _differs(trace, seen, redrawn, rerun) and not _differs(
            trace, seen, torch.zeros_like(redrawn), rerun
        )
    return False


def _differs(trace: Trace, seen: Inspection, redrawn: Tensor, rerun: Rerun) -> bool:
    pairs: list[tuple[Tensor, Tensor]] = []

    def draw(site: Site, noise: Noise) -> Drawn:
        assert seen.draws is not None
        value, law, is_credited = seen.draws[site.order]
        pairs.extend(zip(law, laws.tensors(site.law)))
        if is_credited:
            seed_torch(derive_seed(noise.key, "redrawn", site.order))
            where = with_trailing_dims(redrawn.to(value.device), value.ndim)
            value = site.law.sample(site.shape).where(where, value)
        return Drawn(value.clone())

    pairs.append((trace.costs.detach(), rerun(draw, None).costs))
    for old, new in pairs:
        if old.shape[: redrawn.ndim] == redrawn.shape:
            old, new = old[~redrawn], new[~redrawn]
        if old.is_floating_point() and old.numel():
            rounding = _ROUNDINGS * torch.finfo(old.dtype).eps
            size = float(old.nan_to_num(0, 0, 0).abs().mean())
            if not torch.allclose(old, new, rtol=rounding, atol=rounding * size, equal_nan=True):
                return True
    return False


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
