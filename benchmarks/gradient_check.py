"""How often the check against values finds a wrong gradient, or blames a right one."""

import itertools

import torch

import torchsa as sa
from benchmarks.hidden_faults import FAULTS, RIGHT, faulty, right
from benchmarks.measure import in_parallel, print_table

BUDGET, FAULT_SEEDS = 100_000, range(10)
SIZES, RIGHT_BUDGET, RIGHT_SEEDS = (1, 2, 5, 20, 100), 20_000, range(20)


def on_fault(name, seed):
    """What was done, the error as a share of the slope, and whether the interval covers it."""
    objective, theta, truth = faulty(name)
    try:
        result = sa.derivatives(objective, [theta], budget=BUDGET, seed=seed, progress=False)
    except ValueError:
        return "refused", 0.0, True
    low, high = result.gradient_interval[0]
    error = abs(result.gradient[0].item() / truth - 1)
    return "differences" if result.differenced else "kept", error, bool(low <= truth <= high)


def on_right(name, size, seed):
    """Whether it raised an alarm, whether it preferred differences, and whether it was checked."""
    objective, x = right(name, size, seed)
    try:
        result = sa.derivatives(objective, [x], budget=RIGHT_BUDGET, seed=seed, progress=False)
    except ValueError as error:
        assert "disagrees" in str(error), error
        return True, False, True
    return tuple(map(result.message.__contains__, ("was wrong", "less noisy", "ifferences")))


def fault_rows(seeds=FAULT_SEEDS):
    for name in FAULTS:
        outcomes, errors, covers = zip(*in_parallel(on_fault, [(name, seed) for seed in seeds]))
        counts = [outcomes.count(kind) for kind in ("differences", "refused", "kept")]
        yield [name, *map(str, counts), f"{max(errors):.1%}", str(sum(covers))]


def right_rows(seeds=RIGHT_SEEDS):
    for name in RIGHT:
        runs = in_parallel(on_right, [(name, *case) for case in itertools.product(SIZES, seeds)])
        yield [name, str(len(runs)), *(str(sum(column)) for column in zip(*runs))]


def main():
    torch.set_num_threads(1)
    print_table(
        f"`derivatives` on faults that no table lists, {len(FAULT_SEEDS)} runs each",
        ["", "Went on with differences", "Refused", "Kept", "Largest error", "Covered"],
        fault_rows(),
    )
    print_table(
        "`derivatives` on right models of 1 to 100 parameters",
        ["", "Runs", "False alarms", "Preferred differences", "Checked"],
        right_rows(),
    )


if __name__ == "__main__":
    main()
