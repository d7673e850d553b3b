"""Stable-Baselines3's learners, trained and evaluated as `rl.Agent` is."""

import statistics

import gymnasium as gym
import sb3_contrib
import stable_baselines3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize


def _envs(task, count, seed):
    is_nested = gym.make(task).observation_space.shape is None
    wrapper = gym.wrappers.FlattenObservation if is_nested else None
    return make_vec_env(task, count, seed, wrapper_class=wrapper)


def build(name, task, seed, environments=1, standardize=False, **settings):
    envs = _envs(task, environments, seed)
    envs = VecNormalize(envs, norm_reward=False) if standardize else envs
    kind = getattr(stable_baselines3, name, None) or getattr(sb3_contrib, name)
    return kind("MlpPolicy", envs, seed=seed, **settings)


def default(name, task, seed):
    """With its defaults. On continuous actions PPO also gets standardised observations."""
    is_continuous = isinstance(gym.make(task).action_space, gym.spaces.Box)
    return build(name, task, seed, standardize=is_continuous and name == "PPO")


def evaluated(model, task, seed, episodes):
    """The mean return of the deterministic policy, in new episodes."""
    envs = _envs(task, 4, 10_000 + 4 * seed)
    if trained := model.get_vec_normalize_env():
        envs = VecNormalize(envs, training=False, norm_reward=False)
        envs.obs_rms = trained.obs_rms
    return statistics.fmean(evaluate_policy(model, envs, episodes, return_episode_rewards=True)[0])


def returns(name, task, seed, stops, episodes):
    """One run's evaluation at each of `stops`."""
    model, found = default(name, task, seed), []
    for stop in stops:
        model.learn(stop - model.num_timesteps, reset_num_timesteps=False)
        found.append(evaluated(model, task, seed, episodes))
    return found
