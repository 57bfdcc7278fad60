"""Each variable is filled on the scale that held-out cells favour."""

import numpy as np
import pandas as pd
import pytest
import tensorly as tl
from helpers import full
from scipy.ndimage import gaussian_filter
from series import coverage, drifting, gaps_in, lines, rmse, sensors

from tensorly_mdtd import MDTDImputer, impute, load, save
from tensorly_mdtd.datasets import load_weather
from tensorly_mdtd.dictionaries import dct

QUICK = {"rank": 2, "n_init": 1, "random_state": 0}
DAYS = pd.date_range("2024-01-01", periods=260)


def growth():
    rng = np.random.default_rng(0)
    cells = np.exp(np.arange(260)[:, None] / [25, 30] + rng.normal(0, 0.02, (260, 2)))
    return pd.DataFrame(np.column_stack([cells, drifting(rng, 260)]), DAYS, list("abc"))


def test_growth_is_filled_to_a_share_of_its_level(tmp_path):
    truth, hidden = growth(), gaps_in((260, 3), share=0.15)
    gappy, imputer = truth.mask(hidden), MDTDImputer(**QUICK)
    filled = imputer.fit_transform(gappy[:220])
    assert imputer.settings_["scales"] == ["log", "log", "none"]
    pd.testing.assert_frame_equal(filled.mask(hidden[:220]), gappy[:220])
    assert abs(filled / truth - 1)[["a", "b"]].max(axis=None) < 0.12
    assert 0.3 < imputer.error_ / rmse(filled, truth[:220], hidden[:220]) < 3
    assert coverage(imputer.interval(0.9), truth[:220], hidden[:220]) > 0.8
    save(tmp_path / "imputer", imputer)
    loaded = load(tmp_path / "imputer")
    for result in (loaded.transform(gappy[220:]), loaded.forecast(10)):
        assert abs(result / truth - 1)[["a", "b"]].max(axis=None) < 0.25


@pytest.mark.parametrize("seed", [0, 4, 6])
def test_logarithms_are_judged_on_the_same_cells_as_plain_values(seed):
    gappy = growth().mask(gaps_in((260, 3), share=0.15))[:220]
    imputer = MDTDImputer(**{**QUICK, "random_state": seed}).fit(gappy)
    assert imputer.settings_["scales"] == ["log", "log", "none"]


def test_a_lognormal_field_is_filled_as_well_as_its_logarithms():
    rng = np.random.default_rng(0)
    logs = 25 * gaussian_filter(rng.normal(size=(10, 24, 24)), (1, 3, 3))
    logs += rng.normal(0, 0.05, logs.shape)
    hidden = gaps_in(logs.shape, share=0.3)
    found = np.log(impute(np.exp(logs), mask=~hidden, **QUICK))
    by_hand = impute(logs, mask=~hidden, **QUICK)
    assert rmse(found, logs, hidden) < 1.2 * rmse(by_hand, logs, hidden)


def test_a_sum_of_positive_components_keeps_its_scale():
    decays = [np.exp(-np.arange(n)[:, None] / [2, 5]) for n in (30, 20, 12)]
    clean = full((np.ones(2), decays))
    hidden, imputer = gaps_in(clean.shape), MDTDImputer(**QUICK)
    assert (
        rmse(imputer.fit_transform(clean, ~hidden), clean, hidden) < 5e-4
    )  # logs give 2e-3
    assert imputer.settings_["scales"] == ["none"]


def test_an_offset_hides_no_component_where_few_cells_are_seen():
    image = np.log(tl.datasets.load_indian_pines().tensor[:60, :60, ::3])
    image, hidden = (
        (image - image.mean()) / image.std(),
        gaps_in(image.shape, share=0.9),
    )
    atoms, options = [*map(dct, image.shape)], {"local": False, "stabilizer": "none"}
    centred, raised = (
        rmse(
            impute(x, atoms, mask=~hidden, n_init=1, random_state=0, **options),
            x,
            hidden,
        )
        for x in (image, image + 15)
    )
    assert raised < 1.1 * centred


def test_intervals_hold_beside_a_variable_that_is_mostly_missing():
    truth = load_weather()  # gusts are reported for a fifth of the hours
    hidden = gaps_in(truth.shape, share=0.2) & truth.notna().to_numpy()
    imputer = MDTDImputer(random_state=0).fit(truth.mask(hidden))
    assert 0.89 < coverage(imputer.interval(0.9), truth, hidden) < 0.94


def arcs(one, other, turn=360):
    return np.abs((np.asarray(one - other) + turn / 2) % turn - turn / 2)


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize(("turn", "origin"), [(360, 0), (360, -180), (2 * np.pi, 0)])
def test_angles_about_the_cut_stay_near_it(turn, origin, shuffled):
    rng = np.random.default_rng(0)
    angles = origin + turn * (rng.normal(0, 0.03, 260) % 1)
    truth = pd.DataFrame(
        {"x": angles, "y": rng.random(260)}, None if shuffled else DAYS
    )
    hidden, imputer = gaps_in(truth.shape, share=0.15), MDTDImputer(**QUICK)
    filled = imputer.fit_transform(truth.mask(hidden))
    assert imputer.settings_["scales"] == ["circle", "none"]
    assert arcs(filled.x, truth.x, turn).max() < turn / 6
    assert filled.x.between(origin, origin + turn).all() and imputer.error_ < turn / 10
    new = imputer.transform(truth.mask(hidden)[100:].reset_index(drop=True))
    assert arcs(new.x.to_numpy(), angles[100:], turn).max() < turn / 6
    assert arcs(imputer.forecast(3).x, origin, turn).max() < turn / 6
    lower, upper = imputer.interval(0.9)
    assert ((lower <= filled) & (filled <= upper)).all(axis=None)


def test_real_winds_are_filled_better_than_round_the_circle():
    truth = load_weather()["wind_dir"][:2500]
    truth = truth.where(truth > 0)  # a calm has no direction
    hidden = gaps_in(truth.shape, share=0.2, n_outages=60) & truth.notna().to_numpy()
    gappy = truth.mask(hidden)
    sines, cosines = (lines(f(np.radians(gappy))) for f in (np.sin, np.cos))
    simple = arcs(np.degrees(np.arctan2(sines, cosines)), truth)[hidden].mean()
    assert arcs(impute(gappy, **QUICK), truth)[hidden].mean() < 0.85 * simple


def test_numbers_that_only_span_a_turn_are_no_angles():
    rng, table = np.random.default_rng(0), sensors(300, 3)
    table = table.assign(
        s1=rng.random(300), s2=rng.choice(3, 300, p=[0.94, 0.03, 0.03])
    )
    table = [360, 360, 6] * (table - table.min()) / (table.max() - table.min())
    imputer = MDTDImputer(**QUICK).fit(table.mask(gaps_in(table.shape)))
    assert imputer.settings_["scales"] == ["none"] * 3
