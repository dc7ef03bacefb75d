"""What both versions have: the session, the login, and the app around the item routes."""

import hashlib
import os
import secrets
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from typing import Annotated

from fastapi import APIRouter, Depends, FastAPI, HTTPException
from fastapi.routing import APIRoute
from fastapi.security import OAuth2PasswordBearer, OAuth2PasswordRequestForm
from sqlalchemy import event
from sqlmodel import Session, SQLModel, create_engine, select

from examples.items.models import Message, Problem, Token, User, UserRegister

engine = create_engine(os.environ.get("DATABASE_URL", "sqlite:///items.db"))
if engine.dialect.name == "sqlite":
    event.listen(engine, "connect", lambda connection, _: connection.execute("PRAGMA foreign_keys=ON"))


def get_db() -> Iterator[Session]:
    with Session(engine) as session:
        yield session


SessionDep = Annotated[Session, Depends(get_db)]


def get_current_user(
    session: SessionDep, token: Annotated[str, Depends(OAuth2PasswordBearer("login"))]
) -> User:
    user = session.exec(select(User).where(User.token == token)).first()
    if user is None:
        raise HTTPException(401, "Could not validate credentials", {"WWW-Authenticate": "Bearer"})
    return user


CurrentUser = Annotated[User, Depends(get_current_user)]
accounts = APIRouter(tags=["accounts"])


def hashed(password: str, salt: bytes) -> bytes:
    return hashlib.scrypt(password.encode(), salt=salt, n=2**14, r=8, p=1)


@accounts.post("/signup")
def sign_up(session: SessionDep, form: UserRegister) -> Message:
    if session.exec(select(User).where(User.name == form.name)).first():
        raise HTTPException(400, "This name is taken")
    salt = secrets.token_bytes(16)
    session.add(User(name=form.name, salt=salt, hashed_password=hashed(form.password, salt)))
    session.commit()
    return Message(message="You can log in now")


@accounts.post("/login")
def log_in(session: SessionDep, form: Annotated[OAuth2PasswordRequestForm, Depends()]) -> Token:
    user = session.exec(select(User).where(User.name == form.username)).first()
    if user is None or not secrets.compare_digest(user.hashed_password, hashed(form.password, user.salt)):
        raise HTTPException(400, "Incorrect name or password")
    user.token = token = secrets.token_urlsafe()
    session.commit()
    return Token(access_token=token)


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[None]:
    SQLModel.metadata.create_all(engine)
    yield
    engine.dispose()


def operation_id(route: APIRoute) -> str:
    return f"{route.tags[0]}-{route.name}"


def create_app(items: APIRouter) -> FastAPI:
    app = FastAPI(title="Items", lifespan=lifespan, generate_unique_id_function=operation_id)
    app.include_router(accounts)
    app.include_router(
        items, tags=["items"], responses={status: {"model": Problem} for status in (401, 403, 404)}
    )
    return app
