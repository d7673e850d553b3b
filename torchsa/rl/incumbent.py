"""The policy that an agent keeps, and the trials by which it gives way."""

import copy
import math
import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import nn

from torchsa.core.streams import derive_seed
from torchsa.rl import constants as c
from torchsa.rl.environments import Environments
from torchsa.rl.evaluation import play
from torchsa.rl.rollout import Episode
from torchsa.saving.checkpoints import stamp
from torchsa.saving.interrupts import uninterrupted
from torchsa.saving.saved_state import Checkpointed, saved_fields, state_dict_attributes


class TrialRound(NamedTuple):
    """One episode in each environment that plays, with their mean return and all their steps."""

    total: float
    steps: int
    is_cut: bool = False


class Incumbent(Checkpointed):
    """Gives way only to a challenger that earns as much, in episodes from the same seeds.

    Its rounds are kept, so a trial mostly pays for the challenger's alone.

    Attributes:
        policy: A copy with its own observation statistics. It counts once it `is_chosen`.
        needs_mask: Whether training has met a mask that forbids something.
        steps: Those of all trials.
        mean: The policy's mean return in its last trial, if it has had one.
    """

    checkpointed = (
        *("is_chosen", "steps", "mean", "_last", "_first_seed", "_rounds", "_horizon"),
        *("_length", "_longest", "_floor", "needs_mask"),
    )

    def __init__(self, like: nn.Module) -> None:
        self.policy = copy.deepcopy(like)
        self.is_chosen, self.needs_mask, self.steps = False, False, 0
        self.mean: float | None = None
        self._last = self._first_seed = self._longest = self._horizon = 0
        self._rounds: list[tuple[float, int]] = []  # The return and the steps of each.
        self._length = float(c.LEAST_HORIZON)  # Of an episode.
        self._floor: float | None = None  # The return of the first policy.

    def note(self, episodes: Sequence[Episode]) -> None:
        """Learn from training how long an episode is."""
        if episodes:
            self._longest = max(self._longest, *(episode.length for episode in episodes))
            if self._floor is None:
                self._floor = statistics.fmean(episode.total_reward for episode in episodes)
            if self.mean is None:
                self._length = statistics.fmean(episode.length for episode in episodes)

    @property
    def horizon(self) -> int:
        """Where a trial stops an episode. It doubles, so that kept rounds are seldom outdated."""
        return c.LEAST_HORIZON << (max(self._longest - 1, 0) // c.LEAST_HORIZON).bit_length()

    def need(self, width: int) -> int:
        """The steps in which a trial can come to a verdict."""
        length = min(c.LENGTH_MARGIN * self._length, max(self._longest, self._length))
        return math.ceil(length) * width * (2 if self.is_chosen and not self._kept_rounds else 1)

    def reserve(self, budget: int, width: int) -> int:
        """The steps to leave for a last trial, if there is to be one."""
        need, share = self.need(width), c.TRIAL_SHARE * (budget - self._last)
        is_worth_it = budget - self._last >= max(2 * need, c.LEAST_NEWS * budget)
        can_pay = self.steps + need <= (1 + self.is_chosen) * c.TRIAL_SHARE * budget
        return max(need, int(share)) if is_worth_it and can_pay else 0

    def allowance(self, spent: int, budget: int, width: int) -> int:
        """The steps for a trial now, or 0 if none is due."""
        if budget - spent <= (reserve := self.reserve(budget, width)):
            return reserve
        need, share = self.need(width), c.TRIAL_SHARE * (spent - self._last)
        is_due = spent >= c.TRIAL_GROWTH * self._last and share >= need
        leaves_room = budget - spent - share >= max(need / c.TRIAL_SHARE, c.LEAST_NEWS * budget)
        return int(share) if is_due and leaves_room else 0

    def defend(
        self,
        challenger: nn.Module,
        players: list[Environments],
        seed: int,
        spent: int,
        allowance: int,
        limit: float,
    ) -> float:
        """Hold a trial of about `allowance` steps, and at most `limit`.

        Returns:
            The share of the incumbent's improvement on the first policy that the challenger lost.
        """
        rounds = _Rounds(players, seed, self._first_seed, self.horizon, limit)
        ours, theirs = list(self._kept_rounds), list[TrialRound]()
        while rounds.has_room:
            is_new = self.is_chosen and len(ours) == len(theirs)
            if theirs and rounds.steps + _means(theirs).steps * (1 + is_new) > allowance:
                break
            side, policy = (ours, self.policy) if is_new else (theirs, challenger)
            side.append(rounds.played(policy, len(theirs)))
        ours = [each for each in ours if not each.is_cut]
        # A round that the budget cut short counts only if it had outlasted the incumbent's.
        if theirs and theirs[-1].is_cut:
            rival = ours[len(theirs) - 1 :]
            theirs = theirs if rival and theirs[-1].steps > rival[0].steps else theirs[:-1]
        loss = self._loss(ours, theirs)
        with uninterrupted():
            if theirs and loss <= c.MARGIN:
                self.policy.load_state_dict(challenger.state_dict())
                self.is_chosen, ours, retired = True, theirs, 0
            else:  # So that it cannot go on winning by one stroke of luck.
                retired = (len(ours) + 1) // 2 if theirs else 0
            if ours:
                self.mean, self._length = _means(ours).total, _means(ours).steps / rounds.width
                self._longest = max(self._longest, *(e.steps // rounds.width for e in ours))
            self._rounds = [each[:2] for each in ours[retired:] if not each.is_cut]
            self._first_seed, self._horizon = self._first_seed + retired, rounds.horizon
            self.steps, self._last = self.steps + rounds.steps, spent + rounds.steps
        return loss

    def state_dict(self) -> dict[str, Any]:
        return stamp("Incumbent") | saved_fields(self)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict_attributes(self, state_dict, "Incumbent"))

    @property
    def _kept_rounds(self) -> list[TrialRound]:
        return [TrialRound(*each) for each in self._rounds if self._horizon == self.horizon]

    def _loss(self, ours: list[TrialRound], theirs: list[TrialRound]) -> float:
        if not (count := min(len(ours), len(theirs))):
            return 0.0
        mine, other = _means(ours[:count]).total, _means(theirs[:count]).total
        gain = 0.0 if self._floor is None else mine - self._floor
        return 0.0 if other >= mine else (mine - other) / max(gain, mine - other)


class _Rounds:
    """Those of one trial, within `limit` steps."""

    def __init__(
        self, players: list[Environments], seed: int, first: int, horizon: int, limit: float
    ) -> None:
        self._players, self._seed, self._first, self._limit = players, seed, first, limit
        self.horizon, self.width, self.steps = horizon, players[0].count, 0

    @property
    def has_room(self) -> bool:
        return self._limit - self.steps >= self.width

    def played(self, policy: nn.Module, number: int) -> TrialRound:
        index, room = self._first + number, (self._limit - self.steps) / self.width
        player, most = self._players[index % len(self._players)], int(min(self.horizon, room))
        key = derive_seed(self._seed, "trial", index)
        returns, steps, stopped = play(policy, player, self.width, True, most, key)
        self.steps += steps
        if is_cut := bool(stopped) and most < self.horizon:
            self._limit = 0
        return TrialRound(statistics.fmean(returns), steps, is_cut)


def _means(rounds: list[TrialRound]) -> TrialRound:
    totals, steps, _ = zip(*rounds)
    return TrialRound(statistics.fmean(totals), round(statistics.fmean(steps)))
