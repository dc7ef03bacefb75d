"""Writes many rows of a plain model with a few statements.

It only has to succeed for good rows. After any failure, the caller undoes it and goes row by row, which
finds the row at fault.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from sqlalchemy import bindparam, insert, select, update
from sqlalchemy.orm import MANYTOONE, selectinload

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.direct import has_no_orm_hooks
from fastapi_maniflex.db.read.key_lists import in_key_batch, key_batches, locking
from fastapi_maniflex.db.sql.scope import AccessPath
from fastapi_maniflex.db.write.cascades import needs_cascade
from fastapi_maniflex.db.write.orm import delete_instances
from fastapi_maniflex.db.write.references import all_references_hold
from fastapi_maniflex.db.write.sequences import shares_sequence
from fastapi_maniflex.db.write.writer import Writer, differing_from
from fastapi_maniflex.model.mixins import utc_now
from fastapi_maniflex.model.rows import Row, row_of
from fastapi_maniflex.model.spec import FieldSpec, Key, ModelSpec

Values = Mapping[str, Any]


class BulkWriteFailed(Exception):
    """The rows have to be written one by one."""


def suits_bulk(db: Executor, model: ModelSpec) -> bool:
    session, events = db.opened_session, model.mapper.dispatch
    is_loaded = session is not None and any(key[0] is model.cls for key in session.identity_map.keys())  # noqa: SIM118
    return (
        db.is_quiet
        and has_no_orm_hooks(model)
        and not (is_loaded or events.before_delete or events.after_delete)
    )


@dataclass(slots=True)
class BulkWriter:
    writer: Writer

    def lock(
        self, fields: Sequence[FieldSpec], wanted: Sequence[Key], *, deleting: bool = False
    ) -> dict[Key, Values]:
        """The live rows in scope that have these values, as their columns hold them."""
        model = self.writer.gate.model
        columns = select(*(field.attribute for field in model.fields.values()))
        rows = [
            dict(zip(model.fields, record, strict=True))
            for record in self._locked(columns, fields, wanted, deleting)
        ]
        return {tuple(row[field.name] for field in fields): row for row in rows}

    def insert(self, rows: Sequence[Values]) -> list[Key]:
        db, visibility, gate = self.writer.db, self.writer.visibility, self.writer.gate
        model, stamps = gate.model, visibility.stamps(gate.model)
        columns = [gate.to_columns({**row, **stamps}, db.dialect.name) for row in rows]
        if shares_sequence(db, model.key[0]) or not all_references_hold(
            db, visibility, model, ((row, {}) for row in columns)
        ):
            raise BulkWriteFailed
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

    def update(self, rows: Sequence[tuple[Values, Callable[[Row], Values]]]) -> list[Key]:
        """Each is a locked row's columns, and what gives its valid changes."""
        db, model = self.writer.db, self.writer.gate.model
        writes = [
            (self.writer.changes(changes_to(row_of(model, before))), before) for before, changes_to in rows
        ]
        keys = [tuple(before[field.name] for field in model.key) for _, before in writes]
        if len(set(keys)) < len(keys) or not all_references_hold(db, self.writer.visibility, model, writes):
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
        return keys

    def delete(self, keys: Sequence[Key]) -> None:
        db, model = self.writer.db, self.writer.gate.model
        if needs_cascade(model):
            raise BulkWriteFailed
        # What the ORM would otherwise load for each row in turn.
        related = [
            selectinload(each.class_attribute)
            for each in (() if model.deletion_mark else model.mapper.relationships)
            if each.direction is not MANYTOONE
            and not (each.viewonly or each.passive_deletes)
            and each.lazy == "select"
        ]
        session = db.session
        instances = [
            record[0] for record in self._locked(select(model.cls).options(*related), model.key, keys, True)
        ]
        if len(instances) < len(keys):
            raise BulkWriteFailed
        delete_instances(session, model, instances, utc_now())

    def _locked(
        self, rows: Any, fields: Sequence[FieldSpec], wanted: Sequence[Key], deleting: bool
    ) -> list[Any]:
        db, visibility, model = self.writer.db, self.writer.visibility, self.writer.gate.model
        among = in_key_batch([field.attribute for field in fields], db.dialect)
        statement = locking(
            rows.where(among, *visibility.conditions(model, AccessPath.DIRECT)), model, deleting=deleting
        )
        return [
            record
            for part in key_batches(wanted)
            for record in db.fetch(statement, {**visibility.parameters, **part})
        ]
