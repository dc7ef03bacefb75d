"""Writes single rows. It uses their ORM objects unless `fast_paths` finds that nothing would notice."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Select, inspect, not_, select
from sqlalchemy.orm import lazyload
from sqlalchemy.orm.attributes import flag_modified
from sqlalchemy.orm.exc import FlushError

from fastapi_maniflex import fast_paths
from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.errors import refused_by_rule
from fastapi_maniflex.db.read.key_lists import load_instances
from fastapi_maniflex.db.read.reader import WriteResult
from fastapi_maniflex.db.sql.scope import UNSCOPED, AccessPath, Visibility, is_live
from fastapi_maniflex.db.sql.where import key_conditions, key_parameters
from fastapi_maniflex.db.write.cascades import CascadedRow, cascade_delete, needs_cascade
from fastapi_maniflex.db.write.orm import (
    assign,
    columns_of,
    delete_instances,
    new_instance,
    restore_instances,
)
from fastapi_maniflex.db.write.references import check_references
from fastapi_maniflex.db.write.restores import cascade_restore
from fastapi_maniflex.db.write.sequences import next_unused_key, shares_sequence
from fastapi_maniflex.db.write.without_orm import default_key_values, insert_row, update_row
from fastapi_maniflex.errors import not_found
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.input.gate import WriteGate
from fastapi_maniflex.model.mixins import utc_now
from fastapi_maniflex.model.rows import Row, StoredRow, row_from_columns
from fastapi_maniflex.model.spec import FieldSpec, Key, ModelSpec
from fastapi_maniflex.model.types.kinds import Kind


@dataclass(slots=True)
class LockedRow:
    """A row that no other transaction can change until this one ends."""

    row: Row
    # The row's ORM object, or else its values as the columns hold them.
    instance: Any = None
    columns: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        self.row = StoredRow(self.row)


@dataclass(slots=True)
class Writer:
    """Locks, inserts, updates, deletes and restores one model's rows, within a caller's scope."""

    db: Executor
    visibility: Visibility
    gate: WriteGate

    def lock(
        self, key: Key, *, deleting: bool = False, deleted: bool = False, update_follows: bool = False
    ) -> LockedRow:
        """Lock a row in the caller's scope, or raise 404: a live one, or with `deleted` a soft-deleted one.

        `update_follows` promises that an update comes next, with none of the app's code in between.
        """
        model = self.gate.model
        visibility = self.visibility
        session = self.db.opened_session
        is_loaded = session and model.mapper.identity_key_from_primary_key(key) in session.identity_map
        as_columns = update_follows and not is_loaded and self._skips_orm()

        def build() -> Select[Any]:
            conditions = visibility.conditions(model, AccessPath.DIRECT, with_deleted=deleted)
            if deleted and model.deletion_mark:
                conditions.append(not_(is_live(model.deletion_mark)))
            rows: Select[Any] = select(*(field.attribute for field in model.fields.values()))
            if not as_columns:
                rows = select(model.cls).options(lazyload("*")).execution_options(populate_existing=True)
            # An update leaves the key alone, so it need not hold up new rows that refer to it.
            return rows.where(*key_conditions(model), *conditions).with_for_update(
                of=model.tables, key_share=not deleting
            )

        scopes = visibility.shape([(model, AccessPath.DIRECT)])
        statement = self.db.statements.get(("lock", model, deleting, deleted, as_columns), scopes, build)
        parameters = {**visibility.parameters, **key_parameters(key)}
        if as_columns:
            for record in self.db.run(statement, parameters):
                columns = dict(zip(model.fields, record, strict=True))
                return LockedRow(row_from_columns(model, columns), columns=columns)
        elif instances := load_instances(self.db, model, statement, parameters):
            return LockedRow(row_from_columns(model, columns_of(model, instances[0])), instances[0])
        raise not_found(model.name)

    def insert(self, values: Mapping[str, Any]) -> WriteResult:
        """Insert a row, stamped with the caller's scope, after checking its foreign keys."""
        model = self.gate.model
        columns = self.gate.to_columns({**values, **self.visibility.stamps(model)}, self.db.dialect.name)
        check_references(self.db, self.visibility, model, columns, {})
        key = model.key[0]
        needs_key = shares_sequence(self.db, key) and columns.get(key.name) is None
        if needs_key and (new_key := next_unused_key(self.db, key)) is not None:
            columns[key.name] = new_key
        if not self.db.dialect.has_returning:
            columns |= default_key_values(self.db, model, columns)
        if self._skips_orm():
            return insert_row(self.db, model, columns)
        instance = new_instance(model, columns)
        self.db.session.add(instance)
        try:
            self.db.session.flush()
        except FlushError as error:
            # PostgreSQL returns no key only if a trigger skipped the row.
            if self.db.dialect.has_pg_catalog and "did not produce a new primary key" in str(error):
                raise refused_by_rule() from error
            raise
        return WriteResult(tuple(inspect(instance).identity))

    def update(self, locked: LockedRow, values: Mapping[str, Any]) -> WriteResult:
        """Update a locked row, after checking the foreign keys that change."""
        model = self.gate.model
        before = locked.columns or columns_of(model, locked.instance)
        changes = self.changes(values)
        check_references(self.db, self.visibility, model, changes, before)
        differing = differing_from(model, changes, before)
        key = tuple(before[field.name] for field in model.key)
        if locked.instance is None:
            return update_row(self.db, model, key, differing) if differing else WriteResult(key, before)
        # The ORM would rewrite a value that is stored in another form, such as a time with an offset.
        respelled = {
            name for name in changes.keys() - differing.keys() if _has_other_forms(model.fields[name])
        }
        assign(model, locked.instance, {name: changes[name] for name in changes if name not in respelled})
        for name in differing:
            if model.fields[name].codec.kind is Kind.JSON:
                flag_modified(locked.instance, name)
        self.db.session.flush()
        return WriteResult(key)

    def changes(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return the column values that an update with these values sets."""
        # The key and the scope's columns say which row this is and whose. Neither can move.
        fixed = {field.name for field in self.gate.model.key}.union(
            () if self.visibility is UNSCOPED else self.gate.stamped
        )
        movable = {name: value for name, value in values.items() if name not in fixed}
        return self.gate.to_columns(movable, self.db.dialect.name)

    def _skips_orm(self) -> bool:
        if self.db.opened_session is None:
            # No session is opened only when `can_skip_orm` has allowed that already.
            return True
        return self.db.skips_session and fast_paths.can_skip_orm(self.db.settings, self.gate.model)

    def delete(self, locked: LockedRow, limits: Limits, *, erase: bool = False) -> list[CascadedRow]:
        """Delete a locked row. Return the dependent rows that changed too and have write rules."""
        model = self.gate.model.primary
        now = utc_now()
        affected = []
        if needs_cascade(model):
            affected = cascade_delete(self.db, model, locked.instance, now, limits.cascade_rows, erase=erase)
        delete_instances(self.db.session, model, [locked.instance], now, erase=erase)
        return affected

    def restore(self, locked: LockedRow, limits: Limits) -> list[CascadedRow]:
        """Undo a soft delete. Return the dependent rows that came back too and have write rules."""
        model = self.gate.model.primary
        if model.deletion_mark is None:
            return []
        restore_instances(self.db.session, model, [locked.instance])
        deleted_at = locked.row[model.deletion_mark.name]
        return cascade_restore(self.db, model, locked.instance, deleted_at, limits.cascade_rows)


def differing_from(model: ModelSpec, changes: Mapping[str, Any], before: Mapping[str, Any]) -> dict[str, Any]:
    """Return the changes whose values are not stored already."""
    return {
        name: value for name, value in changes.items() if _differs(model.fields[name], value, before[name])
    }


def _has_other_forms(field: FieldSpec) -> bool:
    return field.codec.kind is Kind.DATETIME or field.codec.is_unknown


def _differs(field: FieldSpec, new: Any, old: Any) -> bool:
    # Python's equality, which the ORM goes by, cannot tell JSON's 1 from its true.
    if field.codec.kind is Kind.JSON:
        return repr(new) != repr(old)
    if _has_other_forms(field) and old is not None:
        return not field.codec.is_same(new, field.codec.stored_form(old) if field.codec.is_unknown else old)
    return field.column.type.compare_values(new, old) is not True
