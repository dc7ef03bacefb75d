"""A user's project in a folder of its own, driven by its real commands."""

import multiprocessing
import os
import runpy
import shutil
import sys
import tempfile
from pathlib import Path

HEADER = """
import enum, os, uuid
from datetime import datetime
from decimal import Decimal
from typing import Annotated

import sqlalchemy as sa
from fastapi import Depends, FastAPI, Header
from sqlalchemy.dialects.postgresql import JSONB
from sqlmodel import Field, Relationship, SQLModel

from fastapi_maniflex import *

mfx = Maniflex(settings=Settings.from_env())
app = FastAPI()
app.include_router(mfx.router, prefix="/api")
"""


# Each command gets a new process, but the libraries are imported only once.
FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(
    [
        "alembic.config",
        "fastapi.testclient",
        "fastapi_maniflex.cli",
        "fastapi_maniflex.migrations",
        "psycopg",
        "pytest",
    ]
)


def _run_command(folder, environment, output, command):
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    with open(output, "w") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    program, *arguments = command
    if program == "python":
        sys.path.insert(0, str(folder))
        exec(arguments[0], {})
    else:
        sys.argv = list(command)
        runpy.run_path(str(Path(sys.executable).with_name(program)), run_name="__main__")


class Project:
    def __init__(self, folder, url):
        self.folder, self.url = folder, url

    def write(self, source):
        # Edits come faster than the clock that Python checks its cached bytecode against.
        shutil.rmtree(self.folder / "__pycache__", ignore_errors=True)
        (self.folder / "main.py").write_text(HEADER + source)

    def run(self, *command, status=0, **environment):
        with tempfile.NamedTemporaryFile("r") as output:
            arguments = (
                self.folder,
                os.environ | {"DATABASE_URL": self.url} | environment,
                output.name,
                command,
            )
            process = FORKS.Process(target=_run_command, args=arguments)
            process.start()
            process.join()
            text = output.read()
        assert process.exitcode == status, text
        return text

    def revise(self, source):
        """Change the models, autogenerate, and give the revision's text."""
        self.write(source)
        if not (self.folder / "alembic.ini").exists():
            self.run("maniflex", "init", "main:app")
        before = set(self.folder.glob("alembic/versions/*.py"))
        self.run("alembic", "revision", "--autogenerate", "-m", "change")
        (revision,) = set(self.folder.glob("alembic/versions/*.py")) - before
        return revision.read_text()

    def migrate(self, source):
        text = self.revise(source)
        self.run("alembic", "upgrade", "head")
        self.run("alembic", "check")
        return text
