"""The versions that `make test-oldest` installs."""

import tomllib

import pytest

from tests.scripts import ROOT, load

oldest_versions = load(".ci/oldest_versions.py")["oldest_versions"]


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
