"""Imputers that a release saved give the answers that they gave there."""

from pathlib import Path

import numpy as np
import pytest
from released_imputers import answers, cases

from tensorly_mdtd import load, save

CASES = cases()
FILES = sorted(Path(__file__).parent.glob("format_*/*.answers.npz"))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("file", FILES, ids=lambda f: f"{f.parent.name}/{f.stem}")
def test_a_file_gives_the_same_answers_and_is_saved_again(file, tmp_path):
    stem = file.with_suffix("").with_suffix("")
    name = stem.name.replace("_", " ")
    save(tmp_path / "again.npz", loaded := load(f"{stem}.npz"))
    with np.load(f"{stem}.answers.npz") as members:
        expected = dict(members)
    keys = expected.pop("keys").tolist()
    for imputer in (loaded, load(tmp_path / "again.npz")):
        found = answers(imputer, CASES[name])
        assert found.pop("keys").tolist() == keys and found.keys() == expected.keys()
        for question, answer in expected.items():
            size = np.abs(answer[np.isfinite(answer)]).max()
            np.testing.assert_allclose(
                found[question], answer, rtol=1e-4, atol=1e-7 * size, err_msg=question
            )
