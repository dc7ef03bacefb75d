"""Tells `fast_paths` whether app code would notice a shortcut past SQLAlchemy.

SQLAlchemy has no public way to ask whether an event has listeners, so this module reads `dispatch`. Every
name here is only for speed. If one is missing, the answer is the one that leads to the general path.
"""

from collections.abc import Callable, Collection
from inspect import signature
from operator import attrgetter
from typing import Any

from sqlalchemy import ColumnDefault, Connection, Engine, NullPool, event, make_url
from sqlalchemy.dialects import sqlite
from sqlalchemy.orm import Mapper, Session, SessionEvents

# SQLAlchemy 2.0 keeps a session's binds private, and has no execution options for a whole session.
_BINDS = "binds" if hasattr(Session(), "binds") else "_Session__binds"
_SESSIONS_HAVE_OPTIONS = "execution_options" in signature(Session.__init__).parameters


def event_names(events: type[Any]) -> list[str]:
    """Return the events that one of SQLAlchemy's event classes, such as `SessionEvents`, declares."""
    return [name for name in dir(events) if not name.startswith("_") and name != "dispatch"]


def listener_test(events: type[Any], *, ignoring: Collection[str] = ()) -> Callable[[Any], bool]:
    """Return a function that says whether an object may have a listener for any event of a class.

    The caller names the events that do not matter. So one that a later SQLAlchemy adds does matter.
    """
    names = [name for name in event_names(events) if name not in ignoring]
    listeners_of = attrgetter(*names)

    def may_have_listeners(target: Any) -> bool:
        try:
            return any(listeners_of(target.dispatch))
        except AttributeError:
            return True

    return may_have_listeners


def may_have_listener(target: Any, name: str) -> bool:
    """Return whether an object may have a listener for one event."""
    try:
        return bool(getattr(target.dispatch, name))
    except AttributeError:
        return True


def has_listener(target: Any, name: str) -> bool:
    """Return whether an object is known to have a listener for one event."""
    try:
        return bool(getattr(target.dispatch, name))
    except AttributeError:
        return False


def _inherited_listeners(cls: type[Session]) -> list[Any]:
    """Return the live lists of the listeners that every new session inherits from its class."""
    dispatch = cls().dispatch
    return [getattr(dispatch, name).parent_listeners for name in event_names(SessionEvents)]


def session_class_test(cls: type[Session]) -> Callable[[], bool]:
    """Return a function that says whether a new session of a class may have listeners, without making one."""

    class ProbeSession(Session):
        pass

    try:
        lists = _inherited_listeners(cls)
        probed = _inherited_listeners(ProbeSession)
    except AttributeError:
        return lambda: True
    before = sum(map(len, probed))
    event.listen(ProbeSession, "before_flush", _ignore)
    are_live = sum(map(len, probed)) > before
    event.remove(ProbeSession, "before_flush", _ignore)
    return lambda: not are_live or any(lists)


def may_have_changes(session: Session) -> bool:
    """Return whether a session may have something to flush. `new`, `dirty` and `deleted` build sets."""
    try:
        return not session._is_clean()
    except AttributeError:
        return True


def may_route_statements(session: Any) -> bool:
    """Return whether a session may send a statement to another engine, or add options to it."""
    try:
        return bool(getattr(session, _BINDS) or (_SESSIONS_HAVE_OPTIONS and session.execution_options))
    except AttributeError:
        return True


def may_log_statements(connection: Connection) -> bool:
    """Return whether a connection may log what it runs. `echo` does not cover the logger's own level."""
    try:
        return connection._echo
    except AttributeError:
        return True


def was_listened_to(target: Any) -> bool:
    """Return False if a connection, an engine or a dialect has never had a listener. This is one lookup."""
    return not _FLAG_WORKS or bool(target._has_events)


def _flag_works() -> bool:
    """Return whether adding a listener sets the flag that `was_listened_to` reads."""
    engine = unconnected_engine()
    event.listen(engine, "before_execute", _ignore)
    event.listen(engine, "do_execute", _ignore)
    try:
        return bool(engine._has_events and engine.dialect._has_events)
    except AttributeError:
        return False


def unconnected_engine() -> Engine:
    """Return an engine that has no driver and no database, for trying out SQLAlchemy's behaviour."""
    return Engine(NullPool(_ignore), sqlite.dialect(), make_url("sqlite://"))


def instance_event_target(mapper: Mapper[Any]) -> Any:
    """Return the object that holds a class's `InstanceEvents` listeners, or None if it cannot be found."""
    try:
        return mapper.class_manager
    except AttributeError:
        return None


def may_have_init_listeners(mapper: Mapper[Any]) -> bool:
    """Return whether the app may listen to a class's `init` event. The mapper has a listener of its own."""
    try:
        return any(each.__module__ != Mapper.__module__ for each in mapper.class_manager.dispatch.init)
    except AttributeError:
        return True


def has_constructor(mapper: Mapper[Any], constructor: Any) -> bool:
    """Return whether a class is known to have this `__init__`, beneath the one that the ORM gives it."""
    try:
        return mapper.class_manager.original_init is constructor
    except AttributeError:
        return False


def may_need_execution_context(default: Any) -> bool:
    """Return whether a column's `default` or `onupdate` may be a function that takes the context."""
    if not isinstance(default, ColumnDefault) or not default.is_callable:
        return False
    # SQLAlchemy wraps a function that takes no argument in one of its own. `__wrapped__` cannot tell,
    # because any decorator sets that.
    return not getattr(default.arg, "__globals__", {}).get("__name__", "").startswith("sqlalchemy.")


def _ignore(*arguments: Any) -> Any:
    return None


_FLAG_WORKS = _flag_works()
