"""The papers' experiments, by their recipes."""

import contextlib
import io

from benchmarks.measure import in_parallel
from recipes import boosted_queues, budget_rates, reuse_experiment, toll_pricing


def output_of(recipe, arguments):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        recipe(arguments)
    return output.getvalue()


RECIPES = {
    "Quantile boosting, with the given gains": (boosted_queues.main, []),
    "Quantile boosting, with the trackers' own gains": (
        boosted_queues.main,
        [
            "--own-gain",
            "--plot",
            "runs/own_gain.png",
            "--problems",
            "Bounded queue",
            "Unbounded queue",
        ],
    ),
    "Toll pricing": (toll_pricing.main, []),
    "Reuse": (reuse_experiment.main, []),
    "Budget rates": (budget_rates.main, []),
}

if __name__ == "__main__":
    for title, output in zip(RECIPES, in_parallel(output_of, list(RECIPES.values()))):
        print(f"\n{title}\n\n{output}")
