"""Steps and CPU seconds until the mean of the last 20 episodes reaches a task's threshold."""

import importlib
import statistics
import time

import numpy as np

from benchmarks import rl_peers
from benchmarks.measure import in_parallel, print_table
from recipes import rnpg
from torchsa import rl

THRESHOLDS = {"CartPole-v1": 475, "InvertedPendulum-v5": 950}
LIMIT = 100_000
SEEDS = range(200, 210)  # No setting was chosen on these.


def agent(env, seed, steps, on_episode):
    def is_solved(agent):
        trials = agent.trial_steps
        return any(on_episode(each.step + trials, each.total_reward) for each in agent.episodes)

    rl.Agent(env, seed=seed).learn(steps, callback=is_solved, progress=False)


def recipe(**settings):
    def train(env, seed, steps, on_episode):
        learner = rnpg.Learner(rnpg.Args(env=env, seed=seed, **settings))
        while learner.collector.total_steps < steps:
            if any(on_episode(episode.step, episode.total_reward) for episode in learner.learn()):
                return

    return train


def peer(name, **settings):
    def train(env, seed, steps, on_episode):
        model = rl_peers.build(name, env, seed, **settings)

        def go_on(state, _):
            ended = [info["episode"]["r"] for info in state["infos"] if "episode" in info]
            return not any(on_episode(model.num_timesteps, total) for total in ended)

        model.learn(steps, callback=go_on)

    return train


METHODS = {
    "Agent": (agent, SEEDS),
    "RNPG, window 5, batch 128": (recipe(), SEEDS),
    "NPG, batch 128": (recipe(reuse=1), SEEDS),
    "NPG, batch 256": (recipe(reuse=1, batch=256), SEEDS),
    "PPO, defaults": (peer("PPO"), SEEDS[:5]),
    "PPO, RL Zoo's CartPole setting": (
        peer(
            "PPO",
            environments=8,
            n_steps=32,
            batch_size=256,
            gae_lambda=0.8,
            gamma=0.98,
            n_epochs=20,
            learning_rate=lambda left: 1e-3 * left,
            clip_range=lambda left: 0.2 * left,
        ),
        SEEDS[:5],
    ),
    "TRPO, defaults": (peer("TRPO"), SEEDS[:5]),
}


def cost_to_solve(name, env, seed):
    train = METHODS[name][0]
    importlib.import_module("torch._dynamo")  # The first optimizer would be charged for it.
    returns, cost = [], [np.inf, np.inf]
    start = time.process_time()

    def on_episode(step, total):
        returns.append(total)
        if len(returns) >= 20 and statistics.fmean(returns[-20:]) >= THRESHOLDS[env]:
            cost[:] = step, time.process_time() - start
        return cost[0] < np.inf

    train(env, seed, LIMIT, on_episode)
    return cost


def main():
    jobs = [
        (name, env, s) for name, (_, seeds) in METHODS.items() for env in THRESHOLDS for s in seeds
    ]
    costs = dict(zip(jobs, in_parallel(cost_to_solve, jobs)))
    for env in THRESHOLDS:
        rows = []
        for name, (_, seeds) in METHODS.items():
            runs = np.array([costs[name, env, seed] for seed in seeds])
            steps, seconds = np.median(runs, axis=0)
            solved = f"{np.isfinite(runs[:, 0]).sum()} of {len(seeds)}"
            rows.append([name, f"{steps:,.0f}", f"{seconds:.1f}", solved])
        print_table(
            env, ["", "Median steps", "Median CPU seconds", "Solved in 100,000 steps"], rows
        )


if __name__ == "__main__":
    main()
