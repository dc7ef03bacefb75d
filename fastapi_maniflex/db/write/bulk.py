"""A fast path: writes many rows with a few statements. Batches also use it to lock their rows at once.

It only has to succeed for valid rows. After any failure, the caller undoes it and goes row by row, which
finds the row that is wrong.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from sqlalchemy import bindparam, insert, select, update
from sqlalchemy.orm import MANYTOONE, selectinload

from fastapi_maniflex.db.read.key_lists import in_key_batch, key_batches, with_row_locks
from fastapi_maniflex.db.sql.scope import AccessPath
from fastapi_maniflex.db.write.cascades import needs_cascade
from fastapi_maniflex.db.write.orm import delete_instances
from fastapi_maniflex.db.write.references import all_references_exist
from fastapi_maniflex.db.write.sequences import shares_sequence
from fastapi_maniflex.db.write.without_orm import insert_for_key
from fastapi_maniflex.db.write.writer import Writer, differing_from
from fastapi_maniflex.model.mixins import utc_now
from fastapi_maniflex.model.spec import FieldSpec, Key

Values = Mapping[str, Any]


class BulkWriteFailed(Exception):
    """Raised when the rows have to be written one by one."""


@dataclass(slots=True)
class BulkWriter:
    """Does what a `Writer` does, for many rows at once."""

    writer: Writer

    def lock(
        self,
        fields: Sequence[FieldSpec],
        wanted: Sequence[Key],
        *,
        only_keys: bool = False,
        deleting: bool = False,
    ) -> dict[Key, Values]:
        """Lock the live rows in scope that have these values in `fields`. Return their columns, by value."""
        model = self.writer.gate.model
        names = list(
            dict.fromkeys(field.name for field in (*model.key, *fields)) if only_keys else model.fields
        )
        columns = select(*(model.fields[name].attribute for name in names))
        rows = [
            dict(zip(names, record, strict=True))
            for record in self._locked(columns, fields, wanted, deleting)
        ]
        return {tuple(row[field.name] for field in fields): row for row in rows}

    def insert(self, rows: Sequence[Values]) -> list[Key]:
        """Insert rows, and return their keys in order."""
        db = self.writer.db
        gate = self.writer.gate
        model = gate.model
        stamps = self.writer.visibility.stamps(model)
        columns = [gate.to_columns({**row, **stamps}, db.dialect.name) for row in rows]
        references_hold = all_references_exist(
            db, self.writer.visibility, model, ((row, {}) for row in columns)
        )
        if shares_sequence(db, model.key[0]) or not references_hold:
            raise BulkWriteFailed
        if not db.dialect.has_returning:
            return [insert_for_key(db, model, row) for row in columns]
        table: Any = model.mapper.local_table
        statement = insert(table).returning(
            *(field.column for field in model.key), sort_by_parameter_order=True
        )
        names = {name: field.column.key for name, field in model.fields.items()}
        keys: list[Key] = []
        for _, alike in groupby(columns, key=tuple):
            parameters = [{names[name]: value for name, value in row.items()} for row in alike]
            keys += map(tuple, db.connection.execute(statement, parameters))
        return keys

    def update(self, rows: Sequence[tuple[Values, Values]]) -> None:
        """Update locked rows. Each pair has a row's valid changes, and its columns as `lock` gave them."""
        db = self.writer.db
        model = self.writer.gate.model
        writes = [(self.writer.changes(values), before) for values, before in rows]
        keys = [tuple(before[field.name] for field in model.key) for _, before in writes]
        if len(set(keys)) < len(keys) or not all_references_exist(db, self.writer.visibility, model, writes):
            raise BulkWriteFailed
        differing = [(differing_from(model, *write), key) for write, key in zip(writes, keys, strict=True)]
        table: Any = model.mapper.local_table
        matches = [field.column == bindparam(f"key_{n}") for n, field in enumerate(model.key)]
        for names, alike in groupby((each for each in differing if each[0]), key=lambda each: tuple(each[0])):
            fields = [model.fields[name] for name in names]
            assignments: dict[Any, Any] = {field.column: bindparam(f"new_{field.serial}") for field in fields}
            parameters = [
                {f"new_{field.serial}": changes[field.name] for field in fields}
                | {f"key_{n}": part for n, part in enumerate(key)}
                for changes, key in alike
            ]
            result = db.connection.execute(update(table).where(*matches).values(assignments), parameters)
            if result.supports_sane_multi_rowcount() and result.rowcount != len(parameters):
                raise BulkWriteFailed

    def delete(self, keys: Sequence[Key]) -> None:
        """Lock rows and delete them, through the ORM."""
        model = self.writer.gate.model
        if needs_cascade(model):
            raise BulkWriteFailed
        # Load at once what the ORM would otherwise load for each row in turn.
        related = [
            selectinload(relationship.class_attribute)
            for relationship in model.mapper.relationships
            if relationship.direction is not MANYTOONE and relationship.lazy == "select"
            if not (model.deletion_mark or relationship.viewonly or relationship.passive_deletes)
        ]
        session = self.writer.db.session
        records = self._locked(select(model.cls).options(*related), model.key, keys, True)
        instances = [record[0] for record in records]
        # A row with a value that the ORM cannot load comes as columns.
        if len(instances) < len(keys) or not all(isinstance(each, model.cls) for each in instances):
            raise BulkWriteFailed
        delete_instances(session, model, instances, utc_now())

    def _locked(
        self, rows: Any, fields: Sequence[FieldSpec], wanted: Sequence[Key], deleting: bool
    ) -> list[Any]:
        db = self.writer.db
        visibility = self.writer.visibility
        model = self.writer.gate.model
        among = in_key_batch([field.attribute for field in fields], db.dialect)
        statement = with_row_locks(
            rows.where(among, *visibility.conditions(model, AccessPath.DIRECT)), model, deleting=deleting
        )
        return [
            record
            for part in key_batches(wanted)
            for record in db.fetch(statement, {**visibility.parameters, **part})
        ]
