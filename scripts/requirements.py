"""Writes the two requirements files that scripts/check-versions installs.

Usage: python scripts/requirements.py lowest|template|newest EXTRA FOLDER

`pins` holds the exact versions that are installed first, and `wanted` holds what the extra needs.
"""

import re
import sys
import tomllib
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
# These extras hold tools for working on the library, which have no floors to test.
TOOLS = {"benchmark", "demo", "dev", "test"}
TEMPLATE = ["alembic==1.18.5", "fastapi==0.141.1", "sqlalchemy==2.0.51", "sqlmodel==0.0.39"]


def extras_in(extra):
    """Return the name of an extra, and the names of all those that it includes."""
    names = {extra}
    for requirement in EXTRAS[extra]:
        if included := re.fullmatch(rf"{PROJECT['name']}\[(.*)\]", requirement):
            names.update(*map(extras_in, included[1].split(",")))
    return names


def requirements_of(extras):
    return {each for extra in extras for each in EXTRAS[extra] if not each.startswith(PROJECT["name"])}


def pin_to_floor(requirement):
    """Turn a floor into a pin. A resolver that is asked for the lowest skips one that it cannot install."""
    if ">=" not in requirement:
        sys.exit(f"{requirement} has no floor")
    return requirement.replace(">=", "==")


def main(versions, extra, folder):
    extras = extras_in(extra)
    pins = []
    if versions == "template":
        pins = TEMPLATE
    elif versions == "lowest":
        # mcp needs pydantic 2.12, which is above the library's floor.
        extras.discard("mcp")
        pins = [pin_to_floor(each) for each in (*PROJECT["dependencies"], *requirements_of(extras - TOOLS))]
        # Only the tests use it, and its latest release needs a FastAPI above the library's floor.
        pins.append("fastapi-pagination==0.15.0")
    if extra == "dev":
        # schemathesis, which only some tests use, needs a newer pytest than the `testing` extra does.
        pins = [pin for pin in pins if not pin.startswith("pytest==")]
    # The tests' async sessions on PostgreSQL use asyncpg.
    wanted = requirements_of(extras) | {"asyncpg"}
    for name, lines in ("pins", pins), ("wanted", wanted):
        Path(folder, name).write_text("".join(f"{line}\n" for line in sorted(lines)))


if __name__ == "__main__":
    main(*sys.argv[1:])
