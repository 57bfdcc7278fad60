"""Imports run one way through the package."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import tensorly_mdtd

ROOT = Path(tensorly_mdtd.__file__).parent
# Each part may import those before it.
LAYERS = [
    "_base",
    "dictionaries",
    "_data",
    "_solver",
    "_fitted",
    "_summary",
    "_model",
    "_fitting",
    "_tasks",
    "_decomposition",
    "_storage",
    "_table",
    "datasets",
    "plot",
    "__init__",
]


def run_time_imports(node):
    if isinstance(node, ast.ImportFrom) and node.level:
        yield "." * node.level + (node.module or node.names[0].name)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from run_time_imports(child)


@pytest.mark.parametrize(
    "layer",
    sorted(
        {p.relative_to(ROOT).parts[0].removesuffix(".py") for p in ROOT.rglob("*.py")}
    ),
)
def test_a_part_imports_only_earlier_ones(layer):
    for path in [*ROOT.glob(f"{layer}.py"), *ROOT.glob(f"{layer}/**/*.py")]:
        package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
        for name in run_time_imports(ast.parse(path.read_text())):
            imported = resolve_name(name, package).split(".")[1]
            assert LAYERS.index(imported) <= LAYERS.index(layer), (path.name, name)
