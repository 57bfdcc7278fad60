"""Imputers that a release saved open whole, and still serve."""

from pathlib import Path

import numpy as np
import pytest
from released_imputers import answers, cases

from tensorly_mdtd import load, save

CASES = cases()
LATER = "meters by site", "growth and winds"  # than format 2, which lacked the means
# Listed, so that a lost file fails its test.
RELEASED = {
    2: [name for name in CASES if name not in LATER],
    3: [
        "grid",
        "meters by site",
        "places",
        "sparse ratings",
        "units and spikes",
        "unordered rows",
    ],
    4: ["growth and winds", "meters by site", "sparse ratings"],
    5: ["growth and winds", "sparse ratings"],
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("version", "name"), [(v, name) for v, names in RELEASED.items() for name in names]
)
def test_a_file_keeps_what_it_held_and_is_saved_again(version, name, tmp_path):
    stem = Path(__file__).with_name(f"format_{version}") / name.replace(" ", "_")
    save(tmp_path / "again.npz", loaded := load(f"{stem}.npz"))
    with np.load(f"{stem}.answers.npz") as members:
        expected = dict(members)
    keys = expected.pop("keys").tolist()
    for imputer in (loaded, load(tmp_path / "again.npz")):
        found = answers(imputer, CASES[name])
        assert set(found.pop("keys")) >= set(keys) and found.keys() == expected.keys()
        for question in ("fill", "errors", "models"):
            answer = expected[question]
            size = np.abs(answer[np.isfinite(answer)]).max()
            np.testing.assert_allclose(
                found[question], answer, rtol=1e-4, atol=1e-7 * size, err_msg=question
            )
        # These are worked out anew, by today's method.
        for question in {"fill", "new fill", "forecast"} & set(expected):
            ends = question.replace("fill", "interval").replace("cast", "cast interval")
            old, new = (np.diff(a[ends], axis=0) for a in (expected, found))
            assert np.array_equal(np.isfinite(old), np.isfinite(new))
            gaps = np.isfinite(old) & (old > 0)
            assert 0.5 < np.median(new[gaps] / old[gaps]) < 2
            moved = np.abs(found[question] - expected[question])[gaps] / old[gaps]
            assert np.median(moved) < 0.2
