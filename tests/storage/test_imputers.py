"""Saved imputers."""

import dataclasses
import json
import re
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import sparse
import tensorly as tl
from series import gaps_in, sensors

from tensorly_mdtd import FitReport, MDTDImputer, load, save
from tensorly_mdtd._io import archive
from tensorly_mdtd._io.imputers import parts

TABLE = sensors(200, 4)
GAPPY = TABLE.mask(gaps_in(TABLE.shape))
OLD, NEW = GAPPY[:150], GAPPY[150:]
QUICK = {"rank": 2, "n_init": 1, "random_state": 0}


@pytest.fixture(scope="module")
def imputer():
    atoms = {1: nx.path_graph(TABLE.columns)}
    return MDTDImputer(atoms, bounds={"s0": (None, 1)}, **QUICK).fit(OLD)


@pytest.fixture
def path(tmp_path, imputer):
    save(tmp_path / "imputer.npz", imputer)
    return tmp_path / "imputer.npz"


def answers(imputer, old, new):
    return [
        imputer.transform(old),
        *imputer.interval(0.8),
        imputer.transform(new),
        *imputer.interval(0.8, tensor=new),
        imputer.models_[0].to_tensor(),
    ]


def test_an_imputer_comes_back_whole_and_can_be_saved_again(imputer, path):
    save(path, load(path))
    loaded = load(path)
    for found, expected in zip(
        answers(loaded, OLD, NEW), answers(imputer, OLD, NEW), strict=True
    ):
        assert type(found) is type(expected)
        np.testing.assert_allclose(found, expected, atol=1e-9)
    pd.testing.assert_frame_equal(loaded.forecast(5), imputer.forecast(5))
    for name in ("settings_", "validation_", "error_", "errors_", "model_settings_"):
        assert getattr(loaded, name) == getattr(imputer, name)
    np.testing.assert_allclose(
        loaded.fit_transform(OLD), imputer.transform(OLD), atol=1e-6
    )


@pytest.mark.parametrize(
    "convert",
    [
        lambda t: t["s0"],
        lambda t: t.to_numpy("float32"),
        lambda t: t.iloc[::-1].tz_localize("UTC"),
        lambda t: sparse.COO.from_numpy(t.where(t.isna() | (t > 3), 0).to_numpy()),
        lambda t: sparse.COO.from_numpy(t.to_numpy(), fill_value=np.nan),
    ],
)
def test_an_imputer_of_any_container_comes_back(convert, tmp_path):
    old, new = convert(OLD), convert(NEW)
    imputer = MDTDImputer(**QUICK).fit(old)
    save(tmp_path / "imputer", imputer)
    pairs = zip(
        answers(load(tmp_path / "imputer"), old, new),
        answers(imputer, old, new),
        strict=True,
    )
    for found, expected in pairs:
        assert (type(found), found.dtype if hasattr(found, "dtype") else 0) == (
            type(expected),
            getattr(expected, "dtype", 0),
        )
        dense = [x.todense() if hasattr(x, "todense") else x for x in (found, expected)]
        np.testing.assert_allclose(*dense, atol=1e-4)


def test_a_constructors_mask_still_tells_the_fitted_tensor(tmp_path):
    values, seen = TABLE.to_numpy(), GAPPY.notna().to_numpy()
    imputer = MDTDImputer(mask=seen, where=np.ones(4), **QUICK).fit(values)
    save(tmp_path / "imputer", imputer)
    filled = load(tmp_path / "imputer").transform(values)
    np.testing.assert_array_equal(filled, imputer.transform(values))
    assert (filled != values).sum() == (~seen).sum()


def test_any_backend_loads_an_imputer(imputer, path, backend):
    loaded = load(path)
    assert tl.is_tensor(loaded.models_[0].weights)
    found = loaded.transform(NEW)
    with tl.backend_context("numpy"):
        np.testing.assert_allclose(found, imputer.transform(NEW), atol=1e-7)


def test_a_file_of_format_2_opens():
    loaded = load(Path(__file__).with_name("imputer_v2.npz"))
    hours = pd.date_range("2024-02-01", periods=48, freq="h")
    wave = np.cos(np.arange(48) * np.pi / 12)
    new = pd.DataFrame({"warmth": 10 + 5 * wave, "damp": 70 - 20 * wave}, hours)
    gappy = new.mask(gaps_in(new.shape) & [True, False])
    np.testing.assert_allclose(loaded.transform(gappy), new, atol=0.3)
    assert loaded.settings_["periods"] == (24,)
    assert loaded.forecast(2).shape == loaded.interval(steps=2)[0].shape == (2, 2)


@pytest.mark.parametrize("share", [0.01, 0.5, 0.999])
def test_a_truncated_or_altered_file_is_refused(path, share):
    content = path.read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match="damaged"):
        load(path)
    path.write_bytes(content)
    members = dict(np.load(path))
    name = sorted(n for n in members if n.startswith("array") and members[n].size)[
        int(share * 20)
    ]
    members[name].view("u1").flat[0] ^= 1
    np.savez(path, **members)
    with pytest.raises(ValueError, match="checksum"):
        load(path)


def test_a_file_can_name_only_known_records(path):
    header, arrays = archive.read_archive(path)
    del arrays["header"]
    header = json.loads(archive.to_json(header).replace('"layout"', '"Popen"'))
    archive.write_archive(path.with_name("odd"), header, arrays)
    with pytest.raises(ValueError, match="damaged.*Popen"):
        load(path.with_name("odd"))


def test_an_interrupted_save_leaves_the_earlier_file(imputer, path, monkeypatch):
    def interrupted(file, **members):
        file.write(b"PK")
        raise KeyboardInterrupt

    content = path.read_bytes()
    monkeypatch.setattr(np, "savez_compressed", interrupted)
    with pytest.raises(KeyboardInterrupt):
        save(path, imputer)
    with pytest.raises(AttributeError, match="not fitted"):
        save(path, MDTDImputer())
    assert path.read_bytes() == content
    assert list(path.parent.iterdir()) == [path]


def test_the_manual_lists_every_type_with_its_keys():
    page = (Path(__file__).parents[2] / "doc" / "saved_files.rst").read_text("utf-8")
    listed = {}
    for row in page.split("Older versions")[0].split("   * - ")[2:]:
        types, keys = (re.findall(r"``(\w+)``", cell) for cell in row.split("\n", 1))
        listed |= dict.fromkeys(types, frozenset(keys))
    written = {name: set(part.fields) for name, part in parts().items()}
    fields = {field.name for field in dataclasses.fields(FitReport)}
    assert written.pop("report") == fields - {"constraints"}  # which are code
    assert listed == written
