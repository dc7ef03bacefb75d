"""Creates, updates and deletes ORM objects the way that the app's own code would."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

from sqlalchemy import inspect, null, update
from sqlalchemy.orm import ONETOMANY, Session
from sqlalchemy.orm.attributes import flag_modified, set_attribute, set_committed_value

from fastapi_maniflex._compat.sqlalchemy_orm import bare_instance
from fastapi_maniflex.db.errors import still_referenced
from fastapi_maniflex.db.write.row_policies import refusing_skipped_deletes
from fastapi_maniflex.errors import validation_failed
from fastapi_maniflex.model.input.gate import error_name
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.model.types.kinds import Kind


def new_instance(model: ModelSpec, columns: Mapping[str, Any]) -> Any:
    """Create an ORM object from column values. It is not yet added to a session."""
    config = model.pydantic_class.model_config
    has_validators = config.get("validate_assignment") or config.get("frozen") or model.mapper.validators
    # The constructor would run the validators once for each field, and not say which field failed.
    # That of a plain SQLAlchemy class may take any arguments.
    if has_validators or model.pydantic_class is not model.cls:
        instance = bare_instance(model.mapper)
        assign(model, instance, columns)
    else:
        arguments = {model.fields[name].info.alias or name: value for name, value in columns.items()}
        instance = model.cls(**arguments)
    for name, field in model.fields.items():
        if not field.database_default:
            continue
        # The ORM reads None as "use the default", except for a type such as JSON that can store None itself.
        stores_none = field.column.type.should_evaluate_none
        if name in columns and columns[name] is None and not stores_none:
            instance.__dict__[name] = null()
        elif name not in columns and stores_none and instance.__dict__.get(name) is None:
            instance.__dict__.pop(name, None)
    return instance


def assign(model: ModelSpec, instance: Any, columns: Mapping[str, Any]) -> None:
    """Set column values on an ORM object. Raise a 422 if one of its validators rejects a value."""
    for name, value in columns.items():
        try:
            set_attribute(instance, name, value)
        except (ValueError, AssertionError) as error:
            # A `@validates` method rejects a value by raising one of these.
            raise validation_failed([(error_name(model.fields[name]), str(error))]) from error


def columns_of(model: ModelSpec, instance: Any) -> dict[str, Any]:
    return {name: getattr(instance, name) for name in model.fields}


def delete_instances(
    session: Session, model: ModelSpec, instances: Sequence[Any], deleted_at: datetime, *, erase: bool = False
) -> None:
    """Delete rows and flush. If the model has soft delete and `erase` is not set, only mark them."""
    if (mark := model.deletion_mark) and not erase:
        _set_mark(session, mark, instances, True if mark.codec.kind is Kind.BOOLEAN else deleted_at)
        return
    for root in instances:
        _break_cycles(session, model, _deleted_with(root))
        for instance in _deleted_with(root):
            _leave_declared_rules_to_database(instance)
    with session.no_autoflush:
        for root in instances:
            session.delete(root)
    try:
        with refusing_skipped_deletes(session, model, instances):
            session.flush()
    except AssertionError as error:
        # The ORM raises this when a child's primary key contains the key of the deleted row.
        if "blank-out primary key" not in str(error):
            raise
        raise still_referenced() from None


def change_marker(model: ModelSpec) -> FieldSpec | None:
    """Return a field that every update changes, and so changes the ETag, or None if there is none."""
    for field in model.fields.values():
        is_version = field.column is model.mapper.version_id_col
        if is_version or (field.readable and field.column.onupdate is not None):
            return field
    return None


def touch(session: Session, model: ModelSpec, instance: Any) -> None:
    """Advance a row's `change_marker`, if it has one, with an UPDATE that changes no other value."""
    marker = change_marker(model)
    if marker is not None and marker.column is model.mapper.version_id_col:
        flag_modified(instance, marker.name)
        session.flush()
    elif marker is not None:
        table = marker.column.table
        key = list(table.primary_key if table is not model.table else (field.column for field in model.key))
        fields = model.fields_on(key)
        same_key = [
            column == getattr(instance, field.name) for column, field in zip(key, fields, strict=True)
        ]
        session.execute(update(table).where(*same_key).values({key[0]: key[0]}))


def restore_instances(session: Session, model: ModelSpec, instances: Sequence[Any]) -> None:
    """Clear the soft-delete mark of rows and flush."""
    if mark := model.deletion_mark:
        _set_mark(session, mark, instances, False if mark.codec.kind is Kind.BOOLEAN else None)


def _set_mark(session: Session, mark: FieldSpec, instances: Sequence[Any], value: Any) -> None:
    for instance in instances:
        set_attribute(instance, mark.name, mark.codec.to_column(value))
    session.flush()


def _deleted_with(root: Any) -> list[Any]:
    """Return an object, followed by every object that the ORM would delete along with it."""
    state = inspect(root)
    return [root, *(child for child, *_ in state.mapper.cascade_iterator("delete", state))]


def _break_cycles(session: Session, model: ModelSpec, instances: list[Any]) -> None:
    """Clear the first object's foreign key to its own table if that refers to one of the objects.

    The ORM cannot find an order in which to delete a row that is its own ancestor.
    """
    root = instances[0]
    for reference in model.references:
        if reference.target is not model.primary or not all(
            field.column.nullable for field in reference.fields
        ):
            continue
        parent_key = [getattr(root, field.name) for field in reference.fields]
        remote = model.fields_on(reference.remote)
        same_class = (row for row in instances if type(row) is type(root))
        if any(parent_key == [getattr(row, field.name) for field in remote] for row in same_class):
            for row in instances:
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
