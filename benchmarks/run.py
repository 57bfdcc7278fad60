"""Run the benchmarks, and write their tables into doc/benchmarks.rst.

    make benchmark [DATA=folder] [ONLY="dense losses.poisson"]

A comment on that page, such as ``.. benchmark: dense.lab``, names the function whose
table follows it. Each runs in a new process. If its data or its peer is missing, its
table stays as it is.
"""

import importlib
import logging
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from common import Unavailable, in_new_process, text, timed

PAGE = Path(__file__).parents[1] / "doc" / "benchmarks.rst"
# The comment, and the table after it if there is one yet.
SLOT = re.compile(r"^\.\. benchmark: (\S+)\n\n?(?:=(?:.+\n)+\n?)?", re.MULTILINE)


def rows_of(name: str) -> list[list[str]]:
    """Run one benchmark, and show its rows as they come."""
    logging.disable(logging.WARNING)  # pyttb logs every copy that it makes
    module, function = name.split(".")
    benchmark, rows = getattr(importlib.import_module(module), function), []
    with warnings.catch_warnings(action="ignore"):
        for row in benchmark():
            rows.append([text(cell) for cell in row])
            print(" | ".join(rows[-1]), flush=True)
    return rows


def with_table(page: str, name: str, rows: Sequence[Sequence[str]]) -> str:
    """The page with this benchmark's table replaced. Rows may end early."""
    widths = [
        max(len(row[column]) for row in rows if column < len(row))
        for column in range(len(rows[0]))
    ]
    rule = ["=" * width for width in widths]
    lines = [rule, rows[0], rule, *rows[1:], rule]
    table = "".join("  ".join(map(str.ljust, x, widths)).rstrip() + "\n" for x in lines)
    slot = f".. benchmark: {name}\n\n{table}\n"
    page = SLOT.sub(lambda old: slot if old[1] == name else old[0], page)
    return page.rstrip() + "\n"


def main(wanted: Sequence[str]) -> None:
    known = SLOT.findall(PAGE.read_text("utf-8"))
    groups: dict[str, list[str]] = {}
    for name in known:
        for part in (name.split(".")[0], name):
            groups.setdefault(part, []).append(name)
    if unknown := set(wanted) - set(groups):
        sys.exit(f"No benchmark is named {min(unknown)}. Use: {' '.join(groups)}")
    for name in [name for part in wanted for name in groups[part]] or known:
        print(f"\n{name}", flush=True)
        try:
            rows, seconds = timed(in_new_process, rows_of, name)
        except Unavailable as reason:
            print(f"Skipped: {reason}.", flush=True)
        else:
            PAGE.write_text(with_table(PAGE.read_text("utf-8"), name, rows), "utf-8")
            print(f"Written, after {seconds:.0f} s.", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
