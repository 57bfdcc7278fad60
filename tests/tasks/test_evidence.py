"""The default rank, ``validate`` and ``bootstrap``."""

import dask.array
import numpy as np
import pytest
import sparse
import tensorly as tl
import tlviz
import xarray as xr
from helpers import full, on_backend, quiet_fit, random_cp, random_mask

from tensorly_mdtd import (
    MDTD,
    bootstrap,
    core_consistency,
    estimate_rank,
    plot,
    validate,
)
from tensorly_mdtd._data.observations import observations_of
from tensorly_mdtd._data.opening import open_data
from tensorly_mdtd._selection.rank import Evidence, weigh

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def peaks(centres, length=30, width=4):
    return np.exp(-(((np.arange(length)[:, None] - centres) / width) ** 2))


def mixtures(seed=0, n_samples=24, noise=0.05, shift=0.0):
    """Three compounds, whose peaks may shift from one sample to the next."""
    rng = np.random.default_rng(seed)
    factors = [rng.random((n_samples, 3)), peaks([8, 15, 21]), rng.random((9, 3)) ** 2]
    tensor = np.stack(
        [
            peaks(np.array([8, 15, 21]) + rng.normal(0, shift, 3)) * row @ factors[2].T
            for row in factors[0]
        ]
    )
    return tensor + rng.normal(0, noise * tensor.std(), tensor.shape), factors


TENSOR, FACTORS = mixtures()
MASK = random_mask(TENSOR.shape, 0.2)
COUNTS = np.random.default_rng(1).poisson(30 * full((np.ones(3), FACTORS)))
CASES = {
    "gaps": (TENSOR, {"mask": MASK}),
    "signs": (TENSOR, {"non_negative": True}),
    "huber": (np.where(random_mask(TENSOR.shape, 0.02), TENSOR, 50), {"loss": "huber"}),
    "sparse counts": (sparse.COO(COUNTS), {"loss": "poisson", "tol": 1e-6}),
    "stored": (dask.array.from_array(TENSOR), {}),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("n_samples", [5, 24])
def test_a_residual_with_structure_does_not_raise_the_rank(n_samples, seed):
    tensor, _ = mixtures(seed, n_samples, noise=0.01, shift=0.15)
    found = estimate_rank(tensor, range(1, 8), random_state=0)
    assert found.rank == 3 < found.ranks[found.scores["bic"].argmin()]
    assert found.ranks[found.scores[found.method].argmin()] == 3
    assert plot.rank_scores(found).axes[-1].get_title() == "verdict: chose rank 3"
    assert str(found).startswith("Rank 3: the error falls by a factor of")
    assert ("halves" in found.scores) == (n_samples == 24)


def test_halves_that_suit_only_the_lower_ranks_count_but_are_no_score():
    tensor, _ = mixtures(0, 10, noise=0.01, shift=0.15)
    found = estimate_rank(tensor, range(1, 8), random_state=0)
    assert found.rank == 3 and "halves of the samples agree" in found.reason
    assert not any(np.isnan(scores).any() for scores in found.scores.values())


@pytest.mark.parametrize("case", CASES)
def test_the_default_rank_with_any_loss_and_storage(case):
    tensor, options = CASES[case]
    assert estimate_rank(tensor, range(2, 5), random_state=0, **options).rank == 3


@pytest.mark.parametrize("seed", range(3))
def test_noise_has_rank_one(seed):
    noise = np.random.default_rng(0).standard_normal((15, 16, 17))
    found = estimate_rank(noise, range(1, 5), random_state=seed)
    assert found.rank == 1 and "standard error of that at rank 1." in found.reason
    assert found.scores["holdout"][0] < found.scores["holdout"][-1]
    assert "noise" not in found.reason
    assert "no clear elbow" in found.reason


def with_proportional_noise(rng):
    factors = [rng.random((12, 2)), peaks([9, 20]), rng.random((9, 2))]
    return full((np.ones(2), factors)) * rng.normal(1, 0.25, (12, 30, 9))


def with_shifted_peaks(rng):
    centres, spectra = rng.normal([9, 21], 0.9, (16, 2)), rng.random((9, 2))
    tensor = np.stack([peaks(at) * rng.random(2) @ spectra.T for at in centres])
    return tensor + rng.normal(0, 0.05 * tensor.std(), tensor.shape)


@pytest.mark.parametrize("draw", [with_proportional_noise, with_shifted_peaks])
def test_noise_that_bic_does_not_expect_seldom_raises_the_rank(draw):
    tensors = (draw(np.random.default_rng(seed)) for seed in range(8))
    ranks = [estimate_rank(t, range(1, 6), random_state=0).rank for t in tensors]
    assert ranks.count(2) >= 7 and max(ranks) <= 3


def bursts(seed, rank):
    """Rare events, each of which brings a heavy-tailed number of counts."""
    rng = np.random.default_rng(seed)
    shares = [rng.dirichlet(np.full(n, 0.5), rank).T for n in (50, 40, 15)]
    events = rng.poisson(full((np.full(rank, 1000), shares)))
    return events * np.ceil(rng.lognormal(0, 1.3, events.shape))


@pytest.mark.parametrize(("seed", "store"), [(1, np.asarray), (2, sparse.COO)])
def test_bursts_do_not_hide_the_components_of_counts(seed, store):
    options = {"loss": "poisson", "tol": 1e-5, "random_state": 0}
    found = estimate_rank(store(bursts(seed, 4)), [1, 2, 4, 8], **options)
    assert found.rank == 4 > found.ranks[found.scores["bic"].argmin()]
    assert found.scores["auto"].tolist() == [1, 1, 0, 2]


def test_counts_that_follow_poissons_law_need_no_further_fits():
    found = estimate_rank(COUNTS, [2, 3, 4], loss="poisson", tol=1e-5, random_state=0)
    assert found.rank == 3 and not {"holdout", "halves"} & set(found.scores)


def test_cells_are_held_out_of_stored_data_too():
    tensor = np.random.default_rng(0).normal(2, 1, (8, 9, 10))
    found = estimate_rank(dask.array.from_array(tensor), [1, 2], random_state=0)
    assert found.rank == 1 and "holdout" in found.scores


def test_bursts_are_not_taken_for_components():
    options = {"loss": "poisson", "tol": 1e-5, "random_state": 0}
    assert estimate_rank(bursts(0, 1), [1, 2, 4], **options).rank == 1


def test_shifting_peaks_of_many_counts_are_judged_by_halves():
    clean, _ = mixtures(noise=0, shift=0.2, n_samples=12)
    counts = np.random.default_rng(0).poisson(3000 * clean)
    options = {"loss": "poisson", "tol": 1e-5}
    found = [
        estimate_rank(counts, [2, 3, 4], random_state=s, **options) for s in (0, 1)
    ]
    # A local minimum at rank 4 stops BIC at the cliff, which then needs no halves.
    assert [estimate.rank for estimate in found] == [3, 3]
    for estimate in found:
        assert ("halves" in estimate.scores) == (estimate.scores["bic"].argmin() == 2)


def test_a_faint_component_of_a_large_tensor_counts():
    _, factors = random_cp((70, 60, 50), 2)
    factors = [factor / np.linalg.norm(factor, axis=0) for factor in factors]
    noise = np.random.default_rng(0).standard_normal((70, 60, 50))
    tensor = full((np.array([1000, 55]), factors)) + noise
    found = estimate_rank(tensor, range(1, 4), random_state=0)
    assert found.rank == 2 and "factor of 1.01 there" in found.reason


@pytest.mark.parametrize("options", [{}, {"non_negative": True, "n_init": 2}])
def test_the_rank_and_validate_report_the_same_halves(options):
    tensor, _ = mixtures(noise=0.05, shift=0.5)
    found = estimate_rank(tensor, [2, 3, 4, 5], random_state=3, **options)
    checks = [validate(tensor, r, random_state=3, **options) for r in found.ranks[:3]]
    lowest = [check.halves.min() for check in checks]
    np.testing.assert_allclose(found.scores["halves"][:3], lowest, atol=1e-6)
    assert f"agree to {lowest[1]:.2f}" in found.reason


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_halves_do_not_inherit_components_that_the_data_leaves_open():
    # Two components with one loading in common can be rotated into each other.
    factors = [*FACTORS[:2], FACTORS[2][:, [0, 0, 2]]]
    tensor = full((np.ones(3), factors))
    check = validate(tensor, 3, random_state=0)
    assert np.sum(check.halves < 0.99) == 2


@pytest.mark.parametrize(
    ("falls", "consistency", "halves", "degenerate", "expected"),
    [
        # Consistency collapses early, and the halves carry on.
        ([4, 2, 1.6, 1.4, 1.1, 1.05], [100, 99, 20, 0, 0, 0], [1, 1, 1, 1, 0, 0], 9, 4),
        # A half misses a compound, but the core is consistent at a clear elbow.
        ([2, 2, 9, 1.1, 1.1, 1.1], [100, 99, 99, 0, 0, 0], [1, 0, 0, 0, 0, 0], 9, 3),
        # Consistency stays high one rank too long.
        ([2, 2, 4, 1.1, 1.04, 1.02], [100, 99, 99, 99, 0, 0], [1, 1, 1, 0, 0, 0], 9, 3),
        # Halves agree on a degenerate model.
        ([4, 2, 1.6, 1.4, 1.3, 1.1], [100, 99, 0, 0, 0, 0], [1, 1, 1, 1, 0, 0], 4, 3),
        # No halves agree, so the sharpest consistent elbow has to do.
        ([2, 2, 1.8, 1.4, 1.3, 1.2], [100, 99, 99, 99, 0, 0], [0] * 6, 9, 3),
        # Small components that all samples share, well past a cliff.
        ([2, 4, 1.3, 1.4, 1.2, 1.1], [100, 99, 0, 0, 0, 0], [1, 1, 0, 1, 0, 0], 9, 2),
    ],
)
def test_no_sign_decides_alone(falls, consistency, halves, degenerate, expected):
    ranks = np.arange(1, 7)
    evidence = Evidence(
        ranks,
        {"bic": -ranks},
        np.log(falls),
        np.array(consistency),
        ranks == degenerate,
    )
    best, _ = weigh(evidence, lambda: np.array(halves, float), lambda: None)
    assert ranks[best] == expected


@pytest.mark.parametrize("n_samples", [1, 2])
def test_consistency_does_not_judge_one_or_two_slices(n_samples):
    tensor, options = TENSOR[:n_samples], {"random_state": 0}
    with pytest.warns(UserWarning, match="Core consistency cannot choose"):
        found = estimate_rank(tensor, range(1, 7), method="core_consistency", **options)
    assert found.rank <= 3 and "consistency" not in found.reason
    with pytest.warns(UserWarning, match="says little"):
        core_consistency(found.model, tensor)


@pytest.mark.parametrize("seed", [2, 3])
def test_one_unexpected_count_does_not_decide_the_held_out_rank(seed):
    rng = np.random.default_rng(seed)
    shares = [rng.dirichlet(np.full(n, 0.2), 3).T for n in (40, 30, 12)]
    counts = rng.poisson(full((np.full(3, 400), shares)))
    options = {"method": "holdout", "loss": "poisson", "tol": 1e-5, "random_state": 0}
    assert estimate_rank(counts, range(1, 5), **options).rank == 3


def test_true_components_come_back(backend):
    check = validate(on_backend(TENSOR), 3, random_state=0)
    assert min(*check.starts, *check.halves) > 0.99
    assert str(check).splitlines()[-1] == "Every component comes back."
    assert len(str(check).splitlines()) == 5


@pytest.mark.parametrize("case", CASES)
def test_true_components_come_back_with_any_loss_and_storage(case):
    tensor, options = CASES[case]
    check = validate(tensor, 3, {1: "dct"}, l1_reg=0, random_state=0, **options)
    assert min(*check.starts, *check.halves) > 0.95


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_surplus_component_does_not():
    check = validate(TENSOR, 4, random_state=0)
    assert check.halves.min() < 0.9
    assert "Not found again in both halves" in check.verdict


def test_a_compound_in_one_sample_comes_back_from_starts_but_not_in_halves():
    tensor = TENSOR.copy()
    tensor[5] += 3 * np.outer(peaks([27], width=2), np.arange(9) % 2)
    check = validate(tensor, 4, random_state=0)
    assert check.starts.min() > 0.99
    assert np.sum(check.halves < 0.9) == 1 and check.unusual.tolist() == [5]


def test_the_scores_agree_with_tlviz():
    check = validate(TENSOR, 3, random_state=0)
    cp, outliers = tuple(check.model), tlviz.outliers
    np.testing.assert_allclose(check.leverage, outliers.compute_leverage(cp[1][0]))
    errors = outliers.compute_slabwise_sse(full(cp), TENSOR, normalise=False)
    np.testing.assert_allclose(check.misfit**2 * TENSOR[0].size, errors)
    shares = tlviz.factor_tools.percentage_variation(cp, TENSOR, method="data")
    np.testing.assert_allclose(100 * check.explained, shares)


def test_bad_samples_are_named_by_their_labels():
    tensor = TENSOR.copy()
    tensor[4] += np.random.default_rng(0).normal(0, 0.1, tensor[4].shape)
    tensor[9] = full((np.array([12.0, 0, 0]), [np.ones((1, 3)), *FACTORS[1:]]))[0]
    tensor[11] = np.nan
    names = [f"jar {i}" for i in range(24)]
    labelled = xr.DataArray(tensor, {"jar": names}, ["jar", "t", "x"]).transpose()
    with pytest.warns(UserWarning, match="Nothing determines"):
        check = validate(labelled, 3, mode="jar", random_state=0)
    assert check.unusual.tolist() == [4, 9] and "jar 4, jar 9" in check.verdict
    named = [text.get_text() for text in plot.validation(check).axes[1].texts]
    assert named == ["jar 4", "jar 9"]


def test_too_few_samples_get_words_and_no_number():
    check = validate(TENSOR[:7], 3, random_state=0)
    assert np.isnan(check.halves).all() and "too few samples" in str(check)
    with pytest.raises(ValueError, match="too few samples.*has 7.*at least 8"):
        bootstrap(check.model, TENSOR[:7])


def coverage(seed, atoms=None, **options):
    tensor, truth = mixtures(seed, noise=0.3)
    model = quiet_fit(tensor, 3, atoms, **options)
    bands = bootstrap(model, tensor, n_resamples=40, random_state=0)
    order, shares = np.abs(model.factors[1].T @ truth[1]).argmax(axis=1), []
    for mode, factor in enumerate(truth):
        true = factor[:, order] / np.linalg.norm(factor[:, order], axis=0)
        lower, upper = bands.interval(mode, 0.9)
        shares.append(np.mean((lower <= true) & (true <= upper)))
    return *shares, np.ptp(bands.interval(1), axis=0).mean()


def test_intervals_cover_as_promised_and_atoms_narrow_them():
    *plain, width = np.mean([coverage(seed) for seed in range(6)], axis=0)
    assert min(plain) > 0.85 and max(plain) < 0.95
    smooth = np.mean([coverage(s, {1: "dct"}, l1_reg="cv") for s in range(4)], axis=0)
    assert smooth[1] > 0.8 and smooth[3] < 0.9 * width


def test_resampling_on_every_backend(backend):
    estimator = MDTD(3, random_state=0).fit(on_backend(TENSOR))
    bands = bootstrap(estimator, on_backend(TENSOR), n_resamples=10, random_state=0)
    lower, upper = bands.interval(2, 0.5)
    factor = tl.to_numpy(estimator.decomposition_.factors[2])
    assert (lower < upper).all() and np.abs((lower + upper) / 2 - factor).max() < 0.02


@pytest.mark.parametrize("case", CASES)
def test_resamples_keep_the_loss_and_the_constraints(case):
    tensor, options = CASES[case]
    model = quiet_fit(tensor, 3, **options)
    mask = options.get("mask")
    bands = bootstrap(model, tensor, mask=mask, n_resamples=10, random_state=0)
    for drawn, factor in zip(bands.factors, model.factors, strict=True):
        assert 1e-4 < np.abs(drawn - factor).mean() < 0.02
        assert drawn.min() >= 0 or not model.report.non_negative


def test_usage_tells_real_atoms_from_noise():
    curves = np.cos(np.outer(np.arange(30) + 0.5, [1, 4, 7]) * np.pi / 30)
    tensor = full((np.ones(3), [FACTORS[0], curves, FACTORS[2]]))
    tensor += np.random.default_rng(0).normal(0, 0.1, tensor.shape)
    model = quiet_fit(tensor, 3, {1: "dct"})
    bands = bootstrap(model, tensor, n_resamples=20, random_state=0)
    assert bands.usage[0] is None
    assert sorted(np.nonzero(bands.usage[1] > 0.9)[0]) == [1, 4, 7]


def test_a_component_that_resamples_lose_is_named():
    tensor = np.random.default_rng(0).standard_normal((20, 9, 9))
    with pytest.warns(UserWarning, match="was not found again"):
        bootstrap(quiet_fit(tensor, 2), tensor, n_resamples=20, random_state=0)


def test_bands_are_drawn_over_each_other():
    model = quiet_fit(TENSOR, 3)
    bands = bootstrap(model, TENSOR, n_resamples=10, random_state=0)
    (ax,) = plot.components(model, modes=1, bands=bands, overlay=True).axes
    lower, upper = bands.interval(1)
    heights = [band.get_paths()[0].vertices[:, 1] for band in ax.collections]
    np.testing.assert_allclose([h.max() for h in heights], upper.max(axis=0))
    np.testing.assert_allclose([h.min() for h in heights], lower.min(axis=0))
    with pytest.raises(ValueError, match="this very model"):
        plot.components(quiet_fit(TENSOR, 2), bands=bands)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: bootstrap(model, TENSOR[1:]), "that it was fitted to"),
        (lambda model: bootstrap(model, TENSOR, n_resamples=3), "at least 10"),
        (
            lambda model: bootstrap(model, TENSOR, n_resamples=10).interval(0, 90),
            "level",
        ),
        (lambda model: validate(TENSOR, 3, fixed_modes=0), "fixed_modes"),
        (lambda model: validate(TENSOR, 3, mode=3), "mode 3"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(ValueError, match=message):
        call(quiet_fit(TENSOR, 3))


@pytest.mark.parametrize("fill", [None, 0, np.nan])
@pytest.mark.parametrize("mode", [0, 2])
def test_slices_may_repeat_in_any_storage(mode, fill):
    tensor, rows = np.where(MASK, COUNTS, np.nan), np.array([1, 1, 4, 7, 7, 7])
    given = tensor if fill is None else sparse.COO.from_numpy(tensor, fill_value=fill)
    cells = observations_of(observations_of(open_data(given)).slices(mode, rows))
    expected = tensor.take(rows, mode)
    found = cells.values_at(np.indices(expected.shape).reshape(3, -1))
    np.testing.assert_array_equal(found, expected.ravel())
