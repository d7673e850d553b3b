"""Make a venv with this Python, unless the one that is there will do.

It runs on a Python that is too old, in order to say so, and so it cannot use tomllib.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[1] / "pyproject.toml"
# A venv's Python and the Python that made it print the same.
IDENTIFY = "import os, sys; print(*sys.version_info[:2], os.path.realpath(sys.base_prefix))"


def least_python():
    text = PROJECT.read_text(encoding="utf-8")
    return tuple(map(int, re.search(r'requires-python = ">=(\d+)\.(\d+)', text).groups()))


def dotted(version):
    return ".".join(map(str, version))


def identify(python):
    """The version and home of an interpreter, or None if it does not run."""
    try:
        printed = subprocess.check_output([str(python), "-c", IDENTIFY], stderr=subprocess.DEVNULL)
    except (OSError, subprocess.CalledProcessError):
        return None
    major, minor, home = printed.strip().split(maxsplit=2)
    return (int(major), int(minor)), os.fsdecode(home)


def fault_of(folder, must_match):
    """Why the venv in `folder` will not do, or None."""
    found = identify(folder / ("Scripts" if (folder / "Scripts").is_dir() else "bin") / "python")
    if found is None:
        return "its Python does not run"
    version, home = found
    if version < least_python():
        return f"its Python {dotted(version)} is too old"
    if must_match and found != identify(sys.executable):
        return f"it was made by Python {dotted(version)} in {home}, and PYTHON names another"
    return None


def make_venv(folder, must_match):
    is_venv = (folder / "pyvenv.cfg").is_file()
    fault = fault_of(folder, must_match) if is_venv else None
    if is_venv and fault is None:
        return
    if sys.version_info[:2] < least_python():
        least = dotted(least_python())
        sys.exit(
            f"{sys.executable} is Python {dotted(sys.version_info[:2])}, and torchsa needs "
            f"{least}. Name a newer one, as in `make PYTHON=python{least}`."
        )
    if is_venv:
        print(f"Making {folder} again: {fault}.", flush=True)
    elif folder.exists() and any(folder.iterdir()):
        sys.exit(f"{folder} holds files, and is not a venv. Move it away.")
    if subprocess.call([sys.executable, "-m", "venv", "--clear", str(folder.resolve())]):
        # What is left, as when Debian's python3-venv is missing, would be kept by the next run.
        shutil.rmtree(folder, ignore_errors=True)
        sys.exit(f"{sys.executable} could not make {folder}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--must-match", action="store_true", help="keep no other Python's venv")
    make_venv(**vars(parser.parse_args()))
