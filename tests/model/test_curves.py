"""Factors at any coordinates, and scores of samples that were seen at their own."""

import itertools

import numpy as np
import pandas as pd
import pytest
import tensorly as tl
import xarray as xr
from helpers import distance, full, on_backend, quiet_fit, to_numpy

from tensorly_mdtd import MDTD, DictionaryCPTensor, load, plot, save, tensor_from_table
from tensorly_mdtd.dictionaries import spline

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ROWS = np.arange(24.0)
CURVES = {
    "dct": lambda t: 1 + np.cos((t + 0.5) * 3 * np.pi / 24),
    "fourier": lambda t: np.sin(t * np.pi / 6 + 1) + np.cos(t * np.pi),
    "spline": lambda t: 1 + (t / 24) ** 3 - t / 24,
}


def rebuilt(model, mode, positions):
    curve = to_numpy(model.factor_at(mode, positions))[:, 0]
    return curve * float(model.weights[0] * model.factors[0][0, 0])


@pytest.mark.parametrize("name", CURVES)
def test_factor_at_interpolates_between_the_rows(name, backend):
    with tl.backend_context("numpy"):
        fit = quiet_fit(np.outer([1, 2], CURVES[name](ROWS)), 1, {1: name})
    weights, *codes = map(on_backend, [fit.weights, *fit.codes])
    model = DictionaryCPTensor(weights, codes, fit.dictionaries)
    between = np.array([0, 0.25, 7.6, 23, 23.4])
    np.testing.assert_allclose(
        rebuilt(model, 1, between), CURVES[name](between), 0, 1e-4
    )


@pytest.mark.parametrize("name", CURVES)
@pytest.mark.parametrize(
    "scale",
    [
        lambda t: 500 - 2.5 * t,
        lambda t: (300 + 2 * t).astype(str),
        lambda t: pd.Timestamp("2024-01-01") + pd.to_timedelta(t, "D"),
        lambda t: pd.Timestamp("2024-01-01", tz="Asia/Tokyo") + pd.to_timedelta(t, "h"),
    ],
    ids=["falling", "text", "dates", "zoned"],
)
def test_factor_at_takes_positions_in_the_units_of_the_coordinates(name, scale):
    table = pd.DataFrame(np.outer([1, 2], CURVES[name](ROWS)), columns=scale(ROWS))
    between = np.array([0.5, 7.25, 22])
    found = rebuilt(quiet_fit(table, 1, {1: name}), 1, scale(between))
    np.testing.assert_allclose(found, CURVES[name](between), 0, 1e-6)


def test_splines_keep_the_places_that_they_were_built_on():
    places = np.array([0, 1, 2, 5, 11, 12, 24.0])
    model = quiet_fit(
        np.outer([1, 2], CURVES["spline"](places)), 1, {1: spline(places, 5)}
    )
    assert rebuilt(model, 1, [18]) == pytest.approx(CURVES["spline"](18))
    with pytest.warns(UserWarning, match="2 of the positions lie beyond"):
        far, further = rebuilt(model, 1, [30, 300])
    assert far == further == pytest.approx(CURVES["spline"](24), abs=0.1)


@pytest.mark.parametrize(
    ("atoms", "positions", "message"),
    [
        (None, [1], "only at its own coordinates"),
        ("wavelet", [1], "only at its own coordinates"),
        ("dct", [np.nan], "finite coordinates"),
        ("dct", ["noon"], "finite coordinates"),
        ("dct", [[1, 2]], "a list of"),
    ],
)
def test_factor_at_refuses_discrete_atoms_and_bad_positions(atoms, positions, message):
    with pytest.raises(ValueError, match=message):
        quiet_fit(np.outer([1, 2], ROWS), 1, {1: atoms}).factor_at(1, positions)


def cohort(n_subjects, seed, last_day=30):
    rng = np.random.default_rng(seed)
    scores, days = (
        rng.gamma(4, 0.25, (n_subjects, 2)),
        rng.uniform(0, last_day, 5 * n_subjects),
    )
    curves = np.stack([np.exp(-days / 10), (days / 30) ** 4], axis=1)
    values = (
        curves * scores.repeat(5, 0) @ np.random.default_rng(0).normal(size=(2, 10))
    )
    table = pd.DataFrame(values + rng.normal(0, 0.05, values.shape))
    table = table.assign(subject=np.arange(len(days)) // 5, day=days)
    long = table.melt(["subject", "day"], var_name="marker").astype({"marker": int})
    return tensor_from_table(long, ["subject", "day", "marker"], "value"), scores


@pytest.fixture(scope="module")
def tuned():
    return quiet_fit(cohort(30, 1)[0], 2, {"day": "spline"}, l1_reg="cv")


@pytest.mark.parametrize(
    "options", [{}, {"non_negative": "subject"}, {"loss": "huber"}]
)
@pytest.mark.filterwarnings("ignore:The observed cells")
def test_a_loaded_model_scores_subjects_at_their_own_times(options, tuned, tmp_path):
    model = tuned
    if options:
        names = "l1_reg", "smoothness", "weight_reg"
        options = options | {name: getattr(tuned.report, name) for name in names}
        model = quiet_fit(
            cohort(30, 1)[0], 2, {"day": tuned.dictionaries[1]}, **options
        )
    save(tmp_path / "model.npz", model)
    new, truth = cohort(12, 2)
    estimator = MDTD.from_model(load(tmp_path / "model.npz"))
    scores = estimator.transform(new.transpose("marker", "day", "subject"), "subject")
    assert np.abs(np.corrcoef(scores.T, truth.T)[:2, 2:]).max(axis=0).min() > 0.7
    assert np.nanmax(estimator.residual_scores(new)) < 0.08


def test_scores_that_early_visits_cannot_show_are_named(tuned):
    with pytest.warns(UserWarning, match="cannot determine the scores of component"):
        scores = MDTD.from_model(tuned).transform(cohort(6, 2, last_day=5)[0])
    assert np.abs(scores).max() < 2 * np.abs(tuned.factors[0]).max()


def test_scores_of_a_component_that_lies_in_the_gaps_are_named():
    bumps = np.exp(-(((ROWS[:, None] - [4, 19]) / 2.5) ** 2))
    rng = np.random.default_rng(0)
    clean = full((np.ones(2), [rng.random((12, 2)), bumps, rng.random((6, 2))]))
    tensor = clean + rng.normal(0, 0.01, clean.shape)
    estimator = MDTD(2, non_negative=True, random_state=0).fit(tensor)
    tensor[0, 3:6] = np.nan
    assert (
        distance(estimator.transform(tensor), estimator.decomposition_.factors[0])
        < 0.02
    )
    tensor[1, 10:] = np.nan
    with pytest.warns(UserWarning, match="index 1 of mode 0 cannot determine"):
        estimator.transform(tensor)


def test_long_labels_do_not_overlap_in_a_plot():
    rng = np.random.default_rng(0)
    names = ["".join(rng.choice(list("MWGD"), 60)) for _ in range(90)]
    values = full((np.ones(1), [rng.random((n, 1)) ** 4 for n in (5, 90, 6)]))
    data = xr.DataArray(values, {"gene": names}, ["a", "gene", "b"])
    figure = plot.components(quiet_fit(data, 1))
    figure.canvas.draw()
    texts = figure.axes[1].texts
    boxes = [type(text).__mro__[1].get_window_extent(text) for text in texts]
    assert len(boxes) == 3
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
