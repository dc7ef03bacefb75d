"""Apps with `MODELS` models, of which the heroes come last. `STYLE` says how they get their routes."""

import os
import time
from typing import Annotated

from fastapi import APIRouter, Depends, FastAPI
from sqlmodel import Field, Session, SQLModel, select

from benchmarks.contenders.shared import URL, sync_sessions
from benchmarks.contenders.tutorial import found
from benchmarks.models import Hero
from fastapi_maniflex import Maniflex

# Imports are the same for both styles, and are left out of the start-up time.
STARTED = time.perf_counter()
SessionDep = Annotated[Session, Depends(sync_sessions())]


def new_class(name, base, fields, **options):
    annotations = {field: annotation for field, (annotation, _) in fields.items()}
    defaults = {field: default for field, (_, default) in fields.items() if default is not ...}
    return type(base)(
        name, (base,), {"__module__": __name__, "__annotations__": annotations, **defaults}, **options
    )


FIELDS = {"name": (str, ...), "note": (str, ...), "size": (int | None, None)}


def table(number):
    key = {"id": (int | None, Field(default=None, primary_key=True))}
    return new_class(f"Thing{number}", SQLModel, key | FIELDS, table=True)


def by_hand(cls, path):
    create = new_class(f"{cls.__name__}Create", SQLModel, FIELDS)
    update = new_class(
        f"{cls.__name__}Update", SQLModel, {name: (kind | None, None) for name, (kind, _) in FIELDS.items()}
    )
    public = new_class(f"{cls.__name__}Public", create, {"id": (int, ...)})
    router = APIRouter(prefix=path)

    def saved(session, row):
        session.add(row)
        session.commit()
        session.refresh(row)
        return row

    @router.get("", response_model=list[public])
    def read_all(session: SessionDep, offset: int = 0, limit: int = 20):
        return session.exec(select(cls).offset(offset).limit(limit)).all()

    @router.post("", response_model=public)
    def add(body: create, session: SessionDep):
        return saved(session, cls.model_validate(body))

    @router.get("/{key}", response_model=None if cls is Hero else public)
    def read(key: int, session: SessionDep):
        return found(session.get(cls, key))

    @router.patch("/{key}", response_model=public)
    def change(key: int, body: update, session: SessionDep):
        return saved(
            session, found(session.get(cls, key)).sqlmodel_update(body.model_dump(exclude_unset=True))
        )

    @router.delete("/{key}")
    def remove(key: int, session: SessionDep):
        session.delete(found(session.get(cls, key)))
        session.commit()

    return router


classes = [*map(table, range(int(os.environ["MODELS"]) - 1)), Hero]
style, app = os.environ["STYLE"], FastAPI()
if style == "by hand":
    for cls in classes:
        app.include_router(by_hand(cls, "/heroes" if cls is Hero else f"/{cls.__name__}"), prefix="/api")
else:
    mfx = Maniflex(URL)
    resources = [mfx.register(cls) for cls in classes]
    for router in [mfx.router] if style == "one router" else [resource.router for resource in resources]:
        app.include_router(router, prefix="/api")


@app.get("/elapsed")
def elapsed():
    return time.perf_counter() - STARTED
