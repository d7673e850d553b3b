"""Staff the three shifts of a call centre that is modelled in SimPy, in whole people.

The plan has the least wages at which at most one caller in ten waits for over a minute.
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext

import numpy as np
import simpy

CALLS_A_MINUTE = (0.6, 1.6, 1.0)
SHIFT, TALK, PATIENCE, PROMISE = 120.0, 5.0, 6.0, 1.0  # minutes
WAGE = 40.0  # for a shift
START = (15, 15, 15)


def calls(agents, rate, rng):
    """Each caller of one shift, as the wait and whether the call was answered."""
    env, outcomes = simpy.Environment(), []
    lines = simpy.Resource(env, int(agents))

    def caller(arrival, talk, patience):
        yield env.timeout(arrival)
        with lines.request() as request:
            answered = request in (yield request | env.timeout(patience))
            outcomes.append((env.now - arrival, answered))
            if answered:
                yield env.timeout(talk)

    # Each caller's times are drawn up front, so that plans on one seed meet the same callers.
    for _ in range(rng.poisson(rate * SHIFT)):
        env.process(caller(rng.uniform(0, SHIFT), rng.exponential(TALK), rng.exponential(PATIENCE)))
    env.run()
    return outcomes


def wages_and_late(staffing, rng):
    """The wages, and the callers who waited too long, as a share of a usual day's."""
    shifts = map(calls, staffing, CALLS_A_MINUTE, rng.spawn(len(staffing)))
    late = sum(not answered or wait > PROMISE for each in shifts for wait, answered in each)
    return WAGE * staffing.sum(), late / (SHIFT * sum(CALLS_A_MINUTE))


def main(argv=None):
    import torchsa as sa  # Imported here, since the workers import this file and need no torch.

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budget", type=int, default=1000, help="the days to simulate")
    parser.add_argument("--late", type=float, default=0.1, help="the share that may wait too long")
    parser.add_argument("--workers", type=int, default=2, help="0 runs the model in this process")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--log-dir", default="runs/call_centre")
    args = parser.parse_args(argv)

    context, parallel = multiprocessing.get_context("spawn"), max(args.workers, 1)
    with ProcessPoolExecutor(args.workers, context) if args.workers else nullcontext() as pool:
        result = sa.minimize(
            wages_and_late,
            START,
            budget=args.budget,
            bounds=(1, 30),
            integrality=True,
            limits=[(None, args.late)],
            parallel=parallel,
            executor=pool,
            seed=args.seed,
            log_dir=args.log_dir,
        )
    print(result)
    return WAGE * np.sum(START), result.fun, result.x.tolist()


if __name__ == "__main__":
    main()
