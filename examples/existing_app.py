"""An app that has its own session, login and routes, and adds generated routers to them.

Run it with `uvicorn examples.existing_app:app`, then sign up at /docs.
"""

import hashlib
import os
import secrets
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from typing import Annotated

from fastapi import Depends, FastAPI, HTTPException
from fastapi.security import HTTPAuthorizationCredentials as Bearer
from fastapi.security import HTTPBasic, HTTPBasicCredentials, HTTPBearer
from sqlalchemy import event
from sqlmodel import Field, Relationship, Session, SQLModel, create_engine, func, select

from fastapi_maniflex import ApiError, Context, Filterable, Maniflex, Operation, Principal, Sortable, as_step

# What the app had before.

engine = create_engine(os.environ.get("DATABASE_URL", "sqlite:///heroes.db"))
if engine.dialect.name == "sqlite":
    event.listen(engine, "connect", lambda connection, _: connection.execute("PRAGMA foreign_keys=ON"))


class User(SQLModel, table=True):
    name: str = Field(primary_key=True)
    salt: bytes
    password_hash: bytes
    token: str | None = Field(default=None, unique=True)


class Team(SQLModel, table=True):
    id: int | None = Field(default=None, primary_key=True)
    name: str = Field(unique=True)
    heroes: list["Hero"] = Relationship(back_populates="team")


class Hero(SQLModel, table=True):
    id: int | None = Field(default=None, primary_key=True)
    name: str = Field(index=True)
    age: int | None = Field(default=None, ge=0)
    team_id: int | None = Field(default=None, foreign_key="team.id")
    team: Team | None = Relationship(back_populates="heroes")


def get_session() -> Iterator[Session]:
    with Session(engine) as session:
        yield session


SessionDep = Annotated[Session, Depends(get_session)]


def get_current_user(session: SessionDep, bearer: Annotated[Bearer, Depends(HTTPBearer())]) -> User:
    user = session.exec(select(User).where(User.token == bearer.credentials)).first()
    if user is None:
        raise HTTPException(401, "unknown token", {"WWW-Authenticate": "Bearer"})
    return user


def hashed(password: str, salt: bytes) -> bytes:
    return hashlib.scrypt(password.encode(), salt=salt, n=2**14, r=8, p=1)


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[None]:
    SQLModel.metadata.create_all(engine)
    yield
    engine.dispose()


app = FastAPI(title="Heroes", lifespan=lifespan)


@app.post("/login")
def login(session: SessionDep, sent: Annotated[HTTPBasicCredentials, Depends(HTTPBasic())]) -> dict[str, str]:
    """A new name signs up."""
    user = session.get(User, sent.username)
    if user is None:
        salt = secrets.token_bytes(16)
        user = User(name=sent.username, salt=salt, password_hash=hashed(sent.password, salt))
    elif not secrets.compare_digest(user.password_hash, hashed(sent.password, user.salt)):
        raise HTTPException(401, "wrong password")
    user.token = token = secrets.token_urlsafe()
    session.add(user)
    session.commit()
    return {"token": token}


@app.get("/stats")
def stats(session: SessionDep) -> dict[str, int]:
    return {"heroes": session.exec(select(func.count()).select_from(Hero)).one()}


# What it adds.


def caller(user: Annotated[User, Depends(get_current_user)]) -> Principal:
    return Principal(user_id=user.name)


mfx = Maniflex(session=get_session, auth=caller)
heroes = mfx.register(Hero, fields={"name": [Filterable, Sortable], "age": [Filterable, Sortable]})
teams = mfx.register(Team, fields={"name": [Filterable]})
app.include_router(mfx.router, prefix="/api")


def retired_names() -> set[str]:
    return {"Captain North"}


async def refuse_retired_names(ctx: Context, retired: Annotated[set[str], Depends(retired_names)]) -> None:
    if ctx.operation in (Operation.CREATE, Operation.UPDATE) and ctx.body.get("name") in retired:
        raise ApiError(422, "RETIRED_NAME", "that name is retired")


# For heroes only. Teams keep their own Service step, and the other five steps still run.
app.dependency_overrides[heroes.steps.service] = as_step(refuse_retired_names)
