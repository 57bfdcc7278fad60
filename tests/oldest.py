"""Print pip constraints that hold each requirement at its lower bound."""

import re
import tomllib
from pathlib import Path

PYPROJECT = Path(__file__).parents[1] / "pyproject.toml"


def pins(project):
    """Pin the requirements of a ``[project]`` table, and those of all its extras."""
    groups = [project["dependencies"], *project["optional-dependencies"].values()]
    others = {r for g in groups for r in g if not r.startswith(f"{project['name']}[")}
    return sorted(map(pin, others))


def pin(requirement):
    found = re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)", requirement)
    if found is None:
        raise ValueError(f"{requirement} states no lower bound. Write name>=version.")
    return f"{found[1]}=={found[2]}"


if __name__ == "__main__":
    print(*pins(tomllib.loads(PYPROJECT.read_text("utf-8"))["project"]), sep="\n")
