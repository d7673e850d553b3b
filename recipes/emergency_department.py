"""Staff an emergency department that is modelled in SimPy, from 150 simulated days.

Three roles work three shifts each, in whole people and within a budget for wages. The plan also
chooses the rule by which patients are called. It has the least waiting, where the minutes of
urgent patients count for more. Fresh days then compare it with today's plan.
"""

import argparse
import itertools

import numpy as np
import simpy
from scipy.optimize import LinearConstraint

import torchsa as sa

SHIFT = 480.0  # minutes
PATIENTS_A_SHIFT = (70, 95, 30)  # by day, in the evening and at night
# A patient sees each role in turn. These are a visit's mean minutes, and a shift's wage.
ROLES = {"triage": (7, 300), "doctors": (20, 900), "nurses": (25, 350)}
PREMIUMS = (1.0, 1.1, 1.3)  # on each shift's wages
# For urgent, usual and minor cases: their shares, their visits' lengths, and a minute's weight.
SHARES, LENGTHS, WEIGHTS = (0.15, 0.45, 0.4), (1.7, 1.1, 0.625), (8.0, 2.0, 1.0)
# The patient with the least key is called next.
RULES = {
    "first come": lambda arrival, acuity: (arrival,),
    "most urgent": lambda arrival, acuity: (acuity, arrival),
    "quickest": lambda arrival, acuity: (-acuity, arrival),
}
START = {"triage": [2, 2, 2], "doctors": [4, 4, 4], "nurses": [4, 4, 4], "rule": "first come"}
WAGES, MOST_WAGES = np.outer([wage for _, wage in ROLES.values()], PREMIUMS).ravel(), 19_500


def waiting(plan, rng):
    """The mean of the minutes that a day's patients wait, weighted by their acuity."""
    # Every patient is drawn up front, so that plans on one seed meet the same patients.
    shifts = np.repeat(range(3), rng.poisson(PATIENTS_A_SHIFT))
    arrivals = SHIFT * (shifts + rng.random(len(shifts)))
    acuities = rng.choice(3, len(shifts), p=SHARES)
    usual = np.outer(np.take(LENGTHS, acuities), [minutes for minutes, _ in ROLES.values()])
    visits = rng.gamma(3, usual / 3)

    env, departures = simpy.Environment(), {}
    queues = [simpy.PriorityStore(env) for _ in ROLES]

    def join(stage, patient):
        if stage == len(queues):
            departures[patient] = env.now
        else:
            # Nobody knows a patient's acuity before triage.
            rule = RULES[plan["rule"] if stage else "first come"]
            queues[stage].put((rule(arrivals[patient], acuities[patient]), patient))

    def door():
        for patient in arrivals.argsort():
            yield env.timeout(max(arrivals[patient] - env.now, 0))
            join(0, patient)

    def clinician(stage):
        """Sees patients for one shift, and stays to finish the last."""
        end = env.timeout(SHIFT)
        while not end.processed:
            with queues[stage].get() as call:
                yield call | end
            if call.triggered:
                _, patient = call.value
                yield env.timeout(visits[patient, stage])
                join(stage + 1, patient)

    def rota():
        """It repeats until the last of the day's patients has left."""
        for shift in itertools.cycle(range(3)):
            if len(departures) == len(arrivals):
                return
            for stage, role in enumerate(ROLES):
                for _ in range(int(plan[role][shift])):
                    env.process(clinician(stage))
            yield env.timeout(SHIFT)

    env.process(door())
    env.run(env.process(rota()))
    stays = np.array([departures[patient] for patient in range(len(arrivals))]) - arrivals
    return np.average(stays - visits.sum(1), weights=np.take(WEIGHTS, acuities))


def wages(plan):
    return WAGES @ np.concatenate([plan[role] for role in ROLES])


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budget", type=int, default=150, help="the days to simulate")
    parser.add_argument("--check", type=int, default=40, help="the fresh days for each plan")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)

    result = sa.minimize(
        waiting,
        START,
        budget=args.budget,
        bounds=dict.fromkeys(ROLES, (1, 10)),
        integrality=list(ROLES),
        choices={"rule": list(RULES)},
        constraints=LinearConstraint(WAGES, ub=MOST_WAGES),
        seed=args.seed,
    )
    print(result)

    before, after = (
        np.array([waiting(plan, np.random.default_rng(day)) for day in range(args.check)])
        for plan in (START, result.x)
    )
    error = (before - after).std(ddof=1) / args.check**0.5
    print(
        f"On {args.check} fresh days the wait falls from {before.mean():.1f} to {after.mean():.1f} "
        f"minutes, by {(before - after).mean():.1f} ± {error:.1f}. The wages go from "
        f"{wages(START):,.0f} to {wages(result.x):,.0f}, of {MOST_WAGES:,}."
    )
    return result, before, after


if __name__ == "__main__":
    main()
