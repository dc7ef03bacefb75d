"""What an `env.py` calls."""

import asyncio
from collections.abc import Callable
from logging.config import fileConfig
from typing import TYPE_CHECKING, Any

from alembic import context
from alembic.util import CommandError, to_list
from sqlalchemy import Connection, Engine, Table
from sqlmodel import SQLModel

from fastapi_maniflex.db.connection.database import Database
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.migrations.connections import Migrating, create_schema
from fastapi_maniflex.migrations.planning import Planner
from fastapi_maniflex.migrations.rendering import render_item
from fastapi_maniflex.migrations.target import Target

if TYPE_CHECKING:
    from fastapi_maniflex.app import Maniflex


def run_migrations(mfx: "Maniflex", *, database_of: type[SQLModel] | None = None, **options: Any) -> None:
    """The whole of an `env.py`. `options` go to `alembic_options`."""
    config = context.config
    if config.cmd_opts and config.config_file_name and config.file_config.has_section("loggers"):
        fileConfig(config.config_file_name, disable_existing_loggers=False)

    def run(connection: Connection | None, **more: Any) -> None:
        if connection is not None and not connection.in_transaction():
            create_schema(connection, mfx._runtime.settings.database_schema)
            connection.commit()
        context.configure(
            connection, **more, **alembic_options(mfx, connection, database_of=database_of, **options)
        )
        with context.begin_transaction():
            context.run_migrations()

    async def connect_and_run(database: Database) -> None:
        try:
            await database.connect(run)
        finally:
            await database.stop()

    try:
        if connection := config.attributes.get("connection"):
            run(connection)
            return
        url = (
            config.get_main_option("sqlalchemy.url")
            if config.config_file_name or config.file_config.sections()
            else None
        )
        database = Database(url, mfx._runtime.settings) if url else _database(mfx, database_of)
        if database.engine is None:
            raise ConfigurationError(
                "Maniflex has only a session. Pass it the engine too, or set sqlalchemy.url"
            )
        if context.is_offline_mode():
            run(None, url=database.engine.url, literal_binds=True, dialect_opts={"paramstyle": "named"})
        elif isinstance(database.engine, Engine):
            with database.engine.connect() as connection:
                run(connection)
            if url:
                database.engine.dispose()
        else:
            asyncio.run(connect_and_run(database))
    except ConfigurationError as error:
        # Alembic prints these without a traceback.
        raise CommandError(str(error)) from error


def alembic_options(
    mfx: "Maniflex", connection: Connection | None, *, database_of: type[SQLModel] | None = None, **own: Any
) -> dict[str, Any]:
    """Options for `context.configure`. Call it before the transaction begins; offline, pass None.

    `own` are the environment's own options. Its metadata and its hooks are kept beside ours.
    """
    database = _database(mfx, database_of)
    target = Target.of(mfx._runtime.catalog(), database)
    metadata = list(dict.fromkeys([*to_list(own.get("target_metadata"), []), *target.metadata]))
    options = {"transaction_per_migration": True, **own, "target_metadata": metadata, "render_as_batch": True}
    if connection is None:
        return options

    # The default database also holds the tables that no model needs.
    everything = [
        table for each in metadata for table in each.tables.values() if table not in target.elsewhere
    ]
    tables = everything if database is mfx._runtime.database else target.needed
    planner, migrating = Planner(target, tables, connection), Migrating(connection)
    migrating.note_integrity()

    def includes_object(item: Any, name: Any, kind: str, reflected: bool, other: Any) -> bool:
        return reflected or not isinstance(item, Table) or item in tables

    def complete(migration: Any, revision: Any, scripts: list[Any]) -> None:
        if migration.opts["revision_context"].command_args["autogenerate"]:
            planner.complete(migration, scripts[0].upgrade_ops_list[-1], scripts[0].downgrade_ops_list[-1])
        if hook := own.get("process_revision_directives"):
            hook(migration, revision, scripts)

    def both(name: str, ours: Callable[..., bool]) -> Callable[..., bool]:
        return lambda *arguments: ours(*arguments) and (own.get(name) or ours)(*arguments)

    def theirs_first(name: str, ours: Callable[..., Any], undecided: object) -> Callable[..., Any]:
        def ask(*arguments: Any) -> Any:
            answer = own[name](*arguments) if callable(own.get(name)) else undecided
            return ours(*arguments) if answer is undecided else answer

        return ask

    return options | {
        "transactional_ddl": True,
        "include_name": both("include_name", planner.includes_name),
        "include_object": both("include_object", includes_object),
        "render_item": theirs_first("render_item", render_item, False),
        "compare_type": own.get("compare_type") is not False
        and theirs_first("compare_type", planner.compare_type, None),
        "process_revision_directives": complete,
        "on_version_apply": [
            *to_list(own.get("on_version_apply"), []),
            lambda **_: migrating.check_integrity(),
        ],
    }


def _database(mfx: "Maniflex", model: type[SQLModel] | None) -> Database:
    return mfx._runtime.database if model is None else mfx._runtime.catalog().resource(model).database
