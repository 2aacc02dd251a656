"""The tree shows the design: few folders, and imports that run one way."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    *({name} for name in ("__main__", "_cli")),
    {"__init__", "plugin", "_builtins", "testing"},
    {"_api", "problems"},
    *({name} for name in ("_solver", "_optimality", "_algorithms", "_io", "_plugins")),
    *({name} for name in ("_problem", "_linalg")),
    *({name} for name in ("_options", "_text", "_reasons", "_errors")),
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
EXTENSIONS = [
    path.parent
    for folder in ("plugins", "examples")
    for path in sorted((ROOT / folder).glob("*/tao_*/__init__.py"))
]


def modules(package):
    paths = {path: path.relative_to(package.parent) for path in package.rglob("*.py")}
    return {
        ".".join(relative.with_suffix("").parts).removesuffix(".__init__"): path
        for path, relative in paths.items()
    }


def imports(node, known, *, for_types):
    """The modules that are imported anywhere in a file, also inside functions."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        assert not node.level
        for alias in node.names:
            whole = f"{node.module}.{alias.name}"
            yield whole if whole in known else node.module
    elif for_types or not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports(child, known, for_types=for_types)


def graph(package, *, for_types):
    known = modules(package)
    return {
        name: set(imports(ast.parse(path.read_text()), known, for_types=for_types))
        for name, path in known.items()
    }


def layer(module):
    return [*module.split("."), "__init__"][1]


def test_there_are_at_most_ten_private_folders():
    assert 0 < len(list((ROOT / "taofw").glob("_*/__init__.py"))) <= 10


def test_imports_run_down_the_layers():
    upward = [
        (name, other)
        for name, others in graph(ROOT / "taofw", for_types=True).items()
        for other in others
        if other.startswith("tao") and layer(other) != layer(name)
        if not other.startswith("taofw") or DEPTH[layer(other)] <= DEPTH[layer(name)]
    ]
    assert upward == []


@pytest.mark.parametrize("package", [ROOT / "taofw", *EXTENSIONS], ids=lambda path: path.name)
def test_no_modules_import_each_other_in_a_circle(package):
    edges = graph(package, for_types=False)
    assert set(graphlib.TopologicalSorter(edges).static_order()) >= edges.keys()


@pytest.mark.parametrize("package", EXTENSIONS, ids=lambda path: path.name)
def test_plugins_import_only_the_plugin_api(package):
    names = set().union(*graph(package, for_types=True).values())
    others = {name for name in names if name.startswith("tao") and name not in modules(package)}
    assert others <= {"taofw", "taofw.plugin"}
