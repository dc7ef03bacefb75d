"""Writes single rows through their ORM objects, so that listeners, cascades and version counters work."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Select, inspect, not_, select
from sqlalchemy.orm import lazyload
from sqlalchemy.orm.attributes import flag_modified, set_attribute

from fastapi_maniflex.db.executor import Executor
from fastapi_maniflex.db.failures import still_needed
from fastapi_maniflex.db.instances import assign, new_instance, prepare_to_delete
from fastapi_maniflex.db.references import check_references
from fastapi_maniflex.db.scope import UNSCOPED, Reach, Visibility, is_live
from fastapi_maniflex.db.sequences import free_key
from fastapi_maniflex.db.where import key_conditions, key_parameters
from fastapi_maniflex.errors import not_found
from fastapi_maniflex.model.gate import WriteGate
from fastapi_maniflex.model.kinds import Kind
from fastapi_maniflex.model.mixins import utc_now
from fastapi_maniflex.model.rows import Row, row_of
from fastapi_maniflex.model.spec import FieldSpec, Key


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
        key = model.key[0]
        shares_sequence = key.writable and key.column is key.column.table.autoincrement_column
        if shares_sequence and columns.get(key.name) is None and self.db.dialect.name == "postgresql":
            columns |= {key.name: made} if (made := free_key(self.db, key)) is not None else {}
        instance = new_instance(model, columns)
        self.db.session.add(instance)
        self.db.session.flush()
        return tuple(inspect(instance).identity)

    def update(self, locked: Locked, values: Mapping[str, Any]) -> None:
        model, instance = self.gate.model, locked.instance
        # The key and the scope's columns say which row this is and whose. Neither can move.
        fixed = {*model.key, *self.visibility.scope(model, Reach.DIRECT).equal}
        fixed |= set() if self.visibility is UNSCOPED else {model.fields[name] for name in self.gate.stamped}
        values = {name: value for name, value in values.items() if model.fields[name] not in fixed}
        changes = self.gate.to_columns(values, self.db.dialect.name)
        before = {name: getattr(instance, name) for name in model.fields}
        check_references(self.db, self.visibility, model, changes, before)
        assign(model, instance, changes)
        for name, value in changes.items():
            # Python's equality, which the ORM goes by, cannot tell JSON's 1 from its true.
            if model.fields[name].storage.kind is Kind.JSON and repr(value) != repr(before[name]):
                flag_modified(instance, name)
        self.db.session.flush()

    def delete(self, locked: Locked) -> None:
        if mark := self.gate.model.deletion_mark:
            self._mark(locked, mark, True if mark.storage.kind is Kind.BOOLEAN else utc_now())
            return
        prepare_to_delete(self.db.session, self.gate.model, locked.instance)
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
