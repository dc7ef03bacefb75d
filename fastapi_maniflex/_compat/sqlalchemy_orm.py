"""Reads the state of SQLAlchemy's sessions, pools and mappers. Ordinary requests rely on all of it."""

from typing import Any, NamedTuple

from sqlalchemy import Connection, FromClause, QueuePool, column, table
from sqlalchemy.orm import Mapper, RelationshipProperty, Session, SessionTransaction

from fastapi_maniflex._compat.checks import required, startup_check


def connections_of(transaction: SessionTransaction) -> list[Connection]:
    """Return the connections that a transaction holds. `Session.connection` may open one instead."""
    return [key for key in transaction._connections if isinstance(key, Connection)]


def has_connection(transaction: SessionTransaction) -> bool:
    """Return whether a session's transaction has taken a connection from the pool."""
    # `session.add` begins a transaction without a connection, and nothing public tells the two apart.
    # The `after_begin` event would, but the app may have used its session before we get it.
    return bool(transaction._connections)


def has_committed(transaction: SessionTransaction) -> bool:
    """Return whether a transaction's COMMIT succeeded, while or after its `after_commit` listeners fail."""
    # A listener of our own would run after the app's, and so not at all if one of those raises.
    state: Any = transaction._state
    return bool(state.name == "COMMITTED")


class _Inert:
    """An object that accepts any call and does nothing. It stands in for an engine, and for listeners."""

    def __getattr__(self, name: str) -> Any:
        return self

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self

    def __bool__(self) -> bool:
        return False


@startup_check("SQLAlchemy", "follow a session's transaction")
def _check_transactions() -> bool:
    session: Any = Session()
    # The app's listeners for all sessions must not hear of this one.
    listeners: Any = _Inert()
    session.dispatch = listeners
    transaction = session.begin()
    seen = [has_connection(transaction)]
    session.connection({"bind": _Inert()})
    seen.append(has_connection(transaction))
    listeners.before_commit = lambda _: seen.append(has_committed(transaction))
    listeners.after_commit = listeners.before_commit
    session.commit()
    return seen == [False, True, False, True]


def max_overflow(pool: QueuePool) -> int:
    """Return how many connections a pool may open beyond its size, or a negative number for no limit."""
    # `overflow()` gives only the number that are open now.
    return pool._max_overflow


@startup_check("SQLAlchemy", "find the capacity of a connection pool")
def _check_pools() -> bool:
    return all(max_overflow(QueuePool(_Inert(), max_overflow=limit)) == limit for limit in (3, -1))


def adapted_to(alias: FromClause, clause: Any) -> Any:
    """Return a copy of a clause that names an alias or a subquery, wherever it named the table beneath."""
    # `aliased()` does this for a mapped class, but not for a relationship's join conditions.
    from sqlalchemy.sql.util import ClauseAdapter

    return ClauseAdapter(alias).traverse(clause)


@startup_check("SQLAlchemy", "join related tables")
def _check_adaptation() -> bool:
    links = table("links", column("id"))
    alias = links.alias()
    return adapted_to(alias, links.c.id.is_(None)).left is alias.c.id


def check_sessions_and_joins() -> None:
    """Raise unless the functions above work. Every database needs them."""
    _check_transactions()
    _check_pools()
    _check_adaptation()


def bare_instance(mapper: Mapper[Any]) -> Any:
    """Create an ORM object without calling its constructor, as the ORM does when it loads a row."""
    # `cls.__new__` would leave the object without the ORM's state.
    return mapper.class_manager.new_instance()


def check_mapper(mapper: Mapper[Any]) -> None:
    """Raise unless `bare_instance` can be used for a class. No object is made, since an app could notice."""
    with required("SQLAlchemy", "create ORM objects"):
        mapper.class_manager.new_instance  # noqa: B018


class LinkColumns(NamedTuple):
    """The foreign keys of a many-to-many relationship, each as (referenced column, link table's column)."""

    source: list[tuple[Any, Any]]
    target: list[tuple[Any, Any]]


def link_columns(relationship: RelationshipProperty[Any]) -> LinkColumns:
    """Return the columns of each side of a link table. Start-up calls this for each such relationship."""
    # `local_remote_pairs` mixes the two sides, which cannot be told apart if a model links to itself.
    with required("SQLAlchemy", "follow a many-to-many relationship"):
        return LinkColumns(
            list(relationship.synchronize_pairs), list(relationship.secondary_synchronize_pairs or ())
        )
