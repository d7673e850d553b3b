"""Refining a root that is within the noise: most calls average at the iterate, and a few probe.

The probes measure the Jacobian J, on the widest cloud over which the function looks straight. The
three methods differ only in how they move the iterate and form the answer. They share the interval.
"""

import math

import numpy as np

from torchsa.core.statistics import ratio
from torchsa.saving.saved_state import Checkpointed
from torchsa.solve.domain import Domain
from torchsa.solve.find_root import blocks, verdict
from torchsa.solve.find_root import constants as c
from torchsa.solve.find_root.cloud import Cloud, shortened
from torchsa.solve.find_root.evidence import RootEvidence
from torchsa.solve.find_root.jacobian import Jacobian
from torchsa.solve.find_root.probes import RootProbes
from torchsa.solve.find_root.sample import CallSample
from torchsa.solve.find_root.window import Rounds

METHODS = ("averaged", "adaptive", "retrospective")


class Refinement(Checkpointed):
    """The state between rounds.

    Attributes:
        fault: Why `half_width` is infinite, as `verdict` names it, or "".
        probing: The share of the next round that should probe.
        magnification: How many times wider than the cloud those probes should lie.
        repeats_sample: Whether the next round needs the last one's seeds again.
    """

    checkpointed = (
        *("iterate", "estimate", "residual", "half_width", "fault", "probing", "count"),
        *("magnification", "probes", "_rounds", "_signal", "_sample_steps"),
    )
    _checkpointed_parts = ("probes", "_rounds")

    def __init__(self, domain: Domain, method: str, level: float) -> None:
        self._domain, self._method, self._level = domain, method, level
        dimension = len(domain.start)
        self.iterate = self.estimate = domain.start
        self.residual, self.half_width = np.full(dimension, np.nan), np.full(dimension, np.inf)
        self.fault, self.count = verdict.TOO_FEW, 0
        self.probing, self.magnification = c.PROBING, 1.0
        self.probes, self._rounds = RootProbes(dimension), Rounds(dimension)
        self._signal, self._sample_steps = c.LEAST_SIGNAL, 0

    @property
    def repeats_sample(self) -> bool:
        return self._sample_steps > 0

    def learn(self, sample: CallSample, cloud: Cloud, left: int) -> None:
        self.probes.add(sample, self.magnification * cloud.widths)
        self.iterate, rounds = sample.centre, self._rounds
        if len(sample.here) < 2:  # Back off from where the function fails.
            self._sample_steps = 0
            self.iterate = (self.iterate + rounds.centres[-1]) / 2 if self.count else self.iterate
            return
        is_near, jacobian = self._slopes_near(sample.centre, cloud)
        if not self.repeats_sample:
            rounds.add(sample, cloud.frame @ jacobian.inverse)
        window = rounds.near(sample.centre, cloud)
        evidence = RootEvidence(self._domain, cloud, self.probes, is_near, jacobian, rounds, window)
        self.count, self.residual = window.count, window.mean
        self._move(sample, evidence, cloud)
        self.fault, self.half_width = evidence.interval(self.estimate, self._level)
        foresight = min(1 + self.probing * left / (2 * is_near.sum()), c.FORESIGHT)
        self._resize(cloud, evidence, foresight)
        self._plan_probes(evidence, foresight)

    def is_borne_out(self, fresh: CallSample, cloud: Cloud) -> bool:
        """Whether calls at the estimate show no residual there."""
        window = self._rounds.near(fresh.centre, cloud)
        return verdict.stays_zero(fresh.here, window, self._slopes_near(fresh.centre, cloud)[1])

    def _slopes_near(self, point: np.ndarray, cloud: Cloud) -> tuple[np.ndarray, Jacobian]:
        is_near = self.probes.near(point, cloud)
        return is_near, Jacobian(*self.probes.differences(is_near), cloud)

    def _move(self, sample: CallSample, evidence: RootEvidence, cloud: Cloud) -> None:
        def newton(start: np.ndarray, residual: np.ndarray, gain: float = 1.0) -> np.ndarray:
            move = gain * cloud.in_variables(evidence.jacobian.solve(residual))
            step = cloud.in_widths(start - sample.centre - move / evidence.local_slope)
            return self._domain.project(sample.centre + cloud.in_variables(shortened(step, 1.0)))

        rounds, window, here = self._rounds, evidence.window, sample.here.mean(axis=0)
        if self._method == "adaptive":
            if evidence.is_zero:
                self.iterate = self.estimate = newton(window.middle, window.mean)
            else:  # While the calls show no root, the older ones were made too far away to help.
                self.iterate = self.estimate = newton(sample.centre, here, c.GAIN)
            return
        is_trusted = self._method == "retrospective" and evidence.is_resolved
        self.iterate = newton(sample.centre, here, 1.0 if is_trusted else c.GAIN)
        rounds.roots = np.vstack([rounds.roots[:-1], self.iterate])
        self.estimate = self._domain.project(rounds.average(rounds.roots, window.is_kept))
        if self._method == "retrospective":
            excess = np.mean(ratio(here, window.noise) ** 2) * len(sample.here)
            is_solved = excess <= c.SAMPLE_ACCURACY**2 or self._sample_steps + 1 >= c.SAMPLE_STEPS
            self._sample_steps = 0 if is_solved else self._sample_steps + 1
            self.iterate = self.estimate if is_solved else self.iterate

    def _resize(self, cloud: Cloud, evidence: RootEvidence, foresight: float) -> None:
        """Aim the cloud at a signal that rises while the function looks straight."""
        jacobian, response, window = evidence.jacobian, evidence.near, evidence.window
        change = c.SIGNAL_GROWTH ** (response.is_straight - 2 * response.is_bent)
        self._signal = min(max(self._signal * change, c.LEAST_SIGNAL), c.MOST_SIGNAL)
        # A change of sign must show through the centre's noise, and couplings through the pairs'.
        noise = window.noise / math.sqrt(2)
        blur = jacobian.chance * np.minimum(jacobian.misfit, noise) * evidence.widening_helps
        _, signals, axes = jacobian.against(np.maximum(noise, blur))
        wanted = self._signal / (math.sqrt(foresight) * signals.clip(c.DIGITS))
        # Slopes that shared seeds made sharp vouch for a long way.
        most = max(1 / c.NARROWING, math.sqrt(jacobian.spectrum.values.min() / jacobian.chance))
        factors = np.sqrt(wanted).clip(math.sqrt(c.NARROWING), most)
        if evidence.is_too_wide:
            factors = factors.clip(max=1 / c.SIGNAL_GROWTH)
        if blocks.block_size(len(factors)) > 1:  # No width would show a slope in a constant mix.
            rank = jacobian.rank
            factors[rank:] = factors[rank:].clip(max=factors[max(rank - 1, 0)])
        cloud.stretch(self.iterate, factors, axes)

    def _plan_probes(self, evidence: RootEvidence, foresight: float) -> None:
        """Probe as much as the slopes or the change of sign will be in doubt at the end."""
        jacobian, crossing = evidence.jacobian, max(evidence.wide.crossing.min(), c.DIGITS)
        doubt, sure, most = jacobian.relative_error, c.SURE, c.MOST_PROBING
        if jacobian.is_singular:  # No interval rests on the probes, and steps need them roughly.
            doubt, sure, most = 1 / max(jacobian.weakest, c.DIGITS), c.SIGNIFICANT, c.PROBING
        doubt = max(doubt, c.PROBING * (sure / crossing) ** 2) / foresight
        self.probing = min(max(doubt, c.LEAST_PROBING), most)
        # A weak side shows its sign sooner from farther off, so every other round looks there.
        is_pressing = evidence.near.is_bent or foresight < c.FORESIGHT
        looks_far = crossing < sure and is_pressing and self.magnification == 1
        self.magnification = c.WIDENING if looks_far else 1.0
