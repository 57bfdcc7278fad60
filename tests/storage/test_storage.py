"""Models come back from files as they were, and damaged files are refused."""

import dataclasses
import datetime
import decimal
import hashlib
import io
import json
import os
import uuid
import zipfile
import zoneinfo
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import tensorly as tl
import xarray as xr
from helpers import on_backend, quiet_fit, to_numpy
from numpy.testing import assert_allclose, assert_array_equal

from tensorly_mdtd import DictionaryCPTensor, FitReport, factor_frame, load, save
from tensorly_mdtd.dictionaries import (
    Dictionary,
    concatenate,
    dct,
    fourier,
    graph_fourier,
    identity,
    ramanujan,
    spline,
    wavelet,
)

REPORT = FitReport(
    "converged", (0.3, 0.1), (4.0, 1 / 3), 1, 1, (0.5, 0.0), (0.0, 1.0), 2.0
)
CLOCK_CHANGE = pd.date_range("2013-11-03", periods=4, freq="h", tz="America/New_York")


def model_on(*dictionaries, dtype=np.float64, **extras):
    """A rank-2 model with half its codes zero. A number stands for a plain mode."""
    rng = np.random.default_rng(0)
    sizes = [getattr(atoms, "n_atoms", atoms) for atoms in dictionaries]
    codes = [rng.normal(size=(n, 2)) * rng.integers(2, size=(n, 2)) for n in sizes]
    return DictionaryCPTensor(
        on_backend(np.array([3.0, 1 / 3], dtype)),
        [on_backend(code.astype(dtype)) for code in codes],
        [None if isinstance(atoms, int) else atoms for atoms in dictionaries],
        **extras,
    )


def assert_same(loaded, model):
    for new, old in zip(
        [loaded.weights, *loaded.codes], [model.weights, *model.codes], strict=True
    ):
        assert_array_equal(to_numpy(new), to_numpy(old), strict=True)
    for new, old in zip(loaded.factors, model.factors, strict=True):
        slack = 20 * np.finfo(to_numpy(old).dtype).eps
        assert_allclose(to_numpy(new), to_numpy(old), atol=slack, rtol=0)
    for new, old in zip(loaded.dictionaries, model.dictionaries, strict=True):
        assert (new is None) == (old is None)
        for name in {field.name for field in dataclasses.fields(Dictionary)} - {
            "recipe"
        }:
            assert_array_equal(getattr(new, name, None), getattr(old, name, None))
    assert loaded.report == model.report


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.npz"


@pytest.fixture
def saved(path):
    save(path, model_on(dct(6, 3), 2))
    return path


def rewrite(path, edit):
    """Change a file's header or arrays, and give it a valid checksum again."""
    with np.load(path) as members:
        arrays = {name: members[name] for name in members if name != "checksum"}
    edit(header := json.loads(arrays["header"].tobytes()), arrays)
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), "u1")
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.str} {array.shape}".encode())
        digest.update(array.tobytes())
    np.savez(path, **arrays, checksum=np.frombuffer(digest.digest(), "u1"))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_files_move_between_backends(backend, dtype, path):
    model = model_on(dct(6, 3), 3, dtype=dtype, report=REPORT)
    save(path, model)
    for target in (backend, "numpy"):
        with tl.backend_context(target):
            loaded = load(path)
            assert_same(loaded, model)
            arrays = [loaded.weights, *loaded.codes, *loaded.factors]
            assert all(map(tl.is_tensor, arrays))


@pytest.mark.parametrize(
    "atoms",
    [
        fourier(64),
        ramanujan(64, 9),
        spline(64, 8),
        wavelet(64),
        identity(64),
        spline(np.arange(64) ** 2, 8),
        concatenate(dct(64, 4), ramanujan(64, 7)),
        dataclasses.replace(dct(64), kind="mine", labels=np.arange(64) / 2),
    ],
    ids=repr,
)
def test_analytic_dictionaries_take_only_their_recipe(atoms, path):
    model = model_on(atoms, 2)
    save(path, model)
    assert_same(load(path), model)
    assert load(path).dictionaries[0].recipe == atoms.recipe
    with np.load(path, allow_pickle=False) as members:
        assert "atoms_0" not in members
        assert members["values_0"].size == np.count_nonzero(model.codes[0])


@pytest.mark.parametrize(
    "change",
    [
        {"matrix": dct(6, 3).matrix + 1e-9},
        {"matrix": dct(7, 3).matrix},
        {"periods": [1, 2, 3]},
        {"recipe": {"builder": "mine", "arguments": {}}},
        {"recipe": {"builder": object()}},
    ],
)
def test_a_recipe_that_misdescribes_its_atoms_is_not_used(change, path):
    model = model_on(dataclasses.replace(dct(6, 3), **change), 2)
    save(path, model)
    assert_same(load(path), model)


def test_a_graph_basis_is_stored_once_as_arrays(path):
    nodes = ["c", "a", "b"]
    atoms = graph_fourier(pd.DataFrame(np.eye(3, k=1) + np.eye(3, k=-1), nodes, nodes))
    model = model_on(atoms, 2, atoms)
    save(path, model)
    assert_same(load(path), model)
    with np.load(path) as members:
        assert [name for name in members if "atoms" in name] == ["atoms_0"]


def objects(*labels):
    return np.fromiter(labels, dtype=object)


@pytest.mark.parametrize(
    "coords",
    [
        np.array(["Zürich", ""]),
        np.array([2**63, 1], np.uint64),
        np.array(["2024-01-01", "2024-01-02"], "M8[s]"),
        np.arange(6.0)[::-2],
        np.array(CLOCK_CHANGE),
        np.array(
            CLOCK_CHANGE.tz_convert(datetime.timezone(datetime.timedelta(hours=2)))
        ),
        np.array(pd.period_range("2024-01", periods=2, freq="W")),
        np.array(pd.interval_range(0.0, 1.0, 2)),
        objects("7", 7, 7.5, True, None, 10**30, b"\x00", "\ud800"),
        objects(("a", (1, 2)), ("tuple",), (), frozenset({1})),
        objects(np.datetime64("2024-01-01"), np.timedelta64(3, "h"), pd.Timedelta(1)),
        objects(
            datetime.date(2024, 1, 1), datetime.time(9), datetime.timedelta(1, 2, 3)
        ),
        objects(decimal.Decimal("1.10"), uuid.UUID(int=1), pd.Timestamp(1)),
        objects(datetime.datetime(2024, 1, 1, tzinfo=zoneinfo.ZoneInfo("Asia/Tokyo"))),
    ],
)
def test_labels_keep_their_values_and_types(coords, path):
    atoms = Dictionary(np.eye(len(coords)), labels=coords)
    save(path, model_on(atoms, 2))
    loaded = load(path).dictionaries[0].labels
    assert loaded.dtype == coords.dtype
    assert list(map(repr, loaded)) == list(map(repr, coords))


def test_modes_keep_their_names_and_their_lack_of_coordinates(path):
    array = xr.DataArray(np.ones((4, 2)), {"time": CLOCK_CHANGE}, ["time", ("a", 1)])
    save(path, quiet_fit(array, 1))
    labels = load(path).labels
    assert (labels.dims, labels.coords[1]) == (array.dims, None)
    assert list(labels.coords[0]) == list(CLOCK_CHANGE)


def test_numpy_scalars_become_plain_numbers(path):
    atoms = Dictionary(np.eye(1), labels=objects((np.int64(1), np.str_("x"))))
    report = FitReport("callback", (np.float32(0.5),), n_ramp=np.int64(1))
    save(path, model_on(atoms, 2, report=report))
    assert load(path).dictionaries[0].labels[0] == (1, "x")
    assert load(path).report == report


def test_an_estimator_is_saved_with_its_rescaled_factors(path):
    model = model_on(dct(6, 3), 2)
    model.factors[0] = model.factors[0] * [-2, 0]
    save(path, SimpleNamespace(decomposition_=model))
    loaded = load(path)
    assert_same(loaded, model)
    assert loaded.weights.flags.writeable


def test_the_name_is_used_as_given(tmp_path):
    save(str(tmp_path / "model"), model_on(2, 2))
    assert os.listdir(tmp_path) == ["model"]
    assert load(tmp_path / "model").rank == 2
    with pytest.raises(FileNotFoundError):
        load(tmp_path / "model.npz")


@pytest.mark.skipif(os.name != "posix", reason="needs links and permission bits")
def test_saving_again_keeps_links_and_permissions(saved):
    saved.chmod(0o600)
    link = saved.with_name("latest.npz")
    link.symlink_to(saved)
    save(link, model_on(4, 5))
    assert load(saved).shape == (4, 5)
    assert saved.stat().st_mode & 0o777 == 0o600


def test_a_failed_save_leaves_the_old_file_whole(saved, monkeypatch):
    def full_disk(file, **members):
        file.write(b"PK")
        raise OSError("No space left on device")

    before = saved.read_bytes()
    with pytest.raises(TypeError, match="without pickle"):
        save(saved, model_on(Dictionary(np.eye(1), labels=objects(len)), 2))
    monkeypatch.setattr(np, "savez_compressed", full_disk)
    with pytest.raises(OSError, match="No space"):
        save(saved, model_on(4, 5))
    assert saved.read_bytes() == before
    assert os.listdir(saved.parent) == [saved.name]


def test_save_refuses_bad_arguments(path):
    model = model_on(2, 2)
    with pytest.raises(TypeError, match="path, the first argument"):
        save(model, path)
    with pytest.raises(TypeError, match="model must be.*not CPTensor"):
        save(path, model.cp_copy())
    with pytest.raises(ValueError, match="unfitted"):
        save(path, SimpleNamespace(fit=None))
    with pytest.raises(FileNotFoundError, match="create its folder"):
        save(path / "model.npz", model)
    with pytest.raises(ValueError, match="is a folder"):
        save(path.parent, model)


def test_truncated_files_are_refused(saved):
    content = saved.read_bytes()
    for length in range(0, len(content), 23):
        saved.write_bytes(content[:length])
        with pytest.raises(ValueError, match="model.npz is damaged"):
            load(saved)


def test_a_changed_byte_is_refused_or_harmless(saved):
    content, model, refused = saved.read_bytes(), load(saved), 0
    for place in range(0, len(content), 11):
        changed = bytearray(content)
        changed[place] ^= 0x55
        saved.write_bytes(changed)
        try:
            loaded = load(saved)
        except ValueError as error:
            assert "is damaged" in str(error)
            refused += 1
        else:
            assert_same(loaded, model)
    assert refused > len(content) / 11 / 2


@pytest.mark.parametrize("method", [12, 14, 93])
def test_another_method_of_compression_is_damage(saved, method):
    content = bytearray(saved.read_bytes())
    content[content.index(b"PK\x01\x02") + 10] = method
    saved.write_bytes(content)
    with pytest.raises(ValueError, match="is damaged"):
        load(saved)


def test_edited_arrays_fail_the_checksum(saved):
    with np.load(saved) as members:
        arrays = dict(members)
    np.savez(saved, **{**arrays, "weights": arrays["weights"] * 2})
    with pytest.raises(ValueError, match="checksum"):
        load(saved)


@pytest.mark.parametrize(
    "members",
    [
        {"data": np.ones(3)},
        {"header": np.array([{"format": "tensorly-mdtd"}])},
        {"header": np.frombuffer(json.dumps({"format": "other"}).encode(), "u1")},
    ],
)
def test_foreign_archives_are_refused(members, path):
    np.savez(path, **members)
    with pytest.raises(ValueError, match="not a model saved by"):
        load(path)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda h, a: h.update(version=99), "version 99.*Upgrade"),
        (lambda h, a: h.pop("modes"), "is damaged"),
        (lambda h, a: a.update(values_0=np.ones(1)), "is damaged"),
        (lambda h, a: h["modes"][0]["dictionary"].update(recipe={}), "not valid"),
        (
            lambda h, a: h["modes"][0]["dictionary"].update(
                recipe=fourier(6, 3).recipe
            ),
            "mode 0.*no longer gives the atoms",
        ),
    ],
)
def test_newer_and_inconsistent_files_are_refused(edit, message, saved):
    rewrite(saved, edit)
    with pytest.raises(ValueError, match=message):
        load(saved)


def test_numbers_that_strict_json_lacks_are_read_untagged_too(path):
    save(path, model_on(2, 2, report=REPORT))
    rewrite(path, lambda h, a: h["report"].update(objective=[np.inf, -np.inf]))
    assert load(path).report.objective == (np.inf, -np.inf)


def test_a_bad_memory_limit_is_not_called_damage(saved, monkeypatch):
    rewrite(saved, lambda h, a: h["modes"][1].update(shape=[10**8, 10**8]))
    monkeypatch.setenv("TENSORLY_MDTD_MEMORY_LIMIT", "plenty")
    with pytest.raises(ValueError, match="^The environment"):
        load(saved)


def test_sizes_are_checked_before_allocating(saved, monkeypatch):
    rewrite(saved, lambda h, a: h["modes"][0].update(shape=[10**12, 10**6]))
    with pytest.raises(MemoryError, match="The model in .* would need"):
        load(saved)

    claim = io.BytesIO()
    description = {"descr": "<f8", "fortran_order": False, "shape": (10**15,)}
    np.lib.format.write_array_header_1_0(claim, description)
    with zipfile.ZipFile(saved, "a") as archive:
        archive.writestr("extra.npy", claim.getvalue())
    with pytest.raises(MemoryError, match="Unable to allocate"):
        load(saved)

    with zipfile.ZipFile(saved, "a") as archive:
        archive.writestr("vast.npy", b"")
        archive.getinfo("vast.npy").file_size = 2**30
    monkeypatch.setenv("TENSORLY_MDTD_MEMORY_LIMIT", "256MiB")
    with pytest.raises(MemoryError, match="Unpacking"):
        load(saved)


def test_every_format_has_a_model_that_a_release_wrote(saved):
    def version_of(path):
        with np.load(path) as members:
            return json.loads(members["header"].tobytes())["version"]

    found = {p.name: version_of(p) for p in Path(__file__).parent.glob("model_v*.npz")}
    assert found == {f"model_v{n}.npz": n for n in range(1, version_of(saved) + 1)}


def test_a_version_1_file_still_loads():
    model = load(Path(__file__).parent / "model_v1.npz")
    assert_array_equal(model.weights, [10, 2])
    assert_array_equal(model.codes[1], [[1, 0], [0, -1], [0, 0], [0, 0]])
    assert_allclose(model.factors[0], [[0.6, 0.8], [0.8, -0.6]])
    assert_allclose(np.abs(model.factors[1]), 0.5)
    assert_allclose(model.to_tensor()[0, :, 1], [-0.8, 0.8, -0.8, 0.8])
    assert_allclose(model.to_tensor()[1, :, 0], 4)
    assert_array_equal(model.dictionaries[0].frequencies, [0, 2])
    assert model.dictionaries[1].recipe["builder"] == "ramanujan"
    assert model.report == REPORT
    assert (model.report.loss, model.report.non_negative) == ("squared", ())
    assert model.labels.dims == ("airport", "time", "gate")
    assert [list(coords) for coords in model.labels.coords] == [
        ["JFK", "LGA"],
        list(CLOCK_CHANGE),
        [("A", 1), ("B", 2)],
    ]


def mixed_atoms():
    """One of every kind of operator, and no recipe."""
    own = Dictionary(scipy.sparse.eye_array(8, 2, k=-3))
    parts = dct(8, 2), fourier(8, 3), wavelet(8, 3, name="haar"), identity(8)
    return concatenate(*parts, own, np.arange(8.0)[:, None])


def test_operators_with_no_recipe_come_back_as_operators(path):
    model = model_on(mixed_atoms(), 2)
    save(path, model)
    assert_same(load(path), model)
    with np.load(path) as members:
        assert "atoms_0" not in members


@pytest.mark.parametrize(
    "edit",
    [
        lambda h, a: a.update(atoms_0_4_indices=np.array([0, 10**6])),
        lambda h, a: a.update(atoms_0_4_data=np.array([1, np.nan])),
        lambda h, a: a.update(atoms_0_5=np.ones((7, 1))),
        lambda h, a: h["modes"][0]["dictionary"]["operator"].update(type="other"),
    ],
)
def test_inconsistent_operators_are_refused(edit, path):
    save(path, model_on(mixed_atoms(), 2))
    rewrite(path, edit)
    with pytest.raises(ValueError, match="is damaged"):
        load(path)


def test_a_version_2_file_still_loads():
    model = load(Path(__file__).parent / "model_v2.npz")
    assert_allclose(model.dictionaries[0], mixed_atoms(), atol=1e-14)
    assert_array_equal(model.codes[0][:, 0], np.arange(19) % 3)
    assert_allclose(model.dictionaries[1], spline([0, 1, 3, 7, 15], 4), atol=1e-14)
    assert_array_equal(model.factors[2], [[0.6], [0.8]])
    assert model.report == dataclasses.replace(
        REPORT, loss="huber", losses=(3.0, 0.25), non_negative=(2,), huber_threshold=0.5
    )


@pytest.mark.parametrize("version", [3, 4, 5])
def test_a_file_of_a_later_version_still_loads(version):
    model = load(Path(__file__).parent / f"model_v{version}.npz")
    assert_array_equal(model.weights, np.float32([10, 2]), strict=True)
    assert_array_equal(model.codes[1], [[1, 0], [0, 0], [0.5, 2]])
    ends, middles = [4.88294, 5.38443, 2.72301], [0.89056, 0.38907, 3.0505]
    assert_allclose(model.to_tensor().T, [ends, middles, middles, ends], atol=1e-5)
    places, cosines = model.dictionaries
    assert (places.kind, places.has_graph) == ("spatial", True)
    assert_allclose(places.points / places.points.max(), [[0, 0], [0.5, 0], [0, 1]])
    assert cosines.recipe == dct(4, 3).recipe
    assert model.report == FitReport(
        "converged",
        errors=(0.3, 0.1),
        objective=(np.inf, 0.5),
        l1_reg=(0.5, 0.0),
        loss="poisson",
        damping=0.25,
        degenerate=(0, 1),
        holdout_error=1.5,
        plain_holdout_error=2.5,
        learned=(1,) if version > 3 else (),
    )
    rows, days = (factor_frame(model, mode).index for mode in (0, "day"))
    assert (rows.names, list(rows)) == (
        ["farm", "plot"],
        [("u", 1), ("u", 2), ("v", 1)],
    )
    assert list(days) == list(pd.date_range("2024-03-30", periods=4, tz="Europe/Oslo"))
