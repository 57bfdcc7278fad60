"""What the ``"auto"`` entry picks."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import distance, full, quiet_fit, random_mask

from tensorly_mdtd import dictionary_parafac, estimate_rank, impute, penalty_path

_rng = np.random.default_rng(0)
STEPS = np.arange(60)
FACTORS = {
    "unordered": 2 + _rng.random((60, 2)),
    "sparse": (1 + _rng.random((60, 2))) * (_rng.random((60, 2)) < 0.12),
    "periodic": np.stack([np.resize(_rng.random(p), 60) for p in (7, 9)], axis=1),
    "waves": 1.2 + np.cos(np.outer(STEPS, [11, 4]) * np.pi / 30 + 1),
    "smooth": 2 + np.cos(np.outer(STEPS + 0.5, [1, 3]) * np.pi / 60),
}
OTHERS = [_rng.random((n, 2)) ** 2 for n in (6, 7)]


def tensor_with(factor, noise=0.02):
    clean = full((np.ones(2), [*OTHERS, factor]))
    return clean + noise * clean.std() * np.random.default_rng(1).standard_normal(
        clean.shape
    )


def kinds(model):
    return [atoms and atoms.kind for atoms in model.dictionaries]


@pytest.mark.parametrize("hidden", [0, 0.3])
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("unordered", None),
        ("sparse", "identity"),
        ("periodic", "ramanujan"),
        ("waves", "fourier"),
        ("smooth", "dct"),
    ],
)
def test_the_briefest_dictionary_is_picked_and_shown(name, expected, hidden):
    tensor = tensor_with(FACTORS[name])
    model = quiet_fit(
        tensor, 2, "auto", mask=random_mask(tensor.shape, hidden), smoothness=0.1
    )
    assert kinds(model) == [None, None, expected]
    assert f"[None, None, {expected}]" in repr(model)


@pytest.mark.parametrize("name", ["periodic", "waves", "smooth"])
@pytest.mark.parametrize("seed", range(4))
def test_shuffled_rows_get_no_dictionary(name, seed):
    tensor = tensor_with(np.random.default_rng(seed).permutation(FACTORS[name]))
    assert kinds(quiet_fit(tensor, 2, {2: "auto"}, n_iter_max=1)) == [None] * 3


def test_a_pick_loses_nothing_of_exact_data():
    tensor = tensor_with(np.exp(-(((STEPS[:, None] - [20, 40]) / 6) ** 2)), noise=0)
    model = quiet_fit(tensor, 2, {2: "auto"})
    assert kinds(model)[2] is not None
    assert distance(model, tensor) < 1e-4


@pytest.mark.parametrize("uneven", [False, True])
def test_coordinates_give_the_order_and_the_spacing(uneven):
    rng = np.random.default_rng(0)
    places = rng.exponential(1, 60) ** 2 if uneven else rng.permutation(STEPS)
    scaled = places / places.max()
    factor = (
        np.stack([1 + scaled, 1 - scaled**2], 1)
        if uneven
        else FACTORS["smooth"][places]
    )
    labelled = xr.DataArray(tensor_with(factor), {"t": places}, ["a", "b", "t"])
    assert kinds(quiet_fit(labelled, 2, {"t": "auto"}, n_iter_max=1))[2] in (
        "spline",
        "dct",
    )
    assert kinds(quiet_fit(labelled.values, 2, {2: "auto"}, n_iter_max=1))[2] is None


def test_a_pick_bridges_slices_with_no_observed_cell():
    tensor = tensor_with(FACTORS["smooth"])
    filled = impute(
        np.where(STEPS % 10 == 4, np.nan, tensor),
        "auto",
        rank=2,
        n_init=1,
        random_state=0,
    )
    assert distance(filled, tensor) < 0.02


@pytest.mark.parametrize("loss", ["squared", "poisson", "huber"])
def test_every_task_and_loss_can_pick(loss):
    counts = np.random.default_rng(0).poisson(200 * tensor_with(FACTORS["smooth"], 0))
    options = {"loss": loss, "n_iter_max": 10, "random_state": 0}
    found = estimate_rank(counts, [1, 2, 3], "auto", **options).model
    path = penalty_path(counts, 2, "auto", l1_regs=2, **options)
    assert kinds(found) == kinds(path[0]) == [None, None, "dct"]


def test_a_fixed_mode_stays_plain():
    start = None, [*OTHERS, FACTORS["unordered"]]
    model = quiet_fit(
        tensor_with(FACTORS["periodic"]), 2, "auto", init=start, fixed_modes=2
    )
    assert kinds(model) == [None] * 3


def test_bad_options_are_refused_before_the_pilot_fit():
    # The pilot would refuse these cells with another message.
    with pytest.raises(ValueError, match="l1_reg"):
        dictionary_parafac(np.full((9, 9, 9), np.inf), 2, "auto", l1_reg=-1)


def test_a_mode_that_gets_no_dictionary_pays_no_threshold():
    tensor = np.random.default_rng(0).random((30, 20, 10))
    model = dictionary_parafac(tensor, 1, {0: "auto"}, l1_reg={0: 0.1}, random_state=0)
    assert model.dictionaries[0] is None and model.report.l1_reg == (0, 0, 0)


def picked(name, labels, factor="smooth"):
    coords = None if labels is None else {name: list(labels)}
    tensor = xr.DataArray(tensor_with(FACTORS[factor]), coords, ["a", "b", name])
    with warnings.catch_warnings(action="error"):
        model = dictionary_parafac(tensor, 2, {name: "auto"}, random_state=0)
    return kinds(model)[2]


def test_labels_with_no_order_get_no_ordered_atoms():
    names = ["".join(_rng.choice(list("abcdefgh"), 9)) for _ in STEPS]
    assert picked("time", names) is None


@pytest.mark.parametrize(
    ("outer", "expected"), [([2023, 2024], "dct"), (["oak", "ash"], None)]
)
def test_levels_have_an_order_if_each_does(outer, expected):
    rows = pd.MultiIndex.from_product([outer, range(30)])
    table = pd.DataFrame(tensor_with(FACTORS["smooth"]).reshape(-1, 60).T, rows)
    assert kinds(quiet_fit(table, 2, {0: "auto"}, n_iter_max=1))[0] == expected


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("x", None),
        ("subjects", None),
        ("width", STEPS[::-1]),
        ("patient", STEPS + 1000),
        ("gene_id", STEPS.astype(str)),
        ("x", [f"{300 + 2 * step} nm" for step in STEPS]),
        ("x", [f"Week {step}" for step in STEPS]),
        ("x", [f"Semana {step}" for step in STEPS]),
        ("who", [f"P{step:03}" for step in STEPS]),
        ("x", (np.datetime64("2024-01-01") + STEPS).astype(str)),
    ],
)
def test_the_data_decides_on_labels_in_order_whatever_their_name(name, labels):
    assert picked(name, labels) == "dct"
    assert picked(name, labels, "unordered") is None


def test_uneven_steps_get_only_atoms_that_follow_them():
    assert picked("day", STEPS + 0.6 * (STEPS > 30)) in ("spline", None)
