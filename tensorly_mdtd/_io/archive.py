"""An ``.npz`` archive of a JSON header and arrays, with a checksum."""

import contextlib
import hashlib
import json
import os
import shutil
import stat
import time
import uuid
import zoneinfo
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from .._backend.resources import SettingError, check_memory

FORMAT = "tensorly-mdtd"
VERSION = 5
# Strict JSON has no infinity or NaN, so they are written as {"$float": "inf"}.
_TAG = "$float"
# Windows refuses to replace a file while any program has it open. These are the
# seconds to wait, in turn, for a virus scanner or a reader to let go of it.
_PAUSES = (0, 0.01, 0.05, 0.2, 0.75)

Arrays: TypeAlias = dict[str, np.ndarray]


def to_json(value: Any) -> str:
    """Write plain values and arrays, tagging the numbers that are not finite."""
    lax = json.dumps(value, default=lambda array: array.tolist())
    return json.dumps(json.loads(lax, parse_constant=lambda c: {_TAG: str(float(c))}))


def from_json(text: str | bytes) -> Any:
    """Undo ``to_json``."""
    return json.loads(text, object_hook=lambda d: float(d[_TAG]) if _TAG in d else d)


def write_archive(path: Path, header: dict[str, Any], arrays: Arrays) -> None:
    """Write the header and the arrays, with their checksum, through to the disk."""
    text = to_json({"format": FORMAT, "version": VERSION, **header})
    members: dict[str, Any] = {"header": np.frombuffer(text.encode(), "u1"), **arrays}
    with path.open("wb") as file:
        np.savez_compressed(file, **members, checksum=_checksum(members))
        file.flush()
        os.fsync(file.fileno())


def read_archive(path: Path) -> tuple[dict[str, Any], Arrays]:
    """Return the header and the arrays of an intact file of a known version."""
    with path.open("rb") as file, report_damage(path):
        archive: Any = np.lib.npyio.NpzFile(file, allow_pickle=False)
        check_memory(
            sum(member.file_size for member in archive.zip.infolist()),
            f"Unpacking {path}",
            "Load it on a larger machine, unless the file is damaged.",
        )
        header = from_json(archive["header"].tobytes())
        if header["format"] != FORMAT:
            raise ValueError(f"its format is {header['format']!r}")
        if header["version"] > VERSION:
            raise SettingError(
                f"{path} has format version {header['version']}, but this release "
                f"reads up to version {VERSION}. Upgrade tensorly-mdtd."
            )
        arrays = dict(archive)
        if not np.array_equal(arrays.pop("checksum"), _checksum(arrays)):
            raise ValueError("its contents do not match their checksum")
    return header, arrays


def _checksum(arrays: Arrays) -> np.ndarray:
    """SHA-256 of each array's name, dtype, shape and bytes."""
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.str} {array.shape}".encode())
        digest.update(np.ascontiguousarray(array).view(np.uint8).data)
    return np.frombuffer(digest.digest(), np.uint8)


@contextlib.contextmanager
def report_damage(path: Path) -> Iterator[None]:
    """Turn any failure to parse the file into one kind of error."""
    try:
        yield
    except (ImportError, MemoryError, SettingError, Warning):
        raise
    except zoneinfo.ZoneInfoNotFoundError as error:
        # Windows has no database of time zones.
        raise ValueError(
            f"{path} has labels in a time zone that this machine does not know "
            f"({error}). Install or upgrade the package tzdata."
        ) from error
    except Exception as error:  # each decompressor and parser has its own
        raise ValueError(
            f"{path} is damaged, or is not a model saved by tensorly_mdtd.save "
            f"({type(error).__name__}: {error}). Restore it, or save the model again."
        ) from error


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a temporary file to write, which becomes ``path`` unless that raises."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: create its folder first.")
    if target.exists() and not target.is_file():
        raise ValueError(f"path must name a file, but {path} is a folder or a device.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        yield draft
        if target.exists():
            shutil.copymode(target, draft)
        for pause in _PAUSES:
            time.sleep(pause)
            with contextlib.suppress(PermissionError):
                return os.replace(draft, target)
        raise PermissionError(
            f"Cannot replace {target}, which is left as it was. Close whatever has it "
            "open, such as numpy.load, and check that it is not read-only."
        )
    finally:
        # Windows deletes no read-only file. A failure here must not hide the first.
        with contextlib.suppress(OSError):
            draft.chmod(stat.S_IRUSR | stat.S_IWUSR)
        with contextlib.suppress(OSError):
            draft.unlink()
