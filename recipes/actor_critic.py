"""Two-timescale actor–critic on a Gymnasium task: the critic is the fast one.

It shows `TwoTimescale`, on the policy of `reinforce.py`. To solve a task, use `rl.Agent`.
"""

from dataclasses import dataclass

import torchsa as sa
from torchsa.rl import Collector, PolicyGradient

try:
    from recipes import training
    from recipes.reinforce import Policy, make_envs, network
except ImportError:  # Run as a script, with this folder on the path.
    import training
    from reinforce import Policy, make_envs, network


@dataclass
class Args(training.Args):
    steps: int = training.flag(150_000, "of the environment, in all")
    environments: int = training.flag(8, "copies that run side by side")
    batch: int = training.flag(16, "steps of each copy in a rollout")
    actor_lr: float = training.flag(0.005, "the policy's first gain")
    critic_lr: float = training.flag(0.02, "the critic's first gain")


def main(argv=None):
    args = training.parser_of(Args, __doc__).parse_args(argv)
    run = training.Run("actor_critic", args)

    envs = make_envs(args.env, args.environments)
    inputs = envs.single_observation_space.shape[0]
    policy, critic = Policy(inputs, envs.single_action_space), network(inputs, 1)
    collector = Collector(envs, policy, steps=args.batch)
    estimator = PolicyGradient(policy, critic)
    optimizer = sa.TwoTimescale(
        policy.parameters(),
        critic.parameters(),
        lr=(args.actor_lr, args.critic_lr),
        offset=500,
        scaling="rms",
        momentum=(0.0, 0.5),
        average=None,
    )

    def learn():
        rollout = next(collector)
        optimizer.zero_grad()
        (estimator.critic_loss(rollout) + estimator(rollout)).backward()
        optimizer.step()

    parts = policy, critic, collector, estimator, optimizer
    run.train(learn, collector, estimator, optimizer, parts)
    return training.evaluate(Collector(make_envs(args.env, 1), policy, steps=200))


if __name__ == "__main__":
    main()
