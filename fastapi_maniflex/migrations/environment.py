"""The functions that an Alembic `env.py` calls."""

import asyncio
from collections.abc import Callable
from logging.config import fileConfig
from typing import TYPE_CHECKING, Any

from alembic import context
from alembic.util import CommandError, to_list
from sqlalchemy import Connection, Engine

from fastapi_maniflex._compat.alembic import is_autogenerating
from fastapi_maniflex.db.connection.database import Database
from fastapi_maniflex.db.sql.mysql_ddl import use_portable_ddl
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.migrations.connections import MigrationGuard, create_schema, is_mysql
from fastapi_maniflex.migrations.losses import announce_drops
from fastapi_maniflex.migrations.planning import RevisionPlanner
from fastapi_maniflex.migrations.rendering import render_item
from fastapi_maniflex.migrations.search_path import check_search_path
from fastapi_maniflex.migrations.selection import SchemaSelection
from fastapi_maniflex.migrations.target import TargetSchema

if TYPE_CHECKING:
    from fastapi_maniflex.app import Maniflex


def run_migrations(mfx: "Maniflex", *, database_of: type[Any] | None = None, **options: Any) -> None:
    """Connect to the app's database and run the migrations. An `env.py` needs only this call.

    `options` are passed to `alembic_options`.
    """
    config = context.config
    if config.cmd_opts and config.config_file_name and config.file_config.has_section("loggers"):
        fileConfig(config.config_file_name, disable_existing_loggers=False)

    def run(connection: Connection | None, **extra: Any) -> None:
        if connection is not None and not connection.in_transaction():
            create_schema(connection, mfx._runtime.settings.database_schema)
            connection.commit()
        configured = alembic_options(mfx, connection, database_of=database_of, **options)
        context.configure(connection, **extra, **configured)
        use_portable_ddl(context.get_context().dialect)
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
        has_config = config.config_file_name or config.file_config.sections()
        url = config.get_main_option("sqlalchemy.url") if has_config else None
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
    mfx: "Maniflex", connection: Connection | None, *, database_of: type[Any] | None = None, **own: Any
) -> dict[str, Any]:
    """Return the options for `context.configure`.

    Call this before the transaction begins. In offline mode, pass None as the connection. `own` holds the
    environment's own options, whose metadata and hooks are combined with the library's.
    """
    database = _database(mfx, database_of)
    target = TargetSchema.of(mfx._runtime.catalog(), database)
    metadata = list(dict.fromkeys([*to_list(own.get("target_metadata"), []), *target.metadata]))
    options = {"transaction_per_migration": True, **own, "target_metadata": metadata, "render_as_batch": True}
    if connection is None:
        return options

    # The default database also holds the tables that no model needs.
    tables = target.needed
    if database is mfx._runtime.database:
        tables = [table for md in metadata for table in md.tables.values() if table not in target.elsewhere]
    version_table = own.get("version_table", "alembic_version")
    # `context` has no script when this is called outside an Alembic command.
    scripts = getattr(context, "script", None)
    selection = SchemaSelection(connection, tables, scripts, all_schemas=bool(own.get("include_schemas")))
    planner = RevisionPlanner(
        target, selection, connection, compare_defaults="compare_server_default" not in own
    )
    guard = MigrationGuard(connection)
    guard.record_violations()
    check_search_path(connection, version_table, own.get("version_table_schema"))

    def passes(option: str, *arguments: Any) -> bool:
        """Return whether an object passes the environment's own filter, if it has one."""
        return not own.get(option) or bool(own[option](*arguments))

    def includes_name(name: str | None, kind: str, parents: Any) -> bool:
        # Alembic overlooks its own table if `version_table_schema` names the default schema.
        if kind == "table" and name == version_table:
            return False
        return selection.includes_name(name, kind, parents) and passes("include_name", name, kind, parents)

    def includes_object(item: Any, name: Any, kind: str, reflected: bool, other: Any) -> bool:
        arguments = (item, name, kind, reflected, other)
        if not (selection.includes_object(*arguments) and passes("include_object", *arguments)):
            return False
        selection.note_compared(item, reflected, other)
        return True

    def complete(migration: Any, revision: Any, scripts: list[Any]) -> None:
        if is_autogenerating(migration):
            planner.complete(migration, scripts[0].upgrade_ops_list[-1], scripts[0].downgrade_ops_list[-1])
        if hook := own.get("process_revision_directives"):
            hook(migration, revision, scripts)
        # This comes last, because the environment's hook may have removed a drop.
        if is_autogenerating(migration):
            for script in scripts:
                announce_drops(connection, script.upgrade_ops_list[-1])

    def with_fallback(name: str, library_hook: Callable[..., Any], undecided: object) -> Callable[..., Any]:
        """Combine two hooks, so that the library's runs only if the environment's returns `undecided`."""

        def combined(*arguments: Any) -> Any:
            result = own[name](*arguments) if callable(own.get(name)) else undecided
            return library_hook(*arguments) if result is undecided else result

        return combined

    return options | {
        "transactional_ddl": not is_mysql(connection),
        "include_name": includes_name,
        "include_object": includes_object,
        "include_schemas": True,
        "render_item": with_fallback("render_item", render_item, False),
        "compare_type": own.get("compare_type") is not False
        and with_fallback("compare_type", planner.compare_type, None),
        "process_revision_directives": complete,
        "on_version_apply": [
            *to_list(own.get("on_version_apply"), []),
            lambda **_: guard.check_violations(),
        ],
    }


def _database(mfx: "Maniflex", model: type[Any] | None) -> Database:
    return mfx._runtime.database if model is None else mfx._runtime.catalog().resource(model).database
