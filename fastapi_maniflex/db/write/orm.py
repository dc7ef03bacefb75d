"""Makes and changes ORM objects the way that the app's own code would."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

from sqlalchemy import inspect, null, update
from sqlalchemy.orm import ONETOMANY, Session
from sqlalchemy.orm.attributes import flag_modified, set_attribute, set_committed_value

from fastapi_maniflex.db.errors import still_referenced
from fastapi_maniflex.errors import validation_failed
from fastapi_maniflex.model.input.gate import error_name
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.model.types.kinds import Kind


def new_instance(model: ModelSpec, columns: Mapping[str, Any]) -> Any:
    config = model.cls.model_config
    if config.get("validate_assignment") or config.get("frozen") or model.mapper.validators:
        # Its constructor would run validators once for each field, and not say which one failed.
        instance = model.mapper.class_manager.new_instance()
        assign(model, instance, columns)
    else:
        instance = model.cls(
            **{model.fields[name].info.alias or name: value for name, value in columns.items()}
        )
    for name, value in columns.items():
        field = model.fields[name]
        # The ORM reads None as "use the default".
        if value is None and field.database_default and field.codec.kind is not Kind.JSON:
            instance.__dict__[name] = null()
    return instance


def assign(model: ModelSpec, instance: Any, columns: Mapping[str, Any]) -> None:
    for name, value in columns.items():
        try:
            set_attribute(instance, name, value)
        except (ValueError, AssertionError) as error:
            # How a method marked `@validates` refuses a value.
            raise validation_failed([(error_name(model.fields[name]), str(error))]) from error


def columns_of(model: ModelSpec, instance: Any) -> dict[str, Any]:
    return {name: getattr(instance, name) for name in model.fields}


def delete_instances(
    session: Session, model: ModelSpec, instances: Sequence[Any], at: datetime, *, erase: bool = False
) -> None:
    """Delete rows, softly if their model does that and `erase` is not set."""
    if (mark := model.deletion_mark) and not erase:
        _mark(session, mark, instances, True if mark.codec.kind is Kind.BOOLEAN else at)
        return
    for root in instances:
        _break_circles(session, model, _doomed(root))
        for instance in _doomed(root):
            _leave_declared_rules_to_database(instance)
    with session.no_autoflush:
        for root in instances:
            session.delete(root)
    try:
        session.flush()
    except AssertionError as error:
        # The ORM's way of saying that a child has this row's key inside its own.
        if "blank-out primary key" not in str(error):
            raise
        raise still_referenced() from None


def change_marker(model: ModelSpec) -> FieldSpec | None:
    """A field that every update changes, and that an ETag follows."""
    for field in model.fields.values():
        if field.column is model.mapper.version_id_col or (
            field.readable and field.column.onupdate is not None
        ):
            return field
    return None


def touch(session: Session, model: ModelSpec, instance: Any) -> None:
    """Update a row without changing any of its own values."""
    marker, table = change_marker(model), model.mapper.local_table
    if marker is not None and marker.column is model.mapper.version_id_col:
        flag_modified(instance, marker.name)
        session.flush()
    elif marker is not None:
        same = [field.column == getattr(instance, field.name) for field in model.key]
        session.execute(update(table).where(*same).values({model.key[0].column: model.key[0].column}))  # type: ignore[arg-type]


def restore_instances(session: Session, model: ModelSpec, instances: Sequence[Any]) -> None:
    if mark := model.deletion_mark:
        _mark(session, mark, instances, False if mark.codec.kind is Kind.BOOLEAN else None)


def _mark(session: Session, mark: FieldSpec, instances: Sequence[Any], value: Any) -> None:
    for instance in instances:
        set_attribute(instance, mark.name, mark.codec.to_column(value))
    session.flush()


def _doomed(root: Any) -> list[Any]:
    state = inspect(root)
    return [root, *(child for child, *_ in state.mapper.cascade_iterator("delete", state))]


def _break_circles(session: Session, model: ModelSpec, doomed: list[Any]) -> None:
    """The ORM finds no order in which to delete a row that is its own ancestor."""
    root = doomed[0]
    for reference in model.references:
        if reference.target is not model or not all(field.column.nullable for field in reference.fields):
            continue
        named = [getattr(root, field.name) for field in reference.fields]
        remote = model.fields_on(reference.remote)
        if any(
            named == [getattr(row, field.name) for field in remote]
            for row in doomed
            if type(row) is type(root)
        ):
            for row in doomed:
                session.expire(row, list(inspect(row).mapper.relationships.keys()))
            assign(model, root, {field.name: None for field in reference.fields})
            session.flush()


def _leave_declared_rules_to_database(instance: Any) -> None:
    """Stop the ORM from nulling children's keys where the foreign key has an `ondelete` of its own."""
    for relationship in inspect(instance).mapper.relationships:
        if relationship.direction is not ONETOMANY or relationship.cascade.delete or relationship.viewonly:
            continue
        if any(key.ondelete for column in relationship.remote_side for key in column.foreign_keys):
            set_committed_value(instance, relationship.key, [] if relationship.uselist else None)
