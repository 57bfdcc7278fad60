"""The scikit-learn adapters."""

import os
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import tensorly as tl
from series import gaps_in, rmse, sensors
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

from tensorly_mdtd import MDTD, MDTDImputer
from tensorly_mdtd.sklearn import Decomposer, Imputer

# Beside array-api-compat, scikit-learn 1.6 cannot import its checks without this.
with mock.patch.dict(os.environ, SCIPY_ARRAY_API="1"):
    from sklearn.utils.estimator_checks import parametrize_with_checks

TABLE = sensors(300)
HIDDEN = gaps_in(TABLE.shape, share=0.2)
GAPPY = TABLE.mask(HIDDEN)


@parametrize_with_checks([Imputer(rank=1, n_init=1), Decomposer(rank=1)])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_the_imputer_improves_a_pipeline():
    scores = [
        cross_val_score(
            make_pipeline(step, LinearRegression()), GAPPY, TABLE["s0"], cv=2
        ).mean()
        for step in (Imputer(rank=2, random_state=0), SimpleImputer())
    ]
    assert 1 - scores[0] < 0.3 * (1 - scores[1])


def test_frames_come_out_on_request(backend):
    imputer = Imputer(rank=1, random_state=0).set_output(transform="pandas")
    filled = imputer.fit(GAPPY[:200]).transform(GAPPY[200:])
    pd.testing.assert_frame_equal(filled.mask(HIDDEN[200:]), GAPPY[200:])
    assert rmse(filled, TABLE[200:], HIDDEN[200:]) < 0.3
    scores = (
        Decomposer(random_state=0, tol=1e-4)
        .set_output(transform="pandas")
        .fit_transform(TABLE)
    )
    assert list(scores) == ["decomposer0", "decomposer1"]
    assert tl.get_backend() == backend


def test_a_grid_search_finds_the_rank_of_tensors():
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(60, 3))
    tensor = tl.cp_to_tensor(
        (None, [scores, rng.normal(size=(6, 3)), rng.normal(size=(5, 3))])
    )
    pipeline = make_pipeline(Decomposer(random_state=0), LinearRegression())
    search = GridSearchCV(pipeline, {"decomposer__rank": [1, 3]}, cv=2).fit(
        tensor, scores.sum(1)
    )
    assert (search.best_params_, round(search.best_score_, 3)) == (
        {"decomposer__rank": 3},
        1,
    )
    step = search.best_estimator_[0]
    np.testing.assert_allclose(
        step.inverse_transform(step.transform(tensor)), tensor, atol=1e-2
    )


@pytest.mark.parametrize("y", [TABLE["s0"], np.ones(300, bool), [0.5] * 300])
@pytest.mark.parametrize(
    ("estimator", "name"), [(MDTD(1), "Decomposer"), (MDTDImputer(), "Imputer")]
)
def test_the_other_classes_point_here_when_given_a_target(estimator, name, y):
    with pytest.raises(ValueError, match=f"tensorly_mdtd.sklearn.{name}"):
        estimator.fit(GAPPY, y)
