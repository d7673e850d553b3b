"""`rl.Agent` with no settings beside PPO and SAC: returns, what it keeps, units and CPU time."""

import functools
import importlib
import statistics
import time

import gymnasium as gym
import numpy as np

from benchmarks import rl_peers
from benchmarks.measure import in_parallel, print_table
from torchsa import rl

EARLY, SHORT, LONG = 20_000, 40_960, 200_000
TUNED = ["Pendulum-v1", "FrozenLake-v1", "Hopper-v5", "Walker2d-v5"]
SEEN = ["Reacher-v5", "InvertedDoublePendulum-v5", "HalfCheetah-v5"]
HELD_OUT = ["Acrobot-v1", "Blackjack-v1", "Swimmer-v5", "Pusher-v5"]
LONG_TASKS, SAC_TASKS = ["Hopper-v5", "Walker2d-v5"], ["Hopper-v5", "Walker2d-v5"]
SEEDS = range(100, 106)  # No setting was chosen on these.
RUNS = [(task, seed) for task in TUNED + SEEN for seed in SEEDS[: 5 + (task in LONG_TASKS)]]
RUNS += [(task, seed) for task in HELD_OUT for seed in SEEDS[:2]]
UNITS = {
    "Rewards × 1,000": lambda env: gym.wrappers.TransformReward(env, lambda reward: 1e3 * reward),
    "Observations × 1,000 + 5,000": lambda env: gym.wrappers.TransformObservation(
        env,
        lambda seen: 1e3 * seen + 5e3,
        gym.spaces.Box(-np.inf, np.inf, env.observation_space.shape, env.observation_space.dtype),
    ),
}
UNIT_TASKS = ["Pendulum-v1", "Reacher-v5"]


def episodes_for(task):
    """More where a return is a win or a loss."""
    return {"FrozenLake-v1": 200, "Blackjack-v1": 2000}.get(task, 20)


def stops_for(task, seed):
    is_long = task in LONG_TASKS
    return [SHORT, 2 * SHORT, 3 * SHORT, 4 * SHORT, LONG] if is_long else [SHORT]


def ours(task, seed):
    """The evaluations of one run by step: at each quarter of the short run, and at each stop."""
    agent, found, due = rl.Agent(task, seed=seed), {}, [SHORT * part // 4 for part in (1, 2, 3)]

    def evaluate_if_due(agent):
        if due and agent.total_steps >= due[0]:
            found[due.pop(0)] = agent.evaluate(episodes_for(task))[0]

    for stop in stops_for(task, seed):
        agent.learn(stop, callback=evaluate_if_due, progress=False)
        found[stop] = agent.evaluate(episodes_for(task))[0]
    return found


def early_return(task, seed):
    return rl.Agent(task, seed=seed).learn(EARLY, progress=False).evaluate()[0]


def peer(name, task, seed):
    stops = stops_for(task, seed) if name == "PPO" else [SHORT]
    return dict(zip(stops, rl_peers.returns(name, task, seed, stops, episodes_for(task))))


def in_other_units(change, task, seed):
    envs = gym.make_vec(
        task, 4, "sync", {"autoreset_mode": gym.vector.AutoresetMode.SAME_STEP}, [UNITS[change]]
    )
    mean = rl.Agent(envs, seed=seed).learn(SHORT, progress=False).evaluate()[0]
    return mean / 1e3 if change.startswith("Rewards") else mean


@functools.cache
def random_return(task):
    env = gym.wrappers.RecordEpisodeStatistics(gym.make(task), episodes_for(task))
    env.reset(seed=0), env.action_space.seed(0)
    while len(env.return_queue) < episodes_for(task):
        if any(env.step(env.action_space.sample())[2:4]):
            env.reset()
    return statistics.fmean(env.return_queue)


def share_kept(task, run, end):
    best = max(value for step, value in run.items() if step <= end)
    return (run[end] - random_return(task)) / (best - random_return(task))


def cpu_seconds(task, learner):
    importlib.import_module("torch._dynamo")  # The first optimizer would be charged for it.
    start = time.process_time()
    if learner == "PPO":
        rl_peers.default("PPO", task, 0).learn(SHORT)
    else:
        rl.Agent(task if learner == "id" else gym.make(task), seed=0).learn(SHORT, progress=False)
    return time.process_time() - start


def number(value):
    return f"{value:.{2 if abs(value) < 20 else 0}f}"


def summary(runs, task, step):
    values = [run[step] for (name, _), run in runs.items() if name == task and step in run]
    if len(values) < 2:
        return "".join(map(number, values))
    return f"{number(statistics.fmean(values))} ({number(min(values))} to {number(max(values))})"


def print_returns(agent, ppo, sac):
    rows = [
        [task, number(random_return(task)), *(summary(r, task, SHORT) for r in (agent, ppo, sac))]
        for task in TUNED + SEEN + HELD_OUT
    ]
    print_table(f"After {SHORT:,} steps", ["", "Random", "Agent", "PPO", "SAC"], rows)
    rows = [[task, *(summary(runs, task, LONG) for runs in (agent, ppo))] for task in LONG_TASKS]
    print_table(f"After {LONG:,} steps", ["", "Agent", "PPO"], rows)
    rows = []
    for end in (SHORT, LONG):
        kept = {key: share_kept(key[0], run, end) for key, run in agent.items() if end in run}
        short = [f"{task} {share:.0%}" for (task, _), share in kept.items() if share < 0.9]
        rows.append([f"{end:,}", f"{len(kept) - len(short)} of {len(kept)}", ", ".join(short)])
    print_table("Runs that keep 90% of their best improvement", ["Steps", "Runs", "Others"], rows)


def print_units(agent):
    rows = [["As they are", *(summary(agent, task, SHORT) for task in UNIT_TASKS)]]
    for change in UNITS:
        jobs = [(task, seed) for task in UNIT_TASKS for seed in SEEDS[:3]]
        found = in_parallel(functools.partial(in_other_units, change), jobs)
        runs = {job: {SHORT: value} for job, value in zip(jobs, found)}
        rows.append([change, *(summary(runs, task, SHORT) for task in UNIT_TASKS)])
    print_table("Returns in the task's own units", ["", *UNIT_TASKS], rows)


def print_times():
    tasks, learners = ["CartPole-v1", "Hopper-v5"], ["id", "instance", "PPO"]
    found = in_parallel(cpu_seconds, [(task, learner) for task in tasks for learner in learners])
    rows = [
        [task, *(f"{seconds:.1f} ({seconds / row[-1]:.2f}×)" for seconds in row)]
        for task, row in zip(tasks, np.reshape(found, (len(tasks), -1)))
    ]
    header = ["", "Agent, from an id", "Agent, on one instance", "PPO"]
    print_table(f"CPU seconds for {SHORT:,} steps", header, rows)


def main():
    agent = dict(zip(RUNS, in_parallel(ours, RUNS)))
    ppo = dict(zip(RUNS, in_parallel(functools.partial(peer, "PPO"), RUNS)))
    jobs = [(task, SEEDS[0]) for task in SAC_TASKS]
    print_returns(agent, ppo, dict(zip(jobs, in_parallel(functools.partial(peer, "SAC"), jobs))))
    early = in_parallel(early_return, [("Acrobot-v1", seed) for seed in SEEDS])
    print(
        f"\nAcrobot, {EARLY:,} steps: {np.mean(early):.0f} ({min(early):.0f} to {max(early):.0f})"
    )
    print_units(agent)
    print_times()


if __name__ == "__main__":
    main()
