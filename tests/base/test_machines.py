"""Limits, threads and Numba's cache on machines that are simulated here."""

import functools
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numba
import numpy as np
import psutil
import pytest
from helpers import distance, quiet_fit

from tensorly_mdtd import dictionary_parafac
from tensorly_mdtd._backend import resources as memory
from tensorly_mdtd._backend import resources as threads
from tensorly_mdtd._data import sparse_kernels as kernels
from tensorly_mdtd._data.in_memory import without_zeros
from tensorly_mdtd._data.opening import open_data

GB = 10**9
OVERRIDE = "TENSORLY_MDTD_MEMORY_LIMIT"
V1, V2 = "cgroup cgroup rw,cpu,memory", "cgroup2 cgroup2 rw,nsdelegate"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A machine with 64 GB and 16 cores, and a function that puts us in a group."""
    monkeypatch.delenv(OVERRIDE, raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(
        psutil, "virtual_memory", lambda: SimpleNamespace(total=64 * GB)
    )
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(threads, "_quota", memory.cgroup_cores)
    fresh = functools.cache(memory._system_memory.__wrapped__)
    monkeypatch.setattr(memory, "_system_memory", fresh)

    def join(groups, root, kind, files):
        folder = tmp_path / "control groups"
        spelled = folder.as_posix().replace(" ", r"\040")
        (tmp_path / "cgroup").write_text(groups)
        (tmp_path / "mountinfo").write_text(
            "22 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
            f"30 22 0:26 {root} {spelled} rw,nosuid shared:4 - {kind}\n"
        )
        for name, content in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(f"{content}\n")

    return join


GROUPS = {
    "v2 container": ("0::/", "/", V2, {"memory.max": 2 * GB}, 2),
    "v2 unlimited": ("0::/a", "/", V2, {"a/memory.max": "max"}, 64),
    "v2 limit on a parent": (
        "0::/slurm/job/step",
        "/",
        V2,
        {
            "slurm/memory.max": 9 * GB,
            "slurm/job/memory.max": 3 * GB,
            "slurm/job/step/memory.max": "max",
            "slurm/other/memory.max": GB,
        },
        3,
    ),
    "v2 name with a colon": ("0::/a:b", "/", V2, {"a:b/memory.max": 4 * GB}, 4),
    "v1 nested": (
        "5:pids:/other\n4:cpu,memory:/job\n0::/other",
        "/",
        V1,
        {"job/memory.limit_in_bytes": 5 * GB, "other/memory.limit_in_bytes": GB},
        5,
    ),
    "v1 container": (
        "4:memory:/docker/abc/inner",
        "/docker/abc",
        V1,
        {"memory.limit_in_bytes": 7 * GB, "inner/memory.limit_in_bytes": 6 * GB},
        6,
    ),
    "v1 unlimited": ("4:memory:/", "/", V1, {"memory.limit_in_bytes": 2**63 - 1}, 64),
    "unreadable": ("nonsense\n0::/", "/", V2, {"memory.max": ""}, 64),
}


@pytest.mark.parametrize("case", GROUPS)
def test_the_tightest_group_above_the_process_limits_its_memory(machine, case):
    *layout, expected = GROUPS[case]
    machine(*layout)
    assert memory.machine_memory() == expected * GB


@pytest.mark.parametrize(
    ("groups", "kind", "files", "expected"),
    [
        ("0::/a/b", V2, {"a/cpu.max": "250000 100000", "a/b/cpu.max": "max 1000"}, 3),
        ("0::/", V2, {"cpu.max": "10000 100000"}, 1),
        ("2:cpu:/", V1, {"cpu.cfs_quota_us": 4000, "cpu.cfs_period_us": 1000}, 4),
        ("2:cpu:/", V1, {"cpu.cfs_quota_us": -1, "cpu.cfs_period_us": 1000}, 16),
    ],
)
def test_a_quota_limits_the_threads(machine, groups, kind, files, expected):
    machine(groups, "/", kind, files)
    assert threads.n_threads() == expected


@pytest.mark.parametrize(("cores", "expected"), [(12, 12), (None, 1)])
def test_a_system_with_none_of_linuxs_calls(machine, monkeypatch, cores, expected):
    for name in ("sysconf", "sched_getaffinity"):
        monkeypatch.delattr(os, name, raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: cores)
    assert (memory.machine_memory(), threads.n_threads()) == (64 * GB, expected)


@pytest.mark.parametrize(
    ("value", "expected"),
    [("3", 3), ("4,2", 4), (" 2 , 8", 2), ("99,1", 16), ("0", 1), ("", 16), ("²", 16)],
)
def test_omp_num_threads(machine, monkeypatch, value, expected):
    monkeypatch.setenv("OMP_NUM_THREADS", value)
    assert threads.n_threads() == expected


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ("200GB", 200 * GB),
        ("1.5 GiB", 3 * 2**29),
        ("512m", 512 * 10**6),
        ("4e9", 4 * GB),
        ("1000 B", 1000),
        ("", 64 * GB),
    ],
)
def test_the_user_may_state_the_memory(machine, monkeypatch, value, expected):
    monkeypatch.setenv(OVERRIDE, value)
    assert memory.machine_memory() == expected


@pytest.mark.parametrize("value", ["plenty", "-1", "0GB", "inf", "4 GB each", "1e999"])
def test_a_limit_that_is_no_size_is_refused(monkeypatch, value):
    monkeypatch.setenv(OVERRIDE, value)
    with pytest.raises(ValueError, match=f"{OVERRIDE} must be a positive size"):
        dictionary_parafac(np.ones((2, 2)), 1)


def test_a_fit_keeps_to_the_stated_limit(monkeypatch):
    monkeypatch.setenv(OVERRIDE, "100MB")
    with pytest.raises(MemoryError, match=f"has 0.1 GB.*{OVERRIDE}"):
        dictionary_parafac(np.ones((2000, 2)), 1000)


def test_a_kernel_compiles_with_nowhere_to_cache_it(monkeypatch):
    def double(x):
        return 2 * x

    assert kernels._kernel(double).stats.cache_path is not None
    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])
    kernel = kernels._kernel(double)
    assert (kernel(4), len(kernel.signatures), kernel.stats.cache_path) == (8, 1, None)


INTERPRETED = """
import sys, numpy as np, scipy.sparse, tensorly_mdtd as m
options = dict(loss="poisson", n_iter_max=2, tol=0, init="random", random_state=0)
for path in sys.argv[1:]:
    model = m.dictionary_parafac(scipy.sparse.coo_array(np.load(path)), 9, **options)
    np.save(path, model.to_tensor())
"""


def test_sparse_fits_with_numba_switched_off(tmp_path):
    rng = np.random.default_rng(0)
    tensors = [rng.poisson(2.0, shape) * 1.0 for shape in [(5, 4, 3), (3, 2, 3, 2)]]
    tensors[0][0, 0, 0] = np.nan
    paths = [tmp_path / f"{n}.npy" for n in range(len(tensors))]
    for path, tensor in zip(paths, tensors, strict=True):
        np.save(path, tensor)
    subprocess.run(
        [sys.executable, "-c", INTERPRETED, *paths],
        env={**os.environ, "NUMBA_DISABLE_JIT": "1"},
        cwd=Path(__file__).parents[2],
        check=True,
    )
    for path, tensor in zip(paths, tensors, strict=True):
        dense = quiet_fit(tensor, 9, loss="poisson", n_iter_max=2, tol=0, init="random")
        assert distance(np.load(path), dense) < 1e-6


@pytest.mark.parametrize("fault", ["switched off", "broken"])
def test_dense_counts_stay_dense_without_a_compiler(monkeypatch, fault):
    data = open_data(np.eye(512))
    assert without_zeros(data) is not data
    if fault == "broken":
        monkeypatch.setitem(sys.modules, "numba", None)
    else:
        monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    assert without_zeros(data) is data
