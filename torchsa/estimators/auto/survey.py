"""From a run's jumps to the plan of its replays, with extra runs where its rows say too little."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchsa.core.ranks import world_size
from torchsa.core.statistics import smoothing_share
from torchsa.core.streams import derive_seed
from torchsa.estimators.auto import spreads
from torchsa.estimators.auto.examples import Examples
from torchsa.estimators.auto.explanation import ExplanationRow
from torchsa.estimators.auto.flipping import Flipping
from torchsa.estimators.auto.joining import Joining
from torchsa.estimators.auto.roundings import Roundings
from torchsa.estimators.auto.steps import Known
from torchsa.estimators.call import Call
from torchsa.estimators.methods import flips, joins
from torchsa.estimators.methods.margins import Margins
from torchsa.estimators.methods.spread import Spread, spread_of
from torchsa.simulation.watch.crossings import JumpKey, JumpRecorder, JumpSite

# A history too long to show its atoms still gives some value twice, and that value needs its term.
_RESAMPLED_REPEATS = 2
# Gaps between atoms hardly change as parameters move, so about one call in so many measures them.
_ATOMS_EVERY = 8
# At fixed parameters, so many rows show all that the later ones would.
_ENOUGH_ROWS = 256


class Seen:
    """What earlier calls have shown of the margins at the same parameters."""

    def __init__(self) -> None:
        self.spread: Spread | None = None
        self._rows, self._is_plain = 0, True

    @property
    def is_enough(self) -> bool:
        return self._rows >= _ENOUGH_ROWS

    @property
    def is_sure(self) -> bool:
        """Whether they are known to be plain."""
        return self.is_enough and self._is_plain

    def add(self, spread: Spread, is_plain: bool, rows: int) -> None:
        self.spread, self._rows = spread, self._rows + rows
        self._is_plain &= is_plain


class FlipPlan(NamedTuple):
    """The jumps to cross: those of single rows, and the roundings that all rows share."""

    flipping: Flipping | None
    roundings: Roundings | None
    has_steps: bool
    is_over_examples: bool = False

    def rows(self) -> list[ExplanationRow]:
        return [row for part in (self.flipping, self.roundings) if part for row in part.rows()]


class Survey:
    """The jumps of a call's first run. What it learns of them goes into the call's notes.

    Args:
        call: The call.
        sites: The jumps of its first run.
        earlier: What earlier calls have learned.
        rerun: Gives the jumps of another run, from its stream and its count of rows.
        graph: The sites' margins side by side, if they are at hand.
        seen: What is known of them, if the same jumps have been met at the same parameters.
    """

    def __init__(
        self,
        call: Call,
        sites: list[JumpSite],
        earlier: spreads.Spreads,
        rerun: Callable[[int, int], list[JumpSite]],
        graph: Tensor | None = None,
        seen: Seen | None = None,
    ) -> None:
        self._call, self._sites, self._rerun, self._graph = call, sites, rerun, graph
        self._spreads, self._known = earlier, Known(**earlier.get(spreads.STEPS, {}))
        self._shared: list[JumpSite] = []
        self._seen = seen

    def plans(self, share: float, most: int) -> Iterator[FlipPlan]:
        """The plan for kernels of that share, and then what to try if its replays break.

        A step may lead out of the model's range, as one past the end of a table does. So roundings
        are then joined to the whole number before, and in the end nothing is joined.
        """
        call, sites = self._call, self._sites
        if sites:
            margins = Margins(sites, call.replications, self._graph)
            spread = self._measure(margins)
        if call.joins_steps:
            call.notes["_spreads"] = self._spreads | {spreads.STEPS: self._known.fields()}
            has_roundings = any(site.rounds for site in sites + self._shared)
            for is_backward in (False, True) if has_roundings else (False,):
                rng = self._rng()
                roundings = (
                    Roundings(self._shared, is_backward, most, rng) if self._shared else None
                )
                flipping, has_steps = None, bool(roundings)
                if sites:
                    flipping, moves = self._joined(margins, spread, share, is_backward, most, rng)
                    has_steps |= moves > 0
                yield FlipPlan(flipping, roundings, has_steps)
        # The doors' parts are fixed, as products are. In the user's loop they are a minibatch.
        if sites and call.batch and not call.is_paired:
            examples = Examples(sites, margins, spread)
            if examples.columns.any():
                yield self._over_examples(examples, margins, share, most)
                return
        flipping = None
        if sites:
            is_plain = self._seen is not None and self._seen.is_sure
            rng, reach = self._rng(), spreads.reach_of(self._spreads, sites)
            chosen = flips.choose(margins, spread, share, most, rng, reach, is_plain=is_plain)
            if self._seen is not None and not is_plain:
                self._seen.add(spread, chosen.is_plain, call.replications)
            flipping = Flipping(sites, margins, spread, chosen, None)
        yield FlipPlan(flipping, None, False)

    def _over_examples(
        self, examples: Examples, margins: Margins, share: float, most: int
    ) -> FlipPlan:
        call, rng, reach = self._call, self._rng(), spreads.reach_of(self._spreads, self._sites)
        kept = examples.measure(self._spreads.get(spreads.EXAMPLES))
        call.notes["_spreads"] = self._spreads | {spreads.EXAMPLES: kept}
        chosen = flips.choose(margins, examples.noisy, share, most, rng, reach)
        share = smoothing_share(call.step * margins.examples * world_size(), is_even=False)
        chosen = examples.added_to(chosen, share, most, rng, reach)
        flipping = Flipping(self._sites, margins, examples.spread, chosen, None)
        return FlipPlan(flipping, None, has_steps=False, is_over_examples=True)

    def _rng(self) -> "np.random.Generator":
        return np.random.default_rng(derive_seed(self._call.key, "flips"))

    def _joined(
        self,
        margins: Margins,
        spread: Spread,
        share: float,
        is_backward: bool,
        most: int,
        rng: "np.random.Generator",
    ) -> tuple[Flipping, int]:
        """The flips of the margins with a density and the moves of the others, and their count."""
        steps, joining, moves = self._known.steps(self._sites, margins), None, 0
        dense = spread._replace(scale=np.where(steps.gap > 0, 0, spread.scale))
        reach = spreads.reach_of(self._spreads, self._sites)
        chosen = flips.choose(margins, dense, share, most, rng, reach, _RESAMPLED_REPEATS)
        if steps.gap.any():
            scale = np.minimum(steps.scale, np.where(spread.scale > 0, spread.scale, np.inf))
            smooth = np.minimum(share * scale, np.where(spread.scale > 0, spread.widest, np.inf))
            left = max(most - len(chosen.cells) // len(margins.graph), most // 4, 1)
            joined = joins.choose(margins, steps, smooth, is_backward, left, rng)
            joining, moves = Joining(self._sites, margins, steps, joined), len(joined.cells)
        return Flipping(self._sites, margins, dense, chosen, joining), moves

    def _measure(self, margins: Margins) -> Spread:
        """The margins' spreads, and on the way their atoms."""
        call, sites, runs = self._call, self._sites, []
        self._spreads = call.notes["_spreads"] = spreads.widened(self._spreads, sites, margins)
        if self._seen is not None and self._seen.spread and self._seen.is_enough:
            return self._seen.spread
        if call.replications >= flips.LEAST_ROWS:
            spread, runs = spread_of(margins.values, margins.positions, margins.traits), [sites]
        else:
            spread, is_known = spreads.recalled(self._spreads, sites, margins.examples)
            is_known &= not call.joins_steps or self._known.covers(sites, margins)
            if call.is_checked or not is_known:
                runs = [sites, *self._pilot()]
                self._spreads = self._spreads | spreads.measured(runs, call.replications)
                call.notes["_spreads"] = self._spreads
                spread, _ = spreads.recalled(self._spreads, sites, margins.examples)
        if call.joins_steps:
            self._known = self._known.with_signs(sites, margins)
            is_due = call.is_checked or call.attempt % _ATOMS_EVERY == 0
            if runs and (is_due or len(runs) > 1 or not self._known.covers(sites, margins)):
                self._known = self._known.with_atoms(runs, call.replications)
        return spread

    def _pilot(self) -> Iterator[list[JumpSite]]:
        """The jumps of more runs, at today's parameters."""
        rows = self._call.replications
        for stream in range(1, math.ceil(flips.LEAST_ROWS / rows)):
            sites = self._rerun(stream, rows)
            if any(site.spacing < np.inf for site in sites):
                self._spreads = spreads.widened(self._spreads, sites, Margins(sites, rows))
            yield [s._replace(margin=s.margin.detach()) for s in sites]

    def find_shared(
        self, recorder: JumpRecorder, rerun: Callable[[int, int], JumpRecorder]
    ) -> None:
        """A vector of parameters may be as long as the rows, so a run of another size tells."""
        shapes = dict(self._known.shared)
        unknown = {spreads.label_of(s.key) for s in recorder.sites} - shapes.keys()
        if unknown:
            other: dict[JumpKey, Tensor] = {}
            with suppress(Exception):  # It may take only the rows that it was given.
                other = rerun(1, 3 if self._call.replications == 2 else 2).margins
            shapes |= {label: [] for label in unknown}
            for site in recorder.sites:
                label, shape = spreads.label_of(site.key), list(site.shape)
                if label in unknown and site.key in other and other[site.key].shape == site.shape:
                    shapes[label] += [shape] * (shape not in shapes[label])
            self._known = replace(self._known, shared=shapes)
        self._sites, self._shared = [], list(recorder.shared)
        for site in recorder.sites:
            if list(site.shape) not in shapes[spreads.label_of(site.key)]:
                self._sites.append(site)
            elif site.rounds:
                self._shared.append(site.as_shared())
