"""Limits on memory and threads, on machines that are simulated here."""

import os
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from tensorly_mdtd import dictionary_parafac
from tensorly_mdtd._backend.resources import (
    cpu_quota,
    machine_memory,
    n_threads,
    system_memory,
)

GB = 10**9
OVERRIDE = "TENSORLY_MDTD_MEMORY_LIMIT"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A machine with 64 GB, and a function that gives it control groups."""
    memory = SimpleNamespace(total=64 * GB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)

    def write(groups, files):
        files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
        for name, text in {"proc/self/cgroup": groups, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        return tmp_path

    return write


V1_LIMIT = "memory.limit_in_bytes"
GROUPS = {
    "v2 container": ("0::/", {"memory.max": 2 * GB}, 2),
    "v2 unlimited": ("0::/a", {"a/memory.max": "max"}, 64),
    "v2 limit on a parent": (
        "0::/slurm/job/step",
        {
            "slurm/memory.max": 9 * GB,
            "slurm/job/memory.max": 3 * GB,
            "slurm/job/step/memory.max": "max",
            "slurm/other/memory.max": GB,
        },
        3,
    ),
    "v2 name with a colon": ("0::/a:b", {"a:b/memory.max": 4 * GB}, 4),
    "v1 nested": (
        "5:pids:/other\n4:cpu,memory:/job\n0::/other",
        {f"memory/job/{V1_LIMIT}": 5 * GB, f"memory/other/{V1_LIMIT}": GB},
        5,
    ),
    "v1 container": ("4:memory:/docker/abc", {f"memory/{V1_LIMIT}": 7 * GB}, 7),
    "v1 group in a container": (
        "4:memory:/docker/abc/inner",
        {f"memory/{V1_LIMIT}": 7 * GB, f"memory/inner/{V1_LIMIT}": 6 * GB},
        6,
    ),
    "v1 unlimited": ("4:memory:/", {f"memory/{V1_LIMIT}": 2**63 - 1}, 64),
    "unreadable": ("nonsense\n0::/", {"memory.max": ""}, 64),
}


@pytest.mark.parametrize("case", GROUPS)
def test_the_tightest_group_above_the_process_limits_its_memory(machine, case):
    groups, files, expected = GROUPS[case]
    assert system_memory(machine(groups, files)) == expected * GB


V1_PERIOD = {"cpu/cpu.cfs_period_us": 1000}


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/a/b", {"a/cpu.max": "250000 100000", "a/b/cpu.max": "max 1000"}, 2.5),
        ("0::/", {"cpu.max": "10000 100000"}, 0.1),
        ("2:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": 4000, **V1_PERIOD}, 4),
        ("2:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": -1, **V1_PERIOD}, np.inf),
    ],
)
def test_the_tightest_group_sets_the_cpu_quota(machine, groups, files, expected):
    assert cpu_quota(machine(groups, files)) == expected


@pytest.mark.parametrize(("cores", "expected"), [(12, 12), (None, 1)])
def test_a_system_with_none_of_linuxs_calls(
    machine, tmp_path, monkeypatch, cores, expected
):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    for name in ("sysconf", "sched_getaffinity"):
        monkeypatch.delattr(os, name, raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: cores)
    assert (system_memory(tmp_path), cpu_quota(tmp_path)) == (64 * GB, np.inf)
    assert n_threads() == np.ceil(min(expected, cpu_quota()))


@pytest.mark.parametrize(
    ("value", "expected"),
    [("3", 3), ("4,2", 4), (" 2 , 8", 2), ("99,1", 16), ("0", 1), ("", 16), ("²", 16)],
)
def test_omp_num_threads_limits_the_threads(monkeypatch, value, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", value)
    assert n_threads() == np.ceil(min(expected, cpu_quota()))


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ("200GB", 200 * GB),
        ("1.5 GiB", 3 * 2**29),
        ("512m", 512 * 10**6),
        ("4e9", 4 * GB),
        ("1000 B", 1000),
        ("", system_memory()),
    ],
    ids=range(6),
)
def test_the_user_may_state_the_memory(monkeypatch, value, expected):
    monkeypatch.setenv(OVERRIDE, value)
    assert machine_memory() == expected


@pytest.mark.parametrize("value", ["plenty", "-1", "0GB", "inf", "4 GB each", "1e999"])
def test_a_limit_that_is_no_size_is_refused(monkeypatch, value):
    monkeypatch.setenv(OVERRIDE, value)
    with pytest.raises(ValueError, match=f"{OVERRIDE} must be a positive size"):
        dictionary_parafac(np.ones((2, 2)), 1)


def test_a_fit_keeps_to_the_stated_limit(monkeypatch):
    monkeypatch.setenv(OVERRIDE, "100MB")
    with pytest.raises(MemoryError, match=f"has 0.1 GB.*{OVERRIDE}"):
        dictionary_parafac(np.ones((2000, 2)), 1000)
