"""Prepares a connection for schema changes, and checks foreign keys afterwards."""

import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from sqlalchemy import Connection, event, inspect
from sqlalchemy.exc import OperationalError
from sqlalchemy.schema import CreateSchema

from fastapi_maniflex.db.connection.engines import NO_TIMEOUTS, NO_TIMEOUTS_OPTION
from fastapi_maniflex.db.connection.mysql_engines import statement_timeout
from fastapi_maniflex.db.sql.dialects import get_dialect
from fastapi_maniflex.db.sql.mysql_ddl import use_portable_ddl
from fastapi_maniflex.errors import ConfigurationError

_LOCK_WAIT_SECONDS = 600
_RESTORE_KEY = "maniflex_restore_foreign_keys"


class MigrationGuard:
    """Prepares a connection for a migration, and checks that the migration leaves no orphaned rows.

    On PostgreSQL it lifts the timeouts. On SQLite it takes the write lock and suspends foreign keys. Create
    it before the migration's transaction begins.
    """

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._violations_before: Counter[tuple[str, str]] | None = None
        self._is_sqlite = connection.dialect.name == "sqlite"
        connection.execution_options(**{NO_TIMEOUTS_OPTION: True})
        if self._is_sqlite:
            self._suspend_foreign_keys()
        use_portable_ddl(connection.dialect)
        begin: Callable[[Connection], None] = _lock_sqlite if self._is_sqlite else _lift_timeouts
        event.listen(connection, "begin", begin)
        if connection.in_transaction():
            begin(connection)

    def record_violations(self) -> None:
        """Record the existing foreign key violations, so that they are not blamed on the migration."""
        if self._is_sqlite and self._violations_before is None:
            self._violations_before = self._count_violations()

    def check_violations(self) -> None:
        """Raise `ConfigurationError` if the migration added foreign key violations on SQLite."""
        if self._is_sqlite:
            added = self._count_violations() - (self._violations_before or Counter())
            for (table, parent), count in added.items():
                raise ConfigurationError(
                    f"The migration would leave {count} rows of {table} without their row in {parent}. "
                    "Correct or delete them first"
                )

    def _count_violations(self) -> Counter[tuple[str, str]]:
        """Count the foreign key violations by child table and parent table."""
        return Counter((row[0], row[2]) for row in self._pragma("foreign_key_check"))

    def _suspend_foreign_keys(self) -> None:
        """Turn SQLite's foreign keys off until the connection returns to the pool.

        SQLite changes a table by dropping and rebuilding it, which would cascade to its children.
        """
        if self._pragma("foreign_keys")[0][0]:
            self._pragma("foreign_keys=OFF")
            if self._pragma("foreign_keys")[0][0]:
                raise ConfigurationError(
                    "SQLite cannot suspend foreign keys inside a transaction, so rebuilding a table would "
                    "delete child rows. Call alembic_options() before the transaction begins"
                )
            self._connection.info[_RESTORE_KEY] = True
            if not event.contains(self._connection.engine, "checkin", _restore_foreign_keys):
                event.listen(self._connection.engine, "checkin", _restore_foreign_keys)

    def _pragma(self, text: str) -> list[Any]:
        # Use the driver's cursor, because SQLAlchemy would begin a transaction.
        cursor = self._connection.connection.cursor()
        cursor.execute(f"PRAGMA {text}")
        rows = list(cursor.fetchall())
        cursor.close()
        return rows


def _restore_foreign_keys(driver: Any, record: Any) -> None:
    if driver is not None and record.info.pop(_RESTORE_KEY, False):
        cursor = driver.cursor()
        cursor.execute("PRAGMA foreign_keys=ON")
        cursor.close()


def _is_autocommit(connection: Connection) -> bool:
    return connection.get_execution_options().get("isolation_level") == "AUTOCOMMIT"


def _lock_sqlite(connection: Connection) -> None:
    """Begin a write transaction, retrying while the database is locked.

    Python's driver begins no transaction for DDL, so a failure would otherwise leave half a migration.
    """
    driver: Any = connection.connection.driver_connection
    deadline = time.monotonic() + _LOCK_WAIT_SECONDS
    while not driver.in_transaction and not _is_autocommit(connection):
        try:
            connection.exec_driver_sql("BEGIN IMMEDIATE")
        except OperationalError as error:
            if "locked" not in str(error.orig) or time.monotonic() > deadline:
                raise


def is_mysql(connection: Connection) -> bool:
    return get_dialect(connection.dialect.name).name == "mysql"


def _lift_timeouts(connection: Connection) -> None:
    if is_mysql(connection):
        # There is no SET LOCAL, so the connection must not go back to the pool afterwards.
        dialect: Any = connection.dialect
        ((name, value),) = statement_timeout(0, is_mariadb=dialect.is_mariadb).items()
        connection.exec_driver_sql(f"SET SESSION {name} = {value}")
    elif not _is_autocommit(connection):
        for command in NO_TIMEOUTS.split("; "):
            connection.exec_driver_sql(command)


def create_schema(connection: Connection, name: str | None) -> None:
    """Create a PostgreSQL schema unless it exists."""
    # Asking first lets a role without CREATE use a schema that exists.
    if name and connection.dialect.name == "postgresql" and not inspect(connection).has_schema(name):
        connection.execute(CreateSchema(name, if_not_exists=True))
