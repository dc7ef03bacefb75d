"""Configures the library's own engine for MySQL or MariaDB."""

import math
from contextlib import closing
from typing import Any

from sqlalchemy import URL

from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.settings import Settings

_CONNECT_SECONDS = 5
# The longest wait for a lock that both servers accept.
_NO_LOCK_TIMEOUT = 100_000_000


def engine_options(url: URL, settings: Settings) -> dict[str, Any]:
    if settings.pgbouncer or settings.database_schema:
        raise ConfigurationError(
            "pgbouncer and database_schema are for PostgreSQL. Name the database in the URL"
        )
    arguments = {"charset": "utf8mb4", "connect_timeout": _CONNECT_SECONDS}
    return {
        "connect_args": {name: value for name, value in arguments.items() if name not in url.query},
        "isolation_level": "READ COMMITTED",
        "pool_recycle": settings.pool_recycle,
    }


def set_up_session(settings: Settings, driver: Any, _: object) -> None:
    with closing(driver.cursor()) as cursor:
        cursor.execute("SELECT VERSION()")
        is_mariadb = "mariadb" in cursor.fetchone()[0].lower()
        values = {
            "time_zone": "'+00:00'",
            # Otherwise a value that does not fit is cut, and a key of 0 is replaced.
            "sql_mode": "CONCAT_WS(',', NULLIF(@@sql_mode, ''), 'STRICT_ALL_TABLES,NO_AUTO_VALUE_ON_ZERO')",
            "innodb_lock_wait_timeout": math.ceil(settings.lock_timeout) or _NO_LOCK_TIMEOUT,
            **statement_timeout(settings.statement_timeout, is_mariadb=is_mariadb),
            # A walk through a tree has limits of its own. MariaDB would otherwise cut it short in silence.
            "max_recursive_iterations" if is_mariadb else "cte_max_recursion_depth": 2**32 - 1,
        }
        cursor.execute("SET SESSION " + ", ".join(f"{name} = {value}" for name, value in values.items()))


def statement_timeout(seconds: float, *, is_mariadb: bool) -> dict[str, Any]:
    """Return the session variable that limits a statement's time. On MySQL it limits only a SELECT."""
    return (
        {"max_statement_time": seconds} if is_mariadb else {"max_execution_time": math.ceil(seconds * 1000)}
    )
