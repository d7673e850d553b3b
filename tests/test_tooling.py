"""The Makefile's choice of a venv, and the versions that `make test-oldest` installs."""

import os
import shutil
import subprocess
import sys
import tomllib

import pytest

from tests.scripts import ROOT, load

oldest_versions = load(".ci/oldest_versions.py")["oldest_versions"]
needs_make = pytest.mark.skipif(
    os.name == "nt" or not shutil.which("make"), reason="needs make and a shell"
)

# Its `-m venv` lays a venv out as Windows does, with a Python that only records its arguments.
FAKE_VENV = """
import pathlib, shutil, sys
folder = pathlib.Path(sys.argv[-1])
shutil.rmtree(folder, ignore_errors=True)
(folder / "Scripts").mkdir(parents=True)
(folder / "pyvenv.cfg").touch()
(folder / "Scripts/python").write_text(
    f'#!/bin/sh\\n[ "$1" = -c ] && exec "{sys.executable}" "$@"\\necho "$@" >> calls\\n'
)
(folder / "Scripts/python").chmod(0o755)
"""


def test_each_requirement_of_a_user_is_held_to_its_bound():
    extras = {"a": ["own[b]", "y[z] >= 2.1; python_version >= '3'"], "dev": ["tool>=1", "free"]}
    project = {"name": "own", "dependencies": ["x<3,>=1.2"], "optional-dependencies": extras}
    assert list(oldest_versions(project)) == ["x==1.2", "y==2.1"]
    with pytest.raises(SystemExit, match=r"'free'.*no lower bound"):
        list(oldest_versions(project | {"dependencies": ["free"]}))


def test_our_own_requirements_have_bounds():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pinned = {pin.partition("==")[0] for pin in oldest_versions(project)}
    assert pinned >= {"torch", "numpy", "gymnasium", "matplotlib", "transformers"}


@pytest.fixture
def clone(tmp_path):
    shutil.copytree(ROOT / ".ci", tmp_path / ".ci")
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    (tmp_path / "venv.py").write_text(FAKE_VENV)
    (tmp_path / "python3").write_text(f'#!/bin/sh\nexec "{sys.executable}" "$@"\n')
    (tmp_path / "python3").chmod(0o755)
    return tmp_path


def make_demo(clone, *arguments):
    """What make prints, and whether it installed the packages."""
    (clone / "calls").write_text("")
    options = {"cwd": clone, "env": {"PATH": f"{clone}:{os.environ['PATH']}"}, "text": True}
    run = subprocess.run(["make", "demo", *arguments], capture_output=True, **options)
    calls = (clone / "calls").read_text()
    assert ("recipes/demo.py" in calls) == (run.returncode == 0), run.stderr
    return run.stdout + run.stderr, "pip install" in calls


def pose_as(clone, identity):
    python = clone / ".venv/Scripts/python"
    python.write_text(f'#!/bin/sh\n[ "$1" = -c ] && exec {identity}\necho "$@" >> calls\n')


@needs_make
@pytest.mark.slow
@pytest.mark.parametrize(
    ("identity", "arguments", "fault"),
    [
        (None, ["PYTHON=python3"], None),
        ("echo 3 99 /elsewhere", [], None),
        ("echo 3 99 /elsewhere", ["PYTHON=python3"], "PYTHON names another"),
        ("echo 3 9 /elsewhere", [], "3.9 is too old"),
        ("false", [], "does not run"),
    ],
)
def test_a_venv_is_made_again_only_if_its_python_is_wrong(clone, identity, arguments, fault):
    assert make_demo(clone)[1]
    if identity:
        pose_as(clone, identity)
    printed, has_installed = make_demo(clone, *arguments)
    assert has_installed == bool(fault)
    assert (fault or "recipes/demo.py") in printed


@needs_make
@pytest.mark.slow
def test_a_python_that_is_too_old_is_refused_and_removes_nothing(clone):
    make_demo(clone)
    project = clone / "pyproject.toml"
    project.write_text('requires-python = ">=3.99"')
    assert "make PYTHON=python3.99" in make_demo(clone)[0]
    assert (clone / ".venv/examples.installed").exists()


@needs_make
@pytest.mark.slow
def test_a_folder_that_is_no_venv_is_left_alone(clone):
    (clone / ".venv").mkdir()
    (clone / ".venv/notes").touch()
    assert "is not a venv" in make_demo(clone)[0]
    assert (clone / ".venv/notes").exists()
