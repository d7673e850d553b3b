"""`rl.Agent` on the dispatching recipe, beside `MaskablePPO` with the speed cut into levels."""

import statistics
import time

import gymnasium as gym
import numpy as np
from sb3_contrib import MaskablePPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from benchmarks.measure import in_parallel, print_table
from recipes.dispatching import FASTEST, SLOWEST, VANS, Dispatch, hourly_profit, nearest_van
from torchsa import rl

STEPS, HOURS, SEEDS, LEVELS = 60_000, 100, range(100, 103), (3, 5, 9)


class Levelled(gym.ActionWrapper):
    def __init__(self, env, levels):
        super().__init__(env)
        self.speeds = np.linspace(SLOWEST, FASTEST, levels, dtype=np.float32)[:, None]
        self.action_space = gym.spaces.MultiDiscrete([VANS + 1, levels])

    def action(self, action):
        return {"van": action[0], "speed": self.speeds[action[1]]}

    def action_masks(self):
        return self.widened(self.env.action_masks())

    def widened(self, mask):
        return np.append(mask, np.ones(len(self.speeds), dtype=bool))


def ours(seed):
    agent = rl.Agent(gym.vector.SyncVectorEnv([Dispatch] * 4), seed=seed)
    agent.learn(STEPS, progress=False)
    return lambda observation, mask: agent.predict(observation, action_mask=mask)


def peer(seed, levels):
    """With standardised observations and rewards, as its manual advises."""
    env = Levelled(Dispatch(), levels)
    envs = make_vec_env(lambda: Levelled(Dispatch(), levels), 4, seed)
    envs = VecNormalize(envs, norm_obs_keys=["distance", "busy_for", "fare"])
    model = MaskablePPO("MultiInputPolicy", envs, n_steps=512, seed=seed).learn(STEPS)

    def act(observation, mask):
        seen, mask = envs.normalize_obs(observation), env.widened(mask)
        return env.action(model.predict(seen, action_masks=mask, deterministic=True)[0])

    return act


def run(levels, seed):
    start = time.process_time()
    act = peer(seed, levels) if levels else ours(seed)
    return time.process_time() - start, hourly_profit(act, HOURS)


def main():
    names = {0: "Agent"} | {levels: f"MaskablePPO, {levels} speeds" for levels in LEVELS}
    found = in_parallel(run, [(levels, seed) for levels in names for seed in SEEDS])
    rows = [["The nearest free van", f"{hourly_profit(nearest_van, HOURS):.0f}", ""]]
    for name, runs in zip(names.values(), np.reshape(found, (len(names), -1, 2))):
        seconds, profits = runs.T
        spread = f"{profits.mean():.0f} ({profits.min():.0f} to {profits.max():.0f})"
        rows.append([name, spread, f"{statistics.median(seconds):.0f}"])
    print_table(f"After {STEPS:,} steps", ["", "Profit an hour", "CPU seconds"], rows)


if __name__ == "__main__":
    main()
