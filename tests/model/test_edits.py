"""Codes, labels and the report follow TensorLy's edits in place, or stand down."""

import copy

import numpy as np
import pytest
import xarray as xr
from helpers import full, quiet_fit, random_cp

from tensorly_mdtd import DictionaryCPTensor

TENSOR = xr.DataArray(full(random_cp((6, 3), 2)), {"x": list("abc")}, ["t", "x"])


@pytest.fixture
def model():
    return quiet_fit(TENSOR, 2, {"t": "dct"})


def test_an_edit_of_one_loading_keeps_the_labels_but_not_the_errors(model):
    model.factors[1][0, 0] += 0.1
    assert list(model.labels.coords[1]) == list("abc")
    assert (model.report.stop_reason, model.report.errors) == ("edited", ())
    assert model.codes[1] is model.factors[1]


def test_a_factor_of_another_length_loses_its_labels(model):
    model.factors[1] = model.factors[1][:2]
    assert model.labels.dims == ("t", "x") and model.labels.coords[1] is None


def test_dropping_a_component_clears_the_errors(model):
    model.weights, model.factors = model.weights[:1], [f[:, :1] for f in model.factors]
    assert model.report.stop_reason == "edited"


def test_normalizing_a_copy_with_a_zero_weight_keeps_the_report(model):
    codes = [3 * code for code in model.codes]
    weights, atoms = np.array([2.0, 0]), model.dictionaries
    twin = copy.deepcopy(DictionaryCPTensor(weights, codes, atoms, report=model.report))
    twin.normalize()
    assert twin.weights[0] == pytest.approx(18) and twin.report == model.report
