"""Learn to dispatch vans, and export the policy for a service that has only torch.

A request comes each minute. The dispatcher sends a free van or declines, and sets the van's speed.
Speed burns fuel, but it frees the van sooner, and an urgent customer pays less for each minute of
waiting. So the observation is a `Dict`, the action mixes a choice with a quantity, and busy vans
are masked.
"""

import argparse
import statistics
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from gymnasium import spaces

from torchsa import rl

VANS, MINUTES, SIDE = 4, 60, 6.0  # The town is a square of so many kilometres.
SLOWEST, FASTEST = 0.3, 2.0  # In kilometres a minute.
FUEL, WAITING = 0.8, (0.1, 1.5)  # For a kilometre at speed 1; for a minute, by urgency.
LOADING = 2.0


class Dispatch(gym.Env):
    """The last choice of `van` declines the request."""

    def __init__(self):
        self.observation_space = spaces.Dict(
            distance=spaces.Box(0, 2 * SIDE, (VANS,)),
            busy_for=spaces.Box(0, np.inf, (VANS,)),
            fare=spaces.Box(4, 16, (1,)),
            urgent=spaces.Discrete(2),
        )
        self.action_space = spaces.Dict(
            van=spaces.Discrete(VANS + 1), speed=spaces.Box(SLOWEST, FASTEST, (1,))
        )

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.places = self.np_random.uniform(0, SIDE, (VANS, 2))
        self.busy_for, self.minute = np.zeros(VANS), 0
        return self._next_request(), {}

    def action_masks(self):
        return np.append(self.busy_for == 0, True)

    def step(self, action):
        van, speed, profit = int(action["van"]), action["speed"].item(), 0.0
        if van < VANS:
            assert self.busy_for[van] == 0, "That van is busy."
            distance = self.distance[van]
            profit = self.fare - distance * (FUEL * speed**2 + WAITING[self.urgent] / speed)
            self.places[van], self.busy_for[van] = self.customer, distance / speed + LOADING
        self.busy_for, self.minute = (self.busy_for - 1).clip(0), self.minute + 1
        return self._next_request(), profit, False, self.minute == MINUTES, {}

    def _next_request(self):
        rng = self.np_random
        self.customer, self.fare = rng.uniform(0, SIDE, 2), rng.uniform(4, 16)
        self.urgent = int(rng.random() < 0.3)
        self.distance = np.abs(self.places - self.customer).sum(1)
        return {
            "distance": self.distance.astype(np.float32),
            "busy_for": self.busy_for.astype(np.float32),
            "fare": np.float32([self.fare]),
            "urgent": self.urgent,
        }


def nearest_van(observation, mask):
    """The rule to beat: send the nearest free van, at the middle speed."""
    van = np.where(mask, np.append(observation["distance"], 3 * SIDE), np.inf).argmin()
    return {"van": van, "speed": np.float32([(SLOWEST + FASTEST) / 2])}


def served_from(path):
    """What a service runs. It needs torch and the file, and nothing of torchsa."""
    policy = torch.export.load(path).module()

    def act(observation, mask):
        action = policy(*as_batch(observation, mask))
        return {name: values[0].numpy() for name, values in action.items()}

    return act


def as_batch(observation, mask):
    return {k: torch.as_tensor(v)[None] for k, v in observation.items()}, torch.tensor(mask)[None]


def hourly_profit(act, hours):
    env, profits = Dispatch(), []
    for hour in range(hours):
        observation, _ = env.reset(seed=10**6 + hour)
        profits.append(0.0)
        for _ in range(MINUTES):
            observation, profit, *_ = env.step(act(observation, env.action_masks()))
            profits[-1] += profit
    return statistics.fmean(profits)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=60_000)
    parser.add_argument("--hours", type=int, default=100, help="how long to try each rule")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--log-dir", type=Path, default=Path("runs/dispatching"))
    args = parser.parse_args(argv)
    agent = rl.Agent(gym.vector.SyncVectorEnv([Dispatch] * 4), seed=args.seed)
    agent.learn(args.steps, log_dir=args.log_dir).save(args.log_dir / "agent.pt")

    env, path = Dispatch(), args.log_dir / "policy.pt2"
    example = as_batch(env.reset(seed=0)[0], env.action_masks())
    torch.export.save(torch.export.export(agent.export(), example, strict=False), path)
    rules = {"nearest van": nearest_van, "exported policy": served_from(path)}
    profits = {name: hourly_profit(rule, args.hours) for name, rule in rules.items()}
    for name, profit in profits.items():
        print(f"{name:<16} {profit:6.1f} an hour")
    return profits


if __name__ == "__main__":
    main()
