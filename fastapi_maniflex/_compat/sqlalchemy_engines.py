"""Takes engines apart for the pytest plugin. An engine does not publish the arguments it was made with."""

from collections.abc import Callable
from typing import Any

from sqlalchemy import Dialect, Engine, NullPool, event
from sqlalchemy.dialects import postgresql, sqlite

from fastapi_maniflex._compat.checks import startup_check
from fastapi_maniflex._compat.sqlalchemy_events import unconnected_engine

_JSON_FUNCTIONS = ("_json_serializer", "_json_deserializer")


def parent_engine(engine: Engine) -> Engine | None:
    """Return the engine whose `execution_options()` made this one, or None. The two share a pool."""
    parent: Engine | None = vars(engine).get("_proxied")
    return parent


def stop_pooling(engine: Engine) -> None:
    """Make an engine open a new connection for each use. Its pool's listeners are kept."""
    pool = engine.pool
    engine.pool = NullPool(pool._creator, dialect=engine.dialect, _dispatch=pool.dispatch)


def connect_listeners(engine: Engine) -> list[Callable[..., Any]]:
    """Return the listeners for an engine's `connect` event."""
    return list(engine.pool.dispatch.connect)


def copy_json_functions(source: Dialect, target: Dialect) -> None:
    """Give a dialect another's `json_serializer` and `json_deserializer`. Not every dialect has them."""
    for name in _JSON_FUNCTIONS:
        setattr(target, name, getattr(source, name, None))


@startup_check("SQLAlchemy", "point engines at test databases")
def check_engines() -> bool:
    def listener(*arguments: Any) -> None:
        pass

    engine = unconnected_engine()
    event.listen(engine, "connect", listener)
    stop_pooling(engine)
    modules: list[Any] = [postgresql, sqlite]
    dialects = [module.dialect(json_serializer=listener, json_deserializer=listener) for module in modules]
    return (
        parent_engine(engine) is None
        and parent_engine(engine.execution_options(probe=True)) is engine
        and listener in connect_listeners(engine)
        and all(getattr(dialect, name) is listener for dialect in dialects for name in _JSON_FUNCTIONS)
    )
