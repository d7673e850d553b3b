"""The shape of the package: which way imports point, what is loaded, and what is public."""

import ast
import inspect
import re
import subprocess
import sys

import pytest

import torchsa as sa
from tests.scripts import ROOT
from torchsa import rl

_METHODS = {"core", "simulation", "estimators", "optim"}
MAY_IMPORT = {
    "core": set(),
    "running": {"core"},
    "simulation": {"core"},
    "estimators": {"core", "simulation"},
    "optim": {"core"},
    "risk": _METHODS,
    "inference": _METHODS,
    "rl": _METHODS | {"running"},
    "frameworks": {"core", "optim"},
    "solve": _METHODS | {"running", "risk", "inference", "rl"},
    "monitor": {"core", "optim"},
}
# Documented, despite their underscores.
STANDARD_LIBRARY_NAMES = {"_asdict", "_fields", "_getframe", "_make", "_replace"}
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


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def defined_names(tree):
    """The methods, class attributes and attributes of `self` that a file defines."""
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(value=ast.Name("self"), attr=name, ctx=ast.Store()):
                yield name
            case ast.ClassDef(body=members):
                for member in members:
                    match member:
                        case (
                            ast.FunctionDef(name)
                            | ast.AnnAssign(ast.Name(name))
                            | ast.Assign([ast.Name(name)])
                        ):
                            yield name


def foreign_private_names(tree, ours):
    """Private names that a file imports from torch, or reads though no file of ours defines them.

    Source does not say what type an object has, so a private attribute is known by elimination.
    """
    for node in ast.walk(tree):
        match node:
            case ast.Import() | ast.ImportFrom():
                module = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for path in (f"{module}{alias.name}".split(".") for alias in node.names):
                    yield from filter(is_private, path if path[0] == "torch" else [])
            case (
                ast.Attribute(value=owner, attr=name)
                | ast.Call(
                    func=ast.Name("getattr" | "hasattr" | "setattr"),
                    args=[owner, ast.Constant(str(name)), *_],
                )
            ) if is_private(name):
                root = ast.unparse(owner).split(".")[0]
                if root in ("torch", "nn", "Tensor") or name not in ours | STANDARD_LIBRARY_NAMES:
                    yield name


@pytest.mark.parametrize(
    "source",
    [
        "torch._foreach_neg(x)",
        "torch._own",
        "import torch._dynamo",
        "from torch.utils._pytree import tree_map",
        "from torch import _C",
        "module._buffers[name] = x",
        "self._step_count",
        "getattr(storage, '_cdata')",
    ],
)
def test_a_private_name_of_torch_is_recognised(source):
    assert list(foreign_private_names(ast.parse(source), ours={"_own"}))


@pytest.fixture(scope="module")
def trees():
    """Each file of the package, but for the one whose job is torch's private names."""
    package = ROOT / "torchsa"
    return {
        path.relative_to(package).as_posix(): ast.parse(path.read_text(encoding="utf-8"))
        for path in package.rglob("*.py")
        if path != package / "core/torch_internals.py"
    }


@pytest.mark.slow
def test_one_file_uses_torchs_private_names(trees):
    ours = {name for tree in trees.values() for name in defined_names(tree)}
    found = {
        file: names
        for file, tree in trees.items()
        if (names := set(foreign_private_names(tree, ours)))
    }
    assert found == {}, "Reach these through torchsa/core/torch_internals.py."


def attribute_uses(node):
    """The `(owner, name)` of each attribute that this one node reads or writes."""
    match node:
        case (
            ast.Attribute(value=owner, attr=name)
            | ast.Call(
                func=ast.Name("getattr" | "hasattr" | "setattr" | "delattr"),
                args=[owner, ast.Constant(str(name)), *_],
            )
            | ast.Subscript(ast.Call(ast.Name("vars"), [owner]), ast.Constant(str(name)))
        ):
            return [(owner, name)]
        case ast.Call(ast.Attribute(ast.Call(ast.Name("vars"), [owner])), args, keywords):
            keys = [arg.value for arg in args[:1] if isinstance(arg, ast.Constant)]
            return [(owner, name) for name in keys + [word.arg for word in keywords if word.arg]]
    return []


def has_imported_type(variable, function, imported):
    """Whether it is an argument of an imported type, and is not narrowed to a class of the file."""
    types = [
        ast.unparse(argument.annotation)
        for argument in function.args.args + function.args.kwonlyargs
        if argument.arg == variable and argument.annotation
    ]
    narrowed = re.findall(rf"isinstance\({variable}, (\w+)", ast.unparse(function))
    return bool(types) and {re.findall(r"\w+", types[0])[0], *narrowed} <= imported


def other_files_private_names(tree):
    """Private names that a file imports, or uses on an object that is not plainly its own.

    Its own are `self`, `cls` and `super()`, and any variable for a name that the file defines,
    unless that variable is imported or has an imported type.
    """
    imported, functions, uses = set(), [], []
    for node in ast.walk(tree):
        if isinstance(node, ast.alias):
            imported.add(node.asname or node.name)
            yield from filter(is_private, [node.name])
        elif isinstance(node, ast.FunctionDef):
            functions.append(node)
        elif isinstance(node, ast.Attribute | ast.Call | ast.Subscript):
            uses += [use for use in attribute_uses(node) if is_private(use[1])]
    for owner, name in uses:
        variable = ast.unparse(owner)
        if variable in ("self", "cls", "super()") or name in STANDARD_LIBRARY_NAMES:
            continue
        around = (f for f in functions if f.lineno <= owner.lineno <= f.end_lineno)
        if (
            not variable.isidentifier()
            or variable in imported
            or name not in defined_names(tree)
            or any(has_imported_type(variable, function, imported) for function in around)
        ):
            yield f"{variable}.{name}"


@pytest.mark.parametrize(
    ("source", "found"),
    [
        ("sample._runs", ["sample._runs"]),
        ("sample._runs = []", ["sample._runs"]),
        ("getattr(estimator, '_tracker', None)", ["estimator._tracker"]),
        ("vars(inner)['_failures']", ["inner._failures"]),
        ("vars(inner).pop('_failures')", ["inner._failures"]),
        ("vars(inner).update(before, _failures=0)", ["inner._failures"]),
        ("from torchsa.risk.base import _RESOLVED", ["_RESOLVED"]),
        # The file's own name, on what is not its own object.
        ("self.optimizer._step()", ["self.optimizer._step"]),
        ("Newton._step(self)", ["Newton._step"]),
        ("def f(optimizer: Newton | None): optimizer._step()", ["optimizer._step"]),
        ("def f(run: Run): run._step()", []),
        ("def f(run: Newton): return isinstance(run, Run) and run._step()", []),
        ("twin._step(), self._hook(), super()._hook(), row._replace(), x.__dict__", []),
    ],
)
def test_another_files_private_name_is_recognised(source, found):
    file = f"from torchsa.optim.newton import Newton\nclass Run:\n def _step(self): ...\n{source}"
    assert list(other_files_private_names(ast.parse(file))) == found


@pytest.mark.slow
def test_no_file_uses_another_files_private_names(trees):
    found = {
        file: names
        for file, tree in trees.items()
        if (names := set(other_files_private_names(tree)))
    }
    assert found == {}, "Share these as plain data, or by a function of the file that has them."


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
        if "seed" in arguments:
            assert arguments["seed"].kind is inspect.Parameter.KEYWORD_ONLY
    if load := getattr(PUBLIC[name], "load_state_dict", None):
        assert "state_dict" in inspect.signature(load).parameters


def test_every_recipe_and_benchmark_is_run():
    tests = "".join(path.read_text() for path in ROOT.glob("tests/recipes/*.py"))
    assert [path.stem for path in ROOT.glob("recipes/*.py") if path.stem not in tests] == []
    command = (ROOT / "benchmarks/__main__.py").read_text()
    sections = re.findall(r"^## `(\w+)`", (ROOT / "docs/benchmarks.md").read_text(), flags=re.M)
    assert sections == re.findall(r'^    "(\w+)",', command, flags=re.M)
