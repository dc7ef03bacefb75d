"""A user's project in a folder of its own, driven by its real commands."""

import os
import shutil
import subprocess
import sys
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


class Project:
    def __init__(self, folder, url):
        self.folder, self.url = folder, url

    def write(self, source):
        # Edits come faster than the clock that Python checks its cached bytecode against.
        shutil.rmtree(self.folder / "__pycache__", ignore_errors=True)
        (self.folder / "main.py").write_text(HEADER + source)

    def run(self, *command, status=0, **environment):
        program = Path(sys.executable).with_name(command[0])
        environment = os.environ | {"DATABASE_URL": self.url} | environment
        done = subprocess.run(
            [program, *command[1:]], cwd=self.folder, env=environment, capture_output=True, text=True
        )
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout + done.stderr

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
