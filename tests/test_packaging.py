"""What a user gets from a wheel or a git URL, outside the checkout."""

import os
import re
import shutil
import subprocess
import sys
import tarfile
import textwrap
import tomllib
import venv
import zipfile
from pathlib import Path

import oldest
import pytest

ROOT = Path(__file__).parents[1]
# The top-level module of each optional package.
OPTIONAL = {
    "cftime",
    "dask",
    "distributed",
    "h5py",
    "jax",
    "llvmlite",
    "matplotlib",
    "narwhals",
    "netCDF4",
    "networkx",
    "numba",
    "pandas",
    "polars",
    "pyarrow",
    "pywt",
    "sklearn",
    "sparse",
    "tlviz",
    "torch",
    "xarray",
    "zarr",
}
NEEDS_EXTRA = {
    "plot": "mdtd.plot.atoms(mdtd.dictionaries.dct(8))",
    "wavelets": "mdtd.dictionaries.wavelet(8)",
    "datasets": "mdtd.datasets.load_weather()",
    "labels": "mdtd.tensor_from_table(None, ['shop'])",
}


def run(*command, cwd, check=True):
    """Run a command, free of settings that would point it at this checkout."""
    leaks = ("PYTHONPATH", "TENSORLY_", "GIT_", "COV_CORE_", "COVERAGE_")
    env = {name: x for name, x in os.environ.items() if not name.startswith(leaks)}
    # Or each run would compile SciPy and pandas again.
    env.pop("PYTHONDONTWRITEBYTECODE", None)
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True)
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.fixture
def source(tmp_path):
    """A copy of the working tree's files that git does not ignore."""
    listing = run("git", "ls-files", "-z", "-co", "--exclude-standard", cwd=ROOT).stdout
    for name in listing.split("\0"):
        if (ROOT / name).is_file():
            (tmp_path / "source" / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, tmp_path / "source" / name)
    return tmp_path / "source"


def install(requirement, folder):
    """Install into the folder's own environment, and return its Python."""
    venv.create(folder / "env")
    python = folder / "env" / ("Scripts" if os.name == "nt" else "bin") / "python"
    pip = sys.executable, "-m", "pip", "--python", python
    run(*pip, "install", "--quiet", "--no-compile", requirement, cwd=folder)
    return python


def check_readme_examples(python, folder):
    readme = (ROOT / "README.rst").read_text("utf-8")
    blocks = re.findall(r"code-block:: python\n((?:\n| .*\n)+)", readme)
    blocks = [block for block in blocks if "import torch" not in block]  # an extra
    checks = """
        import sys, tensorly_mdtd
        assert tensorly_mdtd.__file__.startswith(sys.prefix)
        misses = (filled - load_weather()[table.columns])[table.isna()]
        assert misses["temp", "JFK"].abs().mean() < 2
    """
    script = "".join(map(textwrap.dedent, [*blocks, checks]))
    assert "period 7 (" in run(python, "-c", script, cwd=folder).stdout


def check_bare_fill(python, folder):
    script = """
        import numpy as np, tensorly_mdtd as mdtd
        table = np.outer(np.arange(1.0, 41), [1, 2, 3, 4])
        table[9, 1] = np.nan
        print(round(mdtd.impute(table, random_state=0)[9, 1]))
    """
    assert run(python, "-c", textwrap.dedent(script), cwd=folder).stdout.strip() == "20"


def check_missing_extras(python, folder):
    for extra, call in NEEDS_EXTRA.items():
        script = f"import tensorly_mdtd as mdtd; {call}"
        lines = run(python, "-c", script, cwd=folder, check=False).stderr.splitlines()
        assert lines[-1].startswith("ImportError")
        assert f'pip install ".[{extra}]"' in lines[-1]


def test_wheel(source, tmp_path):
    run(sys.executable, "-m", "build", "--outdir", tmp_path, source, cwd=tmp_path)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        shipped = {name for name in archive.namelist() if ".dist-info/" not in name}
    modules = (source / "tensorly_mdtd").rglob("*.py")
    expected = {module.relative_to(source).as_posix() for module in modules}
    assert shipped == {*expected, "tensorly_mdtd/py.typed"}

    with tarfile.open(*tmp_path.glob("*.tar.gz")) as archive:
        sources = {name.partition("/")[2] for name in archive.getnames()}
    tests = (file for file in (source / "tests").rglob("*") if file.is_file())
    assert sources >= {file.relative_to(source).as_posix() for file in tests}

    python = install(wheel, tmp_path)
    check_bare_fill(python, tmp_path)
    run(python, "-c", "import numba", cwd=tmp_path)  # the tuned path needs no extra
    check_missing_extras(python, tmp_path)
    check_readme_examples(install(f"{wheel}[datasets]", tmp_path), tmp_path)


def test_git_url(source, tmp_path):
    settings = "user.name=test", "user.email=test@example.org", "commit.gpgsign=false"
    git = ["git", *(word for setting in settings for word in ("-c", setting))]
    for command in (["init"], ["add", "."], ["commit", "-m", "Snapshot"]):
        run(*git, *command, cwd=source)
    # Older releases of pip take extras only before a URL that has a host.
    url = source.as_uri().replace("file://", "git+file://localhost")
    python = install(f"tensorly-mdtd[datasets] @ {url}", tmp_path)
    check_readme_examples(python, tmp_path)


def test_import_loads_no_optional_package():
    script = "import sys; from tensorly_mdtd import *; print(*sys.modules)"
    loaded = set(run(sys.executable, "-c", script, cwd=ROOT).stdout.split())
    assert "tensorly_mdtd.plot" in loaded
    assert not loaded & OPTIONAL


def test_each_package_has_one_lower_bound():
    pins = oldest.pins(tomllib.loads(oldest.PYPROJECT.read_text("utf-8"))["project"])
    names = [pin.partition("==")[0] for pin in pins]
    assert len(names) == len(set(names))
    assert {"numpy", "dask", "torch", "tensorly-viz"} <= set(names)
    assert oldest.pin("dask[array]>=2024.8,<3000") == "dask==2024.8"
    with pytest.raises(ValueError, match="no lower bound"):
        oldest.pin("dask[array]")
