"""Decides when each performance shortcut may be taken. `Settings(fast_paths=False)` turns them all off.

A fast path must give the same responses and store the same rows as the general path. So each one steps
aside for any app code that would notice it. An app can add a listener while it serves, so listeners are
checked on every use. What cannot change is worked out once.
"""

from collections.abc import Collection, Mapping
from datetime import date, datetime, time
from decimal import Decimal
from enum import Enum
from functools import lru_cache
from operator import attrgetter
from typing import Any, cast
from uuid import UUID

from pydantic import AfterValidator, BeforeValidator
from sqlalchemy import Connection
from sqlalchemy.orm import Session
from sqlmodel import Session as ModelSession
from sqlmodel import SQLModel

from fastapi_maniflex._compat.fastapi.probes import route_index_works
from fastapi_maniflex._compat.pydantic import is_excluded_conditionally
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.model.types.annotations import is_subclass, metadata_of
from fastapi_maniflex.model.types.kinds import kind_of_annotation
from fastapi_maniflex.settings import Settings

_PLAIN_TYPES = (bool, date, datetime, Decimal, float, int, str, time, UUID)
_SESSION_METHODS = ("add", "flush", "get_bind", "commit")

_session_listeners = attrgetter(*cast(Any, Session().dispatch)._event_names)
_statement_listeners = attrgetter(
    "before_execute", "after_execute", "before_cursor_execute", "after_cursor_execute"
)
_driver_listeners = attrgetter("do_execute", "do_execute_no_params", "do_setinputsizes", "handle_error")
_row_listeners = attrgetter("before_insert", "after_insert", "before_update", "after_update")
_instance_listeners = attrgetter("load", "refresh", "refresh_flush", "expire")
_attribute_listeners = attrgetter("set", "init_scalar", "modified")
# The live lists of the listeners that every new session inherits from its class.
_CLASS_LISTENERS = [event.parent_listeners for event in _session_listeners(ModelSession().dispatch)]


def can_index_routes(settings: Settings) -> bool:
    """Return whether a route may be found through an index of paths, instead of by trying each one."""
    return settings.fast_paths and route_index_works()


def can_skip_step_dependencies(
    settings: Settings, steps: Collection[Any], overrides: Mapping[Any, Any]
) -> bool:
    """Return whether the default steps may run without FastAPI resolving the dependency of each."""
    return settings.fast_paths and not (overrides and any(step in overrides for step in steps))


def can_call_auth_directly(settings: Settings, auth: Any) -> bool:
    """Return whether an auth dependency may be called with the request, without FastAPI solving it.

    That holds for the library's own schemes, unless a subclass has its own `__call__`.
    """
    is_self_contained = settings.fast_paths and getattr(auth, "_is_self_contained", False)
    return is_self_contained and type(auth).__call__.__module__.startswith("fastapi_maniflex.")


def can_skip_session(settings: Settings, session: Session | None) -> bool:
    """Return whether statements may bypass a session, or with None whether one need not be opened.

    That takes a session which would only pass them on: no listener, nothing to flush and no routing.
    """
    if not settings.fast_paths:
        return False
    if session is None:
        return not any(_CLASS_LISTENERS)
    cls = type(session)
    is_standard = cls in (Session, ModelSession) or (
        cls.execute in (Session.execute, ModelSession.execute)
        and all(getattr(cls, name) is getattr(Session, name) for name in _SESSION_METHODS)
    )
    is_routed = (
        getattr(session, "binds", None)
        or getattr(session, "_Session__binds", None)
        or getattr(session, "execution_options", None)
    )
    return (
        is_standard and session._is_clean() and not (is_routed or any(_session_listeners(session.dispatch)))
    )


def can_run_directly(settings: Settings, connection: Connection) -> bool:
    """Return whether statements may go straight to the driver's cursor, past SQLAlchemy's execution."""
    if not settings.fast_paths or connection._echo or "schema_translate_map" in connection._execution_options:
        return False
    if connection.dialect._has_events and any(_driver_listeners(connection.dialect.dispatch)):
        return False
    has_events = connection._has_events or connection.engine._has_events
    return not (has_events and any(_statement_listeners(connection.dispatch)))


def can_autocommit_reads(settings: Settings, connection: Connection) -> bool:
    """Return whether a read on one of the library's own engines may go without BEGIN and ROLLBACK."""
    if not settings.fast_paths or connection.dialect.driver != "psycopg" or connection._execution_options:
        return False
    # A listener may run `SET LOCAL`, which needs a transaction. A pool listener may have begun one.
    has_events = connection._has_events or connection.engine._has_events
    if has_events or (connection.dialect._has_events and any(_driver_listeners(connection.dialect.dispatch))):
        return False
    driver: Any = connection.connection.dbapi_connection
    return not (driver.autocommit or driver.pgconn.transaction_status)


def can_skip_orm(settings: Settings, model: ModelSpec) -> bool:
    """Return whether a row may be inserted or updated by a Core statement, without its ORM object."""
    instance_events = model.mapper.class_manager.dispatch
    return (
        settings.fast_paths
        and _has_plain_mapping(model)
        # The ORM has one `init` listener of its own.
        and len(instance_events.init) <= 1
        and not any(_instance_listeners(instance_events))
        and not any(_row_listeners(model.mapper.dispatch))
        and not any(any(_attribute_listeners(field.attribute.dispatch)) for field in model.fields.values())
    )


def can_commit_inline(
    settings: Settings, *, uses_threads: bool, database_count: int, has_envelope: bool, needs_event_loop: bool
) -> bool:
    """Return whether the last stages of a write may run in the database's thread, with the commit.

    They cannot await anything there, and an `Envelope` function expects to run on the event loop.
    """
    is_possible = uses_threads and database_count == 1
    return settings.fast_paths and is_possible and not (has_envelope or needs_event_loop)


def can_write_in_bulk(settings: Settings, model: ModelSpec, *, runs_code_per_row: bool) -> bool:
    """Return whether the rows of a batch may share statements, instead of each running the pipeline.

    The caller also checks the session, with `can_skip_session`, once it has one.
    """
    events = model.mapper.dispatch
    has_delete_listeners = events.before_delete or events.after_delete
    return can_skip_orm(settings, model) and not (runs_code_per_row or has_delete_listeners)


def can_skip_pydantic_serializer(settings: Settings, model: ModelSpec) -> bool:
    """Return whether a class says nothing about output, so that each value's own type decides its JSON."""
    is_configured = any(key.startswith(("ser_json", "json_encoders")) for key in model.cls.model_config)
    if not settings.fast_paths or is_configured or model.runs_code_on_output:
        return False
    return all(_has_plain_output(field) for field in model.fields.values() if field.readable)


def _has_plain_output(field: FieldSpec) -> bool:
    python_type = field.codec.python_type
    metadata = [*field.info.metadata, *metadata_of(field.info.annotation)]
    customizations = [item for item in metadata if hasattr(item, "__get_pydantic_core_schema__")]
    return (
        (python_type in _PLAIN_TYPES or is_subclass(python_type, Enum))
        and field.codec.kind is kind_of_annotation(python_type)
        and not is_excluded_conditionally(field.info)
        and all(isinstance(item, AfterValidator | BeforeValidator) for item in customizations)
    )


def _needs_execution_context(default: Any) -> bool:
    """Return whether a column's `default` or `onupdate` is a function that takes the execution context."""
    if not getattr(default, "is_callable", False):
        return False
    # SQLAlchemy wraps a function that takes no argument in one of its own. `__wrapped__` cannot tell,
    # because any decorator sets that.
    return not getattr(default.arg, "__globals__", {}).get("__name__", "").startswith("sqlalchemy.")


@lru_cache(maxsize=4096)
def _has_plain_mapping(model: ModelSpec) -> bool:
    """Return whether a class and its table leave the ORM nothing to do but send the statement."""
    mapper = model.mapper
    table: Any = mapper.local_table
    defaults = [default for column in table.columns for default in (column.default, column.onupdate)]
    return not (
        mapper.version_id_col is not None
        or mapper.inherits
        or mapper.polymorphic_on is not None
        or not table.implicit_returning
        or any(not relationship.passive_updates for relationship in mapper.relationships)
        # Such a function reads parameters by column name, and ours have other names.
        or any(map(_needs_execution_context, defaults))
        or mapper.class_manager.original_init is not SQLModel.__init__
        or model.cls.__setattr__ is not SQLModel.__setattr__
        or model.cls.model_post_init is not SQLModel.model_post_init
    )
