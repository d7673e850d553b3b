"""An agent's run: rollouts and updates, with a trial of the averaged policy now and then."""

import math
import statistics
from typing import Any

import numpy as np
from torch import nn

from torchsa.rl import constants as c
from torchsa.rl.actions import ActionSpace
from torchsa.rl.arena import Arena, players
from torchsa.rl.collector import Collector
from torchsa.rl.incumbent import Incumbent
from torchsa.rl.learner import Learner
from torchsa.saving.interrupts import uninterrupted


class Training:
    """Its parts have states, by name. An error leaves them as after the last whole update."""

    def __init__(
        self, learner: Learner, collector: Collector, arena: Arena, actions: ActionSpace
    ) -> None:
        self.learner, self.collector, self.arena = learner, collector, arena
        self.incumbent, self._actions = Incumbent(learner.average), actions
        self.parts = learner.parts | {
            "kept": self.incumbent.policy,
            "trials": self.incumbent,
            "collector": collector,
        }
        # The count, return and length of the episodes since the last record, as sums.
        self._unlogged = np.zeros(3)
        self._drawn: np.ndarray | None = None

    @property
    def spent(self) -> int:
        return self.collector.total_steps + self.incumbent.steps

    @property
    def averaged_policy(self) -> nn.Module:
        return self.learner.average if self.learner.estimator.calls else self.learner.policy

    @property
    def kept_policy(self) -> nn.Module:
        return self.incumbent.policy if self.incumbent.is_chosen else self.averaged_policy

    def advance(self, start: int, budget: int) -> dict[str, float]:
        """Update, and hold a trial if one is due, in a call of `learn` from `start` to `budget`.

        Returns:
            Figures for the progress bar.
        """
        incumbent, width = self.incumbent, self.arena.width
        self.arena.probe()
        episodes = self._update(budget - self.spent - incumbent.reserve(budget, width))
        if allowance := incumbent.allowance(self.spent, budget, width):
            # Calls that are each too short for a trial must still get one.
            is_short = budget - start < 2 * incumbent.need(width)
            self._try_average(allowance, math.inf if is_short else budget)
        shown = {"kept_return": incumbent.mean, "trial_steps": incumbent.steps or None}
        if episodes:
            shown["episode_return"] = statistics.fmean(episode.total_reward for episode in episodes)
        return {name: value for name, value in shown.items() if value is not None}

    def figures(self) -> dict[str, Any]:
        figures = {f"estimator/{k}": value for k, value in self.learner.estimator.stats.items()}
        count, total_reward, length = self._unlogged
        if count:
            figures |= {"episode/return": total_reward / count, "episode/length": length / count}
        self._unlogged = np.zeros(3)
        if self.incumbent.mean is not None:
            figures |= {
                "kept/return": self.incumbent.mean,
                "kept/trial_steps": self.incumbent.steps,
            }
        if self._actions.has_quantities and self._drawn is not None:
            figures["actions/share_at_bound"] = self._actions.share_at_bound(self._drawn)
        return figures

    def _update(self, left: int) -> Any:
        collector, counts = self.collector, self.collector.state_dict()
        largest = min(c.LARGEST_BATCH, c.WINDOW_ENTRIES / (c.CRITIC_REUSE * self.learner.inputs))
        batch = min(max(c.BATCH_GROWTH * collector.total_steps**0.5, c.SMALLEST_BATCH), largest)
        batch = max(left, 1) if left < 1.5 * batch else batch  # So that no sliver is left.
        collector.steps = math.ceil(batch / collector.envs.num_envs)
        try:
            with self.learner.all_or_nothing():
                rollout = next(collector)
                self.learner.update(rollout, collector.total_steps)
        except BaseException:
            collector.load_state_dict(counts)
            raise
        self.incumbent.note(rollout.episodes)
        if (masks := rollout.action_masks) is not None:
            self.incumbent.needs_mask |= bool((masks.numpy() != self._actions.legal).any())
        self._drawn = rollout.actions.numpy()
        for episode in rollout.episodes:
            self._unlogged += (1, episode.total_reward, episode.length)
        return rollout.episodes

    def _try_average(self, allowance: int, end: float) -> None:
        incumbent, collector = self.incumbent, self.collector
        limit = end - self.spent  # Ending training's episodes must not starve the trial.
        with self.arena.opened(1, incumbent.horizon) as envs:
            rivals = self.learner.average, players(envs)
            loss = incumbent.defend(*rivals, collector.seed, self.spent, allowance, limit)
        if loss >= c.COLLAPSE:
            with uninterrupted():
                self.learner.go_back_to(incumbent.policy)
                collector.load_state_dict(collector.state_dict())  # Its episodes start afresh.
