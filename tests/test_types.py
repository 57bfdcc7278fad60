"""An editor can tell what goes into the public functions, and what comes out."""

import inspect
import re
import textwrap
from pathlib import Path

import pytest
from mypy import api

import tensorly_mdtd as mdtd

ROOT = Path(__file__).parents[1]


def public_callables():
    for module in (mdtd, mdtd.dictionaries, mdtd.plot, mdtd.datasets):
        for item in (getattr(module, name) for name in module.__all__):
            members = vars(item).items() if inspect.isclass(item) else [("", item)]
            for name, member in members:
                if inspect.isfunction(member) and (
                    name[:1] != "_" or name == "__init__"
                ):
                    yield member


@pytest.mark.parametrize(
    "function", list(public_callables()), ids=lambda f: f.__qualname__
)
def test_no_public_annotation_is_any(function):
    vague = {
        name: annotation
        for name, annotation in function.__annotations__.items()
        if re.fullmatch(
            r"(typing\.)?(Optional\[typing\.)?Any\]?( \| None)?", str(annotation)
        )
    }
    assert vague == {}


PROGRAM = """
    from typing import assert_type

    import numpy as np
    import tensorly_mdtd as mdtd
    from tensorly_mdtd.dictionaries import Dictionary, dct, spline

    tensor = np.ones((4, 5))
    model = mdtd.dictionary_parafac(tensor, 2, {0: "dct", "t": dct(5)}, l1_reg={0: 1})
    assert_type(model, mdtd.DictionaryCPTensor)
    assert_type(model.codes[0].shape, tuple[int, ...])
    np.flatnonzero(model.codes[0] * 2)
    _, errors = mdtd.dictionary_parafac(tensor, 2, [None, tensor], return_errors=True)
    assert_type(errors, list[float])
    assert_type(mdtd.MDTD(2, init=model).fit(tensor).decomposition_.nnz, int)
    assert_type(mdtd.impute(tensor, l1_reg=[0.1, "auto"]).ndim, int)
    assert_type(Dictionary([[1]], labels=["a"], periods=[2]).periods, np.ndarray)
    spline([0, 1, 5, 6], 4)
    mdtd.dictionary_parafac(tensor, 2, solver="als")  # type: ignore[call-overload]
"""


def test_a_users_program_type_checks(tmp_path, monkeypatch):
    program = tmp_path / "program.py"
    program.write_text(textwrap.dedent(PROGRAM))
    monkeypatch.chdir(ROOT)
    report, _, status = api.run([str(program)])
    assert status == 0, report
