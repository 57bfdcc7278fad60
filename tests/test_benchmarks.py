"""The benchmarks page and the scripts that write its tables."""

import importlib
import re
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "benchmarks"


@pytest.fixture
def run(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    return importlib.import_module("run")


def test_the_page_has_a_place_for_each_benchmark_and_no_other(run):
    defined = {
        f"{script.stem}.{name}"
        for script in FOLDER.glob("*.py")
        for name in re.findall(
            r"def (\w+)\([^()]*\) -> Table:", script.read_text("utf-8")
        )
    }
    assert sorted(run.SLOT.findall(run.PAGE.read_text("utf-8"))) == sorted(defined)


def test_a_table_replaces_its_own_and_leaves_the_rest(run):
    before = ".. benchmark: a.one\n\n==\nold\n==\n\nProse.\n\n.. benchmark: a.two\n"
    rows = [["Name", "N"], ["x", "1,000"], ["longer"]]
    rule = "======  =====\n"
    table = f"{rule}Name    N\n{rule}x       1,000\nlonger\n{rule}"
    once = run.with_table(before, "a.one", rows)
    assert once == f".. benchmark: a.one\n\n{table}\nProse.\n\n.. benchmark: a.two\n"
    assert run.with_table(once, "a.two", rows) == f"{once}\n{table}"


def test_the_device_benchmark_runs_on_the_cpu(run):
    pytest.importorskip("torch")
    heading, row = importlib.import_module("device").fits(
        "cpu", 24, ["pytorch", "cupy"]
    )
    assert len(row) == len(heading)
    assert row[:2] == ("pytorch", "cpu")
    assert row[5] > 0.9  # the atoms bring the model closer to the truth
