"""The shape of the package: which parts may import which."""

import ast
import graphlib
import importlib.util
from collections import Counter, defaultdict
from pathlib import Path

import mpical

PACKAGE = Path(mpical.__file__).parent
LAYERS = [
    "__main__",
    "cli",
    "__init__",
    "api",
    "steps",
    "export flag simulate",
    "report",
    "run",
    "apply",
    "solve",
    "data split",
    "plan",
    "terms",
    "sky convert",
    "ms gains kernels",
    "storage",
    "grid",
    "config",
    "results parallel timing",
    "arrays errors jones",
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer.split()}


def imports():
    """Yield each file, its part of the package, and a module that it imports anywhere."""
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((path, part, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                yield from ((path, part, [*node.module.split("."), a.name]) for a in node.names)


def test_imports_run_one_way():
    upward = {
        (path.name, ".".join(module))
        for path, part, module in imports()
        if module[0] == "mpical"
        and module[1] not in (part, "__version__")
        and DEPTH[module[1]] <= DEPTH[part]
    }
    assert upward == set()


def test_only_one_package_knows_of_mpi():
    assert {part for _, part, module in imports() if module[0] == "mpi4py"} == {"run"}


def test_no_modules_import_in_a_ring():
    needs = defaultdict(set)
    for path, _, module in imports():
        for end in (len(module), len(module) - 1):
            if module[0] == "mpical" and end > 1:
                needs[path].add(PACKAGE.joinpath(*module[1:end]).with_suffix(".py"))
    order = list(graphlib.TopologicalSorter(needs).static_order())
    assert order.index(PACKAGE / "grid.py") < order.index(PACKAGE / "solve/chain.py")


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_every_module_that_is_imported_late_exists():
    for path, _, module in imports():
        if module[0] == "mpical":
            assert importlib.util.find_spec(".".join(module[:-1])), path
