"""Running the project's own examples and recipes."""

import runpy
from pathlib import Path

ROOT = Path(__file__).parents[1]


def load(script):
    """The names that a script defines. Its `__main__` block does not run."""
    return runpy.run_path(str(ROOT / script))


def run_recipe(name, *arguments):
    return load(f"recipes/{name}.py")["main"]([str(argument) for argument in arguments])
