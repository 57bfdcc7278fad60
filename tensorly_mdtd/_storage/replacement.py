"""Replace a file in one step, so that a failure leaves the old one whole."""

import contextlib
import os
import shutil
import stat
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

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
