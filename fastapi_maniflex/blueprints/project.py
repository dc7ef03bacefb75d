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
from fastapi_maniflex.blueprints.names import Names
from fastapi_maniflex.blueprints.spec import Blueprint

Action = Literal["create", "overwrite", "keep"]


@dataclass(frozen=True, slots=True)
class File:
    path: Path
    content: bytes
    action: Action


def package_of(folder: Path) -> str:
    """The folder's dotted name from the current one. Empty if it has none, and so is a project's top."""
    whole, here = Path(os.path.abspath(folder)), Path.cwd()
    parts = whole.relative_to(here).parts if whole.is_relative_to(here) else ()
    return (
        ".".join(parts) if all(each.isidentifier() and not keyword.iskeyword(each) for each in parts) else ""
    )


def plan(blueprint: Blueprint, folder: Path) -> list[File]:
    names, is_package = Names(blueprint), bool(package_of(folder))
    files = [
        _file(folder / "models.py", models_module(blueprint, names)),
        _file(folder / "main.py", main_module(blueprint, names, ".models" if is_package else "models")),
    ]
    if is_package:
        # Any will do, so one that is there stays, with whatever it holds.
        marker = folder / "__init__.py"
        files.insert(0, File(marker, b"", "keep" if os.path.lexists(marker) else "create"))
    return files


def _file(path: Path, text: str) -> File:
    content = text.encode()
    try:
        # Git may have changed the line endings.
        is_same = path.read_bytes().replace(b"\r\n", b"\n") == content
    except FileNotFoundError:
        return File(path, content, "overwrite" if path.is_symlink() else "create")
    return File(path, content, "keep" if is_same else "overwrite")


def write(files: list[File], folder: Path) -> None:
    files = [file for file in files if file.action != "keep"]
    if not files:
        return
    with ExitStack() as undo:
        for each in reversed([folder, *folder.parents]):
            if not each.exists():
                each.mkdir()
                undo.callback(each.rmdir)
        with tempfile.TemporaryDirectory(prefix=".maniflex-", dir=folder) as scratch:
            for file in files:
                Path(scratch, file.path.name).write_bytes(file.content)
            _swap_in(files, Path(scratch))
        undo.pop_all()


def _swap_in(files: list[File], scratch: Path) -> None:
    with ExitStack() as undo:
        for file in files:
            if file.action == "overwrite":
                old = file.path.rename(scratch / f"{file.path.name}.old")
                undo.callback(old.replace, file.path)
            (scratch / file.path.name).rename(file.path)
            undo.callback(file.path.unlink)
        undo.pop_all()
