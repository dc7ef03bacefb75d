"""Writes single rows through their ORM objects, so that listeners, cascades and version counters work."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Select, inspect, not_, null, select
from sqlalchemy.orm import ONETOMANY, lazyload
from sqlalchemy.orm.attributes import flag_modified, set_attribute, set_committed_value

from fastapi_maniflex.db.executor import Executor
from fastapi_maniflex.db.failures import still_needed
from fastapi_maniflex.db.references import check_references
from fastapi_maniflex.db.scope import Reach, Visibility, is_live
from fastapi_maniflex.db.where import key_conditions, key_parameters
from fastapi_maniflex.errors import not_found
from fastapi_maniflex.model.gate import WriteGate
from fastapi_maniflex.model.kinds import Kind
from fastapi_maniflex.model.mixins import utc_now
from fastapi_maniflex.model.rows import Row, row_of
from fastapi_maniflex.model.spec import FieldSpec, Key, ModelSpec


@dataclass(slots=True)
class Locked:
    """A row that no other transaction can change until this one ends."""

    instance: Any
    row: Row


@dataclass(slots=True)
class Writer:
    db: Executor
    visibility: Visibility
    gate: WriteGate

    def lock(self, key: Key, *, deleting: bool = False, deleted: bool = False) -> Locked:
        """Find a row in the caller's scope: a live one, or with `deleted` a soft-deleted one."""
        model, visibility = self.gate.model, self.visibility

        def build() -> Select[Any]:
            conditions = visibility.conditions(model, Reach.DIRECT, with_deleted=deleted)
            if deleted and model.deletion_mark:
                conditions.append(not_(is_live(model.deletion_mark)))
            return (
                select(model.cls)
                .where(*key_conditions(model), *conditions)
                .options(lazyload("*"))
                # An update leaves the key alone, so it need not hold up new rows that refer to it.
                .with_for_update(of=model.cls, key_share=not deleting)
                .execution_options(populate_existing=True)
            )

        scopes = visibility.shape([(model, Reach.DIRECT)])
        statement = self.db.statements.get(("lock", model, deleting, deleted), scopes, build)
        found = self.db.fetch(statement, {**visibility.parameters, **key_parameters(key)})
        if not found:
            raise not_found(model.name)
        return Locked(found[0][0], row_of(model, found[0][0]))

    def insert(self, values: Mapping[str, Any]) -> Key:
        model = self.gate.model
        columns = self.gate.to_columns({**values, **self.visibility.stamps(model)}, self.db.dialect.name)
        check_references(self.db, self.visibility, model, columns, {})
        instance = _new_instance(model, columns)
        self.db.session.add(instance)
        self.db.session.flush()
        return tuple(inspect(instance).identity)

    def update(self, locked: Locked, values: Mapping[str, Any]) -> None:
        model, instance = self.gate.model, locked.instance
        # The key and the scope's columns say which row this is and whose. Neither can move.
        fixed = {*model.key, *self.visibility.scope(model, Reach.DIRECT).equal}
        values = {name: value for name, value in values.items() if model.fields[name] not in fixed}
        changes = self.gate.to_columns(values, self.db.dialect.name)
        before = {name: getattr(instance, name) for name in model.fields}
        check_references(self.db, self.visibility, model, changes, before)
        for name, value in changes.items():
            set_attribute(instance, name, value)
            # Python's equality, which the ORM goes by, cannot tell JSON's 1 from its true.
            if model.fields[name].storage.kind is Kind.JSON and repr(value) != repr(before[name]):
                flag_modified(instance, name)
        self.db.session.flush()

    def delete(self, locked: Locked) -> None:
        if mark := self.gate.model.deletion_mark:
            self._mark(locked, mark, True if mark.storage.kind is Kind.BOOLEAN else utc_now())
            return
        _leave_declared_rules_to_database(locked.instance)
        self.db.session.delete(locked.instance)
        try:
            self.db.session.flush()
        except AssertionError as error:
            # The ORM's way of saying that a child has this row's key inside its own.
            if "blank-out primary key" not in str(error):
                raise
            raise still_needed() from None

    def restore(self, locked: Locked) -> None:
        if mark := self.gate.model.deletion_mark:
            self._mark(locked, mark, False if mark.storage.kind is Kind.BOOLEAN else None)

    def _mark(self, locked: Locked, mark: FieldSpec, value: Any) -> None:
        set_attribute(locked.instance, mark.name, mark.storage.to_column(value))
        self.db.session.flush()


def _new_instance(model: ModelSpec, columns: Mapping[str, Any]) -> Any:
    if model.cls.model_config.get("validate_assignment") or model.cls.model_config.get("frozen"):
        # Its constructor would run the validators again, once for each field, on a half-filled row.
        instance = model.mapper.class_manager.new_instance()
        for name, value in columns.items():
            set_attribute(instance, name, value)
    else:
        instance = model.cls(
            **{model.fields[name].info.alias or name: value for name, value in columns.items()}
        )
    for name, value in columns.items():
        field = model.fields[name]
        # The ORM reads None as "use the default".
        if value is None and field.database_default and field.storage.kind is not Kind.JSON:
            instance.__dict__[name] = null()
    return instance


def _leave_declared_rules_to_database(root: Any) -> None:
    """Stop the ORM from nulling children's keys where the foreign key has an `ondelete` of its own."""
    state = inspect(root)
    for instance in [root, *(child for child, *_ in state.mapper.cascade_iterator("delete", state))]:
        for relationship in inspect(instance).mapper.relationships:
            if (
                relationship.direction is not ONETOMANY
                or relationship.cascade.delete
                or relationship.viewonly
            ):
                continue
            if any(key.ondelete for column in relationship.remote_side for key in column.foreign_keys):
                set_committed_value(instance, relationship.key, [] if relationship.uselist else None)
