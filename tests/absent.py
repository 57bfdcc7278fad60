"""A plugin that skips just the tests that use PyTorch or JAX, where one is absent.

A test module that imports one gets a stand-in, so that its other tests still run.
"""

import builtins
import importlib.util
from pathlib import Path

import pytest

ABSENT = {name for name in ("torch", "jax") if not importlib.util.find_spec(name)}
_TESTS = Path(__file__).parent
_IMPORT = builtins.__import__


class StandIn:
    """Any part of a library. Calling it in a test skips the test."""

    def __init__(self, library):
        self._library = library

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        return self

    def __call__(self, *args, **kwargs):
        if builtins.__import__ is not _import_while_collecting:
            self._skip()
        return self

    def _skip(self):
        pytest.skip(f"needs {self._library}")


def _import_while_collecting(name, globals=None, locals=None, fromlist=(), level=0):
    # Other packages must see the library as absent, so sys.modules is left alone.
    library, importer = name.partition(".")[0], (globals or {}).get("__file__")
    if library in ABSENT and importer and _TESTS in Path(importer).parents:
        return StandIn(library)
    return _IMPORT(name, globals, locals, fromlist, level)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    with pytest.MonkeyPatch.context() as patch:
        if ABSENT:
            patch.setattr(builtins, "__import__", _import_while_collecting)
        return (yield)


def _skipping_failed_imports():
    try:
        return (yield)
    except ImportError as error:
        # TensorLy raises its own error from that of the import.
        if (library := getattr(error.__cause__ or error, "name", None)) in ABSENT:
            pytest.skip(f"needs {library}")
        raise


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup():
    return (yield from _skipping_failed_imports())


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    for value in getattr(item, "funcargs", {}).values():
        if isinstance(value, StandIn):
            value._skip()
    return (yield from _skipping_failed_imports())
