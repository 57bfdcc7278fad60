"""Imports run one way through the package, and its files follow one convention."""

import ast
import graphlib
import re
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import tensorly_mdtd

ROOT = Path(tensorly_mdtd.__file__).parent
# Each part may import those before it.
LAYERS = [
    "_base",
    "_backend",
    "losses",
    "_labels",
    "constraints",
    "dictionaries",
    "_data",
    "_solver",
    "_model",
    "_decomposition",
    "_selection",
    "_imputation",
    "_io",
    "datasets",
    "plot",
    "sklearn",
]
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    ): path
    for path in sorted(ROOT.rglob("*.py"))
}


def imports_of(path):
    """The package's modules that a file imports, if only for types or in a function."""
    package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                inner = f"{source}.{alias.name}"
                yield inner if inner in MODULES else source


IMPORTS = {module: set(imports_of(path)) for module, path in MODULES.items()}
INNER = [module for module in MODULES if "." in module]


def layer_of(module):
    return LAYERS.index(module.split(".")[1])


def test_a_part_imports_only_earlier_ones():
    pairs = [(module, other) for module in INNER for other in IMPORTS[module]]
    assert [pair for pair in pairs if layer_of(pair[0]) < layer_of(pair[1])] == []


def test_no_modules_import_each_other():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(MODULES)


def test_a_private_module_has_one_underscore_on_its_path():
    counts = {
        module: sum(part.startswith("_") for part in module.split("."))
        for module in INNER
    }
    assert {module for module, count in counts.items() if count != 1} == {
        f"tensorly_mdtd.{name}"
        for name in (
            "constraints",
            "datasets",
            "dictionaries",
            "losses",
            "plot",
            "sklearn",
        )
    }


def test_a_fit_loads_nothing_that_is_built_on_the_core(tmp_path):
    program = """
import sys, numpy, tensorly_mdtd as mdtd
model = mdtd.dictionary_parafac(numpy.ones((9, 8)), 1, {0: "dct"}, random_state=0)
mdtd.save(sys.argv[1], model), mdtd.load(sys.argv[1])
assert set(mdtd.__all__) <= set(dir(mdtd))
print(*(m.split(".")[1] for m in sys.modules if m.startswith("tensorly_mdtd.")))
"""
    command = [sys.executable, "-c", program, tmp_path / "model"]
    loaded = set(subprocess.check_output(command, text=True, cwd=ROOT.parent).split())
    assert "_solver" in loaded
    assert not loaded & {"_imputation", "datasets", "plot", "sklearn"}


def test_no_property_is_cached_under_the_lock_of_python_3_11():
    locking = re.compile(r"functools(\.| import .*)cached_property")
    users = [
        m for m, path in MODULES.items() if locking.search(path.read_text("utf-8"))
    ]
    assert users == ["tensorly_mdtd._base.utils"]


def test_the_imputer_reaches_the_decomposition_by_its_public_names():
    core = "tensorly_mdtd._solver", "tensorly_mdtd._decomposition"
    imputer = [m for m in MODULES if "._imputation" in m]
    used = {other for m in imputer for other in IMPORTS[m] if other.startswith(core)}
    # The other three read arguments and draw held-out cells, and fit nothing.
    allowed = "parafac", "config", "inputs", "holdout"
    assert used == {f"tensorly_mdtd._decomposition.{name}" for name in allowed}
