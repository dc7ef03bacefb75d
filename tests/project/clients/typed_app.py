"""A small app with `Style(typed=True)`, for tools that read its OpenAPI document."""

import os
from datetime import date
from decimal import Decimal
from enum import StrEnum
from typing import Annotated

from fastapi import FastAPI
from sqlmodel import Field, Relationship, SQLModel

from fastapi_maniflex import Batch, Filterable, Maniflex, Sortable, Style


class Status(StrEnum):
    open = "open"
    done = "done"


class Project(SQLModel, table=True):
    id: int | None = Field(default=None, primary_key=True)
    name: Annotated[str, Filterable, Sortable]


class Task(SQLModel, table=True):
    id: Annotated[int | None, Filterable, Sortable] = Field(default=None, primary_key=True)
    title: Annotated[str, Filterable, Sortable]
    status: Annotated[Status, Filterable] = Status.open
    price: Annotated[Decimal, Filterable] = Field(default=0, max_digits=9, decimal_places=2)
    due: Annotated[date | None, Filterable] = None
    project_id: int | None = Field(default=None, foreign_key="project.id")
    project: Project | None = Relationship()


mfx = Maniflex(os.environ.get("DATABASE_URL", "sqlite://"), auto_migrate=True)
mfx.use(Style(typed=os.environ.get("TYPED") != "no"), Batch())
mfx.register(Project)
app = FastAPI()
app.include_router(mfx.register(Task).router, prefix="/projects/{project_id}")
app.include_router(mfx.router)
