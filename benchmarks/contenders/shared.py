"""What the contenders have in common, so that none gains from it."""

import os
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Annotated, Any

from fastapi import Depends, HTTPException
from fastapi.security import OAuth2PasswordBearer
from jose import JWTError, jwt
from sqlalchemy import event, make_url
from sqlalchemy.ext.asyncio import AsyncSession, async_sessionmaker, create_async_engine
from sqlmodel import Session, create_engine

from benchmarks.models import SECRET

URL = os.environ["DATABASE_URL"]
IS_SQLITE = URL.startswith("sqlite")


def _enforce_foreign_keys(connection: Any, _: object) -> None:
    cursor = connection.cursor()
    cursor.execute("PRAGMA foreign_keys=ON")
    cursor.close()


def sync_sessions() -> Callable[[], Iterator[Session]]:
    if IS_SQLITE:
        engine = create_engine(URL, connect_args={"check_same_thread": False})
        event.listen(engine, "connect", _enforce_foreign_keys)
    else:
        engine = create_engine(make_url(URL).set(drivername="postgresql+psycopg"), pool_size=10)

    def get_session() -> Iterator[Session]:
        with Session(engine) as session:
            yield session

    return get_session


def async_sessions() -> Callable[[], AsyncIterator[AsyncSession]]:
    driver = "sqlite+aiosqlite" if IS_SQLITE else "postgresql+asyncpg"
    engine = create_async_engine(make_url(URL).set(drivername=driver), pool_size=10)
    if IS_SQLITE:
        event.listen(engine.sync_engine, "connect", _enforce_foreign_keys)
    sessions = async_sessionmaker(engine, expire_on_commit=False)

    async def get_session() -> AsyncIterator[AsyncSession]:
        async with sessions() as session:
            yield session

    return get_session


async def current_org(token: Annotated[str, Depends(OAuth2PasswordBearer("token"))]) -> str:
    try:
        return jwt.decode(token, SECRET, algorithms=["HS256"])["tenant_id"]
    except JWTError:
        raise HTTPException(401) from None
