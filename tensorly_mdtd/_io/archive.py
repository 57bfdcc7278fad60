"""The container: a header and named arrays, with a checksum, replaced in one step."""

import contextlib
import hashlib
import io
import json
import math
import os
import shutil
import stat
import time
import uuid
import zipfile
import zoneinfo
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from .._backend.resources import SettingError, check_memory

_TAG = "$float"


def to_json(value: Any) -> str:
    """Write plain values and arrays, tagging the numbers that are not finite."""
    return json.dumps(_tagged(value), allow_nan=False)


def from_json(text: str | bytes) -> Any:
    """Undo ``to_json``."""
    return json.loads(text, object_hook=lambda d: float(d[_TAG]) if _TAG in d else d)


def _tagged(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _tagged(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_tagged(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {_TAG: str(value)}
    return value


# Seconds to wait, in turn, for a virus scanner or a reader to let go of the file.
_PAUSES = (0.01, 0.05, 0.2, 0.75)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a draft to write, which becomes ``path`` unless the block raises."""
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
        _rename(draft, target)
    finally:
        _discard(draft)


def _rename(draft: Path, target: Path) -> None:
    """Windows refuses to replace a file while any program has it open."""
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            return os.replace(draft, target)
        time.sleep(pause)
    try:
        os.replace(draft, target)
    except PermissionError as error:
        raise PermissionError(
            f"Cannot replace {target}, which is left as it was. Close whatever has it "
            "open, such as numpy.load, and check that it is not read-only."
        ) from error


def _discard(draft: Path) -> None:
    # Windows deletes no read-only file. A failure here must not hide the first one.
    with contextlib.suppress(OSError):
        draft.chmod(stat.S_IRUSR | stat.S_IWUSR)
    with contextlib.suppress(OSError):
        draft.unlink()


FORMAT = "tensorly-mdtd"
VERSION = 5

Arrays: TypeAlias = dict[str, np.ndarray]


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report any failure to understand the file as one kind of error."""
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


def write_archive(path: Path, header: dict[str, Any], arrays: Arrays) -> None:
    """Write the header and the arrays, with their checksum, through to the disk."""
    text = to_json({"format": FORMAT, "version": VERSION, **header})
    members: dict[str, Any] = {"header": np.frombuffer(text.encode(), "u1"), **arrays}
    members["checksum"] = _checksum(members)
    with path.open("wb") as file:
        np.savez_compressed(file, **members)
        file.flush()
        os.fsync(file.fileno())


def read_archive(path: Path) -> tuple[dict[str, Any], Arrays]:
    """Return the header and the arrays of an intact file of a known version."""
    with path.open("rb") as file:
        with reading(path):
            archive = zipfile.ZipFile(file)
            check_memory(
                sum(member.file_size for member in archive.infolist()),
                f"Unpacking {path}",
                "Load it on a larger machine, unless the file is damaged.",
            )
            header = from_json(_read_array(archive, "header.npy").tobytes())
            if header["format"] != FORMAT:
                raise ValueError(f"its format is {header['format']!r}")
            newer = header["version"] > VERSION
        if newer:
            raise ValueError(
                f"{path} has format version {header['version']}, but this release "
                f"reads up to version {VERSION}. Upgrade tensorly-mdtd."
            )
        with reading(path):
            arrays = {
                name.removesuffix(".npy"): _read_array(archive, name)
                for name in archive.namelist()
            }
            if not np.array_equal(arrays.pop("checksum"), _checksum(arrays)):
                raise ValueError("its contents do not match their checksum")
    return header, arrays


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Unlike ``numpy.load``, allocate for the bytes present, not the shape claimed."""
    with archive.open(name) as member:
        content = member.read(archive.getinfo(name).file_size)
    stream = io.BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    flat = np.frombuffer(content, dtype, offset=stream.tell())
    return flat.reshape(shape, order="F" if fortran else "C")


def _checksum(arrays: Arrays) -> np.ndarray:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.str} {array.shape}".encode())
        digest.update(np.ascontiguousarray(array).view(np.uint8).data)
    return np.frombuffer(digest.digest(), np.uint8)
