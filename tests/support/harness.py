"""Builds apps for the tests the way a user would."""

import socket
import threading
import time
from contextlib import ExitStack, contextmanager
from typing import Annotated

import uvicorn
from fastapi import FastAPI, Header
from fastapi.testclient import TestClient
from sqlalchemy import AsyncAdaptedQueuePool, Engine, create_engine, event, make_url, text
from sqlalchemy.ext.asyncio import create_async_engine
from sqlalchemy.orm import registry
from sqlmodel import Session, SQLModel
from sqlmodel.ext.asyncio.session import AsyncSession

from fastapi_maniflex import Maniflex, Principal
from fastapi_maniflex.db.sql.mysql_ddl import use_portable_ddl


def by_headers(
    x_user: Annotated[str, Header()] = "ann",
    x_org: Annotated[str, Header()] = "a",
    x_role: Annotated[str, Header()] = "staff",
):
    """A login for tests that are not about logins."""
    return Principal(user_id=x_user, tenant_id=x_org, roles=[x_role])


def new_base():
    """A base class with metadata of its own, so that test modules can reuse class names."""

    class Base(SQLModel, registry=registry()):
        pass

    return Base


def _enforce_foreign_keys(connection, _):
    cursor = connection.cursor()
    cursor.execute("PRAGMA foreign_keys=ON")
    cursor.execute("PRAGMA journal_mode=WAL")
    cursor.close()


def _ignore(*arguments, **options):
    pass


def _keep_keys_of_zero(connection, _):
    connection.cursor().execute("SET sql_mode = CONCAT(@@sql_mode, ',NO_AUTO_VALUE_ON_ZERO')")


class Site(ExitStack):
    def __init__(self, url, mode, pool_size=5, **options):
        super().__init__()
        self.url, self.mode, self.options = url, mode, options
        if mode == "observed":
            # With a listener on each, no statement skips SQLAlchemy and no write skips the ORM.
            self.mode = "owned"
            for target, name in (Engine, "after_cursor_execute"), (Session, "before_flush"):
                event.listen(target, name, _ignore)
                self.callback(event.remove, target, name, _ignore)
        self.is_sqlite = url.startswith("sqlite")
        self.is_mysql = url.startswith("mysql")
        self.engine = self._engine(create_engine, "sqlite", "postgresql+psycopg")
        self.callback(self.engine.dispose)
        pool = {"pool_size": pool_size, "max_overflow": 0}
        if mode in ("sync", "engine"):
            self.app_engine = self._engine(create_engine, "sqlite", "postgresql+psycopg", **pool)
            self.callback(self.app_engine.dispose)

            def get_session():
                with Session(self.app_engine) as session:
                    yield session

            self.get_session = get_session
        elif mode == "async":
            # Early releases of SQLAlchemy 2.0 give aiosqlite no pool unless they are asked to.
            pool["poolclass"] = AsyncAdaptedQueuePool
            self.app_engine = self._engine(
                create_async_engine, "sqlite+aiosqlite", "postgresql+asyncpg", **pool
            )

            async def get_session():
                async with AsyncSession(self.app_engine) as session:
                    yield session

            self.get_session = get_session

    def _engine(self, create, sqlite_driver, postgres_driver, **options):
        url = make_url(self.url).set(drivername=sqlite_driver if self.is_sqlite else postgres_driver)
        if self.is_mysql:
            url = url.set(drivername="mysql+pymysql" if create is create_engine else "mysql+aiomysql")
            options["isolation_level"] = "READ COMMITTED"
        engine = create(url, **options)
        if self.is_mysql:
            use_portable_ddl(engine.dialect)
            event.listen(getattr(engine, "sync_engine", engine), "connect", _keep_keys_of_zero)
        if self.is_sqlite:
            event.listen(getattr(engine, "sync_engine", engine), "connect", _enforce_foreign_keys)
        return engine

    def maniflex(self, *models, **options):
        if self.mode == "owned":
            mfx = Maniflex(self.url, auto_migrate=True, **self.options | options)
        elif self.mode == "engine":
            mfx = Maniflex(self.app_engine, auto_migrate=True, **options)
        else:
            mfx = Maniflex(self.app_engine, session=self.get_session, auto_migrate=True, **options)
        for model in models:
            mfx.register(model)
        return mfx

    def app(self, mfx=None, **options):
        app = FastAPI(**options)
        if self.mode == "async":
            # Its connections belong to the app's event loop, and must be closed there.
            app.router.add_event_handler("shutdown", self.app_engine.dispose)
        if mfx is not None:
            app.include_router(mfx.router)
        return app

    def serve(self, target):
        app = self.app(target) if isinstance(target, Maniflex) else target
        return self.enter_context(TestClient(app))

    def add(self, *instances):
        with Session(self.engine, expire_on_commit=False) as session:
            for instance in instances:
                session.add(instance)
                session.flush()
            session.commit()

    def sql(self, statement, **parameters):
        statement = statement.replace('"', "`") if self.is_mysql else statement
        with self.engine.begin() as connection:
            result = connection.execute(text(statement), parameters)
            return [tuple(row) for row in result] if result.returns_rows else None

    def count(self, table):
        return self.sql(f'SELECT count(*) FROM "{table}"')[0][0]


@contextmanager
def recorded_statements():
    statements = []

    def record(connection, cursor, statement, *_):
        if not statement.startswith(("BEGIN", "PRAGMA")):
            statements.append(statement)

    event.listen(Engine, "before_cursor_execute", record)
    try:
        yield statements
    finally:
        event.remove(Engine, "before_cursor_execute", record)


@contextmanager
def running(app, ws="none"):
    """Serve an app with uvicorn on loopback, and give its address."""
    with socket.create_server(("127.0.0.1", 0), backlog=1024) as listener:
        server = uvicorn.Server(uvicorn.Config(app, log_config=None, ws=ws))
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            while not server.started:
                assert thread.is_alive(), "the server did not start"
                time.sleep(0.01)
            yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        finally:
            server.should_exit = True
            thread.join()


def data(response, status=200):
    assert response.status_code == status, response.text
    return response.json()["data"]


def created(response):
    return data(response, 201)


def error(response, status, code=None):
    assert response.status_code == status, response.text
    body = response.json()["error"]
    assert code in (None, body["code"]), body
    return body


def bad_fields(response, status=422):
    return sorted(detail["field"] for detail in error(response, status)["details"])


def column(response, name):
    return [row[name] for row in data(response)]
