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
from typing import Any
from uuid import UUID

from pydantic import AfterValidator, BeforeValidator
from sqlalchemy import Connection
from sqlalchemy.engine.events import ConnectionEvents, DialectEvents
from sqlalchemy.orm import AttributeEvents, InstanceEvents, MapperEvents, Session, SessionEvents
from sqlmodel import Session as ModelSession
from sqlmodel import SQLModel

from fastapi_maniflex._compat import sqlalchemy_direct, sqlalchemy_events
from fastapi_maniflex._compat.fastapi.probes import route_index_works
from fastapi_maniflex._compat.pydantic import decorators_of, is_excluded_conditionally
from fastapi_maniflex._compat.sqlalchemy_events import listener_test, was_listened_to
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.model.types.annotations import is_subclass, metadata_of
from fastapi_maniflex.model.types.kinds import kind_of_annotation
from fastapi_maniflex.settings import Settings

_PLAIN_TYPES = (bool, date, datetime, Decimal, float, int, str, time, UUID)
_SESSION_METHODS = ("add", "flush", "get_bind", "commit")

# The execution options that make no difference to how a statement is sent or its rows are read.
_HARMLESS_OPTIONS = frozenset(
    {"compiled_cache", "isolation_level", "logging_token", "postgresql_deferrable", "postgresql_readonly"}
)

# Each test lists the events that a shortcut cannot affect. A listener for any other event, including one
# that a later SQLAlchemy adds, turns the shortcut off.
_has_session_listeners = listener_test(SessionEvents)
_new_sessions_have_listeners = sqlalchemy_events.session_class_test(ModelSession)
_has_statement_listeners = listener_test(
    ConnectionEvents,
    ignoring={
        *("begin", "commit", "rollback", "savepoint", "release_savepoint", "rollback_savepoint"),
        *("begin_twophase", "prepare_twophase", "commit_twophase", "rollback_twophase"),
        *("engine_connect", "engine_disposed"),
        *("set_connection_execution_options", "set_engine_execution_options"),
    },
)
_has_connection_listeners = listener_test(ConnectionEvents)
_has_driver_listeners = listener_test(DialectEvents, ignoring={"do_connect", "do_executemany"})
_has_row_listeners = listener_test(
    MapperEvents,
    ignoring={
        *("before_delete", "after_delete", "instrument_class", "after_mapper_constructed"),
        *("before_configured", "after_configured", "before_mapper_configured", "mapper_configured"),
    },
)
# `init` has a test of its own, because the ORM listens to it too.
_has_instance_listeners = listener_test(
    InstanceEvents, ignoring={"init", "first_init", "init_failure", "pickle", "unpickle"}
)
_has_attribute_listeners = listener_test(
    AttributeEvents,
    ignoring={
        *("append", "append_wo_mutation", "bulk_replace", "remove"),
        *("init_collection", "dispose_collection"),
    },
)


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
        return not _new_sessions_have_listeners()
    cls = type(session)
    is_standard = cls in (Session, ModelSession) or (
        cls.execute in (Session.execute, ModelSession.execute)
        and all(getattr(cls, name) is getattr(Session, name) for name in _SESSION_METHODS)
    )
    return is_standard and not (
        sqlalchemy_events.may_have_changes(session)
        or sqlalchemy_events.may_route_statements(session)
        or _has_session_listeners(session)
    )


def can_run_directly(settings: Settings, connection: Connection) -> bool:
    """Return whether statements may go straight to the driver's cursor, past SQLAlchemy's execution."""
    if not (settings.fast_paths and sqlalchemy_direct.is_available()):
        return False
    options = connection.get_execution_options()
    if sqlalchemy_events.may_log_statements(connection) or not _HARMLESS_OPTIONS.issuperset(options):
        return False
    if was_listened_to(connection.dialect) and _has_driver_listeners(connection.dialect):
        return False
    has_events = was_listened_to(connection) or was_listened_to(connection.engine)
    return not (has_events and _has_statement_listeners(connection))


def can_autocommit_reads(settings: Settings, connection: Connection) -> bool:
    """Return whether a read on one of the library's own engines may go without BEGIN and ROLLBACK."""
    dialect = connection.dialect
    if not settings.fast_paths or dialect.driver != "psycopg" or connection.get_execution_options():
        return False
    # A listener may run `SET LOCAL`, which needs a transaction. A pool listener may have begun one.
    has_events = was_listened_to(connection) or was_listened_to(connection.engine)
    if has_events and _has_connection_listeners(connection):
        return False
    if was_listened_to(dialect) and _has_driver_listeners(dialect):
        return False
    driver: Any = connection.connection.dbapi_connection
    return not (driver.autocommit or driver.pgconn.transaction_status)


def can_skip_orm(settings: Settings, model: ModelSpec) -> bool:
    """Return whether a row may be inserted or updated by a Core statement, without its ORM object."""
    mapper = model.mapper
    return (
        settings.fast_paths
        and _has_plain_mapping(model)
        and not sqlalchemy_events.may_have_init_listeners(mapper)
        and not _has_instance_listeners(sqlalchemy_events.instance_event_target(mapper))
        and not _has_row_listeners(mapper)
        and not any(_has_attribute_listeners(field.attribute) for field in model.fields.values())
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
    has_delete_listeners = any(
        sqlalchemy_events.may_have_listener(model.mapper, name) for name in ("before_delete", "after_delete")
    )
    return can_skip_orm(settings, model) and not (runs_code_per_row or has_delete_listeners)


@lru_cache(maxsize=4096)
def validation_needs_event_loop(model: ModelSpec) -> bool:
    """Return whether validating a row runs the app's code, which may expect the event loop as in FastAPI."""
    declared = decorators_of(model.pydantic_class)
    if (
        declared.field_validators
        or declared.model_validators
        or declared.validators
        or declared.root_validators
    ):
        return True
    return any(
        field.codec.python_type not in _PLAIN_TYPES or _customizations(field)
        for field in model.fields.values()
    )


def can_skip_pydantic_serializer(settings: Settings, model: ModelSpec) -> bool:
    """Return whether a class says nothing about output, so that each value's own type decides its JSON."""
    is_configured = any(
        key.startswith(("ser_json", "json_encoders")) for key in model.pydantic_class.model_config
    )
    if not settings.fast_paths or is_configured or model.runs_code_on_output:
        return False
    return all(_has_plain_output(field) for field in model.fields.values() if field.readable)


def _customizations(field: FieldSpec) -> list[Any]:
    """Return the annotations on a field that change how pydantic validates or serializes it."""
    metadata = [*field.info.metadata, *metadata_of(field.info.annotation)]
    return [item for item in metadata if hasattr(item, "__get_pydantic_core_schema__")]


def _has_plain_output(field: FieldSpec) -> bool:
    python_type = field.codec.python_type
    is_plain_enum = is_subclass(python_type, Enum) and not hasattr(
        python_type, "__get_pydantic_core_schema__"
    )
    return (
        (python_type in _PLAIN_TYPES or is_plain_enum)
        and field.codec.kind is kind_of_annotation(python_type)
        and not is_excluded_conditionally(field.info)
        and all(isinstance(item, AfterValidator | BeforeValidator) for item in _customizations(field))
    )


def _may_skip_rows(table: Any) -> bool:
    """Return whether a constraint tells SQLite to skip a row that breaks it, so that none is returned."""
    parts = [*table.constraints, *table.columns]
    return any(name.startswith("sqlite_on_conflict") for part in parts for name in part.dialect_kwargs)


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
        or _may_skip_rows(table)
        or any(not relationship.passive_updates for relationship in mapper.relationships)
        # Such a function reads parameters by column name, and ours have other names.
        or any(map(sqlalchemy_events.may_need_execution_context, defaults))
        or (issubclass(model.cls, SQLModel) and _has_own_constructor(model))
    )


def _has_own_constructor(model: ModelSpec) -> bool:
    """Return whether creating an object of a SQLModel class runs the app's code."""
    cls: type[SQLModel] = model.cls
    return (
        not sqlalchemy_events.has_constructor(model.mapper, SQLModel.__init__)
        or cls.__setattr__ is not SQLModel.__setattr__
        or cls.model_post_init is not SQLModel.model_post_init
    )
