"""The shape of the package: which way imports point, what is loaded, and what is public."""

import ast
import collections
import graphlib
import inspect
import re
import subprocess
import sys

import pytest

import torchsa as sa
from tests.scripts import ROOT
from torchsa import rl

# A part may import those of the layers before its own.
LAYERS = [
    {"core"},
    {"saving"},
    {"feasible", "running"},
    {"simulation"},
    {"estimators", "optim"},
    {"risk", "inference", "rl", "frameworks", "monitor"},
    {"solve"},
]
MAY_IMPORT = {part: set().union(*LAYERS[:at]) for at, layer in enumerate(LAYERS) for part in layer}
PUBLIC = {f"{p.__name__}.{name}": getattr(p, name) for p in (sa, rl) for name in p.__all__}


def imported_parts(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "Imports are absolute."
            names = [node.module]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (f"{name}.".split(".")[1] for name in names if name.startswith("torchsa"))


def test_imports_point_one_way():
    assert set(imported_parts("import torchsa\nfrom torchsa.rl.x import y")) == {"", "rl"}
    for path in (ROOT / "torchsa").rglob("*.py"):
        part = path.relative_to(ROOT / "torchsa").parts[0].removesuffix(".py")
        if part != "__init__":
            found = set(imported_parts(path.read_text(encoding="utf-8")))
            assert found <= MAY_IMPORT[part] | {part}, path


def test_no_files_import_in_a_circle_and_no_two_classes_share_a_name():
    paths = (path.relative_to(ROOT) for path in (ROOT / "torchsa").rglob("*.py"))
    modules = {".".join(p.with_suffix("").parts).removesuffix(".__init__"): p for p in paths}
    order, classes = graphlib.TopologicalSorter(), collections.Counter()
    for module, path in modules.items():
        for node in ast.walk(ast.parse((ROOT / path).read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                order.add(module, *(name if name in modules else node.module for name in names))
            elif isinstance(node, ast.ClassDef):
                classes[node.name] += 1
    order.prepare()  # It raises on a circle.
    # Each framework's callback has the same public name.
    assert [name for name, count in classes.items() if count > 1] == ["KeepAverage"]


@pytest.mark.slow
def test_importing_loads_nothing_heavy():
    script = (
        "import sys, torch; before = set(sys.modules); import torchsa, torchsa.rl; "
        "print(*{name.split('.')[0] for name in set(sys.modules) - before}, "
        "'torch._dynamo' in sys.modules)"
    )
    loaded = set(
        subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).split()
    )
    assert loaded - sys.stdlib_module_names == {"torchsa", "lazy_loader", "False"}


@pytest.mark.parametrize(
    ("module", "extra", "use"),
    [
        ("gymnasium.vector", "rl", lambda: rl.Collector(None, None, steps=1)),
        ("matplotlib", "plot", lambda: sa.partition([0], [0, 1]).plot()),
    ],
)
def test_a_missing_extra_gives_the_install_command(module, extra, use, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=re.escape(f'pip install ".[{extra}]"')):
        use()


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_an_example_and_a_place_in_the_reference(name):
    assert ">>>" in PUBLIC[name].__doc__
    assert f"::: {name}\n" in (ROOT / "docs/reference.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", PUBLIC)
def test_one_idea_has_one_argument_name(name):
    if name != "torchsa.SimulationError":
        arguments = inspect.signature(PUBLIC[name]).parameters
        assert "options" not in arguments
        if "seed" in arguments:
            assert arguments["seed"].kind is inspect.Parameter.KEYWORD_ONLY
    if load := getattr(PUBLIC[name], "load_state_dict", None):
        assert "state_dict" in inspect.signature(load).parameters


def test_every_recipe_and_benchmark_is_run():
    tests = "".join(path.read_text() for path in ROOT.glob("tests/recipes/*.py"))
    assert [path.stem for path in ROOT.glob("recipes/*.py") if path.stem not in tests] == []
    command = (ROOT / "benchmarks/__main__.py").read_text()
    sections = re.findall(r"^### `(\w+)`", (ROOT / "docs/benchmarks.md").read_text(), flags=re.M)
    assert sections == re.findall(r'^    "(\w+)",', command, flags=re.M)
