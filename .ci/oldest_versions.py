"""Print pip constraints that hold each requirement in pyproject.toml to its lower bound."""

import re
import tomllib
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[1] / "pyproject.toml"
# No user of the library installs these.
TOOL_EXTRAS = {"bench", "dev", "docs", "test"}


def oldest_versions(project):
    extras = project["optional-dependencies"]
    groups = [
        project["dependencies"],
        *(extras[name] for name in extras if name not in TOOL_EXTRAS),
    ]
    for requirement in (requirement for group in groups for requirement in group):
        name = re.match(r"[\w.-]+", requirement)[0]
        if name == project["name"]:
            continue
        if not (bound := re.search(r">=\s*([\w.]+)", requirement.partition(";")[0])):
            raise SystemExit(f"{requirement!r} in pyproject.toml has no lower bound. Give it a >=.")
        yield f"{name}=={bound[1]}"


if __name__ == "__main__":
    print(*oldest_versions(tomllib.loads(PROJECT.read_text(encoding="utf-8"))["project"]), sep="\n")
