"""Whatever goes wrong in a save, the file that was there still opens."""

import json
import math
import os
import time
import zoneinfo

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import quiet_fit

from tensorly_mdtd import DictionaryCPTensor, FitReport, load, save
from tensorly_mdtd.dictionaries import Dictionary, dct


def model_of(weight=1.0, coords=("x", "y", "z"), **extras):
    named = Dictionary(np.eye(3), labels=np.fromiter(coords, dtype=object))
    codes = [np.eye(2) * [1, 0], np.ones((3, 2)) * [1, 0]]
    return DictionaryCPTensor(
        np.array([weight, 0]), codes, [dct(4, 2), named], **extras
    )


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.npz"


@pytest.fixture
def kept(path):
    """A good file, which must be the folder's only one and unchanged at the end."""
    save(path, model_of())
    before = path.read_bytes()
    yield path
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize(
    "edit",
    [
        lambda m: setattr(m, "weights", np.ones(3)),
        lambda m: setattr(m, "weights", np.ones(1)),
        lambda m: setattr(
            m, "labels", quiet_fit(xr.DataArray(np.ones((4, 3, 2))), 1).labels
        ),
        lambda m: setattr(m, "report", FitReport("converged", non_negative=(7,))),
        lambda m: m.dictionaries.__setitem__(0, dct(5, 2)),
    ],
)
def test_a_model_that_would_not_load_is_not_saved(kept, edit):
    model = model_of(2.0)
    edit(model)
    with pytest.raises(ValueError, match="model was not saved") as refusal:
        save(kept, model)
    assert "damaged" not in str(refusal.value)


def test_a_disk_that_loses_bytes_leaves_the_old_file(kept, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda file: os.ftruncate(file, 100))
    with pytest.raises(ValueError, match="model was not saved"):
        save(kept, model_of(2.0))


@pytest.mark.parametrize("step", ["os.fsync", "shutil.copymode", "os.replace"])
def test_an_interrupted_save_leaves_the_old_file(kept, monkeypatch, step):
    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr(step, interrupt)
    with pytest.raises(KeyboardInterrupt):
        save(kept, model_of(2.0))


def hold_open(monkeypatch, attempts):
    """Refuse the first attempts to replace a file, as Windows does while it is open."""
    replace, refusals = os.replace, iter(range(attempts))

    def guarded(source, target):
        if next(refusals, None) is not None:
            raise PermissionError("Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", guarded)
    monkeypatch.setattr(time, "sleep", lambda seconds: None)


def test_a_file_that_is_open_for_a_moment_is_replaced(path, monkeypatch):
    save(path, model_of())
    hold_open(monkeypatch, 2)
    save(path, model_of(2.0))
    assert load(path).weights[0] == 2


def test_a_file_that_stays_open_is_named(kept, monkeypatch):
    hold_open(monkeypatch, 100)
    with pytest.raises(PermissionError, match="model.npz.*Close whatever has it open"):
        save(kept, model_of(2.0))


def test_numbers_that_are_not_finite_are_saved_in_strict_json(path):
    report = FitReport("converged", (math.nan,), (math.inf, np.float64(-math.inf)))
    coords = ["inf", (math.nan, 1), pd.Interval(0.0, math.inf)]
    save(path, model_of(coords=coords, report=report))
    bare = []
    with np.load(path) as members:
        json.loads(members["header"].tobytes(), parse_constant=bare.append)
    assert not bare
    loaded = load(path)
    assert math.isnan(loaded.report.errors[0])
    assert loaded.report.objective == (math.inf, -math.inf)
    assert repr(list(loaded.dictionaries[1].labels)) == repr(coords)


def test_a_missing_time_zone_is_not_called_damage(path, monkeypatch):
    def unknown(key):
        raise zoneinfo.ZoneInfoNotFoundError(key)

    save(path, model_of(coords=pd.date_range("2024", periods=3, tz="Asia/Tokyo")))
    monkeypatch.setattr(zoneinfo, "ZoneInfo", unknown)
    with pytest.raises(ValueError, match="^[^(]* time zone .*Asia/Tokyo.*tzdata"):
        load(path)
