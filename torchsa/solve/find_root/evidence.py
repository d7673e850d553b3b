"""All that the calls so far show about the root, and the interval that they support, if any."""

from functools import cached_property

import numpy as np

from torchsa.core.statistics import ratio
from torchsa.solve.domain import Domain
from torchsa.solve.find_root import blocks, verdict
from torchsa.solve.find_root import constants as c
from torchsa.solve.find_root.cloud import Cloud
from torchsa.solve.find_root.jacobian import Jacobian
from torchsa.solve.find_root.probes import RootProbes
from torchsa.solve.find_root.response import Response, saturates_together
from torchsa.solve.find_root.window import Rounds, Window


class RootEvidence:
    """A root is claimed if the function is zero at the iterate, and passes through zero there.

    Attributes:
        is_zero: Whether the recent calls at the iterate average to zero, within their noise.
        is_resolved: Whether the Jacobian is known well enough to be inverted.
        near: The response of the probes that gave `jacobian`.
        wide: For each variable, that of the narrowest cloud to show a change of sign.
    """

    def __init__(
        self,
        domain: Domain,
        cloud: Cloud,
        probes: RootProbes,
        is_near: np.ndarray,
        jacobian: Jacobian,
        rounds: Rounds,
        window: Window,
    ) -> None:
        self._domain, self._cloud, self._probes, self._rounds = domain, cloud, probes, rounds
        self.jacobian, self.window, self._is_near = jacobian, window, is_near
        self._inverse = cloud.frame @ jacobian.inverse
        self._root = window.middle - cloud.in_variables(jacobian.solve(window.mean))
        self.is_resolved = not jacobian.is_singular and jacobian.relative_error < c.INVERTIBLE
        self._has_own_slopes = self.is_resolved or len(self._root) == 1
        self.is_zero = verdict.is_zero(rounds.pooled(rounds.is_recent), jacobian)
        self.near = self.wide = self._response(is_near)
        seen = is_near.sum()
        for count in range(1, c.WIDER_CLOUDS + 1):
            if self.wide.crosses.all():
                break
            is_in = is_near | probes.within(c.WIDENING**count * cloud.widths)
            if is_in.sum() > seen:
                seen = is_in.sum()
                self.wide = Response(*np.where(self.wide.crosses, self.wide, self._response(is_in)))

    @property
    def local_slope(self) -> np.ndarray | float:
        return self.near.local_slope if self._has_own_slopes else 1.0

    @property
    def is_too_wide(self) -> bool:
        """Whether a wider cloud would only flatten the slopes, or blur them."""
        return self.near.saturates or saturates_together(*self._pairs) or self._is_blurred

    @property
    def _is_blurred(self) -> bool:
        """Whether the probes stray from the linear model by more than the centre's noise."""
        moves = self._cloud.in_widths(self._probes.points[:, self._is_near] - self._root)
        errors = self._probes.values[:, self._is_near] - blocks.apply(self.jacobian.slopes, moves)
        ratios = (ratio(errors, self.window.noise) ** 2).mean(axis=(0, 2))
        # The two ends of a pair may share their noise, so pairs are the independent units.
        return bool(ratios.mean() - ratios.std() / np.sqrt(len(ratios)) > c.BLURRED)

    @property
    def widening_helps(self) -> bool:
        """Whether the slopes' noise grows more slowly than the moves, unlike that of a factor."""
        predicted, observed, squares = self._pairs
        errors = ((observed - predicted) ** 2).sum(axis=1)
        departures = squares - squares.mean()
        growth = ratio(
            errors @ departures * squares.mean(), errors.mean() * departures @ departures
        )
        return bool(growth < c.IN_PROPORTION)

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The near pairs' predicted and observed changes, and their squared lengths."""
        moves, changes = self._probes.differences(self._is_near)
        moves, jacobian = self._cloud.in_widths(moves), self.jacobian
        predicted = ratio(blocks.apply(jacobian.slopes, moves), jacobian.errors)
        if not self.is_resolved:
            predicted = blocks.apply(jacobian.shrunk, moves)
        return predicted, ratio(changes, jacobian.errors), (moves**2).mean(axis=1)

    def interval(self, estimate: np.ndarray, level: float) -> tuple[str, np.ndarray]:
        """A fault of `verdict`'s or "", and the half-widths about `estimate`."""
        window, jacobian, unbounded = self.window, self.jacobian, np.full_like(estimate, np.inf)
        if self._rounds.failures[window.is_kept].any():  # The calls that are left may be biased.
            return verdict.FAILED, unbounded
        if window.count < c.LEAST_TO_JUDGE:
            return verdict.TOO_FEW, unbounded
        if not self.is_zero:
            return verdict.NOT_ZERO, unbounded
        if self._is_outside(estimate):
            return verdict.OUTSIDE, unbounded
        if not self.is_resolved:
            crosses = len(estimate) > 1 and self.wide.crosses.all()
            return verdict.SINGULAR if crosses else verdict.NO_CROSSING, unbounded
        error = jacobian.relative_error
        line = verdict.linear_root(self._rounds, window, self._inverse, error, level)
        reach = self.wide.half_width(line.half_width, np.abs(line.root - window.middle), self.near)
        reach = np.minimum(reach, self.near.straight_half_width(line.half_width))
        if not np.isfinite(reach).all():
            return verdict.NO_CROSSING, unbounded
        if len(estimate) > c.DENSE_LIMIT:
            return "", np.maximum(reach, verdict.self_normalised(self._rounds, window, level))
        return "", reach + np.abs(line.root - estimate)

    def _is_outside(self, estimate: np.ndarray) -> bool:
        """Whether the calls point to a root beyond the bounds."""
        window, beyond = self.window, np.abs(self._root - self._domain.project(self._root))
        error = verdict.root_noise(window, self._inverse) / np.sqrt(window.count)
        return bool((beyond > c.OUTSIDE * error + self._cloud.resolution(estimate)).any())

    def _response(self, is_kept: np.ndarray) -> Response:
        moves = self._probes.points[:, is_kept] - self._root
        values, cloud, jacobian = self._probes.values[:, is_kept], self._cloud, self.jacobian
        if not self._has_own_slopes:  # Then judge the outputs.
            predicted = jacobian.errors * blocks.apply(jacobian.shrunk, cloud.in_widths(moves))
            found = Response.of(predicted, values, self.window.noise, np.array(True))
            return found._replace(crossing=np.full_like(self._root, np.median(found.crossing)))
        room = np.array([self._root - self._domain.low, self._domain.high - self._root])
        noise = verdict.root_noise(self.window, self._inverse)
        observed = blocks.apply(self._inverse, values)
        return Response.of(moves, observed, noise, room > cloud.widths * c.WINDOW)
