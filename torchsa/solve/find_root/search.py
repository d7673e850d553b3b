"""The search that `find_root` runs: approach the root, then confirm it or refine it."""

import math
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchsa.core.streams import derive_seed
from torchsa.running.history import Rows, record, with_history
from torchsa.saving.checkpoints import encode, stamp
from torchsa.saving.saved_state import (
    Checkpointed,
    Fields,
    migration,
    saved_fields,
    state_dict_attributes,
)
from torchsa.solve import figures
from torchsa.solve.domain import Domain
from torchsa.solve.find_root import constants as c
from torchsa.solve.find_root import report, verdict
from torchsa.solve.find_root.approach import Approach, pairs_in, round_size
from torchsa.solve.find_root.cloud import Cloud
from torchsa.solve.find_root.jacobian import fewest_pairs
from torchsa.solve.find_root.refinement import Refinement
from torchsa.solve.find_root.sample import CallSample, SampleRequest
from torchsa.solve.loop import check_resumable, of_another_search

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


class RootOptions(NamedTuple):
    """`tolerance` is 0 where none was given."""

    budget: int
    method: str
    tolerance: np.ndarray
    level: float
    parallel: int
    takes_rng: bool


def least_budget(dimension: int, parallel: int) -> int:
    return c.LEAST_ROUNDS * max(round_size(fewest_pairs(dimension)), parallel)


class RootSearch(Checkpointed):
    """Its `stage` is "approach", then "confirmation" if no noise was seen, or "refinement".

    A refinement ends with fresh calls at its estimate, which can refuse it and never move it.
    """

    checkpointed = MappingProxyType(
        {
            name.lstrip("_"): name
            for name in (
                *("_terms", "budget", "seed", "stage", "spent", "_batches", "_failed"),
                *("_streams", "_sample_streams", "_history", "_cloud", "_approach", "_refinement"),
                "_objection",
            )
        }
    )
    _checkpointed_parts = ("cloud", "approach", "refinement")

    def __init__(self, domain: Domain, options: RootOptions, seed: int) -> None:
        self._domain, self._options, self.budget, self.seed = domain, options, options.budget, seed
        self._terms = {
            "x0": domain.start.tolist(),
            "bounds": np.transpose([domain.low, domain.high]).tolist(),
            "method": options.method,
            "level": options.level,
            "parallel": options.parallel,
        }
        self.stage = "approach"
        self.spent = self._batches = self._failed = self._streams = 0
        self._sample_streams = 0, 0
        self._history: Rows = []
        self._cloud, self._approach = Cloud(domain), Approach(domain, options.budget)
        self._refinement = Refinement(domain, options.method, options.level)
        # The fault that calls at the answer itself have shown, or "", or None before any.
        self._objection: str | None = None
        self._request: SampleRequest | None = None

    @migration(from_format=2)
    def _add_objection(self, fields: Fields) -> None:
        # A run with nothing left for fresh calls keeps the verdict that it gave.
        fields["objection"] = "" if fields["spent"] == fields["budget"] else None

    @property
    def done(self) -> bool:
        left = self.budget - self.spent
        if self.stage == "approach":
            return left < round_size(fewest_pairs(len(self._domain.start)))
        if self.stage == "confirmation":
            return not left or self._is_confirmed
        return not left or (self._is_precise and self._objection == "")

    def ask(self) -> tuple[np.ndarray, list[int]]:
        self._request = self._next_request()
        points, streams = self._request.calls()
        return points, [derive_seed(self.seed, "root", stream) for stream in streams]

    def tell(self, values: Any) -> None:
        assert self._request is not None
        request, sample = self._request, CallSample.of(self._request, values)
        is_fresh = self._needs_fresh_calls
        self.spent += len(values)
        self._batches, self._failed = self._batches + 1, self._failed + sample.failed
        self._streams = max(self._streams, *request.streams) + 1
        # Far from the root, sums of squares may overflow.
        with np.errstate(over="ignore", invalid="ignore"):
            if is_fresh:
                self._judge(sample)
            else:
                self._sample_streams = request.streams[0], request.repeats
                self._learn(sample)
        record(self._history, self.spent, self._answer)

    def result(self) -> "OptimizeResult":
        return with_history(self._answer(), self._history)

    def state_dict(self) -> dict[str, Any]:
        return stamp("find_root") | encode(saved_fields(self), "state")

    def resume(self, state_dict: Any, seed: int | None) -> None:
        """Go on from a saved search, whose budget may have been smaller."""
        attributes = state_dict_attributes(self, state_dict, "find_root")
        check_resumable(attributes["budget"], self.budget, attributes["seed"], seed)
        vars(self).update(attributes, budget=self.budget)

    def _check_loaded(self, attributes: Fields) -> None:
        for name, value in self._terms.items():
            if (saved := attributes["_terms"].get(name)) != value:
                raise of_another_search(name, saved)

    def _next_request(self) -> SampleRequest:
        refinement, first = self._refinement, self._streams
        if self._needs_fresh_calls:
            size = max(c.FRESH_SHARE * self.spent, c.LEAST_FRESH)
            # A remainder that is too small for a round goes with them.
            size = self._filled(size if self._left >= size + c.LEAST_ROUND else self.budget)
            no_probes = np.zeros((2, 0, len(refinement.estimate)))
            return SampleRequest(refinement.estimate, no_probes, list(range(first, first + size)))
        centre, size, pairs = self._next_round()
        again: range = range(0)
        if refinement.repeats_sample:
            start, count = self._sample_streams
            size = min(self._filled(count), self._left)
            pairs, again = max(size - count, 0) // 2, range(start, start + min(count, size))
        streams = [*again, *range(first, first + size - len(again) - pairs)]
        offsets = refinement.magnification * self._cloud.offsets(pairs, self._rng())
        probes = self._domain.project(np.stack([centre + offsets, centre - offsets]))
        return SampleRequest(centre, probes, streams)

    def _next_round(self) -> tuple[np.ndarray, int, int]:
        """Its centre, its calls, and the pairs among them."""
        left, fewest = self._left, fewest_pairs(len(self._domain.start))
        if self.stage == "approach":
            size = self._filled(round_size(int(self._approach.pairs)))
            return self._approach.iterate, size, max(fewest, pairs_in(size))
        wanted = c.ROUND_SHARE * self.spent
        if self.stage == "confirmation":
            wanted = max(c.REPEATS_WITHOUT_RNG, min(wanted, self._least_calls - self.spent))
            return self._approach.best, self._filled(wanted), 0
        if len(self._domain.start) > c.DENSE_LIMIT:
            wanted = min(wanted, c.DIAGONAL_ROUND_SHARE * self.budget)
        else:
            wanted = max(min(wanted, c.LARGEST_ROUND_SHARE * self.budget), round_size(fewest) / 2)
        wanted = max(wanted, c.LEAST_ROUND)
        size = min(self._filled(wanted), left) if left >= c.LAST_ROUND * wanted else left
        pairs = int(self._refinement.probing * size / 2 + self._rng().random())
        return self._refinement.iterate, size, min(pairs, max(size - 2, 0) // 2)

    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(derive_seed(self.seed, "cloud", self._batches))

    def _filled(self, calls: float) -> int:
        parallel = self._options.parallel
        return min(math.ceil(calls / parallel) * parallel, self.budget - self.spent)

    def _learn(self, sample: CallSample) -> None:
        approach, refinement = self._approach, self._refinement
        if self.stage == "approach":
            approach.learn(sample, self._cloud, self._options.tolerance)
            if np.array_equal(approach.best, sample.centre):
                self._objection = verdict.FAILED if sample.failed_here else None
            if approach.status == "moving":
                return
            refinement.probes.add(sample, self._cloud.widths)
            refinement.iterate = refinement.estimate = sample.centre
            refinement.residual = approach.residual
            self.stage = "confirmation" if approach.status == "exact" else "refinement"
        elif self.stage == "confirmation" and approach.confirms(sample):
            self._objection = verdict.FAILED if sample.failed_here else self._objection
        else:
            self.stage, self._objection = "refinement", None
            refinement.learn(sample, self._cloud, max(self._left, 0))

    def _judge(self, fresh: CallSample) -> None:
        refinement = self._refinement
        if fresh.failed_here:
            self._objection = verdict.FAILED
        elif refinement.fault not in ("", verdict.SINGULAR):
            self._objection = refinement.fault
        else:
            self._objection = "" if refinement.is_borne_out(fresh, self._cloud) else verdict.REFUTED
        if self._objection and self._left > 0:
            # The search goes on, and must not forget them, or it could try until it passes.
            refinement.learn(fresh, self._cloud, self._left)

    @property
    def _left(self) -> int:
        """The calls that a refinement may still make, before the fresh ones."""
        usable = self.budget - math.ceil(max(c.FRESH_SHARE * self.budget, c.LEAST_FRESH))
        return usable - usable % self._options.parallel - self.spent

    @property
    def _needs_fresh_calls(self) -> bool:
        is_ready = self._is_precise and self._objection is None
        return self.stage == "refinement" and (self._left <= 0 or is_ready)

    @property
    def _least_calls(self) -> int:
        return c.LEAST_CALLS_WITH_RNG * self._options.takes_rng

    @property
    def _is_confirmed(self) -> bool:
        return self._approach.status == "confirmed" and self.spent >= self._least_calls

    @property
    def _is_precise(self) -> bool:
        refinement = self._refinement
        is_enough = self.spent >= self._least_calls and refinement.count >= c.LEAST_TO_STOP
        tolerance = self._options.tolerance
        return is_enough and bool(tolerance.any() and (refinement.half_width <= tolerance).all())

    def _answer(self) -> "OptimizeResult":
        approach, refinement = self._approach, self._refinement
        if self.stage == "refinement":
            # An interval so far is shown, but a success needs the fresh calls.
            is_unconfirmed = self.done and self._objection is None
            fault = verdict.TOO_FEW if is_unconfirmed else self._objection or refinement.fault
            finding = report.RootFinding(
                refinement.estimate, refinement.residual, refinement.half_width, fault
            )
        else:
            fault = verdict.SINGULAR if approach.is_singular else ""
            fault = verdict.NOT_ZERO if np.isnan(approach.bracket).any() else fault
            is_held = (self._domain.room(approach.best) <= 0).any() and approach.residual.any()
            if is_held and approach.status == "moving":  # Its bracket reaches past the bound.
                fault = verdict.OUTSIDE
            fault = self._objection or fault
            finding = report.RootFinding(approach.best, approach.residual, approach.bracket, fault)
        return report.result_of(
            finding,
            self._domain,
            self._options.tolerance,
            is_done=self.done,
            failed=self._failed,
            level=self._options.level,
            method=self._options.method,
            nfev=self.spent,
            nit=self._batches,
        )

    def figures(self) -> dict[str, Any]:
        result = self._answer()
        mover = self._refinement if self.stage == "refinement" else self._approach
        residual = figures.finite({"residual": float(np.linalg.norm(result.fun))})
        return residual | figures.coordinates(result, mover.iterate)
