"""Decides which files a blueprint makes, and writes all of them or none."""

import keyword
import os
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from fastapi_maniflex.blueprints.main_module import main_module
from fastapi_maniflex.blueprints.models_module import models_module
from fastapi_maniflex.blueprints.names import PythonNames
from fastapi_maniflex.blueprints.spec import Blueprint

FileAction = Literal["create", "overwrite", "keep"]


@dataclass(frozen=True, slots=True)
class PlannedFile:
    """A file to generate, and what writing it would do to the existing path."""

    path: Path
    content: bytes
    action: FileAction


def package_of(folder: Path) -> str:
    """Return the folder's dotted package name, relative to the working directory.

    The name is empty if the folder cannot be imported from there. It is then treated as a project's root.
    """
    absolute = Path(os.path.abspath(folder))
    parts = absolute.relative_to(Path.cwd()).parts if absolute.is_relative_to(Path.cwd()) else ()
    is_importable = all(part.isidentifier() and not keyword.iskeyword(part) for part in parts)
    return ".".join(parts) if is_importable else ""


def plan(blueprint: Blueprint, folder: Path) -> list[PlannedFile]:
    """Generate the source of each file, without writing anything."""
    names = PythonNames(blueprint)
    is_package = bool(package_of(folder))
    files = [
        plan_file(folder / "models.py", models_module(blueprint, names)),
        plan_file(folder / "main.py", main_module(blueprint, names, ".models" if is_package else "models")),
    ]
    if is_package:
        # Any `__init__.py` makes a package, so an existing one is kept whatever it contains.
        marker = folder / "__init__.py"
        files.insert(0, PlannedFile(marker, b"", "keep" if os.path.lexists(marker) else "create"))
    return files


def plan_file(path: Path, text: str) -> PlannedFile:
    """Compare `text` with what is at `path`, to decide whether to create, overwrite or keep the file."""
    content = text.encode()
    try:
        # Git may have changed the line endings.
        is_same = path.read_bytes().replace(b"\r\n", b"\n") == content
    except FileNotFoundError:
        return PlannedFile(path, content, "overwrite" if path.is_symlink() else "create")
    return PlannedFile(path, content, "keep" if is_same else "overwrite")


def write(files: list[PlannedFile], folder: Path) -> None:
    """Write the files that changed. On failure, restore the old files and remove any new folders."""
    files = [file for file in files if file.action != "keep"]
    if not files:
        return
    with ExitStack() as undo:
        for directory in reversed([folder, *folder.parents]):
            if not directory.exists():
                directory.mkdir()
                undo.callback(directory.rmdir)
        with tempfile.TemporaryDirectory(prefix=".maniflex-", dir=folder) as scratch:
            for file in files:
                Path(scratch, file.path.name).write_bytes(file.content)
            _move_into_place(files, Path(scratch))
        undo.pop_all()


def _move_into_place(files: list[PlannedFile], scratch: Path) -> None:
    """Move the files from `scratch` into place, and undo every move if one fails."""
    with ExitStack() as undo:
        for file in files:
            if file.action == "overwrite":
                old = file.path.rename(scratch / f"{file.path.name}.old")
                undo.callback(old.replace, file.path)
            (scratch / file.path.name).rename(file.path)
            undo.callback(file.path.unlink)
        undo.pop_all()
